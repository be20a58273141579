"""What a rehearsal tries beside the experiment as it stands."""

import copy
from collections.abc import Iterator
from itertools import product

from rtctl.contract import Plant
from rtctl.contract.plant import PlantChanges
from rtctl.kernels.signals.records import Shape
from rtctl.model.rig import Rig
from rtctl.model.simulated_rig import Truth, plant_changes
from rtctl.runner.engine.program import Program

OFF = 0.2  # of mass, damping, spring and the modes' frequencies, or of a shared plant's gain
_WORDS = {"damping": "damping", "stiffness": "stiffness", "modes": "mode frequencies"}


def other_plants(rig: Rig) -> Iterator[tuple[Truth, str]]:
    """Plants near the model, each with the words that describe it."""
    models = {name: rig.axes[name].plant for name in rig.axes_with_own_plant}
    for mass, damping in product((OFF, -OFF), (-OFF, OFF)) if models else ():
        # The spring goes against the mass, which puts their resonance furthest off.
        shares = {
            "mass": mass,
            "inertia": mass,
            "damping": damping,
            "stiffness": -mass,
            "modes": damping,
        }
        plants = {name: _varied(plant, shares) for name, plant in models.items()}
        varied = {name for changes in plants.values() for name in changes.model_fields_set}
        words = [f"{mass:+.0%} {' or '.join(sorted(varied & {'mass', 'inertia'}))}"]
        words += [f"{shares[name]:+.0%} {word}" for name, word in _WORDS.items() if name in varied]
        if words[1:] or damping > 0:  # with nothing but a mass, two of the four are the same
            yield (
                Truth(plants=plants),
                "with " + " and ".join(filter(None, (", ".join(words[:-1]), words[-1]))),
            )
    if rig.shared_plant is not None:
        for share in (OFF, -OFF):
            yield (
                Truth(input_gain=rig.shared_plant.input_gain * (1 + share)),
                f"with {share:+.0%} input_gain",
            )


def _varied(plant: Plant, shares: dict[str, float]) -> PlantChanges:
    names = ["mass" if plant.inertia is None else "inertia", "damping", "stiffness"]
    values = {
        name: getattr(plant, name) * (1 + shares[name]) for name in names if getattr(plant, name)
    }
    if plant.modes:
        factor = 1 + shares["modes"]
        values["modes"] = tuple(
            mode.model_copy(update={"frequency": factor * mode.frequency}) for mode in plant.modes
        )
    return plant_changes(**values)


def without_waves(program: Program) -> Program:
    """Steps stay. Every signal that goes on changing is left where it begins."""
    still = program.changed(
        {role: copy.deepcopy(record) for role, record in program.records.items()}
    )
    for source in still.sources.values():
        for term in (term for term in source.signal.terms if term.shape != Shape.STEP):
            term.shape, term.amplitude, term.offset = Shape.STEP, 0.0, term.rest
    return still
