"""What a rehearsal tries beside the experiment as it stands."""

import copy
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from rtctl.config.axes import plant_names
from rtctl.config.rig import Rig
from rtctl.kernels.signals.records import Shape
from rtctl.runner.engine.program import Program

OFF = 0.2  # of mass and damping, or of a shared plant's gain


def other_plants(rig: Rig) -> Iterator[tuple[dict[str, Any], str]]:
    """Keys of the simulated driver, and what they mean."""
    shared = rig.shared_plant
    own = {
        name: axis.plant for name, axis in rig.axes.items() if not shared or plant_names(name)[1] not in shared.outputs
    }
    for mass, damping in product((OFF, -OFF), (-OFF, OFF)) if own else ():
        axes, masses = {}, set()
        for name, plant in own.items():
            masses.add(key := "mass" if plant.inertia is None else "inertia")
            # Within what a rig file may say.
            true = {key: np.clip(plant.mass * (1 + mass), 1e-6 if key == "mass" else 1e-12, 1e6)}
            axes[name] = {"true_plant": true | {"damping": np.clip(plant.damping * (1 + damping), 1e-12, 1e9)}}
        yield {"axes": axes}, f"with {mass:+.0%} {' or '.join(sorted(masses))} and {damping:+.0%} damping"
    for gain in (OFF, -OFF) if shared else ():
        assert shared is not None
        yield (
            {"true_plant": {"input_gain": shared.resolved()["input_gain"] * (1 + gain)}},
            f"with {gain:+.0%} input_gain",
        )


def without_waves(program: Program) -> Program:
    """Steps stay. Every signal that goes on changing is left where it begins."""
    still = program.changed({role: copy.deepcopy(record) for role, record in program.records.items()})
    for source in still.sources.values():
        for term in (term for term in source.signal.terms if term.shape != Shape.STEP):
            term.shape, term.amplitude, term.offset = Shape.STEP, 0.0, term.rest
    return still
