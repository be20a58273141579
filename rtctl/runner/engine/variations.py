"""What a rehearsal tries beside the experiment as it stands."""

import copy
from collections.abc import Iterator

from rtctl.kernels.signals.records import Shape
from rtctl.linear.perturbations import REHEARSAL_TOLERANCE, Perturbation, rehearsal_perturbations
from rtctl.model.rig import Rig
from rtctl.model.simulated_rig import Truth, plant_changes
from rtctl.runner.engine.program import Program


def other_plants(rig: Rig) -> Iterator[tuple[Truth, str]]:
    """Yields plants near the model, each with the words that describe it."""
    models = {name: rig.axes[name].plant for name in rig.axes_with_own_plant}
    descriptions = set()
    for perturbation in rehearsal_perturbations() if models else ():
        changes = {name: perturbation.changes(plant) for name, plant in models.items()}
        description = _describe(perturbation, set().union(*changes.values()))
        if description in descriptions:  # with nothing but a mass, two of the four are the same
            continue
        descriptions.add(description)
        plants = {name: plant_changes(**values) for name, values in changes.items()}
        yield Truth(plants=plants), description
    if rig.shared_plant is not None:
        for error in (REHEARSAL_TOLERANCE, -REHEARSAL_TOLERANCE):
            input_gain = rig.shared_plant.input_gain * (1 + error)
            yield Truth(input_gain=input_gain), f"with {error:+.0%} input_gain"


def _describe(perturbation: Perturbation, changed_keys: set[str]) -> str:
    """Returns such as "with +20% mass and -20% damping"."""
    inertia_keys = " or ".join(sorted(changed_keys & {"mass", "inertia"}))
    parts = [f"{perturbation.mass - 1:+.0%} {inertia_keys}"]
    if "damping" in changed_keys:
        parts.append(f"{perturbation.damping - 1:+.0%} damping")
    if "stiffness" in changed_keys:
        parts.append(f"{perturbation.stiffness - 1:+.0%} stiffness")
    if "modes" in changed_keys:
        parts.append(f"{perturbation.mode_frequency - 1:+.0%} mode frequencies")
    if len(parts) == 1:
        return f"with {parts[0]}"
    return f"with {', '.join(parts[:-1])} and {parts[-1]}"


def without_waves(program: Program) -> Program:
    """Steps stay. Every signal that goes on changing is left where it begins."""
    still = program.changed(
        {role: copy.deepcopy(record) for role, record in program.records.items()}
    )
    for source in still.sources.values():
        for term in (term for term in source.signal.terms if term.shape != Shape.STEP):
            term.shape, term.amplitude, term.offset = Shape.STEP, 0.0, term.rest
    return still
