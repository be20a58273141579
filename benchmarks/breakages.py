"""Breaks the guards, the tick, the stop paths and the metrics one line at a time: does a test notice?

Each breakage of breakages.toml is made in a copy of the project. BREAKAGES=A,B picks those with A or B in their name.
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

ROOT = Path(__file__).parent.parent
COPIED = (
    "rtctl",
    "drivers",
    "configs",
    "docs",
    "tests",
    "hil",
    "benchmarks",
    "conftest.py",
    "pyproject.toml",
)
TESTS_FAILED = 1  # pytest's status, unlike those for an error of its own or for no test


def run_tests(tests: list[str], edits: dict[str, str]) -> tuple[int, list[str]]:
    """In a copy with these files changed. Gives pytest's status, and the tests that failed."""
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for part in COPIED:
            (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, copy / part)
        for file, text in edits.items():
            (copy / file).write_text(text)
        environment = os.environ | {"PYTHONPATH": f"{copy}{os.pathsep}{copy / 'drivers'}"}
        words = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-rf", *tests]
        done = subprocess.run(
            words, cwd=copy, env=environment, capture_output=True, text=True, timeout=1800
        )
    return done.returncode, re.findall(r"^FAILED (\S+?(?:\[.*?\])?)(?: - .*)?$", done.stdout, re.M)


def attempt(file: str, old: str, new: str, tests: str) -> tuple[str, str | None]:
    """The outcome in words, and the test that noticed."""
    text = (ROOT / file).read_text()
    if text.count(old) != 1:
        return "DOES NOT APPLY", None
    status, failed = run_tests(shlex.split(tests), {file: text.replace(old, new)})
    if status != TESTS_FAILED or not failed:
        return "SURVIVES", None
    return f"caught by {failed[0].partition('[')[0]}", failed[0]


def main() -> None:
    listed = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    wanted = os.environ.get("BREAKAGES", "").split(",")
    chosen = {
        name: breakage for name, breakage in listed.items() if any(word in name for word in wanted)
    }
    catchers = []
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for name, (outcome, test) in zip(
            chosen, threads.map(lambda x: attempt(*x), chosen.values()), strict=True
        ):
            print(f"  {name}: {outcome}", flush=True)
            if test:
                catchers.append(test)
    print(f"  {len(catchers)} of {len(chosen)} caught", flush=True)
    if catchers:
        status, failed = run_tests(sorted(set(catchers)), {})
        print(f"  with nothing broken, those tests {f'FAIL too: {failed}' if status else 'pass'}")
