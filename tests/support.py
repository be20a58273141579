"""Helpers that several test files share."""

import subprocess
import time
from pathlib import Path

import numpy as np

import rtctl
from rtctl.contract import Sample
from rtctl.contract.sample import Trip
from tests.processes import PYTHON

ROOT = Path(__file__).parent.parent
CONFIGS = ROOT / "configs"
RTCTL = [PYTHON, "-m", "rtctl"]
T = 2e-4
TIMINGS = {"lateness", "work"}
PATIENCE = 120  # s: only ever reached when a test is failing

# A run of 1.5 s that leaves the machine's cores to others.
BRIEF = ["duration=0.5 s", "expect=[]", "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}"]
GENTLE = ["rig.realtime={wait: sleep, priority: 0}"]


def experiment(name="chirp_chosm", *overrides):
    return rtctl.load(CONFIGS / f"{name}.yaml", overrides=list(overrides))


def simulated(name="chirp_chosm", *overrides):
    return rtctl.simulate(experiment(name, *overrides))


def sets(overrides):
    return [word for override in overrides for word in ("--set", override)]


def command(*words, **options):
    return subprocess.run(
        [*RTCTL, *map(str, words)], capture_output=True, text=True, timeout=PATIENCE, **options
    )


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value


def during_experiment(result, name, start=0.0):
    signals = result.signals
    return signals[name][(signals["phase"] == 1) & (signals["time"] >= start)]


def first_harmonic(result, omega, start):
    time, error = (during_experiment(result, name, start) for name in ("time", "error"))
    basis = np.c_[np.sin(omega * time), np.cos(omega * time), np.ones_like(time)]
    return float(np.hypot(*np.linalg.lstsq(basis, error)[0][:2]))


def step_through(kernel, options, output, ticks=None, **inputs):
    """Runs a kernel's machine code over arrays of inputs.

    Gives one field of the sample, and the last state.
    """
    gains, state = kernel.gains(**kernel.options(**options).gains()), kernel.state()
    sample = Sample(period=T, control_min=-np.inf, control_max=np.inf)
    length = len(next(iter(inputs.values())))
    outputs = np.empty(length)
    for k, tick in enumerate(range(length) if ticks is None else ticks):
        sample.dt, sample.tick = (tick - sample.tick) * T, tick
        for name, values in inputs.items():
            setattr(sample, name, values[k])
        kernel.step(gains, state, sample)
        outputs[k] = getattr(sample, output)
    return outputs, state


# The shipped NI rig's limits. Giving the last two makes them trip on a simulated rig as they do on
# hardware.
FIVE_VOLTS = "rig.limits={output: [-5 V, 5 V], saturation: 0.75 s, response: 0.25 s}"
# The same on the HIL bench, where they are on without being given.
BENCH = [
    "rig.driver={type: hil, clock: virtual}",
    "rig.limits.output=[-5 V, 5 V]",
    "rig.realtime.unresponsive=60 s",
]
# Plants at the edges of what the guards must bear, beside a model that is the paper's.
ROUGH = [
    [
        "rig.driver.true_plant={mass: 0.7 kg, damping: 56.3, friction: 2 N, delay: 5 samples}",
        "rig.driver.noise=40 um",
    ],
    [
        "rig.driver.true_plant={mass: 0.377 kg, damping: 104.6, friction: 2 N, delay: 0}",
        "rig.driver.noise=4 um",
    ],
    ["rig.driver.true_plant={mass: 0.7 kg, damping: 104.6, friction: 0.3 N, delay: 3 samples}"],
]


def faults(*listed):
    return f"rig.driver.faults=[{', '.join(listed)}]"


def cause_of(result):
    """Returns the name of the trip, such as "coil_heating", or else the status."""
    if result.status != "tripped":
        return result.status
    return Trip(result.signals["trip"][-1]).name.lower()
