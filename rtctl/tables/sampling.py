"""Chosen columns of a table, in SI units and on an even time grid."""

import math
import re
from contextlib import suppress

import numpy as np

from rtctl.contract.units import parse_quantity
from rtctl.tables.table import Series, Sheet, Values

_TIME_NAMES = re.compile(r"t|time|times|tout|zeit|temps|tiempo|tempo|time ?stamp|time_s|t_s|x_value|seconds?", re.I)
_WORDS = {
    **dict.fromkeys(("second", "seconds"), "1 s"),
    **dict.fromkeys(("volt", "volts"), "1 V"),
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "1 m"),
    **dict.fromkeys(("millimeter", "millimeters", "millimetre", "millimetres"), "1 mm"),
    **dict.fromkeys(("micron", "microns"), "1 um"),
    **dict.fromkeys(("in", "inch", "inches"), "25.4 mm"),
    **dict.fromkeys(("degree", "degrees"), "1 deg"),
    **dict.fromkeys(("radian", "radians"), "1 rad"),
    "msec": "1 ms",
    "usec": "1 us",
}
_FEWEST = 32
_LONGEST_GAP = 20  # samples that may be filled in


def evenly_sampled(
    table: Sheet, channels: list[Series], time: str | int | None, rate: float | None, position_unit: str = "m"
) -> tuple[float, list[Values]]:
    """The time step and each channel's values. The first channel is the position."""
    columns = [table.values(channel) * _to_si(table, channel, (position_unit, "V", "N", "A")) for channel in channels]
    if time is not None and rate is not None:
        raise table.error("--time and --rate cannot stand together: drop one")
    clock = None if rate is not None else table.find(time, "--time") if time is not None else _time_channel(table)
    stamps = None if clock is None else table.values(clock)
    if len(lengths := {len(values) for values in [*columns, *([] if stamps is None else [stamps])]}) > 1:
        raise table.error(f"the chosen columns differ in length ({sorted(lengths)}): choose ones that belong together")
    if len(columns[0]) < _FEWEST:
        raise table.error(f"has only {len(columns[0])} samples: record at least {_FEWEST}")
    if clock is None or stamps is None:
        return 1 / rate if rate else _common_step(table, channels), columns
    step, columns = _regrid(table, stamps - stamps[0], columns)
    return step * _time_unit(table, clock, step), columns


def one_of(unit: str) -> str:
    return _WORDS.get(unit.lower(), f"1 {unit}")


def may_be_in(channel: Series, unit: str) -> bool:
    """Whether the channel states no unit, or one that converts to `unit`."""
    try:
        return not channel.unit or bool(parse_quantity(one_of(channel.unit), unit))
    except ValueError:
        return False


def _to_si(table: Sheet, channel: Series, kinds: tuple[str, ...]) -> float:
    for kind in kinds if channel.unit else ():
        with suppress(ValueError):
            factor = parse_quantity(one_of(channel.unit), kind)
            if factor != 1:
                table.notes.append(f"{channel.name} is converted from {channel.unit} to {kind}")
            return factor
    if channel.unit and kinds == ("s",):
        raise table.error(f'the time "{channel.title}" is in {channel.unit}, which is no unit of time: give --rate')
    if channel.unit:
        table.notes.append(f"{channel.name} stays in {channel.unit}")
    return 1.0


def time_columns(table: Sheet) -> list[Series]:
    """Those whose name says so, each title once."""
    found = [c for c in table.channels if _TIME_NAMES.fullmatch(re.split("[./]", c.name)[-1])]
    return [c for index, c in enumerate(found) if c.title not in [other.title for other in found[:index]]]


def stated_step(table: Sheet, channel: Series) -> float | None:
    """By the column itself, or by a scalar beside it."""
    steps = {channel.step} if channel.step else set(_scalar_steps(table).values())
    return step if len(steps) == 1 and 0 < (step := steps.pop()) < math.inf else None


def _time_channel(table: Sheet) -> Series | None:
    found = time_columns(table)
    if len(found) > 1:
        raise table.error("several columns could be the time: name one with --time, or give --rate")
    return found[0] if found else None


def _scalar_steps(table: Sheet) -> dict[str, float]:
    usable = {name: value for name, value in table.scalars.items() if 0 < value < math.inf}
    rates = {name: 1 / value for name, value in usable.items() if name.lower() in ("fs", "rate", "samplerate")}
    return rates | {name: value for name, value in usable.items() if name.lower() in ("ts", "dt")}


def _common_step(table: Sheet, channels: list[Series]) -> float:
    steps = {channel.step for channel in channels}
    if len(steps) > 1:
        raise table.error("the chosen columns have different time steps: choose ones that belong together")
    if (step := steps.pop()) and 0 < step < math.inf:
        return step
    raise table.error("gives no time: name its column with --time, or give --rate")


def _time_unit(table: Sheet, clock: Series, step: float) -> float:
    if clock.unit:
        return _to_si(table, clock, ("s",))
    for name, stated in _scalar_steps(table).items():
        for factor, unit in ((1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")):
            if math.isclose(step * factor, stated, rel_tol=1e-3):
                table.notes.append(f"{clock.title} is in {unit}, as {name} shows")
                return factor
    if step >= 0.09:  # no motion is sampled so slowly
        raise table.error(
            f'the time "{clock.title}" goes in steps of {step:.4g}, and may not be in seconds: give --rate'
        )
    return 1.0


def _regrid(table: Sheet, time: Values, columns: list[Values]) -> tuple[float, list[Values]]:
    count = np.arange(len(time))
    slope, intercept = np.polyfit(count, time, 1)
    intervals = np.diff(time)
    if not slope > 0 or intervals.min() < -slope:
        at = int(intervals.argmin()) + 2
        raise table.error(f"the time does not rise at sample {at}: choose its column with --time, or give --rate")
    deviation = np.abs(time - intercept - slope * count).max() / slope
    if deviation < 0.01:
        return float(slope), columns
    if intervals.max() > _LONGEST_GAP * slope:
        at = int(intervals.argmax()) + 2
        raise table.error(f"the time jumps by {intervals.max() / slope:.0f} steps at sample {at}: cut the record there")
    # Either the samples are uneven or only their stamps are. The reading that makes the motion smoother is right.
    order = np.argsort(time, kind="stable")
    resampled = [np.interp(time[0] + count * (time[-1] / count[-1]), time[order], values[order]) for values in columns]
    if intervals.min() > 0 and (deviation > 3 or _kinks(time, columns[0]) < _kinks(count * slope, columns[0])):
        table.notes.append(f"the samples are uneven, by up to {deviation:.2g} steps, and are interpolated")
        return float(time[-1] / count[-1]), resampled
    if deviation > _LONGEST_GAP:
        raise table.error("the time stamps are too uneven to use: if the samples are even, give --rate")
    table.notes.append(f"the time stamps jitter by up to {deviation:.2g} steps; the samples are taken as even")
    return float(slope), columns


def _kinks(time: Values, values: Values) -> float:
    """How far each sample lies from the line through its neighbours, scaled so that noise counts alike."""
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    off = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    return float(np.mean(off**2 / (1 + share**2 + (1 - share) ** 2)))
