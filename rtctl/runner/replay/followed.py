"""What an axis's feedback would have given, had the axis followed its reference exactly.

That is nothing only if the feedback acts on the error alone. A loop on the measured speed pulls against every motion.
"""

import math

import numpy as np

from rtctl.contract import Nothing
from rtctl.log.layout import qualified
from rtctl.log.model import Recording, SignalsInMemory
from rtctl.model.experiment import Experiment
from rtctl.realtime.limits import TIGHTER
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import program_for
from rtctl.runner.replay.recomputation import connect_tape, played_signals, tape_of


def followed(experiment: Experiment, log: Recording, axis: str) -> Recording:
    """`log` is a run of that experiment. No guard acts, since these outputs do not make this motion."""
    program = program_for(experiment)
    for name in program.axes:
        for field, tighter in TIGHTER.items():
            loosest = 0 if field.endswith("_trips") else -math.inf if tighter is max else math.inf
            setattr(program.limits(name), field, loosest)
    batch = {
        name: log.signals[name] for name in played_signals(program.layout) if name in log.signals
    }
    batch[qualified(axis, "position")] = batch[qualified(axis, "reference")]
    machine, inputs = Machine(program, Nothing), tape_of(batch, program.layout)
    machine.write_into(np.empty(len(inputs), machine.row))
    connect_tape(machine).next = inputs.ctypes.data
    return Recording(log.header, SignalsInMemory(machine.advance(len(inputs))))
