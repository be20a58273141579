"""A rig with one of everything.

It has a coil in metres and volts, a shaft in radians and amperes, channels and blocks.
"""

import subprocess
from contextlib import contextmanager

from rtctl.runner.paced.shared_run import live_runs
from tests.axes.rigs import QUICK, write
from tests.processes import ask_to_end
from tests.support import GENTLE, PATIENCE, RTCTL, eventually, sets

RIG = {
    "driver": {"type": "sim", "noise": 0, "axes": {"lift": {"noise": "1 um"}}},
    "axes": {
        "lift": {"plant": {"preset": "paper", "mass": 0.6}},
        "spin": {
            "plant": {
                "preset": "paper",
                "inertia": 1e-4,
                "torque_constant": 0.05,
                "damping": 1e-4,
                "amplifier": "current",
            }
        },
    },
    "inputs": {"amps": {"unit": "A", "simulated_as": "spin.current", "range": [-2, 2]}},
    "outputs": {"valve": {"unit": "V", "range": [0, 5]}},
    "transfer": QUICK,
}
JOB = {
    "duration": 1,
    "note": "a first try",
    "axes": {
        "lift": {
            "reference": "9 mm",
            "controller": {"type": "chosm", "L": 0.4},
            "disturbance": {"type": "sine", "amplitude": 0.1, "frequency": "2 Hz"},
        },
        "spin": {
            "reference": {"type": "sine", "amplitude": "30 deg", "frequency": "1 Hz"},
            "controller": {"type": "pid", "kp": 2, "ki": 5, "kd": 0.08},
            "differentiator": "lowpass",
        },
    },
    "blocks": {"opening": {"type": "gain", "input": "lift.position", "gain": "200 V/m"}},
    "outputs": {"valve": "opening"},
}


def mixed_job(folder):
    return write(folder, JOB, RIG)


@contextmanager
def running(job, *options):
    """Runs the job paced, into live.h5 beside it, and yields once its experiment phase begins."""
    words = [
        *RTCTL,
        "run",
        job,
        "-o",
        job.with_name("live.h5"),
        *sets([*GENTLE, "duration=300 s"]),
        *options,
    ]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            run = eventually(
                lambda: next(
                    (r for r in live_runs() if r.description.supervisor == process.pid), None
                )
            )
            eventually(lambda: run.last_row is not None and run.last_row["time"] > 0.1)
            yield process, run
        finally:
            ask_to_end(process)
            process.wait(PATIENCE)
