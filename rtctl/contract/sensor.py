"""What `rtctl doctor` says about an analogue sensor, for any driver that reads one."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.driver import Finding

_FAR = 2.0  # a factor of noise; a hundred readings give it within about a tenth
_ROUNDING = 1e-12


@runtime_checkable
class PulledToGround(Protocol):
    """A driver whose input falls to 0 V when the sensor's cable is pulled."""

    @property
    def unplugged_position(self) -> float | None:
        """What 0 V reads as, in metres; None without a calibration."""


def pulled_cable(driver: object, reading: tuple[float, float] | None) -> Iterator[Finding]:
    """Whether the 0 V of a pulled cable would leave `reading`, the range outside which a run trips."""
    unplugged = driver.unplugged_position if isinstance(driver, PulledToGround) else None
    if unplugged is None or reading is None:
        return
    text = f"its 0 V would read {1e3 * unplugged:.3g} mm"
    if reading[0] <= unplugged <= reading[1]:
        mend = "narrow limits.reading to leave that out; or offset the sensor, or tie the input to a voltage beyond it"
        yield Finding("pulled cable", "warning", f"{text}, which is inside limits.reading and passes for true", mend)
    else:
        yield Finding("pulled cable", "ok", f"{text} and trip, if a resistor ties the input to ground")


class Expected(NamedTuple):
    """What the rig file says, in metres."""

    stroke: tuple[float, float]
    noise: float
    resolution: float


def findings(
    volts: NDArray[np.float64], metres: NDArray[np.float64] | None, expected: Expected, label: str
) -> Iterator[Finding]:
    """From readings of a carriage that stands still. `metres` is None until there is a calibration."""
    if not np.isfinite(volts).all():
        yield Finding("sensor", "problem", f"{label}the reading is not a number", "check the sensor and its input")
        return
    text = f"{label}{volts.mean():.5f} V, noise {1e3 * _deviation(volts):.3g} mV rms"
    if metres is not None:
        text += f": {1e3 * metres.mean():.3f} mm, noise {1e6 * _deviation(metres):.3g} µm"
    # Noise below half a step may never change the reading.
    if _deviation(volts) == 0 and expected.noise > expected.resolution / 2:
        mend = "check the cable, the supply and the input's range; if the sensor is really this quiet, set driver.noise"
        yield Finding("sensor", "problem", f"{text}: it stands still", mend)
        return
    low, high = expected.stroke
    if metres is not None and abs(metres.mean() - low) > (high - low) / 18:
        mend = "at rest it should read the lower stop: unless you are holding it, check the cable and the calibration"
        yield Finding("sensor", "warning", text, mend)
    else:
        yield Finding("sensor", "ok", text)
    if metres is not None:
        yield from _noise(_deviation(metres), expected)


def _deviation(readings: NDArray[np.float64]) -> float:
    return float(readings.std()) if np.ptp(readings) > 0 else 0.0


def _noise(measured: float, expected: Expected) -> Iterator[Finding]:
    floor = max(expected.resolution / 2, _ROUNDING)  # what flickering between two steps gives
    ratio = max(measured, floor) / max(expected.noise, floor)
    if not 1 / _FAR <= ratio <= _FAR:
        text = f"{1e6 * measured:.3g} µm, but rehearsals assume {1e6 * expected.noise:.3g} µm"
        mend = f"set driver.noise to {1e6 * measured:.2g} um"
        yield Finding("noise", "warning", text, f"check the grounds and the shield, or {mend}" if ratio > 1 else mend)
