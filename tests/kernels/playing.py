"""Signals and linear systems in the real tick, on an axis that nothing limits."""

import numpy as np

import rtctl
from tests.axes.rigs import write
from tests.support import during_experiment

# Its reading is noise alone, so a controller has a rich input and no effect.
OPEN = {
    "driver": {"type": "sim", "noise": "1 mm"},
    "plant": {
        "type": "linear",
        "inputs": "output",
        "outputs": "position",
        "A": [[-1]],
        "B": [[0]],
        "C": [[1]],
    },
    "limits": {"output": [-1e30, 1e30], "jump": "none", "start_position": "none"},
}
IDLE = {"duration": 1, "controller": "open_loop", "differentiator": "lowpass"}


def played(folder, keys, rig=OPEN):
    """Every signal over the experiment. `keys` may hold arrays and systems."""
    result = rtctl.simulate(rtctl.load(write(folder, IDLE, rig), overrides=keys))
    assert result.status == "completed", result.stop_reason
    assert rtctl.replay(result).identical
    return {name: during_experiment(result, name) for name in result.signals}


def motion(folder, reference, **keys):
    got = played(folder, {"reference": reference} | keys)
    return got["time"], np.array(
        [got[f"reference{suffix}"] for suffix in ("", "_rate", "_acceleration")]
    )
