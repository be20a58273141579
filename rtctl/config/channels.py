"""A rig's further inputs and outputs."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from rtctl.config.document import Document
from rtctl.config.validation import keys_under, named_parts, validate
from rtctl.contract import ChannelSetup, Options, OutputUnits
from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.frame import MOST_CHANNELS
from rtctl.contract.options import ASCENDING, ENDLESS
from rtctl.errors import suggest
from rtctl.log.layout import qualified
from rtctl.model.axis import Axis, plant_names
from rtctl.model.keys import Key
from rtctl.units.quantities import AxisUnits, in_units, si_unit

_INTERLOCKS = {"inputs": "emergency_stop", "outputs": "enable"}

_KINDS = "An axis reads m or rad, and drives V or A, as its plant's unit or inertia, and its amplifier, say"


class _Kind(Options):
    unit: Annotated[str, Field(max_length=32), AfterValidator(si_unit)] = ""
    digital: bool = False


class InputOptions(_Kind):
    range: Annotated[tuple[OutputUnits, OutputUnits], ASCENDING] | None = None
    simulated_as: str | None = None


class OutputOptions(_Kind):
    range: Annotated[tuple[OutputUnits, OutputUnits], ASCENDING] | None = None
    safe: OutputUnits = 0.0


def channel_units(unit: str) -> AxisUnits:
    return AxisUnits(output=unit, pins=True)


def read_outputs(document: Document) -> tuple[ChannelSetup, ...]:
    outputs = []
    for name, options in _read(document, "outputs", OutputOptions).items():
        span = (0.0, 1.0) if options.digital else options.range
        if span is None:
            example = f"[0, 1 {options.unit}]".replace(" ]", "]")
            raise document.error(
                ("outputs", name, "range"), f'is missing: every output has one, such as "{example}"'
            )
        if not span[0] <= options.safe <= span[1] or (options.digital and options.safe not in span):
            mend = (
                "write 0 or 1"
                if options.digital
                else f"choose from {span[0]:g} to {span[1]:g} {options.unit}"
            )
            raise document.error(
                ("outputs", name, "safe"), f"{options.safe:g} is not a value it can have: {mend}"
            )
        if options.safe and name == document.data.get("enable"):
            mend = "remove this, and invert the line in the driver or the wiring"
            raise document.error(("outputs", name, "safe"), f"an enable line is safe at 0: {mend}")
        outputs.append(ChannelSetup(name, options.unit, options.digital, span, options.safe))
    return tuple(outputs)


def read_inputs(
    document: Document,
    axes: Mapping[str, Axis],
    outputs: tuple[ChannelSetup, ...],
    shared: SharedPlant | None,
) -> tuple[ChannelSetup, ...]:
    known = _simulated(axes, outputs, shared)
    inputs = []
    for name, options in _read(document, "inputs", InputOptions).items():
        key, written = ("inputs", name, "simulated_as"), options.simulated_as
        if written and name == document.data.get("emergency_stop"):
            mend = "remove this, and open it with the fault emergency_stop"
            raise document.error(
                key, f"cannot stand in for the emergency stop, which is simulated as closed: {mend}"
            )
        spellings = [
            written or name,
            *(qualified(axis, written or name) for axis in axes if len(axes) == 1),
        ]
        model = next((spelling for spelling in spellings if spelling in known), None)
        if written and model is None:
            raise document.error(
                key, f'the model has no "{written[:40]}": {suggest(written, known)}'
            )
        if model and options.unit and known[model] and known[model] != options.unit:
            if written or shared is not None:
                raise document.error(
                    key[:2],
                    f"is in {options.unit}, but the model gives {model} in {known[model]}: mend one",
                )
            model = None
        span = options.range or ENDLESS
        idle = (
            1.0 if name == document.data.get("emergency_stop") else min(max(0.0, span[0]), span[1])
        )
        if idle and not options.digital:  # 0 is out of range, and its edge no better under noise
            idle = (span[0] + span[1]) / 2
        inputs.append(ChannelSetup(name, options.unit, options.digital, span, idle, model))
    return tuple(inputs)


def _simulated(
    axes: Mapping[str, Axis], outputs: tuple[ChannelSetup, ...], shared: SharedPlant | None
) -> dict[str, str]:
    """What a simulation can give an input, each with its unit."""
    known = {channel.name: channel.unit for channel in outputs}
    for name, axis in axes.items():
        if axis.plant.modelled and (shared is None or plant_names(name)[1] not in shared.outputs):
            units = {"position": axis.units.position, "speed": axis.units.of("m/s"), "current": "A"}
            known |= {qualified(name, quantity): unit for quantity, unit in units.items()}
    return known | dict(shared.outputs if shared else {})


def _read(document: Document, section: str, model: type[Any]) -> dict[str, Any]:
    names, interlock = named_parts(document, section, MOST_CHANNELS), _INTERLOCKS[section]
    named = document.data.get(interlock)
    if named is not None and named not in names:
        mend = (
            suggest(named, names)
            if names
            else f'add "{section}: {{{named[:40]}: {{digital: true}}}}"'
        )
        raise document.error((interlock,), f'"{named[:40]}" is not among the {section}: {mend}')
    channels = {}
    for name in names:
        key: Key = (section, name)
        keys = {"digital": name == named} | keys_under(document, key)
        kind = validate(
            _Kind, {k: v for k, v in keys.items() if k in _Kind.model_fields}, document, key
        )
        with in_units(channel_units(kind.unit)):
            channels[name] = options = validate(model, keys, document, key)
        if name == named and (not options.digital or options.unit):
            raise document.error(
                (interlock,), f'{name} is not digital: write it as "{name}: {{digital: true}}"'
            )
        if options.digital and (options.unit or options.range):
            raise document.error(key, "is digital, so it is 0 or 1: remove its unit and its range")
    return channels


def check_shared_plant(
    shared: SharedPlant,
    document: Document,
    axes: Mapping[str, Axis],
    outputs: tuple[ChannelSetup, ...],
) -> None:
    """It has each axis whole or not at all, and in the rig's units."""
    driven = {plant_names(name)[0]: axis.units.output for name, axis in axes.items()}
    driven |= {channel.name: channel.unit for channel in outputs}
    sensed = {plant_names(name)[1]: axis.units.position for name, axis in axes.items()}
    for side, stated, units in (
        ("takes", shared.inputs, driven),
        ("gives", shared.outputs, sensed),
    ):
        for name, unit in stated.items():
            if unit and units.get(name) and unit != units[name]:
                raise document.error(
                    ("plant",),
                    f"{side} {name} in {unit}, but the rig has it in {units[name]}: mend one. {_KINDS}",
                )
    for name, axis in axes.items():
        output, position = plant_names(name)
        if (output in shared.inputs) != (position in shared.outputs):
            mend = f'it needs an input "{output}" and an output "{position}"'
            raise document.error(("plant",), f"serves only half of an axis: {mend}")
        if position not in shared.outputs and not axis.plant.modelled:
            mend = f'give the plant an input "{output}" and an output "{position}", or the axis a plant of its own'
            raise document.error(axis.key or ("plant",), f"nothing simulates this axis: {mend}")
