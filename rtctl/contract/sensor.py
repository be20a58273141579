"""What `rtctl doctor` says about a sensor, for any driver that reads one."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.driver import AxisSetup, ChannelSetup, Finding
from rtctl.contract.plant import Plant

_FAR = 2.0  # a factor of noise; a hundred readings give it within about a tenth
_ROUNDING = 1e-12
_Readings = NDArray[np.float64]


@runtime_checkable
class PulledToGround(Protocol):
    """A driver whose input falls to 0 V when the sensor's cable is pulled."""

    axes: tuple[AxisSetup, ...]

    def unplugged_position(self, axis: str) -> float | None:
        """What 0 V reads as, in the axis's unit; None for an encoder, or without a calibration."""


def pulled_cable(
    driver: object, readings: Mapping[str, tuple[float, float] | None]
) -> Iterator[Finding]:
    """Whether the 0 V of a pulled cable would leave an axis's range of readings, outside which a run trips."""
    if not isinstance(driver, PulledToGround):
        return
    for axis in driver.axes:
        if (unplugged := driver.unplugged_position(axis.name)) is None or (
            reading := readings[axis.name]
        ) is None:
            continue
        topic = f"pulled cable {axis.name}".strip()
        text = f"its 0 V would read {_position(round(unplugged, 12), axis.plant.units.position, '.3g')}"
        if reading[0] <= unplugged <= reading[1]:
            mend = "narrow limits.reading to leave that out; or offset the sensor, or tie the input to a voltage beyond it"
            yield Finding(
                topic,
                "warning",
                f"{text}, which is inside limits.reading and passes for true",
                mend,
            )
        else:
            yield Finding(topic, "ok", f"{text} and trip, if a resistor ties the input to ground")


class Expected(NamedTuple):
    """What the rig file says of an axis, in its units."""

    plant: Plant
    noise: float
    resolution: float
    axis: str = ""


def findings(
    volts: _Readings | None, positions: _Readings | None, expected: Expected, label: str
) -> Iterator[Finding]:
    """From readings of an axis that stands still. An encoder has no `volts`; `positions` need a calibration."""
    raw, plant, unit = (
        positions if volts is None else volts,
        expected.plant,
        expected.plant.units.position,
    )
    assert raw is not None
    topic = f"sensor {expected.axis}".strip()
    if not np.isfinite(raw).all():
        yield Finding(
            topic,
            "problem",
            f"{label}the reading is not a number",
            "check the sensor and its input",
        )
        return
    parts = (
        []
        if volts is None
        else [f"{volts.mean():.5f} V, noise {1e3 * _deviation(volts):.3g} mV rms"]
    )
    if positions is not None:
        parts.append(
            f"{_position(positions.mean(), unit, '.3f')}, noise {1e6 * _deviation(positions):.3g} µ{unit}"
        )
    text = label + ": ".join(parts)
    # Noise below half a step may never change the reading.
    if volts is not None and _deviation(volts) == 0 and expected.noise > expected.resolution / 2:
        mend = "check the cable, the supply and the input's range; if the sensor is really this quiet, set driver.noise"
        yield Finding(topic, "problem", f"{text}: it stands still", mend)
        return
    if positions is not None and (place := _expected_elsewhere(float(positions.mean()), plant)):
        mend = f"at rest it should read {place}: unless you are holding it, check the cable and the calibration"
        yield Finding(topic, "warning", text, mend)
    else:
        yield Finding(topic, "ok", text)
    if positions is not None:
        yield from _noise(_deviation(positions), expected)


def input_finding(
    readings: _Readings, channel: ChannelSetup, is_emergency_stop: bool, label: str
) -> Finding:
    topic, (lowest, highest) = f"input {channel.name}", channel.range
    if not np.isfinite(readings).all():
        return Finding(
            topic,
            "problem",
            f"{label}the reading is not a number",
            "check the sensor and its input",
        )
    text = f"{label}{readings.mean():.5g} {channel.unit}".strip()
    if is_emergency_stop and readings.min() < 0.5:
        return Finding(
            topic, "problem", f"{text}: the emergency stop is open", "release it, or check its wire"
        )
    if readings.min() < lowest or readings.max() > highest:
        mend = f"check the sensor, or widen inputs.{channel.name}.range"
        return Finding(topic, "problem", f"{text}: outside its range, so a run would trip", mend)
    return Finding(
        topic, "ok", text if channel.digital else f"{text}, noise {_deviation(readings):.3g} rms"
    )


def _expected_elsewhere(position: float, plant: Plant) -> str | None:
    """Where the axis should be, if it is not there."""
    (low, high), rest, unit = plant.stroke, plant.rest_position, plant.units.position
    near = (high - low) / 18  # infinite without stops, where nothing says how near is near enough
    if rest is None:
        return None if low - near <= position <= high + near else "a position within the stroke"
    places = {1: "the lower stop", -1: "the upper stop", 0: _position(rest, unit, "g")}
    return places[plant.stop_side] if abs(position - rest) > near else None


def _position(value: float, unit: str, form: str) -> str:
    return f"{1e3 * value:{form}} mm" if unit == "m" else f"{np.degrees(value):{form}} deg"


def _deviation(readings: _Readings) -> float:
    return float(readings.std()) if np.ptp(readings) > 0 else 0.0


def _noise(measured: float, expected: Expected) -> Iterator[Finding]:
    floor = max(expected.resolution / 2, _ROUNDING)  # what flickering between two steps gives
    ratio, unit = max(measured, floor) / max(expected.noise, floor), expected.plant.units.position
    if not 1 / _FAR <= ratio <= _FAR:
        text = f"{1e6 * measured:.3g} µ{unit}, but rehearsals assume {1e6 * expected.noise:.3g} µ{unit}"
        key = f"axes.{expected.axis}.noise" if expected.axis else "noise"
        mend = f"set driver.{key} to {1e6 * measured:.2g} u{unit}"
        mend = f"check the grounds and the shield, or {mend}" if ratio > 1 else mend
        yield Finding(f"noise {expected.axis}".strip(), "warning", text, mend)
