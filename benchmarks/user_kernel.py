"""A user's copy of CHOSM beside the built-in one, and what the checks on a user's indices cost."""

import shutil
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import rtctl
from benchmarks.common import CHIRP, interleave, ratios, report, time_call
from rtctl.contract import Sample
from rtctl.jit.compiler import Compiled
from rtctl.kernels.controllers import chosm
from rtctl.model.experiment import Experiment
from rtctl.runner.engine.program import Program, program_for
from rtctl.runner.engine.unpaced import Simulation
from rtctl.simd.batch_simulation import play
from rtctl.simd.code import WIDTHS

ROUNDS = 31
# A PD with a filter of 32 taps beside it, which weighs too little to change the loop.
FILTER = """
from typing import Annotated
from rtctl.contract import Array, Record, kernel

class Gains(Record):
    taps: int = 32
    weights: Annotated[float, Array(32)] = 0.01

class State(Record):
    errors: Annotated[float, Array(32)]

@kernel(Gains, State)
def FixedLength(gains, state, sample):
    state.errors[sample.tick & 31] = sample.error
    sample.control = -1500.0 * sample.error - 5.0 * sample.error_rate
    for age in range(32):
        sample.control -= gains.weights[age] * state.errors[(sample.tick - age) & 31]

@kernel(Gains, State)
def LengthFromGain(gains, state, sample):
    for age in range(gains.taps - 1, 0, -1):
        state.errors[age] = state.errors[age - 1]
    state.errors[0] = sample.error
    sample.control = -1500.0 * sample.error - 5.0 * sample.error_rate
    for age in range(gains.taps):
        sample.control -= gains.weights[age] * state.errors[age]
"""


def without_checks(program: Program) -> Program:
    """Returns the program with its controller compiled as a built-in one is."""
    controller = program.kernels["controller"]
    step = Compiled(controller.step.function, (controller.gains, controller.state, Sample))
    kernels = program.kernels | {"controller": replace(controller, step=step)}
    return replace(program, kernels=kernels)


def nanoseconds_per_tick(experiment: Experiment, program: Program, count: int) -> float:
    """Returns the processor time per tick of `count` simulations. Several run in the lanes."""
    with ExitStack() as stack:
        runs = [stack.enter_context(Simulation(experiment, program).opened()) for _ in range(count)]
        for run in runs:
            run.machine.has_users_code = False  # so both contenders step in this thread
        start = time.thread_time()
        list(play(runs, compiles=True))
        processor_time = time.thread_time() - start
        assert not any(run.machine.sample.trip for run in runs)
        return 1e9 * processor_time / sum(run.machine.exchange.written for run in runs)


def report_checks(name: str, experiment: Experiment) -> None:
    checked = program_for(experiment)
    unchecked = without_checks(checked)
    for mode, count in (("alone", 1), ("in the lanes", WIDTHS[0])):
        contenders = {
            "checked": partial(nanoseconds_per_tick, experiment, checked, count),
            "unchecked": partial(nanoseconds_per_tick, experiment, unchecked, count),
        }
        times = interleave(contenders, ROUNDS)
        report(f"{name}, {mode}: checked / unchecked", ratios(times["checked"], times["unchecked"]))
        added = [a - b for a, b in zip(times["checked"], times["unchecked"], strict=True)]
        report(f"{name}, {mode}: added to a tick", added, " ns")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(chosm.__file__, folder)
        with_copy = rtctl.load(CHIRP, overrides={"controller.type": f"{copy}:step"})
        contenders = {
            "copy": partial(time_call, rtctl.simulate, with_copy),
            "built in": partial(time_call, rtctl.simulate, rtctl.load(CHIRP)),
        }
        times = interleave(contenders, ROUNDS)
        report("own / built in", ratios(times["copy"], times["built in"]))
        report_checks("CHOSM", with_copy)

        path = Path(folder, "filters.py")
        path.write_text(FILTER)
        for name in ("FixedLength", "LengthFromGain"):
            overrides = {"controller": f"{path}:{name}", "differentiator": "lowpass"}
            report_checks(name, rtctl.load(CHIRP, overrides=overrides))
