"""What an experiment has one axis do."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from rtctl.errors import FieldError
from rtctl.kernels.schedule import SIGNAL_ROLES
from rtctl.kernels.signals.sines import SteppedSine
from rtctl.kernels.signals.steps import Constant
from rtctl.log.display_units import format_range
from rtctl.model.axis import Axis
from rtctl.model.kernel_choice import FiltersChoice, KernelChoice
from rtctl.model.keys import Key, under
from rtctl.model.signal_choice import SignalChoice

_RANGES_BESIDE_BLOCKS = 10


class ControlLaw(NamedTuple):
    """What closes an axis's loop."""

    controller: KernelChoice
    differentiator: KernelChoice
    filters: FiltersChoice | None = None


@dataclass(frozen=True)
class Task:
    axis: Axis
    key: Key  # where its keys stood in the file
    reference: SignalChoice
    disturbance: SignalChoice
    feedforward: SignalChoice
    differentiator: KernelChoice
    controller: KernelChoice
    filters: FiltersChoice | None
    has_reference: bool = True  # or it only waits where the approach has left it
    stays: bool = False  # the reference is where the axis is found, since nothing else is known
    chose_differentiator: bool = True  # or it is the default

    @classmethod
    def of(
        cls,
        axis: Axis,
        law: ControlLaw,
        reference: SignalChoice | None = None,
        disturbance: SignalChoice | None = None,
        feedforward: SignalChoice | None = None,
    ) -> "Task":
        """What is None is as a file that leaves it out has it."""
        default = default_reference(axis, has_reference=True)
        return cls(
            axis=axis,
            key=axis.key,
            reference=reference or SignalChoice.constant(default or 0.0),
            disturbance=disturbance or SignalChoice.constant(0.0),
            feedforward=feedforward or SignalChoice(),
            differentiator=law.differentiator,
            controller=law.controller,
            filters=law.filters,
            stays=reference is None and default is None,
        )

    @property
    def signals(self) -> dict[str, SignalChoice]:
        return {part: getattr(self, part) for part in SIGNAL_ROLES}

    @property
    def choices(self) -> dict[str, KernelChoice]:
        kernels = {"differentiator": self.differentiator, "controller": self.controller}
        return kernels | ({"filters": self.filters} if self.filters else {})

    @property
    def own_duration(self) -> float:
        """What a stepped sine takes, or 0."""
        terms = [part.options for signal in self.signals.values() for part in signal.parts]
        return max(
            (float(term.table()[1, -1]) for term in terms if isinstance(term, SteppedSine)),
            default=0.0,
        )

    def resolved(self) -> dict[str, Any]:
        keys = {part: signal.resolved() for part, signal in self.signals.items()}
        keys |= {
            "differentiator": self.differentiator.resolved(),
            "controller": self.controller.resolved(),
        }
        keys |= {"filters": self.filters.listed() if self.filters else None}
        if self.stays or not self.has_reference:
            del keys["reference"]
        return {key: value for key, value in keys.items() if value}


def default_reference(axis: Axis, has_reference: bool) -> float | None:
    """Mid-stroke, unless there is no stroke, or no reason to leave the rest."""
    plant = axis.plant
    if plant.is_endless or not (has_reference or plant.stop_side):
        return plant.rest_position
    return sum(plant.stroke) / 2


def check_task(task: Task, rate: float, duration: float) -> None:
    """Raises `FieldError` for a kernel or a signal that does not fit the axis, the rate or the duration."""
    for role, choice in task.choices.items():
        with under(role):
            choice.gains()
    for part, signal in task.signals.items():
        with under(part):
            signal.check(rate, duration)
    if not task.stays:
        _check_reference(task, rate, duration)
    lowest, highest = task.axis.limits.output
    for part in ("disturbance", "feedforward"):
        # Blocks may feed back the motion itself, as a speed loop does, and a feed-forward must then cancel that.
        ranges = (
            _RANGES_BESIDE_BLOCKS
            if (part, task.controller.name) == ("feedforward", "signal")
            else 1
        )
        most = ranges * (highest - lowest)
        low, high = task.signals[part].extent(rate, duration, (-most, most))
        if max(-low, high) > most:
            times = f"{ranges} times " * (ranges > 1)
            raise FieldError(
                part, f"is larger than {times}the whole range of limits.output: lower it"
            )
    if task.feedforward.model is not None and not (
        task.axis.plant.has_model and task.has_reference
    ):
        mend = (
            "give the axis a reference"
            if task.axis.plant.has_model
            else "give its plant a mass or an inertia"
        )
        raise FieldError("feedforward", f"cannot come from the model: {mend}, or give a signal")


def _check_reference(task: Task, rate: float, duration: float) -> None:
    allowed, unit = task.axis.limits.position, task.axis.units.position
    assert allowed is not None
    extent = task.reference.extent(rate, duration, allowed)
    if not allowed[0] <= extent[0] <= extent[1] <= allowed[1]:
        mend = (
            'a bare number is metres, so write "9 mm"'
            if unit == "m"
            else 'a bare number is radians, so write "9 deg"'
        )
        if unit == "m" and abs(extent[0]) < 10 * max(
            map(abs, allowed)
        ):  # too near for a unit to have been left out
            mend = "move it inside, or widen limits.position"
        if task.reference.tables:
            mend = "a column without a unit in its title is SI: set its scale and offset to stay inside"
        elif not isinstance(task.reference.options, Constant):
            mend = "set its offset and amplitude, or its points, to stay inside"
        window = "limits.position" if task.axis.plant.is_endless else "the stroke's usable part"
        outside = (
            f"{format_range(extent, unit)} lies outside {window}, {format_range(allowed, unit)}"
        )
        raise FieldError("reference", f"{outside}: {mend}")
