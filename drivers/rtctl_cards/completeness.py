"""What a run needs of a card's keys, and `rtctl doctor` does not."""

from collections.abc import Sequence

import numpy as np

from rtctl.contract import FieldError
from rtctl_cards.calibration import Calibration
from rtctl_cards.pinout import NONE, Input, Kind, Output, Pinout

UNKNOWN_ZERO = (
    "output_range has no negative volts, so 0 V may be full reverse drive: "
    "give the volts on the pin at which the amplifier puts out nothing, such as 2.5 V, or 0 V"
)
_BARE = {
    "m": 'metres, so write "2.5 mm/V" or "18 mm"',
    "rad": 'radians, so write "36 deg/V" or "90 deg"',
}


def check_complete(pinout: Pinout) -> None:
    for pin in pinout.reading(Kind.ANALOG):
        _check_sensor(pin)
    _check_terminals(pinout.reading(Kind.ANALOG))
    for pin in pinout.reading(Kind.COUNTER):
        _check_encoder(pin)
    for output in pinout.writing(Kind.ANALOG):
        _check_amplifier(output)


def _check_sensor(pin: Input) -> None:
    key = f"{pin.prefix}calibration"
    if pin.axis == NONE:
        if pin.calibration is None:
            raise FieldError(
                key,
                f'is not filled in: give the sensor\'s, like "{{gain: 2 {pin.owner.unit or 1}/V}}"',
            )
        _check_guard(pin, pin.calibration, pin.owner.range, pin.owner.unit, f"{pin.prefix}range")
        return
    if (plant := pin.owner.plant).endless and plant.modelled:
        mend = "give plant.stroke, as the range that the sensor covers; or use an encoder"
        raise FieldError(
            pin.key, f"is an analogue sensor, which cannot follow an axis without end: {mend}"
        )
    if pin.calibration is None:
        mend = "read both stops with `rtctl doctor --rig FILE`, then give gain and offset"
        raise FieldError(key, f"is not filled in: {mend}")
    if (
        not plant.endless
    ):  # without a model of its own, that only means that its stroke is not known
        _check_stroke(pin, pin.calibration)
    _check_guard(
        pin,
        pin.calibration,
        pin.owner.window or (),
        plant.units.position,
        f"{pin.prefix}limits.position",
    )


def _check_stroke(pin: Input, calibration: Calibration) -> None:
    key, (low, high), plant = f"{pin.prefix}calibration", pin.range, pin.owner.plant
    volts, positions = calibration.points()
    stops, spare = np.polyval(np.polyfit(positions, volts, 1), plant.stroke), 0.02 * (high - low)
    if stops.min() < low - spare or stops.max() > high + spare:
        spans = f"puts the stroke at {stops[0]:.3g} V to {stops[1]:.3g} V, outside input_range"
        raise FieldError(key, f"{spans}: check its units, or widen the range")
    if np.ptp(stops) < 0.01 * (high - low):
        raise FieldError(
            key,
            f"makes the whole stroke {np.ptp(stops):.2g} V: a bare number is {_BARE[plant.units.position]}",
        )


def _check_guard(
    pin: Input, calibration: Calibration, bounds: Sequence[float], unit: str, key: str
) -> None:
    """A converter that is at its end first would keep the `bounds` from ever tripping."""
    lowest, highest = sorted(map(calibration.value_at, pin.range))
    for bound in (bound for bound in bounds if np.isfinite(bound) and not lowest < bound < highest):
        spans = f"spans only {lowest:g} to {highest:g} {unit}".strip()
        raise FieldError(
            f"{pin.key}_range",
            f"{spans}, so the reading could never trip at {bound:g}: widen it, or narrow {key}",
        )


def _check_terminals(pins: Sequence[Input]) -> None:
    """A channel does not take over the axes' keys, and a wrong terminal gives only a wrong reading."""
    for axis in (
        pin for pin in pins if pin.axis != NONE and pin.options.terminal != "differential"
    ):
        for pin in (
            pin
            for pin in pins
            if pin.axis == NONE and "terminal" not in pin.options.model_fields_set
        ):
            mend = f"give {axis.options.terminal}, as {axis.name} has, or differential"
            raise FieldError(f"{pin.prefix}terminal", f"is missing: {mend}")


def _check_encoder(pin: Input) -> None:
    key = f"{pin.prefix}encoder"
    if pin.options.encoder is None:
        raise FieldError(
            key, 'is not filled in: write "{counts: 2048}" for a turn, or "{step: 1 um}"'
        )
    if pin.start is None:
        mend = "give where you put the axis before each run, such as the middle of its stroke"
        raise FieldError(
            f"{key}.start", f"is missing, and an encoder cannot tell where the stops are: {mend}"
        )
    if pin.axis != NONE and not (plant := pin.owner.plant).endless:
        if not plant.stroke[0] <= pin.start <= plant.stroke[1]:
            raise FieldError(
                f"{key}.start", "lies outside plant.stroke: move it inside (a bare number is SI)"
            )
        if (counts := np.ptp(plant.stroke) / pin.converters.sensor_resolution) < 10:
            raise FieldError(
                key,
                f"makes the whole stroke {counts:.2g} counts: check its unit (a bare number is SI)",
            )


def _check_amplifier(pin: Output) -> None:
    if pin.gain is None:
        unit = (
            pin.owner.unit
            if pin.axis == NONE
            else "coil amperes"
            if pin.owner.plant.amplifier == "current"
            else "coil volts"
        )
        raise FieldError(
            f"{pin.prefix}amplifier_gain",
            f"is not filled in: give the {unit or 'value'} per volt from the card",
        )
    if pin.zero_unknown:
        raise FieldError(f"{pin.prefix}amplifier_offset", f"is missing, and {UNKNOWN_ZERO}")
    low, high = sorted(pin.offset + limit / pin.gain for limit in pin.limits)
    if low < pin.range[0] - 1e-12 or high > pin.range[1] + 1e-12:
        limits = f"{pin.prefix}range" if pin.axis == NONE else "limits.output"
        needs = f"{limits} needs {low:g} V to {high:g} V from the card"
        raise FieldError(
            f"{pin.prefix}output_range", f"is too narrow, as {needs}: widen it, or narrow {limits}"
        )
