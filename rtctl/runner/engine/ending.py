"""Says how a run ended. Its last row holds all that takes."""

import signal
from collections.abc import Callable
from typing import Any, NamedTuple

from rtctl.contract.sample import Request
from rtctl.errors import UNSAFE
from rtctl.log.model import Event, Header
from rtctl.runner.engine.trips import describe_trip, source_of

STILL_DRIVEN = "THE OUTPUT MAY STILL HOLD"

_REQUESTS = {
    Request.NONE: ("completed", "the experiment ran to its end"),
    Request.STOP: ("stopped", "parked on request"),
    Request.SIGNAL: ("stopped", "parked on {signal}"),
    Request.ABORT: ("stopped", "went safe at once, without parking"),
    Request.RING_FULL: (
        "fault",
        "parked because the log's writer had stalled and the ring was nearly full",
    ),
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


def ending_of(
    row: Any,
    header: Header,
    explain: Callable[[int], str] = "status {}".format,
    signum: int | None = None,
) -> Ending | None:
    """None if `row` is not one that ends a run."""
    if row["trip"]:
        trip = describe_trip(
            row, header.revisions[row["revision"]].records, header.layout, explain, header.kernels
        )
        return Ending("tripped", f"{trip.finding}: {trip.mend}")
    if not row["last"]:
        return None
    status, reason = _REQUESTS[Request(row["request"])]
    return Ending(
        status, reason.format(signal=signal.Signals(signum).name if signum else "a signal")
    )


def conclude(header: Header, row: Any, ending: Ending) -> None:
    """Writes the ending into the header. `row` is the last one, or None if there is none."""
    header.attributes.update(ending.attributes)
    header.attributes.pop("trip_source", None)
    if row is not None and row["trip"] and (source := source_of(row, header.layout)):
        header.attributes["trip_source"] = source
    if row is not None:
        header.events.append(
            Event(
                int(row["tick"]),
                float(row["time"]),
                "trip" if row["trip"] else "end",
                ending.reason,
            )
        )


def left_unsafe(header: Header) -> bool:
    if "left_unsafe" in header.attributes:
        return bool(header.attributes["left_unsafe"])
    return any(
        words in header.attributes["stop_reason"] for words in (UNSAFE, STILL_DRIVEN)
    )  # all that older logs say
