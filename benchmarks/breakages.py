"""Mutation tests of the guards, the tick, the stop paths and the metrics: does a test notice?

Every breakage of breakages.toml is made in a copy of the project. BREAKAGES=A,B in the environment
picks those with A or B in their name.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
COPIED_FOLDERS = ("rtctl", "drivers", "configs", "docs", "tests", "hil", "benchmarks")
COPIED_FILES = ("conftest.py", "pyproject.toml")
TESTS_FAILED = 1  # pytest's status; an internal error or an empty selection has another
_FAILED_TEST = re.compile(r"^FAILED (\S+?(?:\[.*?\])?)(?: - .*)?$", re.MULTILINE)


class Breakage(NamedTuple):
    """One replacement in one source file."""

    file: str
    old: str
    new: str
    tests: str  # pytest's arguments


def load_breakages() -> dict[str, Breakage]:
    """Returns the breakages of breakages.toml, by name."""
    text = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
    return {name: Breakage(*fields) for name, fields in tomllib.loads(text).items()}


def run_tests(arguments: list[str], edits: dict[str, str]) -> tuple[int, list[str]]:
    """Returns pytest's status and the failed tests, from a copy with the files in `edits`."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in COPIED_FOLDERS:
            shutil.copytree(ROOT / name, copy / name)
        for name in COPIED_FILES:
            shutil.copy(ROOT / name, copy / name)
        for name, text in edits.items():
            (copy / name).write_text(text)
        environment = os.environ | {"PYTHONPATH": f"{copy}{os.pathsep}{copy / 'drivers'}"}
        command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-rf", *arguments]
        process = subprocess.run(
            command, cwd=copy, env=environment, capture_output=True, text=True, timeout=1800
        )
    return process.returncode, _FAILED_TEST.findall(process.stdout)


def try_breakage(breakage: Breakage) -> tuple[str, str | None]:
    """Returns the outcome in words, and the test that caught the breakage, if one did."""
    source = (ROOT / breakage.file).read_text()
    if source.count(breakage.old) != 1:
        return "DOES NOT APPLY", None
    edits = {breakage.file: source.replace(breakage.old, breakage.new)}
    status, failed = run_tests(shlex.split(breakage.tests), edits)
    if status != TESTS_FAILED or not failed:
        return "SURVIVES", None
    return f"caught by {failed[0].partition('[')[0]}", failed[0]


def main() -> None:
    patterns = os.environ.get("BREAKAGES", "").split(",")
    chosen = {
        name: breakage
        for name, breakage in load_breakages().items()
        if any(pattern in name for pattern in patterns)
    }
    catching_tests = []
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        results = threads.map(try_breakage, chosen.values())
        for name, (outcome, test) in zip(chosen, results, strict=True):
            print(f"  {name}: {outcome}", flush=True)
            if test:
                catching_tests.append(test)
    print(f"  {len(catching_tests)} of {len(chosen)} caught", flush=True)
    if not catching_tests:
        return
    status, failed = run_tests(sorted(set(catching_tests)), {})
    if status:
        print(f"  with nothing broken, those tests FAIL too: {failed}")
    else:
        print("  with nothing broken, those tests pass")
