"""Identifying the full sweep, beside simulating and logging it; and how that grows with the length."""

import tempfile
from pathlib import Path

from benchmarks.common import CONFIGS, RTCTL, cost, interleave, ratios, report


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def simulate(name: str, periods: int) -> tuple[float, float]:
            Path(folder, name).unlink(missing_ok=True)
            words = ("--fast", "--set", f"disturbance.periods={periods}", "-o", Path(folder, name))
            return cost(*RTCTL, "run", CONFIGS / "identify.yaml", *words)

        simulate("once.h5", 20), simulate("thrice.h5", 65)
        contenders = {
            name: lambda name=name: cost(*RTCTL, "identify", Path(folder, name))
            for name in ("once.h5", "thrice.h5")
        }
        rounds = interleave(contenders | {"run": lambda: simulate("again.h5", 20)}, 5)
    (once, once_memory), (thrice, thrice_memory), (run, _) = (
        zip(*values, strict=True) for values in rounds.values()
    )
    report("identify, 2.8 million rows", once, " s")
    report("identify / run --fast", ratios(once, run))
    report("time for three times the rows", ratios(thrice, once))
    report("memory for three times the rows", ratios(thrice_memory, once_memory))
