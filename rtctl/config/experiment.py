"""The experiment file: what to do."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from rtctl.config.blocks import read_blocks, signal_name
from rtctl.config.default_differentiator import default_differentiator
from rtctl.config.document import Document
from rtctl.config.expectation import read_expectations
from rtctl.config.kernels import Supplied, read_filters, read_kernel
from rtctl.config.rig import build_rig
from rtctl.config.signals import read_signal
from rtctl.config.validation import blamed_on, keys_under, validate
from rtctl.contract import Converters, Options, Unit
from rtctl.errors import FieldError, suggest
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.schedule import PARTS
from rtctl.log.layout import qualified
from rtctl.model.axis import Axis
from rtctl.model.experiment import LONGEST_NOTE, Experiment
from rtctl.model.kernel_choice import site_on_axis
from rtctl.model.keys import Key
from rtctl.model.rig import Rig
from rtctl.model.task import Task, default_reference
from rtctl.units.quantities import Duration, in_units


class TaskFile(Options):
    reference: Any = None
    disturbance: Any = None
    feedforward: Any = None
    differentiator: Any = None
    controller: Any
    filters: Any = None


def read_task(
    document: Document,
    key: Key,
    axis: Axis,
    converters: Converters,
    supplied: Supplied,
    rate: float,
    duration: float,
) -> Task:
    keys = {
        name: value
        for name, value in keys_under(document, key).items()
        if key or name in TaskFile.model_fields
    }
    chosen = "differentiator" in keys
    if not chosen or (*key, "differentiator") in document.begun:
        changed = keys.get("differentiator", {})  # by an override, of single keys
        default_keys = default_differentiator(axis.plant, converters, rate)
        same_type = changed.get("type", default_keys["type"]) == default_keys["type"]
        keys["differentiator"] = default_keys | changed if same_type else changed
    file = validate(TaskFile, keys, document, key)
    site = site_on_axis(rate)
    with in_units(axis.units):
        differentiator, controller = (
            read_kernel(
                getattr(file, role),
                known,
                document,
                (*key, role),
                qualified(axis.name, role),
                supplied,
                site,
            )
            for role, known in (("differentiator", DIFFERENTIATORS), ("controller", CONTROLLERS))
        )
    filters = read_filters(file.filters, document, (*key, "filters"), rate)
    given = "reference" in keys
    has_reference = given or controller.name != "signal"
    default, (position, output, _) = default_reference(axis, has_reference), axis.units
    reference, disturbance, feedforward = (
        read_signal(
            document,
            (*key, part),
            unit,
            rate,
            duration,
            qualified(axis.name, part),
            supplied.tables,
            absent,
        )
        for part, unit, absent in zip(
            PARTS, (position, output, output), (default or 0.0, 0.0, None), strict=True
        )
    )
    stays = not given and default is None
    return Task(
        axis,
        key,
        reference,
        disturbance,
        feedforward,
        differentiator,
        controller,
        filters,
        has_reference,
        stays,
        chosen,
    )


LONGEST = 30 * 86400.0  # s
FASTEST_PACED = 1e6  # Hz


class ExperimentFile(TaskFile):
    rate: Annotated[float, Field(ge=100, le=1e7), Unit("Hz")] = 5000.0
    duration: Annotated[Duration, Field(le=LONGEST)] | None = None
    controller: Any = None
    axes: Any = None
    blocks: Any = None
    outputs: dict[str, Any] | None = None
    expect: list[Any] | None = None
    note: Annotated[str, Field(max_length=LONGEST_NOTE, coerce_numbers_to_str=True)] | None = None
    rig: Any = None


def rate_of(document: Document) -> float:
    return validate(ExperimentFile, document.data, document).rate


def build_experiment(
    name: str, document: Document, rig_document: Document, supplied: Supplied
) -> Experiment:
    file = validate(ExperimentFile, document.data, document)
    rig = build_rig(rig_document, file.rate, supplied.sources, supplied.driver_type)
    with blamed_on(rig_document, "driver"):
        rig.driver(file.rate).check_complete()
    if file.rate > FASTEST_PACED and not rig.driver(file.rate).stepped:
        raise document.error(
            ("rate",), "is above 1 MHz, which only an unpaced simulation may be: lower it"
        )
    tasks = _tasks(document, rig, supplied, file.rate, file.duration or LONGEST)
    duration = _duration(file, max(task.own_duration for task in tasks.values()), document)
    blocks = read_blocks(document, supplied, file.rate, duration)
    outputs = {
        name: signal_name(written, document, ("outputs", name))
        for name, written in (file.outputs or {}).items()
    }
    try:
        experiment = Experiment.of(name, rig, file.rate, duration, tasks.values(), blocks, outputs)
    except FieldError as error:
        of_rig = error.key.startswith("rig.")
        with blamed_on(rig_document if of_rig else document):
            raise FieldError(error.key.removeprefix("rig."), str(error)) from None
    expect = read_expectations(document, experiment.layout)
    for index, entry in enumerate(expect):
        if entry.metric == "coil_energy" and not rig.axes[entry.axis or ""].plant.knows_resistance:
            mend = "if the axis has a coil, give the rig's plant.resistance; else drop this"
            raise document.error(("expect", index, "metric"), f"needs a coil's resistance: {mend}")
        for key, time in (("from", entry.start + 1 / file.rate), ("to", entry.end or 0.0)):
            if time > duration * (1 + 1e-9):
                mend = f"keep it within {duration:g} s, or drop it with --set expect=[]"
                raise document.error(
                    ("expect", index, key), f"lies after the experiment's end: {mend}"
                )
    return replace(experiment, expect=expect, note=file.note or "")


def _tasks(
    document: Document, rig: Rig, supplied: Supplied, rate: float, duration: float
) -> dict[str, Task]:
    listed, names = keys_under(document, ("axes",)), ", ".join(rig.axes)
    driver = rig.driver(rate)

    def read(key: Key, axis: Axis) -> Task:
        return read_task(
            document, key, axis, driver.converters(axis.name), supplied, rate, duration
        )

    if not listed and len(rig.axes) == 1:
        return {name: read((), axis) for name, axis in rig.axes.items()}
    for key in (key for key in TaskFile.model_fields if key in document.data):
        raise document.error(
            (key,),
            f"belongs to one axis: move it under axes{f', to one of {names}' if names else ''}",
        )
    for name in (name for name in listed if name not in rig.axes):
        mend = (
            suggest(str(name), rig.axes)
            if names
            else "give that rig with --rig, or move these keys out of axes"
        )
        raise document.error(("axes", name), f"{rig.name} has no such axis: {mend}")
    for name in (name for name in rig.axes if name not in listed):
        mend = f'add "{name}: {{controller: ...}}"; open_loop only carries its weight'
        raise document.error(("axes",), f"nothing drives the axis {name}: {mend}")
    return {name: read(axis.key, axis) for name, axis in rig.axes.items()}


def _duration(file: ExperimentFile, own: float, document: Document) -> float:
    if own and file.duration is not None:
        raise document.error(
            ("duration",), f"a stepped_sine sets its own ({own:.4g} s): remove this key"
        )
    duration = own or file.duration
    if duration is None:
        raise document.error(("duration",), 'is missing: add it, such as "duration: 10 s"')
    if not 1 / file.rate <= duration <= LONGEST:
        raise document.error(
            ("duration",), f"comes to {duration:g} s: keep it between one tick and 30 days"
        )
    return duration
