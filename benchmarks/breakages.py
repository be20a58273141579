"""Breaks the guards, the tick, the stop paths and the metrics one line at a time: does a test notice?

Each breakage of breakages.toml is made in a copy of the project. BREAKAGES=A,B picks those with A or B in their name.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parent.parent
COPIED = ("rtctl", "drivers", "configs", "docs", "tests", "hil", "benchmarks", "conftest.py", "pyproject.toml")
TESTS_FAILED = 1  # pytest's status, unlike those for an error of its own or for no test


def attempt(file: str, old: str, new: str, tests: str) -> str:
    text = (ROOT / file).read_text()
    if text.count(old) != 1:
        return "DOES NOT APPLY"
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for part in COPIED:
            (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, copy / part)
        (copy / file).write_text(text.replace(old, new))
        environment = os.environ | {"PYTHONPATH": f"{copy}{os.pathsep}{copy / 'drivers'}"}
        words = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-rf", *shlex.split(tests)]
        done = subprocess.run(words, cwd=copy, env=environment, capture_output=True, text=True, timeout=900)
    failed = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")]
    return f"caught by {failed[0].partition('[')[0]}" if done.returncode == TESTS_FAILED and failed else "SURVIVES"


def main() -> None:
    listed = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    wanted = os.environ.get("BREAKAGES", "").split(",")
    chosen = {name: breakage for name, breakage in listed.items() if any(word in name for word in wanted)}
    caught = 0
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for name, outcome in zip(chosen, threads.map(lambda parts: attempt(*parts), chosen.values()), strict=True):
            print(f"  {name}: {outcome}", flush=True)
            caught += outcome.startswith("caught")
    print(f"  {caught} of {len(chosen)} caught")
