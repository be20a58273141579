"""What an experiment has one axis do."""

from typing import Any

from rtctl.config.choices import Supplied, read_kernel
from rtctl.config.default_differentiator import default_differentiator
from rtctl.config.document import Document
from rtctl.config.filters import read_filters
from rtctl.config.sections import keys_under
from rtctl.config.signals import read_signal
from rtctl.config.validation import validate
from rtctl.contract import Converters, Options
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.schedule import SIGNAL_ROLES
from rtctl.log.layout import qualified_name
from rtctl.model.axis import Axis
from rtctl.model.kernel_choice import site_on_axis
from rtctl.model.keys import Key
from rtctl.model.task import Task, default_reference
from rtctl.units.quantities import in_units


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
                qualified_name(axis.name, role),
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
            qualified_name(axis.name, part),
            supplied.tables,
            absent,
        )
        for part, unit, absent in zip(
            SIGNAL_ROLES, (position, output, output), (default or 0.0, 0.0, None), strict=True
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
