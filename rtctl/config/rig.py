"""The rig file: what an experiment runs on. A file without `axes` is a rig of one axis, which has no name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rtctl.config.axes import AxisFile, check_default_noise, read_axis
from rtctl.config.channels import check_shared_plant, read_inputs, read_outputs
from rtctl.config.document import Document
from rtctl.config.drivers import read_driver
from rtctl.config.omissions import RigKind, refuse_omissions
from rtctl.config.plants import read_plant
from rtctl.config.user_kernels import split_type
from rtctl.config.validation import blamed_on, keys_under, named_parts, validate
from rtctl.contract import ChannelSetup, Driver
from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.frame import MOST_AXES
from rtctl.errors import suggest
from rtctl.model.axis import plant_names
from rtctl.model.limits import LimitOptions, TransferOptions
from rtctl.model.rig import RealtimeOptions, Rig
from rtctl.model.user_code import UserFile
from rtctl.units.quantities import means_no_limit


class RigFile(AxisFile):
    driver: Any
    axes: Any = None
    inputs: Any = None
    outputs: Any = None
    emergency_stop: str | None = None
    enable: str | None = None
    realtime: RealtimeOptions | None = None


def built_in_rig() -> Document:
    return Document("the built-in simulated rig", {"driver": {"type": "sim"}})


def build_rig(
    document: Document,
    rate: float,
    sources: Mapping[str, UserFile] | None = None,
    driver_type: type[Driver[Any]] | None = None,
    *,
    only_to_make_safe: bool = False,
) -> Rig:
    """`sources` gives a user's plant in place of its file, and `driver_type` stands in for the one that is named.

    A rig that is loaded `only_to_make_safe` may leave out keys: writing the safe output needs none of them.
    """
    document = document.copy()
    file = validate(RigFile, document.data, document)
    names = list(named_parts(document, "axes", MOST_AXES)) or [""]
    if names[0] and file.uncertainty:
        raise document.error(
            ("uncertainty",), "cannot stand beside axes: move it to an axis, beside its plant"
        )
    shared = _shared_plant(file.plant, document, sources or {}, several=bool(names[0]))
    if shared is not None:  # before the axes, whose units follow from these names
        driven = [*(plant_names(name)[0] for name in names), *keys_under(document, ("outputs",))]
        for name in (name for name in shared.inputs if name not in driven):
            raise document.error(
                ("plant",), f'its input "{name}" is no axis and no output: {suggest(name, driven)}'
            )
    axes = {name: read_axis(document, name, shared, rate) for name in names}
    outputs = read_outputs(document)
    channels = {"inputs": read_inputs(document, axes, outputs, shared), "outputs": outputs}
    _check_names(document, names, channels)
    if shared is not None:
        check_shared_plant(shared, document, axes, outputs)
    choice = read_driver(document, axes, channels, shared, driver_type)
    rig = Rig(
        document.name,
        axes,
        choice,
        file.realtime or RealtimeOptions(),
        shared,
        file.emergency_stop,
        file.enable,
    )
    with blamed_on(document, "driver"):
        if not only_to_make_safe:
            refuse_omissions(document, list(axes.values()), shared, _kind_of(rig, rate))
        driver = rig.driver(rate)
    for name, axis in axes.items():
        with blamed_on(document, *axis.key):
            axes[name] = axis.completed(rate, driver.converters(name))
    warnings = []
    for axis in axes.values():
        with blamed_on(document, *axis.key):
            cautions = axis.cautions(stepped=driver.stepped)
        warnings += [
            str(document.error((*axis.key, *caution.key.split(".")), str(caution)))
            for caution in cautions
        ]
    for axis, setup in zip(axes.values(), choice.axes, strict=True):
        check_default_noise(axis, setup.options, document, driver.converters(axis.name).noise)
    return replace(rig, axes=axes, warnings=tuple(warnings))


def _kind_of(rig: Rig, rate: float) -> RigKind:
    """A driver that cannot be stepped is not made for this: its constructor judges limits that may be missing."""
    can_be_stepped = rig.driver_type.stepped is not Driver.stepped
    if can_be_stepped and rig.driver(rate).stepped:
        return RigKind.SIMULATION
    return RigKind.HIL if rig.has_true_plant else RigKind.HARDWARE


def _shared_plant(
    data: Any, document: Document, sources: Mapping[str, UserFile], *, several: bool
) -> SharedPlant | None:
    if isinstance(data, str) and split_type(data):
        data = {"type": data}
    if isinstance(data, dict) and "type" in data:
        return read_plant(data, document, ("plant",), sources)
    if several and data and not means_no_limit(data):
        mend = (
            "move these keys to each axis's plant, or give it a type to stand behind several axes"
        )
        raise document.error(("plant",), f"cannot stand beside axes: {mend}")
    return None


def _check_names(
    document: Document, axes: list[str], channels: Mapping[str, tuple[ChannelSetup, ...]]
) -> None:
    taken = dict.fromkeys(axes, "axes")
    for section, listed in channels.items():
        for channel in listed:
            if taken.setdefault(channel.name, section) != section:
                raise document.error(
                    (section, channel.name), f"is also among the {taken[channel.name]}: rename one"
                )


def without_defaults(document: Document, axis: str = "") -> dict[str, Any]:
    """A rig's keys, less those that only repeat a default. A limit left out follows a later change of plant."""
    keys = document.copy().data
    read = read_axis(document.copy(), axis, None, 100.0)
    defaults = LimitOptions(output=read.limits.output).resolved(read.plant, read.transfer, 100.0)
    own = keys["axes"][axis] if axis else keys
    realtime = validate(RigFile, keys, document).realtime
    for holder, name, section, default in (
        (own, "limits", read.limits, defaults),
        (own, "transfer", read.transfer, TransferOptions()),
        (keys, "realtime", realtime, RealtimeOptions()),
    ):
        if not means_no_limit(holder.get(name)):
            given = (holder.pop(name, None) or {}).items()
            always = ("output", "coil_current", "position", "saturation", "response", "oscillation")
            kept = {
                k: v for k, v in given if k in always or getattr(section, k) != getattr(default, k)
            }
            holder.update({name: kept} if kept else {})
    return keys
