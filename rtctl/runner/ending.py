"""Says how a run ended. Its last row holds all that takes."""

import signal
from collections.abc import Callable
from typing import Any, NamedTuple

from rtctl.contract.sample import Request, Trip
from rtctl.log.model import PHASES, Event, Header

# {value} is what was seen; the other names are limits. A name ending in _mm or _ms is scaled.
_TRIPS = {
    Trip.DRIVER_READ: "the driver could not read: {explained}",
    Trip.DRIVER_WRITE: "the driver could not write: {explained}",
    Trip.READING_NOT_FINITE: "the sensor read {value}: check the sensor and its calibration",
    Trip.READING_OUT_OF_RANGE: (
        "the sensor read {value_mm:.4g} mm, outside {reading_min_mm:g} to {reading_max_mm:g} mm: "
        "check its cable, supply and calibration"
    ),
    Trip.READING_JUMPED: "the reading jumped by {value_mm:.3g} mm, faster than the carriage can move: check the cable",
    Trip.READING_FROZEN: "the reading stood still for {value_ms:.3g} ms: check the sensor's supply and cable",
    Trip.START_POSITION: (
        "the carriage is at {value_mm:.4g} mm, not at rest between {start_min_mm:g} and {start_max_mm:g} mm: "
        "check that it is free, and the sensor's calibration"
    ),
    Trip.POSITION_WINDOW: (
        "the position {value_mm:.4g} mm left the window {position_min_mm:g} to {position_max_mm:g} mm: "
        "change the gains, or lower or fade in the signals"
    ),
    Trip.FOLLOWING_ERROR: (
        "the carriage is {value_mm:.5g} mm off its path, and the limit is {following_error_mm:g} mm: "
        "check that the amplifier is on, the wiring's polarity, and the rig's model"
    ),
    Trip.CONTROL_NOT_FINITE: "the control became {value}: check the controller, the differentiator and their gains",
    Trip.COIL_HEATING: (
        "the coil reached {value:.5g} A rms, and its limit is {coil_current:g} A: lower the gains or the disturbance"
    ),
    Trip.OVERRUN_GAP: "the loop was away for {value_ms:.3g} ms, over {longest_gap_ms:g} ms: see `rtctl doctor`",
    Trip.OVERRUN_SHARE: "the loop missed {value:.1%} of its slots, over {missed_share:.1%}: see `rtctl doctor`",
}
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


def ending_of(
    row: Any, header: Header, explain: Callable[[int], str] = "status {}".format, signum: int | None = None
) -> Ending | None:
    """None if `row` is not one that ends a run."""
    if row["trip"]:
        cause, value = Trip(row["trip"]), float(row["trip_value"])
        limits = header.revisions[row["revision"]].records["limits"]
        facts = {name: float(limits[name][0]) for name in limits.dtype.names or ()} | {"value": value}
        facts |= {f"{name}_{unit}": 1e3 * number for name, number in facts.items() for unit in ("mm", "ms")}
        explained = explain(int(value)) if cause in (Trip.DRIVER_READ, Trip.DRIVER_WRITE) else ""
        when = f"tick {row['tick']} (t = {row['time']:.4f} s, {PHASES[row['phase']]})"
        return Ending(
            "tripped", f"{cause.name.lower()} at {when}: {_TRIPS[cause].format(explained=explained, **facts)}"
        )
    if not row["last"]:
        return None
    status, reason = _REQUESTS[Request(row["request"])]
    return Ending(status, reason.format(signal=signal.Signals(signum).name if signum else "a signal"))


def conclude(header: Header, row: Any, ending: Ending) -> None:
    """Writes the ending into the header. `row` is the last one, or None if there is none."""
    header.attributes.update(status=ending.status, stop_reason=ending.reason)
    if row is not None:
        header.events.append(
            Event(int(row["tick"]), float(row["time"]), "trip" if row["trip"] else "end", ending.reason)
        )
