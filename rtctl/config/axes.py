"""One axis of a rig: its plant and how well that is known, its limits and its transfer."""

from typing import Any

from rtctl.config.document import Document
from rtctl.config.validation import blamed_on, keys_under, laid_over, validate
from rtctl.contract import Options, Plant
from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.plant import WITHOUT_MODEL, in_samples
from rtctl.contract.required_keys import missing_keys, names_an_actuator, preset_values
from rtctl.log.display import shown
from rtctl.model.axis import Axis, axis_key, plant_names
from rtctl.model.keys import Key
from rtctl.model.limits import LimitOptions, TransferOptions
from rtctl.model.uncertainty import Uncertainty
from rtctl.units.quantities import in_units, means_no_limit


class AxisFile(Options):
    plant: Any = None
    uncertainty: Any = None
    limits: Any = None
    transfer: Any = None


def read_axis(document: Document, name: str, shared: SharedPlant | None, rate: float) -> Axis:
    """Those of its limits that follow from the plant and the sensor are left for `Axis.completed`."""
    key = axis_key(name)
    if name:
        validate(AxisFile, document.data["axes"][name], document, key)
    plant = read_axis_plant(document, name, shared)
    with blamed_on(document, *key, "plant"):
        plant.delay_samples(rate)
    with in_units(plant.units):
        limits = validate(
            LimitOptions, _with_defaults(document, key, "limits"), document, (*key, "limits")
        )
    uncertainty = read_uncertainty(
        keys_under(document, key).get("uncertainty"), document, key, plant, rate
    )
    transfer = _transfer(document, key, plant)
    with blamed_on(document, *key):
        return Axis.of(name, plant, limits, transfer, uncertainty)


def read_axis_plant(document: Document, name: str, shared: SharedPlant | None) -> Plant:
    """A key that is missing gets a stand-in here, so that `refuse_omissions` can name them all at once."""
    keys = written_plant(document, name, shared, simulated=True)
    stand_ins = dict.fromkeys(missing_keys(keys), 1.0) | preset_values(keys)
    keys |= {key: stand_ins[key] for key in missing_keys(keys)}
    return validate(Plant, keys, document, (*axis_key(name), "plant"))


def written_plant(
    document: Document, name: str, shared: SharedPlant | None, *, simulated: bool
) -> dict[str, Any]:
    """Returns the keys of an axis's plant: those in the file, and those that the rest of the file implies."""
    key = (*axis_key(name), "plant")
    data = keys_under(document, key[:-1]).get("plant")
    # An override that gives no model leaves an axis that has none as it is.
    given = (
        data
        if key in document.begun and isinstance(data, dict) and data.keys() <= set(WITHOUT_MODEL)
        else {}
    )
    left_out = data is None or bool(given)
    if shared is not None and (left_out or not name):
        output, position = plant_names(name)
        amplifier = "current" if shared.inputs.get(output) == "A" else "voltage"
        return {
            "unit": "rad" if shared.outputs.get(position) == "rad" else "m",
            "amplifier": amplifier,
        } | given
    if means_no_limit(data) or (left_out and means_no_limit(document.data.get("plant"))):
        return {"unit": "m"} | given
    keys = keys_under(document, key)
    if simulated and not name and _means_the_papers_rig(document, keys):
        return {"preset": "paper"} | keys
    return keys


def _means_the_papers_rig(document: Document, keys: dict[str, Any]) -> bool:
    """A file with no plant does. Overrides change keys of it, unless they replace it whole, with another actuator."""
    if not keys or ("plant",) in document.begun:
        return True
    return ("plant",) in document.added and not names_an_actuator(keys)


def _with_defaults(document: Document, key: Key, section: str) -> dict[str, Any]:
    return laid_over(keys_under(document, (section,)), document, (section,), (*key, section))


def _transfer(document: Document, key: Key, plant: Plant) -> TransferOptions | None:
    own, default = keys_under(document, key).get("transfer"), document.data.get("transfer")
    if means_no_limit(default if own is None else own) or (own is None and not plant.modelled):
        return None
    if not plant.modelled:
        mend = 'give its plant a mass or an inertia, or write "transfer: none"'
        raise document.error(
            (*key, "transfer"), f"needs the axis's own model, for the hold PID: {mend}"
        )
    keys = own if means_no_limit(default) else _with_defaults(document, key, "transfer")
    return validate(TransferOptions, keys, document, (*key, "transfer"))


def check_default_noise(axis: Axis, options: Options, document: Document, noise: float) -> None:
    """Refuses the driver's default noise where it would trip so small an axis."""
    defaults = type(options).model_fields.keys() - options.model_fields_set
    if "noise" in defaults and 3 * noise > (axis.limits.jump or 0.0):
        text = f"is missing, and the default of {shown(noise, axis.units.position)} is too much for this stroke"
        raise document.error(("driver", *axis.key, "noise"), f"{text}: give the sensor's")


def read_uncertainty(
    data: Any, document: Document, axis: Key, plant: Plant, rate: float
) -> Uncertainty:
    key = (*axis, "uncertainty")
    if not data or means_no_limit(data):
        return Uncertainty()
    if not plant.modelled:
        raise document.error(
            key, "needs the axis's own model: give its plant a mass or an inertia, or remove this"
        )
    with in_units(plant.units):
        found = validate(Uncertainty, data, document, key)
    wrong, right = ("mass", "inertia") if plant.units.position == "rad" else ("inertia", "mass")
    if getattr(found, wrong) is not None:
        raise document.error((*key, wrong), f"is not a key of this axis's plant: give {right}")
    with blamed_on(document, *key):
        in_samples(found.delay or 0.0, rate)
    if len(found.modes) > len(plant.modes) and not document.overridden_around(
        (*axis, "plant", "modes")
    ):
        mend = "list them in the order of plant.modes, and remove the others"
        raise document.error(
            (*key, "modes"), f"has {len(found.modes)}, and the plant has {len(plant.modes)}: {mend}"
        )
    return found.model_copy(update={"modes": found.modes[: len(plant.modes)]})
