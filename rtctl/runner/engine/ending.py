"""Says how a run ended. Its last row holds all that takes."""

import math
import signal
from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

from rtctl.contract.sample import Request, Trip
from rtctl.errors import UNSAFE
from rtctl.log.model import EXPERIMENT, PHASES, Event, Header

STILL_DRIVEN = "THE OUTPUT MAY STILL HOLD"

_GENTLER = "change the gains, or lower or fade in the signals"
_UNSTABLE = "if it is steady, lower the signals or the load; if it oscillates, the loop is unstable: lower the gains"
_PLANT = "check the rig's plant (a bare number is SI), and lengthen transfer.lift and transfer.park"
_RIG = (
    "check that the amplifier is on, that the carriage is not jammed, that the sensor is not stuck or its input "
    "floating, the polarity of both coil and sensor, and for a load or friction that the rig's model lacks"
)
# What was seen, the mend, and the mend on the model if that is another. {value} is what the guard saw; the other
# names are limits. A name ending in _mm or _ms is scaled.
_TRIPS = {
    Trip.DRIVER_READ: ("the driver could not read", "{explained}"),
    Trip.DRIVER_WRITE: ("the driver could not write", "{explained}"),
    Trip.READING_NOT_FINITE: ("the sensor read {value}", "check the sensor and its calibration"),
    Trip.READING_OUT_OF_RANGE: (
        "the sensor read {value_mm:.4g} mm, outside {reading_min_mm:g} to {reading_max_mm:g} mm",
        "check its cable, supply, polarity and calibration",
    ),
    Trip.READING_JUMPED: (
        "the reading jumped by {value_mm:.3g} mm, faster than the carriage can move",
        "check the sensor and its cable",
        "check the driver's noise, or raise limits.jump",
    ),
    Trip.READING_FROZEN: (
        "the reading stood still for {value_ms:.3g} ms",
        "check the sensor's supply and cable, and that the carriage is not jammed",
        "with so quiet a sensor and this much friction, lengthen limits.frozen",
    ),
    Trip.START_POSITION: (
        "the carriage is at {value_mm:.4g} mm, not at rest between {start_min_mm:g} and {start_max_mm:g} mm",
        "check that it is free, and the sensor's calibration",
    ),
    Trip.POSITION_WINDOW: (
        "the position {value_mm:.4g} mm left the window {position_min_mm:g} to {position_max_mm:g} mm",
        f"{_GENTLER}. If `rtctl check` passes, the rig differs from its model: {_RIG}",
        _GENTLER,
    ),
    Trip.FOLLOWING_ERROR: (
        "the carriage is {value_mm:.5g} mm off its path, and the limit is {following_error_mm:g} mm",
        _RIG,
        _PLANT,
    ),
    Trip.CONTROL_NOT_FINITE: ("the control became {value}", "check the controller, the differentiator and their gains"),
    Trip.COIL_HEATING: (
        "the coil reached {value:.5g} A rms, and its limit is {coil_current:g} A{warm}",
        "{cool}lower the gains, the disturbance or the load",
    ),
    Trip.OVERRUN_GAP: ("the loop stalled for {value_ms:.3g} ms, over {longest_gap_ms:g} ms", "see `rtctl doctor`"),
    Trip.OVERRUN_SHARE: ("the loop missed {value:.1%} of its slots, over {missed_share:.1%}", "see `rtctl doctor`"),
    Trip.SATURATION: (
        "the output was saturated, last at {value:.3g} V, for {saturation:g} s (limits.saturation)",
        f"{_UNSTABLE}. If it had been calm until then, check the sensor for a jump, and the carriage for a knock",
        _UNSTABLE,
    ),
    Trip.NO_RESPONSE: ("the reading did not respond to the output for {response:g} s (limits.response)", _RIG, _PLANT),
}
# These may be the first sign of a fault in the rig, which then shows as a load that was not there in the approach.
_SYMPTOMS = (Trip.POSITION_WINDOW, Trip.SATURATION, Trip.COIL_HEATING)
_SOME_DOUBT = 0.02  # s on the response guard
_REQUESTS = {
    Request.NONE: ("completed", "the experiment ran to its end"),
    Request.STOP: ("stopped", "parked on request"),
    Request.SIGNAL: ("stopped", "parked on {signal}"),
    Request.ABORT: ("stopped", "went safe at once, without parking"),
    Request.RING_FULL: ("fault", "parked because the log's writer had stalled and the ring was nearly full"),
    Request.LOG_FAILED: ("fault", "parked because the log could not be written"),
    Request.ORPHANED: ("incomplete", "the supervisor died; the loop parked by itself"),
}


class Ending(NamedTuple):
    status: str
    reason: str
    left_unsafe: bool = False  # the safe output was not confirmed

    @property
    def attributes(self) -> dict[str, Any]:
        return {"status": self.status, "stop_reason": self.reason, "left_unsafe": self.left_unsafe}


class TripText(NamedTuple):
    finding: str
    mend: str
    mend_on_model: str


def describe_trip(row: Any, limits: NDArray[Any], explain: Callable[[int], str] = "status {}".format) -> TripText:
    cause, value = Trip(row["trip"]), float(row["trip_value"])
    numbers = {name: float(limits[name][0]) for name in limits.dtype.names or ()} | {"value": value}
    numbers |= {f"{name}_{unit}": 1e3 * number for name, number in numbers.items() for unit in ("mm", "ms")}
    words = {"explained": "", "warm": "", "cool": ""}
    if cause in (Trip.DRIVER_READ, Trip.DRIVER_WRITE):
        words["explained"] = explain(int(value))
    if (began := math.sqrt(numbers.get("initial_heat", 0.0))) > 0.3 * numbers["coil_current"]:
        words |= {"warm": f"; an earlier run had left it warm, at {began:.3g} A", "cool": "let it cool, or "}
    finding, *mends = (text.format(**numbers, **words) for text in _TRIPS[cause])
    if cause == Trip.SATURATION and row["phase"] != EXPERIMENT:  # the experiment's controller is not acting
        mends = [f"{_RIG}; or raise limits.transfer_output", _PLANT]
    mend = mends[0]
    if cause in _SYMPTOMS and row["phase"] == EXPERIMENT and _misbehaving(row, numbers.get("friction", math.inf)):
        mend = f"the carriage was not moving as the output should make it, so {_RIG}. If all is sound: {mends[-1]}"
    when = f"tick {row['tick']} (t = {row['time']:.4f} s, {PHASES[row['phase']]})"
    return TripText(f"{cause.name.lower()} at {when}: {finding}", mend, mends[-1])


def _misbehaving(row: Any, friction: float) -> bool:
    if "guard_load" not in row.dtype.names:  # an older run's journal
        return False
    return bool(abs(row["guard_load"] - row["feedforward"]) > friction or row["guard_response"] > _SOME_DOUBT)


def ending_of(
    row: Any, header: Header, explain: Callable[[int], str] = "status {}".format, signum: int | None = None
) -> Ending | None:
    """None if `row` is not one that ends a run."""
    if row["trip"]:
        trip = describe_trip(row, header.revisions[row["revision"]].records["limits"], explain)
        return Ending("tripped", f"{trip.finding}: {trip.mend}")
    if not row["last"]:
        return None
    status, reason = _REQUESTS[Request(row["request"])]
    return Ending(status, reason.format(signal=signal.Signals(signum).name if signum else "a signal"))


def conclude(header: Header, row: Any, ending: Ending) -> None:
    """Writes the ending into the header. `row` is the last one, or None if there is none."""
    header.attributes.update(ending.attributes)
    if row is not None:
        header.events.append(
            Event(int(row["tick"]), float(row["time"]), "trip" if row["trip"] else "end", ending.reason)
        )


def left_unsafe(header: Header) -> bool:
    if "left_unsafe" in header.attributes:
        return bool(header.attributes["left_unsafe"])
    return any(words in header.attributes["stop_reason"] for words in (UNSAFE, STILL_DRIVEN))  # all that older logs say
