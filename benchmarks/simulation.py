"""Time per simulated tick, beside python-control and a hand-fused numba loop."""

import numpy as np

import rtctl
from benchmarks import fused
from benchmarks.common import CHIRP, interleave, ratios, report, time_call
from tests import reference_loop

PYTHON_CONTROL_TICKS = slice(100_000, 130_000)  # it is too slow for the whole chirp


def nanoseconds_per_tick(ticks: int, function, *arguments) -> float:
    return 1e9 * time_call(function, *arguments) / ticks


def main() -> None:
    experiment = rtctl.load(CHIRP)
    result = rtctl.simulate(experiment)
    disturbance, noise = fused.inputs_of(result)
    fused_error = fused.respond(disturbance, noise)[:, 0]
    assert np.isclose(np.std(fused_error), result.metrics["rms_error"], rtol=0.03)

    ticks = len(result.signals["tick"])
    short_disturbance = disturbance[PYTHON_CONTROL_TICKS]
    short_noise = noise[PYTHON_CONTROL_TICKS]
    contenders = {
        "rtctl": lambda: nanoseconds_per_tick(ticks, rtctl.simulate, experiment),
        "python-control": lambda: nanoseconds_per_tick(
            len(short_noise), reference_loop.respond, short_disturbance, short_noise
        ),
        "hand-fused": lambda: nanoseconds_per_tick(len(noise), fused.respond, disturbance, noise),
    }
    times = interleave(contenders, rounds=15)
    for name, values in times.items():
        report(name, values, " ns")
    report("python-control / rtctl", ratios(times["python-control"], times["rtctl"]))
    report("rtctl / hand-fused", ratios(times["rtctl"], times["hand-fused"]))
