"""`rtctl show` on a folder of 500 logs, beside the same command on one of them."""

import shutil
import tempfile
from pathlib import Path

import h5py

from benchmarks.common import CONFIGS, RTCTL, cost, interleave, ratios, report

LOGS = 500
BRIEF = ("duration=1 s", "expect=[]", "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        log, runs, others = (Path(folder, name) for name in ("one.h5", "runs", "others"))
        cost(
            *RTCTL,
            "run",
            CONFIGS / "sine_pid.yaml",
            "--fast",
            "-o",
            log,
            *(f"--set={each}" for each in BRIEF),
        )
        with h5py.File(without := shutil.copy(log, Path(folder, "without.h5")), "r+") as file:
            del file["summary"]
        for source, target in ((log, runs), (without, others)):
            target.mkdir()
            for number in range(LOGS):
                shutil.copy(source, target / f"{number}.h5")

        def unseen(logs: Path) -> float:
            for path in logs.iterdir():
                path.touch()
            return cost(*RTCTL, "show", logs)[0]

        contenders = {
            "one log": lambda: cost(*RTCTL, "show", log)[0],
            "for the first time": lambda: unseen(runs),
            "again": lambda: cost(*RTCTL, "show", runs)[0],
            "with no stored summaries": lambda: unseen(others),
        }
        rounds = interleave(contenders, 3)
    for name in list(rounds)[1:]:
        report(name, rounds[name], " s")
        report(f"{name} / one log", ratios(rounds[name], rounds["one log"]))
