"""The period between output writes at 5 kHz, beside LinuxCNC, cyclictest and a bare spin."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.common import interleave, ratios, report
from benchmarks.work import four_axes
from rtctl.system.scheduling import may_raise_priority

ROUNDS = 7


def percentiles(rounds: list[peers.Round], percent: float) -> list[float]:
    return [1e6 * max(np.percentile(each.period_errors, percent), 1e-9) for each in rounds]


def describe(results: dict[str, list[peers.Round]]) -> None:
    for name, rounds in results.items():
        report(f"{name}: period error, median", percentiles(rounds, 50), " µs")
        report(f"{name}: period error, p99", percentiles(rounds, 99), " µs")
        report(
            f"{name}: over 2 µs",
            [100 * np.mean(each.period_errors > 2e-6) for each in rounds],
            " %",
        )
        if not np.isnan(rounds[0].late):
            report(f"{name}: later than a period", [100 * each.late for each in rounds], " %")


def with_four_axes() -> peers.Round:
    with tempfile.TemporaryDirectory() as folder:
        return peers.ours(config=four_axes(Path(folder)))


def main() -> None:
    contenders = {
        "rtctl, ordinary": partial(peers.ours, "rig.realtime.priority=0"),
        "bare spin": peers.bare_spin,
    }
    contenders["rtctl, four axes"] = with_four_axes
    privileged = may_raise_priority()
    if privileged:
        contenders["rtctl, FIFO"] = peers.ours
        if not peers.missing("cyclictest", "rt-tests"):
            contenders["cyclictest, FIFO"] = peers.cyclictest
    else:
        print("  skipped: cyclictest and every SCHED_FIFO round, for lack of the privilege")
    if not peers.missing("halrun", "linuxcnc-uspace"):
        contenders["LinuxCNC, ordinary"] = partial(peers.linuxcnc, real_time=False)
        if privileged:
            contenders["LinuxCNC, FIFO"] = partial(peers.linuxcnc, real_time=True)
    results = interleave(contenders, ROUNDS, warm_up=False)
    describe(results)

    for name in (name for name in results if name.startswith(("LinuxCNC", "cyclictest"))):
        ours = results[f"rtctl, {name.rpartition(' ')[2]}"]
        for percent in (50, 99):
            both = percentiles(results[name], percent), percentiles(ours, percent)
            report(f"{name} / rtctl, p{percent}", ratios(*both))
    floor = 100 * np.mean([each.late for each in results["bare spin"]])
    for name in (name for name in results if name.startswith("rtctl")):
        both = percentiles(results[name], 99), percentiles(results["bare spin"], 99)
        report(f"{name} / bare spin, p99", ratios(*both))
        late = 100 * np.mean([each.late for each in results[name]])
        report(f"{name}: late over all rounds, beside {floor:.3g} %", [late], " %")
        report(
            f"{name}: work per period",
            [100 * each.work / peers.PERIOD for each in results[name]],
            " %",
        )
