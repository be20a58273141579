"""How well an axis's model is known: one standard deviation of each of its numbers, in the units of `plant`."""

from typing import Any

from rtctl.config.document import Document
from rtctl.config.validation import blamed_on, validate
from rtctl.contract import Plant
from rtctl.contract.plant import delay_in_samples
from rtctl.model.keys import Key
from rtctl.model.uncertainty import Uncertainty
from rtctl.units.quantities import in_units, means_no_limit


def read_uncertainty(
    data: Any, document: Document, axis: Key, plant: Plant, rate: float
) -> Uncertainty:
    key = (*axis, "uncertainty")
    if not data or means_no_limit(data):
        return Uncertainty()
    if not plant.has_model:
        raise document.error(
            key, "needs the axis's own model: give its plant a mass or an inertia, or remove this"
        )
    with in_units(plant.units):
        found = validate(Uncertainty, data, document, key)
    wrong, right = ("mass", "inertia") if plant.units.position == "rad" else ("inertia", "mass")
    if getattr(found, wrong) is not None:
        raise document.error((*key, wrong), f"is not a key of this axis's plant: give {right}")
    with blamed_on(document, *key):
        delay_in_samples(found.delay or 0.0, rate)
    if len(found.modes) > len(plant.modes) and not document.overridden_around(
        (*axis, "plant", "modes")
    ):
        mend = "list them in the order of plant.modes, and remove the others"
        raise document.error(
            (*key, "modes"), f"has {len(found.modes)}, and the plant has {len(plant.modes)}: {mend}"
        )
    return found.model_copy(update={"modes": found.modes[: len(plant.modes)]})
