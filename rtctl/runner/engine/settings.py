"""The numbers that an axis's schedule, hold PID and guards run on."""

import math

from rtctl.contract import ChannelSetup, Converters
from rtctl.kernels.schedule import InverseModel, Schedule
from rtctl.model.axis import Axis
from rtctl.model.limits import TransferOptions, hold_at_rest, lags
from rtctl.model.task import Task
from rtctl.realtime.channels import ChannelLimits
from rtctl.realtime.limits import Limits

_CATCH = 0.2  # s in which the park brakes the carriage and finds its load
_COASTING = 0.04  # s: the hold PID's time constant
_SMOOTHING = 0.008  # s
_LISTENING = 0.2  # s
_UNKNOWN_FRICTION = 0.42 * 9.81  # N for each kg of the carriage
_UNKNOWN_TORQUE = 0.15  # of the strongest output
_LEAST_FRICTION = (
    0.01  # of the strongest output: for an amplifier's offset and dead zone (empirical)
)
_BRAKING, _GENTLY = (
    0.8,
    0.5,
)  # of the force that the output has to spare: with stops ahead, and without
_LONGEST_BRAKING = 30.0  # s
_ANSWER = 0.1  # s in which an axis should have crossed a step of its sensor


def schedule_for(task: Task, rate: float, duration: float, approach_ticks: int) -> Schedule:
    axis, plant, reference = task.axis, task.axis.plant, task.reference
    schedule = Schedule(
        rate=rate,
        lift_ticks=round((axis.transfer or TransferOptions()).lift * rate),
        approach_ticks=approach_ticks,
        experiment_ticks=round(duration * rate),
        start=reference.resting_value(),
        stays=task.stays,
        rest=plant.rest_position or 0.0,
        anywhere=plant.rest_position is None,
    )
    for source, signal in zip(schedule.sources, task.signals.values(), strict=True):
        source.signal = signal.source(duration).signal
    if plant.modelled:
        schedule.model = _model(axis, schedule.start)
    if axis.transfer is not None:
        schedule.park_ticks = schedule.longest_park_ticks = round(axis.transfer.park * rate)
        _set_braking(schedule, axis, duration)
    return schedule


def _model(axis: Axis, start: float) -> InverseModel:
    plant, per_newton = axis.plant, 1 / axis.plant.newtons_per_volt
    return InverseModel(
        inertia=plant.mass * per_newton,
        drag=plant.damping * per_newton,
        spring=plant.spring,
        relaxed=plant.relaxed_position if plant.stiffness and not axis.transfer else start,
        friction=plant.coulomb * per_newton,
    )


def _set_braking(schedule: Schedule, axis: Axis, duration: float) -> None:
    plant, limits = axis.plant, axis.limits
    assert limits.position and limits.transfer_output
    lowest, highest = limits.output
    share, most, hold = _BRAKING, math.inf, hold_at_rest(plant)
    unbounded = limits.position[1] - limits.position[0] == math.inf
    if unbounded:  # it may come from any speed, so the coil must bear this for long
        share, most = _GENTLY, abs(hold) + limits.coil_current / plant.conductance
    if "transfer_output" in axis.given_limits:
        most = min(most, limits.transfer_output)
    per_volt = share * plant.newtons_per_volt / plant.mass
    schedule.braking_up = per_volt * (hold - max(lowest, -most))
    schedule.braking_down = per_volt * (min(highest, most) - hold)
    # A one-sided amplifier cannot brake at all: then the axis is led down about as it would coast.
    coasts = min(schedule.braking_up, schedule.braking_down) <= 0.0
    tau = plant.tau if plant.damping or not coasts else _LONGEST_BRAKING
    if plant.stiffness:  # which stops it within a quarter of a swing
        schedule.tau = min(tau, math.sqrt(plant.mass / plant.stiffness))
    elif not unbounded:
        schedule.tau = tau
    else:
        schedule.tau = 2 * tau if coasts else math.inf  # the damping is gone before the end
        strongest = max(map(abs, limits.output))
        if plant.damping:
            fastest = 1.5 * plant.K * strongest * min(1.0, duration / plant.tau)
        else:
            fastest = 1.5 * strongest * plant.newtons_per_volt / plant.mass * duration
        weakest = min(schedule.braking_up, schedule.braking_down) + 0.5 * fastest / schedule.tau
        schedule.longest_park_ticks += round(
            min(fastest / weakest, _LONGEST_BRAKING) * schedule.rate
        )


def limits_for(
    axis: Axis, rate: float, converters: Converters, *, stepped: bool, heat: float
) -> Limits:
    plant, values = axis.plant, axis.limits.model_dump()
    for name, key in {
        "output": "output",
        "position": "position",
        "start": "start_position",
        "reading": "reading",
    }.items():
        values[f"{name}_min"], values[f"{name}_max"] = getattr(axis.limits, key)
        del values[key]
    limits = Limits(
        cooling_rate=1 / values.pop("coil_thermal_time"),
        conductance=plant.conductance,
        resistance=math.nan
        if not plant.knows_resistance
        else plant.resistance * (plant.amplifier == "current"),
        back_emf=plant.back_emf if plant.endless or plant.inertia is not None else 0.0,
        initial_heat=heat,
        dead_band=converters.dead_band,
        quantised=converters.sensor_resolution > 0 and not converters.dead_band,
        sensor_step=converters.sensor_resolution,
        saturation_trips="saturation" in axis.given_limits or not stepped,
        response_trips="response" in axis.given_limits or not stepped,
        oscillation_trips=bool(axis.given_limits & {"oscillation", "saturation"}) or not stepped,
        travel=axis.limits.travel(plant),
        frozen_once_driven=1,
        shielded=1,
        catch=0.0 if "transfer_output" in axis.given_limits else _CATCH,
        coasting=_COASTING if plant.modelled else 0.0,
        hold=plant.hold,
        stop_side=plant.stop_side,
        idle=axis.transfer is None,
        **values,
    )
    if plant.modelled:
        _set_model(limits, axis, rate, converters)
    elif (
        converters.sensor_resolution or converters.dead_band
    ):  # nothing says how much it takes to move this axis
        limits.dead_band, limits.quantised = 0.5 * (limits.output_max - limits.output_min), 0
    return limits


def _set_model(limits: Limits, axis: Axis, rate: float, converters: Converters) -> None:
    plant, strongest = axis.plant, max(map(abs, axis.limits.output))
    limits.drag, limits.inertia, limits.lags = (
        1 / plant.K,
        plant.mass / plant.newtons_per_volt,
        lags(plant, rate),
    )
    limits.smoothing = max(_SMOOTHING, limits.lags + 1 / rate)
    limits.overpowering = strongest
    limits.listening = 0.0 if plant.stop_side else _LISTENING
    if plant.stiffness:
        limits.spring, limits.relaxed = plant.spring, plant.relaxed_position
    if plant.stiffness or not plant.damping:
        limits.least_drag = limits.inertia / _COASTING
    known = 1.5 * plant.breakaway / plant.newtons_per_volt + converters.output_resolution
    unknown = min(_UNKNOWN_FRICTION * plant.mass / plant.newtons_per_volt, 0.35 * strongest)
    if plant.inertia is not None:
        unknown = _UNKNOWN_TORQUE * strongest
    limits.friction = known + max(unknown, 0.05 * strongest)
    limits.learns_response = 1
    limits.least_friction = known + _LEAST_FRICTION * strongest
    if axis.transfer is not None:
        limits.weight_error = known + (unknown if plant.hold else max(unknown, 0.05 * strongest))

    def to_cross_a_step(time: float) -> float:
        return converters.sensor_resolution * (
            limits.spring + limits.drag / time + 2 * limits.inertia / time**2
        )

    if converters.sensor_resolution and not plant.stop_side:
        # With no stop to rest on, it cannot first be seen to be quiet: it is taken for an encoder from the start.
        moving = 2 * limits.friction + to_cross_a_step(
            max(0.5 * min(limits.frozen, 1.0) - limits.lags, 1 / rate)
        )
        limits.dead_band, limits.quantised = max(limits.dead_band, moving), 0
        limits.friction += to_cross_a_step(_ANSWER)
        limits.least_friction += to_cross_a_step(_ANSWER)


def channel_limits(channel: ChannelSetup, interlock: str | None) -> ChannelLimits:
    lowest, highest = channel.range
    return ChannelLimits(
        lowest=lowest,
        highest=highest,
        safe=channel.safe,
        digital=channel.digital,
        interlock=channel.name == interlock,
    )
