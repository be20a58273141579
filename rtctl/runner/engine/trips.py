"""A trip in words: what was seen, where, and the mend."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from rtctl.contract.sample import Trip
from rtctl.log.display import shown_as
from rtctl.log.layout import AxisLayout, Layout, qualified
from rtctl.log.model import EXPERIMENT, PHASES, of_axis
from rtctl.runner.engine.index_trip import KernelFacts, describe_index_trip

_GENTLER = "change the gains, or lower or fade in the signals"
_UNSTABLE = "if it is steady, lower the signals or the load; if it oscillates, the loop is unstable: lower the gains"
_KNOCK = "check the sensor for a jump, and the {body} for a knock"
_PLANT = "check the rig's plant (a bare number is SI), and lengthen transfer.lift and transfer.park"
_RIG = (
    "check that the amplifier is on, that the {body} is not jammed, that the sensor is not stuck or its input "
    "floating, the polarity of both coil and sensor, and for a load or friction that the rig's model lacks"
)
# What was seen, the mend, and the mend on the model if that is another. {value} is what the guard saw; the other
# names are limits. A name ending in _shown or _ms is scaled.
_TRIPS = {
    Trip.DRIVER_READ: ("the driver could not read", "{explained}"),
    Trip.DRIVER_WRITE: ("the driver could not write", "{explained}"),
    Trip.READING_NOT_FINITE: ("the sensor read {value}", "check the sensor and its calibration"),
    Trip.READING_OUT_OF_RANGE: (
        "the sensor read {value_shown:.4g} {length}, outside {reading_min_shown:g} to {reading_max_shown:g} {length}",
        "check its cable, supply, polarity and calibration",
    ),
    Trip.READING_JUMPED: (
        "the reading jumped by {value_shown:.3g} {length}, faster than the {body} can move",
        "check the sensor and its cable",
        "check the driver's noise, or raise limits.jump",
    ),
    Trip.READING_FROZEN: (
        "the reading stood still for {value_ms:.3g} ms",
        "check the sensor's supply and cable, that the amplifier is on, and that the {body} is not jammed",
        "with so quiet a sensor and this much friction, lengthen limits.frozen",
    ),
    Trip.START_POSITION: (
        "the {body} is at {value_shown:.4g} {length}, "
        "not at rest between {start_min_shown:g} and {start_max_shown:g} {length}",
        "check that it is free, and the sensor's calibration. If it belongs there, set plant.rest",
        "set plant.rest to where the model begins, or to anywhere",
    ),
    Trip.POSITION_WINDOW: (
        "the position {value_shown:.4g} {length} "
        "left the window {position_min_shown:g} to {position_max_shown:g} {length}",
        f"{_GENTLER}. If `rtctl check` passes, the rig differs from its model: {_RIG}",
        _GENTLER,
    ),
    Trip.FOLLOWING_ERROR: (
        "the {body} is {value_shown:.5g} {length} off its path, and the limit is {following_error_shown:g} {length}",
        _RIG,
        _PLANT,
    ),
    Trip.CONTROL_NOT_FINITE: (
        "the control became {value}",
        "check the controller, the differentiator and their gains",
    ),
    Trip.COIL_HEATING: (
        "the coil reached {value:.5g} A rms, and its limit is {coil_current:g} A (limits.coil_current){warm}",
        "{cool}lower the gains, the disturbance or the load",
    ),
    Trip.OVERRUN_GAP: (
        "the loop stalled for {value_ms:.3g} ms, over {longest_gap_ms:g} ms",
        "see `rtctl doctor`",
    ),
    Trip.OVERRUN_SHARE: (
        "the loop missed {value:.1%} of its slots, over {missed_share:.1%}",
        "see `rtctl doctor`",
    ),
    Trip.SATURATION: (
        "the output was saturated, last at {value:.3g} {unit}, for {saturation:g} s (limits.saturation)",
        f"{_UNSTABLE}. If it had been calm until then, {_KNOCK}",
        _UNSTABLE,
    ),
    Trip.NO_RESPONSE: (
        "the reading did not respond to the output for {response:g} s (limits.response)",
        _RIG,
        _PLANT,
    ),
    Trip.OSCILLATION: (
        "the loop oscillates by itself at {value:.3g} Hz (limits.oscillation)",
        "{stabilise}. If a periodic load or your own code makes this wave on purpose, set limits.oscillation to none",
    ),
}
_CHANNEL_TRIPS = {
    Trip.EMERGENCY_STOP: (
        "the emergency stop is pressed, or its circuit is open",
        "release it once the rig is clear; the input must read 1 for a run",
    ),
    Trip.READING_NOT_FINITE: (
        "the input read {value}",
        "check its sensor and its calibration",
        "check the plant",
    ),
    Trip.READING_OUT_OF_RANGE: (
        "the input read {value:.4g}{unit}, outside {lowest:g} to {highest:g}{unit}",
        f"check its sensor and its cable; if they are sound, {_GENTLER}",
        _GENTLER,
    ),
    Trip.CONTROL_NOT_FINITE: (
        "the output became {value}",
        "check the blocks that drive it, and their gains",
    ),
}
# These may be the first sign of a fault in the rig, which then shows as a load that was not there in the approach.
_SYMPTOMS = (Trip.POSITION_WINDOW, Trip.SATURATION, Trip.COIL_HEATING)
# An unstable loop may meet any of these before it has oscillated for long enough to trip that guard.
_OF_INSTABILITY = (
    *_SYMPTOMS,
    Trip.NO_RESPONSE,
    Trip.FOLLOWING_ERROR,
    Trip.READING_OUT_OF_RANGE,
    Trip.READING_JUMPED,
)
_STABILISE = "it is unstable: lower the gains, or use `rtctl autotune`"
_STABILISE_HOLD = (
    "the hold PID does not suit the rig: correct the rig's plant, or use `rtctl autotune`"
)
_SOME_DOUBT = 0.02  # s on the response guard


class TripText(NamedTuple):
    finding: str
    mend: str
    mend_on_model: str


def source_of(row: Any, layout: Layout) -> str:
    """The axis or channel that tripped. Empty if it has no name, or the trip is the whole run's."""
    return layout.trip_sources[_source_number(row)]


def _source_number(row: Any) -> int:
    return int(row["trip_source"]) if "trip_source" in row.dtype.names else 0


def describe_trip(
    row: Any,
    records: Mapping[str, NDArray[Any]],
    layout: Layout,
    explain: Callable[[int], str] = "status {}".format,
    kernels: KernelFacts | None = None,
) -> TripText:
    cause, source = Trip(row["trip"]), source_of(row, layout)
    number = _source_number(row)
    if cause == Trip.INDEX_ERROR:
        finding, *mends = describe_index_trip(row, layout, kernels or {})
    elif number > len(layout.axes):
        section, channels = (
            ("inputs", layout.inputs)
            if source in dict(layout.inputs)
            else ("outputs", layout.outputs)
        )
        facts = _numbers(row, records[f"{section}.{source}"]) | {
            "unit": f" {dict(channels)[source]}".rstrip()
        }
        finding, *mends = (text.format(**facts) for text in _CHANNEL_TRIPS[cause])
    else:
        axis = layout.axes[max(0, number - 1)]
        finding, *mends = _of_an_axis(
            of_axis(row, axis.name), records[qualified(axis.name, "limits")], axis, explain
        )
    when = f"tick {row['tick']} (t = {row['time']:.4f} s, {PHASES[row['phase']]})"
    return TripText(
        f"{cause.name.lower()}{f' on {source}' if source else ''} at {when}: {finding}",
        mends[0],
        mends[-1],
    )


def _numbers(row: Any, limits: NDArray[Any]) -> dict[str, Any]:
    return {name: float(limits[name][0]) for name in limits.dtype.names or ()} | {
        "value": float(row["trip_value"])
    }


def _of_an_axis(
    row: Any, limits: NDArray[Any], axis: AxisLayout, explain: Callable[[int], str]
) -> list[str]:
    """The finding, the mend, and the mend on the model."""
    cause, numbers = Trip(row["trip"]), _numbers(row, limits)
    factor, length = shown_as(
        axis.position_unit, max(abs(numbers["reading_min"]), abs(numbers["reading_max"]))
    )
    scales = {"shown": factor, "ms": 1e3}
    numbers |= {
        f"{name}_{unit}": scale * number
        for name, number in numbers.items()
        for unit, scale in scales.items()
    }
    words = axis.words | {"length": length, "explained": "", "warm": "", "cool": ""}
    if cause in (Trip.DRIVER_READ, Trip.DRIVER_WRITE):
        words["explained"] = explain(int(numbers["value"]))
    if (began := math.sqrt(numbers.get("initial_heat", 0.0))) > 0.3 * numbers["coil_current"]:
        words |= {
            "warm": f"; an earlier run had left it warm, at {began:.3g} A",
            "cool": "let it cool, or ",
        }
    words["stabilise"] = _STABILISE if row["phase"] == EXPERIMENT else _STABILISE_HOLD
    finding, *mends = _TRIPS[cause]
    if (
        cause == Trip.SATURATION and row["phase"] != EXPERIMENT
    ):  # the experiment's controller is not acting
        mends = [f"{_RIG}; or raise limits.transfer_output", _PLANT]
    mend = mends[0]
    if (
        cause in _SYMPTOMS
        and row["phase"] == EXPERIMENT
        and _misbehaving(row, numbers.get("friction", math.inf))
    ):
        mend = f"the {{body}} was not moving as the output should make it, so {_RIG}. If all is sound: {mends[-1]}"
    mend_on_model = mends[-1]
    if cause in _OF_INSTABILITY and (frequency := _oscillation(row)):
        finding = f"the loop oscillates at {frequency:.3g} Hz, and {finding}"
        otherwise = f"{_KNOCK}, and {_RIG}" if cause in _SYMPTOMS else mends[0]
        mend = f"{{stabilise}}. If these gains were stable before, {otherwise}"
        mend_on_model = "{stabilise}"
    return [text.format(**numbers, **words) for text in (finding, mend, mend_on_model)]


def _oscillation(row: Any) -> float:
    """Returns its frequency in Hz, or 0 if there is none."""
    return float(row["guard_oscillation"]) if "guard_oscillation" in row.dtype.names else 0.0


def _misbehaving(row: Any, friction: float) -> bool:
    if "guard_load" not in row.dtype.names:  # an older run's journal
        return False
    return bool(
        abs(row["guard_load"] - row["feedforward"]) > friction
        or row["guard_response"] > _SOME_DOUBT
    )
