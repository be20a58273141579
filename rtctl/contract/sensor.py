"""Judges a sensor's readings for `rtctl doctor`. Any driver that reads one can use this.

A driver's `examine` takes about a hundred readings of the rig at rest. It passes those of each axis
to `findings`, and those of each input channel to `input_finding`. The `label` of both functions is
put before the measured figures: it is "SIMULATED " for a simulated device, and else empty.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.driver import AxisSetup, ChannelSetup, Finding
from rtctl.contract.plant import Plant

# The factor by which the noise may differ from the rig file's without a warning. A hundred readings
# give it within about a tenth.
_MAX_NOISE_RATIO = 2.0
_MIN_NOISE = 1e-12  # anything less is a rounding error
_POSITION_DECIMALS = 12  # likewise
_STROKE_PER_TOLERANCE = 18  # an axis may rest 1 mm from its place in 18 mm of stroke; empirical
_DIGITAL_THRESHOLD = 0.5


class Expected(NamedTuple):
    """What the rig file says about an axis and its sensor, in the axis's units."""

    plant: Plant
    noise: float  # the standard deviation
    resolution: float
    axis: str = ""  # its name


@runtime_checkable
class PulledToGround(Protocol):
    """A driver whose analogue inputs fall to 0 V when a sensor's cable is pulled."""

    axes: tuple[AxisSetup, ...]

    def unplugged_position(self, axis: str) -> float | None:
        """Returns the position that 0 V reads as, or None without a calibrated analogue sensor."""


def pulled_cable_findings(
    driver: object, reading_limits: Mapping[str, tuple[float, float] | None]
) -> Iterator[Finding]:
    """Reports for each axis whether the 0 V of a pulled cable would trip a run.

    `reading_limits` holds each axis's `limits.reading`, by the axis's name.
    """
    if not isinstance(driver, PulledToGround):
        return
    for axis in driver.axes:
        position = driver.unplugged_position(axis.name)
        if position is None:
            continue
        limits = reading_limits[axis.name]
        if limits is not None:
            yield _pulled_cable_finding(axis, position, limits)


def findings(
    volts: NDArray[np.float64] | None,
    positions: NDArray[np.float64] | None,
    expected: Expected,
    label: str,
) -> Iterator[Finding]:
    """Yields a finding on the readings of an axis at rest, and then any warning about their noise.

    `volts` is None for an encoder. `positions` is None for a sensor without a calibration.
    """
    raw_readings = positions if volts is None else volts
    assert raw_readings is not None
    topic = f"sensor {expected.axis}".strip()
    if not np.isfinite(raw_readings).all():
        yield _not_a_number_finding(topic, label)
        return

    text = label + _describe_readings(volts, positions, expected.plant.units.position)
    # Noise of less than half the resolution may never change the reading.
    should_vary = expected.noise > expected.resolution / 2
    if volts is not None and should_vary and _standard_deviation(volts) == 0:
        remedy = (
            "check the cable, the supply and the input's range; "
            "if the sensor is really this quiet, set driver.noise"
        )
        yield Finding(topic, "problem", f"{text}: it stands still", remedy)
    elif positions is None:
        yield Finding(topic, "ok", text)
    else:
        yield _position_finding(topic, text, float(positions.mean()), expected.plant)
        yield from _noise_findings(_standard_deviation(positions), expected)


def input_finding(
    readings: NDArray[np.float64], channel: ChannelSetup, is_emergency_stop: bool, label: str
) -> Finding:
    """Reports an input channel's readings. It is a problem if they would trip a run."""
    topic = f"input {channel.name}"
    if not np.isfinite(readings).all():
        return _not_a_number_finding(topic, label)

    text = f"{label}{readings.mean():.5g} {channel.unit}".strip()
    if is_emergency_stop and readings.min() < _DIGITAL_THRESHOLD:
        remedy = "release it, or check its wire"
        return Finding(topic, "problem", f"{text}: the emergency stop is open", remedy)
    lowest, highest = channel.range
    if readings.min() < lowest or readings.max() > highest:
        remedy = f"check the sensor, or widen inputs.{channel.name}.range"
        return Finding(topic, "problem", f"{text}: outside its range, so a run would trip", remedy)
    if not channel.digital:
        text += f", noise {_standard_deviation(readings):.3g} rms"
    return Finding(topic, "ok", text)


def _pulled_cable_finding(axis: AxisSetup, position: float, limits: tuple[float, float]) -> Finding:
    topic = f"pulled cable {axis.name}".strip()
    reading = _format_position(
        round(position, _POSITION_DECIMALS), axis.plant.units.position, ".3g"
    )
    text = f"its 0 V would read {reading}"
    lowest, highest = limits
    if lowest <= position <= highest:
        return Finding(
            topic,
            "warning",
            f"{text}, which is inside limits.reading and passes for a true position",
            "narrow limits.reading to leave that out; "
            "or offset the sensor, or tie the input to a voltage beyond it",
        )
    return Finding(topic, "ok", f"{text} and trip, if a resistor ties the input to ground")


def _not_a_number_finding(topic: str, label: str) -> Finding:
    text = f"{label}the reading is not a number"
    return Finding(topic, "problem", text, "check the sensor and its input")


def _describe_readings(
    volts: NDArray[np.float64] | None, positions: NDArray[np.float64] | None, unit: str
) -> str:
    """Returns the mean and the noise of the volts, of the positions, or of both."""
    parts = []
    if volts is not None:
        parts.append(f"{volts.mean():.5f} V, noise {1e3 * _standard_deviation(volts):.3g} mV rms")
    if positions is not None:
        mean = _format_position(positions.mean(), unit, ".3f")
        parts.append(f"{mean}, noise {1e6 * _standard_deviation(positions):.3g} µ{unit}")
    return ": ".join(parts)


def _position_finding(topic: str, text: str, position: float, plant: Plant) -> Finding:
    """Warns if the axis is not where it should rest."""
    lower_stop, upper_stop = plant.stroke
    # Without end stops this is infinite, since nothing then says how near is near enough.
    tolerance = (upper_stop - lower_stop) / _STROKE_PER_TOLERANCE
    if plant.rest_position is None:
        is_at_rest = lower_stop - tolerance <= position <= upper_stop + tolerance
        expected_place = "a position within the stroke"
    else:
        is_at_rest = abs(position - plant.rest_position) <= tolerance
        places_by_stop_side = {
            1: "the lower stop",
            -1: "the upper stop",
            0: _format_position(plant.rest_position, plant.units.position, "g"),
        }
        expected_place = places_by_stop_side[plant.stop_side]
    if is_at_rest:
        return Finding(topic, "ok", text)
    remedy = (
        f"at rest it should read {expected_place}: "
        "unless you are holding it, check the cable and the calibration"
    )
    return Finding(topic, "warning", text, remedy)


def _noise_findings(measured_noise: float, expected: Expected) -> Iterator[Finding]:
    """Warns if the measured noise is far from the one that rehearsals simulate."""
    # A reading that flickers between two adjacent values has this standard deviation at most.
    noise_floor = max(expected.resolution / 2, _MIN_NOISE)
    ratio = max(measured_noise, noise_floor) / max(expected.noise, noise_floor)
    if 1 / _MAX_NOISE_RATIO <= ratio <= _MAX_NOISE_RATIO:
        return

    unit = expected.plant.units.position
    text = (
        f"{1e6 * measured_noise:.3g} µ{unit}, "
        f"but rehearsals assume {1e6 * expected.noise:.3g} µ{unit}"
    )
    key = "driver.noise"
    if expected.axis:
        key = f"driver.axes.{expected.axis}.noise"
    remedy = f"set {key} to {1e6 * measured_noise:.2g} u{unit}"
    if ratio > 1:
        remedy = f"check the grounds and the shield, or {remedy}"
    yield Finding(f"noise {expected.axis}".strip(), "warning", text, remedy)


def _format_position(value: float, unit: str, format_spec: str) -> str:
    """Returns a position in millimetres, or an angle in degrees."""
    if unit == "m":
        return f"{1e3 * value:{format_spec}} mm"
    return f"{np.degrees(value):{format_spec}} deg"


def _standard_deviation(readings: NDArray[np.float64]) -> float:
    """Returns exactly 0 for equal readings, where NumPy's would give a rounding error."""
    if np.ptp(readings) > 0:
        return float(readings.std())
    return 0.0
