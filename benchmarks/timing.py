"""The period between output writes at 5 kHz, beside LinuxCNC, cyclictest and a bare spin."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.common import interleave, ratios, report
from benchmarks.peers import Round
from benchmarks.work import write_four_axes
from rtctl.system.scheduling import may_raise_priority

ROUNDS = 7
_CLOCK_RESOLUTION = 1e-9  # s; as the least error, it keeps a ratio finite
# For every peer, the contender of rtctl's that has the same scheduling policy.
_COUNTERPARTS = {
    "cyclictest, FIFO": "rtctl, FIFO",
    "LinuxCNC, ordinary": "rtctl, ordinary",
    "LinuxCNC, FIFO": "rtctl, FIFO",
}


def percentiles(rounds: list[Round], percent: float) -> list[float]:
    """Returns that percentile of the period's error in every round, in µs."""
    errors = [np.percentile(result.period_errors, percent) for result in rounds]
    return [1e6 * max(error, _CLOCK_RESOLUTION) for error in errors]


def late_percentages(rounds: list[Round]) -> list[float]:
    """Returns the ticks that were more than a period late in every round, in %."""
    return [100 * result.late_fraction for result in rounds]


def report_jitter(results: dict[str, list[Round]]) -> None:
    for name, rounds in results.items():
        report(f"{name}: period error, median", percentiles(rounds, 50), " µs")
        report(f"{name}: period error, p99", percentiles(rounds, 99), " µs")
        outliers = [100 * np.mean(result.period_errors > 2e-6) for result in rounds]
        report(f"{name}: over 2 µs", outliers, " %")
        if not np.isnan(rounds[0].late_fraction):
            report(f"{name}: later than a period", late_percentages(rounds), " %")


def with_four_axes() -> Round:
    with tempfile.TemporaryDirectory() as folder:
        return peers.rtctl_round(config=write_four_axes(Path(folder)))


def available_contenders() -> dict[str, Callable[[], Round]]:
    """Returns the contenders that this machine can run, and prints which it cannot."""
    contenders = {
        "rtctl, ordinary": partial(peers.rtctl_round, "rig.realtime.priority=0"),
        "bare spin": peers.bare_spin,
        "rtctl, four axes": with_four_axes,
    }
    is_privileged = may_raise_priority()
    if is_privileged:
        contenders["rtctl, FIFO"] = peers.rtctl_round
        if peers.check_installed("cyclictest", "rt-tests"):
            contenders["cyclictest, FIFO"] = peers.cyclictest
    else:
        print("  skipped: cyclictest and every SCHED_FIFO round, for lack of the privilege")
    if peers.check_installed("halrun", "linuxcnc-uspace"):
        contenders["LinuxCNC, ordinary"] = partial(peers.linuxcnc, real_time=False)
        if is_privileged:
            contenders["LinuxCNC, FIFO"] = partial(peers.linuxcnc, real_time=True)
    return contenders


def main() -> None:
    results = interleave(available_contenders(), ROUNDS, warm_up=False)
    report_jitter(results)

    for peer, counterpart in _COUNTERPARTS.items():
        if peer not in results:
            continue
        for percent in (50, 99):
            peer_errors = percentiles(results[peer], percent)
            rtctl_errors = percentiles(results[counterpart], percent)
            report(f"{peer} / rtctl, p{percent}", ratios(peer_errors, rtctl_errors))

    spin_errors = percentiles(results["bare spin"], 99)
    spin_late = np.mean(late_percentages(results["bare spin"]))
    for name, rounds in results.items():
        if not name.startswith("rtctl"):
            continue
        report(f"{name} / bare spin, p99", ratios(percentiles(rounds, 99), spin_errors))
        late = np.mean(late_percentages(rounds))
        report(f"{name}: late over all rounds, beside {spin_late:.3g} %", [late], " %")
        work = [100 * result.median_work / peers.PERIOD for result in rounds]
        report(f"{name}: work per period", work, " %")
