"""Drives a driver's port directly, with no tick, guard or controller between."""

import numpy as np
import yaml

from rtctl.config.loading import load_rig
from rtctl.contract import Frame
from rtctl.contract.frame import MAX_AXES, sample_of
from rtctl.jit.record import dtype_of
from rtctl.realtime import pacing
from tests.support import T


def driver_of(folder, rig, *overrides, period=T):
    """`rig` is the text of a rig file, or its keys."""
    path = folder / "rig.yaml"
    path.write_text(rig if isinstance(rig, str) else yaml.safe_dump(rig, sort_keys=False))
    return load_rig(path, 1 / period, list(overrides)).driver(1 / period)


def respond(driver, commands, port=None, first=0):
    """Plays `commands`, an array for each axis or output that is driven, until a read fails.

    Returns the reading of each axis and input by its name, each true position as `true NAME`,
    `tick` and `status`.
    """
    if port is None:
        port = driver.open()
        driver.start(0.0)
    setup, frame = driver.setup, Frame()
    signals = np.zeros(MAX_AXES, dtype_of(driver.signals_type))
    arguments = port.state, driver.signals_type.over(signals), frame
    lead, axes, inputs, outputs = sample_of(frame, 0), frame.axes, frame.inputs, frame.outputs
    lead.tick, lead.period = first - 1, 1 / setup.rate
    count, length = len(driver.axes), len(next(iter(commands.values())))
    parts = [*driver.axes, *setup.outputs]
    assert commands.keys() <= {part.name for part in parts}
    rows = []
    for row in np.transpose([commands.get(part.name, np.zeros(length)) for part in parts]):
        status = (port.wait or pacing.wait_unpaced)(*arguments) or port.read(*arguments)
        true = (
            signals["true_position"][:count]
            if "true_position" in signals.dtype.names
            else np.zeros(count)
        )
        rows.append(
            [lead.tick, status, *axes["position"][:count], *true, *inputs[: len(setup.inputs)]]
        )
        if status:
            break
        axes["output"][:count], outputs[: len(setup.outputs)] = row[:count], row[count:]
        assert port.write(*arguments) == 0
    names = [axis.name for axis in driver.axes]
    names = [
        "tick",
        "status",
        *names,
        *(f"true {name}" for name in names),
        *(channel.name for channel in setup.inputs),
    ]
    return dict(zip(names, np.transpose(rows), strict=True))
