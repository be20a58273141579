"""An axis's `limits` and `transfer`, and the defaults that follow from its plant."""

import math
from typing import Annotated

from pydantic import Field

from rtctl.contract import FieldError, Frequency, Options, Plant, Unit, Volts
from rtctl.contract.options import ASCENDING, ENDLESS, PositionRange
from rtctl.linear.hold_design import compliance_ratio, hold_feedback
from rtctl.linear.pid import Pid
from rtctl.log.display_units import format_range
from rtctl.units.quantities import Delay, Duration

_Limit = Field(gt=0)
_TimeLimit = Annotated[float, _Limit, Unit("s", unbounded=True)]
_RATING = 1.0  # A: for a simulation, and for the paper's rig on the HIL bench. Any other rig states its own
_SATURATION = 0.75  # s
_FROZEN = 0.02  # s
_FROZEN_TICKS = 50  # a sound sensor whose noise is about one step may repeat a reading nearly this often (empirical)
_WIDEST = 3.0  # times the usual following error, where the hold PID is soft
_TRAVEL = {
    "m": 1.0,
    "rad": 2 * math.pi,
}  # what stands in for the stroke of an axis with neither stops nor a window
# Giving one of these means more than its number, so the resolved rig leaves it out unless the file gave it.
BINDING_IF_GIVEN = ("transfer_output", "saturation", "response", "oscillation")


class HoldFeedback(Options):
    """The hold PID's gains, and the cutoff of a low-pass of second order behind them."""

    kp: Annotated[float, Field(ge=0), Unit("V/m")]
    ki: Annotated[float, Field(gt=0), Unit("V/(m s)")]
    kd: Annotated[float, Field(ge=0), Unit("V s/m")] = 0.0
    cutoff: Frequency | None = None


class TransferOptions(Options):
    """How long the approach (lift, then settle) and the park take. Without `feedback`, the model gives that."""

    lift: Annotated[Duration, Field(ge=0.1, le=60)] = 2.0
    settle: Annotated[Delay, Field(le=600)] = 1.0
    park: Annotated[Duration, Field(ge=0.1, le=60)] = 1.5
    feedback: HoldFeedback | None = None

    def given_feedback(self) -> Pid | None:
        if self.feedback is None:
            return None
        feedback = self.feedback
        return hold_feedback(feedback.kp, feedback.ki, feedback.kd, feedback.cutoff)


class LimitOptions(Options):
    """A key that is None here is worked out from the plant by `resolved`."""

    output: Annotated[tuple[Volts, Volts], ASCENDING] = (-10.0, 10.0)
    safe_output: Volts = 0.0
    slew: Annotated[float, _Limit, Unit("V/s", unbounded=True)] = float("inf")
    position: PositionRange | None = None
    start_position: PositionRange | None = None
    reading: PositionRange | None = None
    transfer_output: Annotated[float, _Limit, Unit("V", unbounded=True)] | None = None
    following_error: Annotated[float, _Limit, Unit("m", unbounded=True)] | None = None
    jump: Annotated[float, _Limit, Unit("m", unbounded=True)] | None = None
    speed: Annotated[float, _Limit, Unit("m/s", unbounded=True)] | None = None
    frozen: _TimeLimit | None = None
    saturation: _TimeLimit | None = None
    response: _TimeLimit | None = None
    oscillation: _TimeLimit | None = None
    coil_current: Annotated[float, _Limit, Unit("A", unbounded=True)] = _RATING
    coil_thermal_time: Duration = 10.0
    longest_gap: Annotated[Delay, Field(le=1)] = 0.01
    missed_share: Annotated[float, Field(ge=0, le=1), Unit("%")] = 0.05

    def for_amplifier(self, plant: Plant) -> "LimitOptions":
        """±10 suits volts only, and volts give no current without a resistance."""
        if plant.amplifier == "current" and "output" not in self.model_fields_set:
            most = self.coil_current if self.coil_current < math.inf else _RATING
            return self.model_copy(update={"output": (-most, most)})
        if plant.amplifier == "voltage" and not plant.knows_resistance:
            return self.model_copy(update={"coil_current": math.inf})
        return self

    def travel(self, plant: Plant) -> float:
        """The length by which the guards' own lengths scale."""
        spans = (plant.stroke, self.position or ENDLESS, (0.0, _TRAVEL[plant.units.position]))
        return next(span[1] - span[0] for span in spans if span != ENDLESS)

    def resolved(
        self, plant: Plant, transfer: TransferOptions | None, rate: float, step: float = 0.0
    ) -> "LimitOptions":
        """`step` is the sensor's resolution."""
        low, high = plant.stroke
        part = self.travel(plant) / 36  # 0.5 mm on the paper's rig
        rest, strongest = plant.rest_position, max(map(abs, self.output))
        start = (low - 2 * part, high + 2 * part)
        if rest is not None:
            near = 2 * part + _play_at_rest(plant, self.safe_output)
            start = (max(rest - near, start[0]), min(rest + near, start[1]))
        position = [round(low + part, 12), round(high - part, 12)]
        if transfer is None and plant.stop_side:  # the experiment begins on the stop
            end = 0 if plant.stop_side > 0 else 1
            position[end] = start[end]
        softer = 1.0
        if transfer and (plant.modes or transfer.feedback):
            softer = min(
                max(compliance_ratio(plant, rate, step, strongest, transfer.given_feedback()), 1.0),
                _WIDEST,
            )
        defaults = {
            "position": tuple(position),
            "start_position": start,
            "reading": (round(low - 4 * part, 12), round(high + 4 * part, 12)),
            "transfer_output": _transfer_output(plant, transfer, strongest),
            "following_error": max(4 * part * softer, 20 * step if plant.is_endless else 0.0),
            "jump": max(part, 0.0 if plant.stop_side else 2 * step),
            "speed": 2 * _top_speed(plant, strongest) if plant.has_model else math.inf,
            "frozen": max(_FROZEN, _FROZEN_TICKS / rate if step else 0.0),
            "saturation": _SATURATION,
            "oscillation": self.saturation or _SATURATION,
            "response": max(0.25, 10 * lags(plant, rate)) if plant.has_model else math.inf,
        }
        return self.model_copy(
            update={k: v for k, v in defaults.items() if getattr(self, k) is None}
        )

    def check(self, plant: Plant, transfer: TransferOptions | None) -> None:
        assert self.position and self.start_position and self.transfer_output and self.response
        (lowest, highest), (length, unit) = self.output, plant.units[:2]
        if not lowest <= self.safe_output <= highest:
            mend = f"choose from {lowest:g} {unit} to {highest:g} {unit}"
            raise FieldError("safe_output", f"lies outside limits.output: {mend}")
        hold = hold_at_rest(plant)
        if not lowest <= hold <= highest:
            weight, key = (
                (f"weight of {plant.mass:g} kg", "mass")
                if plant.gravity
                else ("load", "hold_voltage")
            )
            mend = f"check plant.{key} (a bare number is SI), or widen it"
            raise FieldError(
                "output", f"cannot carry the {weight}, which takes {hold:.4g} {unit}: {mend}"
            )
        if self.transfer_output <= abs(hold):
            raise FieldError(
                "transfer_output", f"cannot lift the weight: raise it above {abs(hold):.3g} {unit}"
            )
        reach = (
            *plant.stroke,
            *(self.start_position if transfer is None and plant.stop_side else ()),
        )
        if self.position[0] < min(reach) or self.position[1] > max(reach):
            raise FieldError(
                "position",
                f"reaches past the stroke: keep it within {format_range(plant.stroke, length)}",
            )
        if self.response < math.inf and not plant.has_model:
            raise FieldError(
                "response",
                "needs the axis's own model: give its plant a mass or an inertia, or remove this",
            )


def hold_at_rest(plant: Plant) -> float:
    """The output that takes the weight off a stop. Off its stops, a spring carries it all."""
    if not plant.stiffness:
        return plant.hold
    return plant.holding_output(plant.rest_position or 0.0) if plant.stop_side else 0.0


def _play_at_rest(plant: Plant, safe_output: float) -> float:
    """How far from its rest a spring may leave the axis: its sag is known only roughly, and friction holds it."""
    if not plant.stiffness or plant.stop_side:
        return 0.0
    return (
        0.8 * abs(plant.hold) + 2 * abs(safe_output)
    ) / plant.spring + 2 * plant.breakaway / plant.stiffness


def _strongest_spring(plant: Plant) -> float:
    """In volts, within the stops."""
    return (
        plant.spring * max(abs(end - plant.relaxed_position) for end in plant.stroke)
        if plant.stiffness
        else 0.0
    )


def _top_speed(plant: Plant, strongest: float) -> float:
    drive = strongest + abs(plant.hold)
    # A mode is flung about by the output's swings, however slowly the carriage moves.
    flung = (
        sum(2 * abs(mode.gain) / mode.frequency for mode in plant.modes)
        * drive
        * plant.newtons_per_volt
        / plant.mass
    )
    if plant.stiffness:
        drive += drive if plant.is_endless else _strongest_spring(plant)
    speed = plant.K * drive
    if plant.stiffness or not plant.damping:  # it has only the stroke to gather speed in
        speed = min(
            speed,
            math.sqrt(
                2
                * drive
                * plant.newtons_per_volt
                * (plant.stroke[1] - plant.stroke[0])
                / plant.mass
            ),
        )
    return speed + flung


def _transfer_output(plant: Plant, transfer: TransferOptions | None, strongest: float) -> float:
    if (
        transfer is None or plant.is_endless
    ):  # whose park may begin at full speed, and so at the full output
        return math.inf
    travel, time = plant.stroke[1] - plant.stroke[0], min(transfer.lift, transfer.park)
    fastest, force = (
        1.875 * travel / time,
        plant.mass * 5.8 * travel / time**2,
    )  # on a path of minimum jerk
    needed = (
        1.5 * abs(plant.hold)
        + 2 * plant.breakaway / plant.newtons_per_volt
        + 1.5 * fastest / plant.K
    )
    needed += 1.5 * _strongest_spring(plant)
    return needed + max(0.1 * strongest, 2 * force / plant.newtons_per_volt)


def lags(plant: Plant, rate: float) -> float:
    """From a write to its force, in seconds."""
    return plant.coil_time_constant + plant.delay_samples(rate) / rate
