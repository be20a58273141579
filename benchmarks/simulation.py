"""Time per simulated tick, beside python-control and a hand-fused numba loop on the same closed loop."""

import numpy as np

import rtctl
from benchmarks import fused
from benchmarks.common import CHIRP, interleave, ratios, report, seconds
from tests.reference_loop import respond


def main() -> None:
    experiment = rtctl.load(CHIRP)
    result = rtctl.simulate(experiment)
    signals, during = result.signals, result.signals["phase"] == 1
    disturbance, noise = (
        signals["disturbance"][during],
        (signals["position"] - signals["true_position"])[during],
    )
    assert np.isclose(
        np.std(fused.respond(disturbance, noise)[:, 0]), result.metrics["rms_error"], rtol=0.03
    )
    part = slice(100_000, 130_000)
    rounds = interleave(
        {
            "rtctl": lambda: (
                1e9 * seconds(lambda: rtctl.simulate(experiment)) / len(signals["tick"])
            ),
            "python-control": lambda: (
                1e9 * seconds(lambda: respond(disturbance[part], noise[part])) / 30_000
            ),
            "hand-fused": lambda: (
                1e9 * seconds(lambda: fused.respond(disturbance, noise)) / len(noise)
            ),
        },
        rounds=15,
    )
    for name, values in rounds.items():
        report(name, values, " ns")
    report("python-control / rtctl", ratios(rounds["python-control"], rounds["rtctl"]))
    report("rtctl / hand-fused", ratios(rounds["rtctl"], rounds["hand-fused"]))
