"""What an experiment has one axis do."""

import math
from dataclasses import dataclass
from typing import Any

from rtctl.config.axes import RigAxis
from rtctl.config.choices import KernelChoice, SignalChoice, Supplied, read_kernel, read_signal
from rtctl.config.document import Document, Key
from rtctl.config.sections import keys_under
from rtctl.config.validation import validate
from rtctl.contract import Options
from rtctl.contract.units import in_units
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.signals import SignalOptions, Step, SteppedSine
from rtctl.log.display import shown_span
from rtctl.log.layout import qualified


class TaskFile(Options):
    reference: Any = None
    disturbance: Any = None
    differentiator: Any = "red"
    controller: Any


@dataclass(frozen=True)
class Task:
    axis: RigAxis
    key: Key  # where its keys stood in the file
    reference: SignalChoice
    disturbance: SignalChoice
    differentiator: KernelChoice
    controller: KernelChoice
    has_reference: bool = True  # or it only waits where the approach has left it
    stays: bool = False  # the reference is where the axis is found, since nothing else is known

    @property
    def own_duration(self) -> float:
        """What a stepped sine takes, or 0."""
        sweeps = [s.options for s in (self.reference, self.disturbance) if isinstance(s.options, SteppedSine)]
        return max((float(sweep.table()[1, -1]) for sweep in sweeps), default=0.0)

    def resolved(self) -> dict[str, Any]:
        parts = [
            part for part in TaskFile.model_fields if part != "reference" or (self.has_reference and not self.stays)
        ]
        return {part: getattr(self, part).resolved() for part in parts}


def read_task(document: Document, key: Key, axis: RigAxis, supplied: Supplied) -> Task:
    keys = {name: value for name, value in keys_under(document, key).items() if key or name in TaskFile.model_fields}
    file = validate(TaskFile, keys, document, key)
    with in_units(axis.units):
        differentiator, controller = (
            read_kernel(getattr(file, role), known, document, (*key, role), qualified(axis.name, role), supplied)
            for role, known in (("differentiator", DIFFERENTIATORS), ("controller", CONTROLLERS))
        )
        given = "reference" in keys
        has_reference = given or controller.name != "signal"
        default = _default_reference(axis, has_reference)
        reference = read_signal(document, (*key, "reference"), default or 0.0)
        disturbance = read_signal(document, (*key, "disturbance"), 0.0)
    stays = not given and default is None
    return Task(axis, key, reference, disturbance, differentiator, controller, has_reference, stays)


def _default_reference(axis: RigAxis, has_reference: bool) -> float | None:
    """Mid-stroke, unless there is no stroke, or no reason to leave the rest."""
    plant = axis.plant
    if plant.endless or not (has_reference or plant.stop_side):
        return plant.rest_position
    return sum(plant.stroke) / 2


def check_signal(signal: SignalOptions, document: Document, key: Key, rate: float, duration: float) -> None:
    nyquist = math.pi * rate
    for name, omega in signal.frequencies_by_key().items():
        if omega >= nyquist:
            limit = f"{rate / 2:g} Hz ({nyquist:.0f} rad/s)"
            raise document.error((*key, name), f"is not below the Nyquist frequency, {limit}: lower it")
    if isinstance(signal, Step) and signal.at >= duration:
        raise document.error((*key, "at"), f"lies after the end: keep it below {duration:g} s")


def check_task(task: Task, document: Document, rate: float, duration: float) -> None:
    for part in ("reference", "disturbance"):
        check_signal(getattr(task, part).options, document, (*task.key, part), rate, duration)
    limits, unit = task.axis.limits, task.axis.units.position
    assert limits.position is not None
    extent = task.reference.options.extent()
    if not task.stays and (extent[0] < limits.position[0] or extent[1] > limits.position[1]):
        mend = (
            'a bare number is metres, so write "9 mm"' if unit == "m" else 'a bare number is radians, so write "9 deg"'
        )
        if task.reference.name != "constant":
            mend = "set its offset and amplitude to stay inside"
        window = "limits.position" if task.axis.plant.endless else "the stroke's usable part"
        outside = f"{shown_span(extent, unit)} lies outside {window}, {shown_span(limits.position, unit)}"
        raise document.error((*task.key, "reference"), f"{outside}: {mend}")
    low, high = task.disturbance.options.extent()
    if max(-low, high) > limits.output[1] - limits.output[0]:
        raise document.error((*task.key, "disturbance"), "is larger than the whole range of limits.output: lower it")
