"""A rig's `driver`: which one it is, and its keys for each axis and each channel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rtctl.config.channels import channel_units
from rtctl.config.document import Document
from rtctl.config.plants import changed_keys, read_plant
from rtctl.config.validation import choose, keys_under, laid_over, typed_section, validate
from rtctl.contract import AxisSetup, ChannelSetup, Driver
from rtctl.contract.dynamics import SharedPlant
from rtctl.errors import suggest
from rtctl.model.axis import Axis
from rtctl.model.driver_choice import _SECTIONS, ADDED_UP, DriverChoice, installed_drivers
from rtctl.model.keys import Key
from rtctl.model.user_code import UserFile
from rtctl.units.quantities import in_units


def read_driver(
    document: Document,
    axes: Mapping[str, Axis],
    channels: Mapping[str, tuple[ChannelSetup, ...]],
    shared: SharedPlant | None,
    stand_in: type[Driver[Any]] | None,
) -> DriverChoice:
    written, keys = typed_section(document.data["driver"], document, ("driver",))
    name = choose(written, installed_drivers(), document, ("driver",))
    try:
        kind = stand_in or installed_drivers()[name].load()
    except ImportError as error:
        raise document.error(
            ("driver", "type"), f"{name} cannot be loaded ({error}): install it again"
        ) from None
    document.data["driver"] = {"type": written} | keys
    if len(axes) > kind.most_axes:
        serves = "one axis" if kind.most_axes == 1 else f"{kind.most_axes} axes"
        raise document.error(
            ("axes",), f"the driver {name} serves {serves}: remove the others, or choose another"
        )

    own = (
        kind.options_type.model_fields
    )  # a driver of one axis may have keys of these names for itself
    known = {"axes": list(axes)} | {
        section: [channel.name for channel in channels[section]] for section in channels
    }
    for section, names in known.items():
        if section not in own and keys.pop(section, None) is not None:
            for stray in (
                stray for stray in keys_under(document, ("driver", section)) if stray not in names
            ):
                mend = suggest(str(stray), filter(None, names))
                raise document.error(
                    ("driver", section, stray), f"is not among the rig's {section}: {mend}"
                )
    true_keys: dict[str, Any] = {}
    if shared is not None and "true_plant" in own and keys.pop("true_plant", None):
        true_keys = keys_under(document, ("driver", "true_plant"))
        shared = _changed(shared, true_keys, document)
    setups = tuple(_axis_setup(axis, kind, keys, document) for axis in axes.values())
    inputs, outputs = (
        _channels(channels[section], section, name, kind, document) for section in _SECTIONS[1:]
    )
    common_faults = len(_faults_in(keys))
    return DriverChoice(
        name, kind, setups, inputs, outputs, shared, tuple(true_keys), common_faults
    )


def _faults_in(keys: Mapping[str, Any]) -> list[Any]:
    faults = keys.get(ADDED_UP)
    return faults if isinstance(faults, list) else []


def _changed(shared: SharedPlant, changes: dict[str, Any], document: Document) -> SharedPlant:
    if "type" in changes:
        raise document.error(
            ("driver", "true_plant", "type"),
            "cannot differ from the model's: change its parameters",
        )
    sources = {"plant": UserFile(*shared.source)} if shared.source else {}
    key = ("driver", "true_plant")
    return read_plant(
        changed_keys(shared.resolved(), changes, document, key), document, key, sources
    )


def _axis_setup(
    axis: Axis, kind: type[Driver[Any]], defaults: dict[str, Any], document: Document
) -> AxisSetup:
    key, keys, own = ("driver", *axis.key), defaults, {}
    if axis.name and "axes" not in kind.options_type.model_fields:
        own, keys = keys_under(document, key), laid_over(defaults, document, ("driver",), key)
        document.common |= {
            (*key, name): ("driver", name)
            for name in defaults.keys() - own.keys() - {*kind.axis_keys}
        }
        if ADDED_UP in own and ADDED_UP in defaults:
            keys[ADDED_UP] = _added_up(own, defaults, document, key)
    with in_units(axis.units.at_pins):
        options = validate(kind.options_type, keys, document, key)
    for stray in (stray for stray in own if kind.most_axes > 1 and stray not in kind.axis_keys):
        raise document.error((*key, stray), "is the same for all axes: move it out of axes")
    return axis.setup(options, frozenset(own))


def _added_up(
    axis_keys: dict[str, Any], defaults: dict[str, Any], document: Document, key: Key
) -> list[Any]:
    """The axis's faults, and then those for all axes. An error in one of these goes to where it stands."""
    for section, keys in ((key, axis_keys), (("driver",), defaults)):
        if not isinstance(keys[ADDED_UP], list | None):
            raise document.error(
                (*section, ADDED_UP), 'needs a list: write it like "[{type: jammed, at: 1 s}]"'
            )
    of_axis = _faults_in(axis_keys)
    common = _faults_in(defaults)
    for index in range(len(common)):
        document.common[(*key, ADDED_UP, len(of_axis) + index)] = ("driver", ADDED_UP, index)
    return of_axis + common


def _channels(
    channels: tuple[ChannelSetup, ...],
    section: str,
    name: str,
    kind: type[Driver[Any]],
    document: Document,
) -> tuple[ChannelSetup, ...]:
    model = kind.input_options_type if section == "inputs" else kind.output_options_type
    setups = []
    for channel in channels:
        if model is None:
            mend = "remove them, or choose another driver"
            raise document.error((section,), f"the driver {name} has no further {section}: {mend}")
        key = ("driver", section, channel.name)
        with in_units(channel_units(channel.unit)):
            setups.append(
                replace(channel, options=validate(model, keys_under(document, key), document, key))
            )
    return tuple(setups)
