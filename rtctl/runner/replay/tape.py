"""Feeds logged measurements to the tick, in place of a driver and of the signal generators.

The real-time side is `rtctl.realtime.playback`. It reads one tape row per tick, from the address in
`Tape.next`, so the caller must keep the array of rows alive while the machine advances.
"""

from collections.abc import Mapping

import numpy as np

from rtctl.contract import Port
from rtctl.jit.record import dtype_of, fields_of
from rtctl.log.layout import Layout, logged_name
from rtctl.realtime import playback
from rtctl.runner.engine.machine import Machine

_AXIS_INPUTS = tuple(fields_of(playback.Inputs))


def played_signals(layout: Layout) -> set[str]:
    """Returns the names of the signals that a replay takes from the log and does not compute."""
    names = {channel.name for channel in layout.inputs}
    for axis in layout.axes:
        names.update(logged_name(axis.name, field) for field in _AXIS_INPUTS)
    return names


def make_tape_rows(signals: Mapping[str, np.ndarray], layout: Layout) -> np.ndarray:
    """Packs logged signals into tape rows. An axis's signal that an older log lacks is 0."""
    dtype = np.dtype(
        [
            ("axes", dtype_of(playback.Inputs), (len(layout.axes),)),
            ("channels", float, (len(layout.inputs),)),
        ]
    )
    rows = np.empty(len(signals["tick"]), dtype)
    for index, axis in enumerate(layout.axes):
        for field in _AXIS_INPUTS:
            rows["axes"][field][:, index] = signals.get(logged_name(axis.name, field), 0.0)
    for index, channel in enumerate(layout.inputs):
        rows["channels"][:, index] = signals[channel.name]
    return rows


def connect_tape(machine: Machine) -> playback.Tape:
    """Connects a machine to a new tape, and returns that. Set its `next` before advancing."""
    layout = machine.program.layout
    tape = playback.Tape(axes=len(layout.axes), channels=len(layout.inputs))
    machine.connect(
        Port(playback.read, playback.write, tape, playback.wait),
        timed=False,
        schedule=lambda axis: (playback.schedule, tape, playback.Track(axis=axis)),
    )
    return tape
