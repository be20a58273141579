"""The whole `sweep` command on all cores, beside one worker."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import CHIRP, RTCTL, cost, interleave, ratios, report

RUNS = 700


def sweep(*words: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.yaml").write_text(f"experiment: {CHIRP}\nvary: {{mass: 20 %}}\nrandom: {RUNS}\n")
        return cost(*RTCTL, "sweep", Path(folder, "study.yaml"), "-o", Path(folder, "out"), *words)[0]


def main() -> None:
    one, two = interleave({n: partial(sweep, "--workers", n) for n in ("1", "2")}, 3, warm_up=False).values()
    report("runs a second, two workers", [RUNS / wall for wall in two])
    report("two workers / one", ratios(one, two), at_least=1.8)
