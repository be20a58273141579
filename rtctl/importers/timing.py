"""Decides which column of a record is each signal's time, and in what unit that is.

The thresholds here are empirical unless they give a reason.
"""

import math
import re
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rtctl.importers.errors import Defect
from rtctl.importers.grid import mean_step_without_breaks
from rtctl.importers.sheet import MAX_MAGNITUDE, AmbiguityError, RawColumn, Sheet, SheetError
from rtctl.importers.titles import TIME_NAME, has_time_word
from rtctl.numerics.arrays import Values
from rtctl.units.records import factor_to_si, parse_record_unit

_TEMPERATURE_UNITS = ("°C", "C", "K", "degC")
_ONE_WAY_RATIO = 10  # of a time's rises to its falls, or the reverse

# How far a time may stray from a straight line, as a fraction of its span.
_MAX_DEVIATION = 0.02
_MAX_DEVIATION_WITH_STALLS = 0.1  # if its median step stays the same throughout
_MAX_PACE_RATIO = 1.3  # of the largest to the smallest median step, among its quarters
_MIN_STEPS_FOR_PACE = 16

# When two columns are taken for the same time.
_MAX_SHAPE_DIFFERENCE = 0.05  # once both run from 0 to 1
_MIN_SPAN_RATIO = 0.98
_GROUP_SPAN_TOLERANCE = 0.1

# Inferring the unit of a time that states none.
_IMPLAUSIBLE_STEP = 0.09  # s: no motion is sampled so slowly
_SMALL_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_EARLIEST_UNIX_TIME = 1e9  # s, in 2001
_LATEST_UNIX_TIME = 4e9  # s, in 2096
_MIN_UNIX_STEP = 1e-6  # s
_LARGE_STEP = 10  # from which both ms and us are offered
_MAX_STEP_IN_DAYS = 1e-5  # about a second
_DATE_TO_SPAN_RATIO = 1000  # a spreadsheet's date is far larger than a record is long
_DAY = 86400  # s
_STATED_STEP_TOLERANCE = 1e-3
_TIME_OF_DAY_TOLERANCE = 0.3  # such stamps are coarse, and the units are 1,000 times apart

_TIMER_BITS = (16, 24, 32)
_MAX_OVERFLOW_FRACTION = 0.1  # of the steps
_HHMMSS_JUMP = 40  # from 145959.9 to 146000, which is the least that a new minute skips


class _Evidence(IntEnum):
    """How clearly a column is a time."""

    NONE = 0
    NAME_ONLY = 1  # it is called a time, but does not run one way
    STEADY_RISE = 2  # an untitled first column that rises steadily
    UNIT = 3  # it rises, and is in a unit of time
    WORD = 4  # it runs one way, and holds times of day or has such a word in its name
    CERTAIN = 5  # the format says so, or it is called a time and runs one way


class _ReferenceStep(NamedTuple):
    """A step that something else in the file shows, against which a time's unit is inferred."""

    step: float  # s
    tolerance: float  # relative


def _valid_values(column: RawColumn) -> Values:
    return column.values[np.abs(column.values) < MAX_MAGNITUDE]


def _span(column: RawColumn) -> float:
    return float(np.ptp(_valid_values(column)))


def _runs_one_way(column: RawColumn) -> bool:
    steps = np.diff(_valid_values(column))
    rises = (steps > 0).sum()
    falls = (steps < 0).sum()
    return bool(rises > _ONE_WAY_RATIO * falls or falls > _ONE_WAY_RATIO * rises)


def _rises_steadily(column: RawColumn) -> bool:
    """Returns whether the column rises at a roughly steady pace, and does not just count rows."""
    values = _valid_values(column)
    steps = np.diff(values)
    if len(steps) < 2 or steps.min() < 0 or not steps.any() or (steps == 1).all():
        return False
    line = np.linspace(values[0], values[-1], len(values))
    deviation = np.abs(values - line).max() / np.ptp(values)
    if deviation < _MAX_DEVIATION:
        return True
    if deviation > _MAX_DEVIATION_WITH_STALLS or len(steps) < _MIN_STEPS_FOR_PACE:
        return False
    if not steps.all():
        return False
    # A logger that stalls now and then keeps its usual pace, where a motion speeds up or slows.
    paces = [np.median(quarter) for quarter in np.array_split(steps, 4)]
    return bool(max(paces) < _MAX_PACE_RATIO * min(paces))


def _never_falls(column: RawColumn) -> bool:
    return bool(column.rows and (np.diff(_valid_values(column)) >= 0).all() and _span(column))


def _are_equal(times: list[RawColumn]) -> bool:
    first = times[0]
    return all(
        time.unit == first.unit and np.array_equal(_valid_values(time), _valid_values(first))
        for time in times[1:]
    )


def _have_same_shape(first: RawColumn, second: RawColumn) -> bool:
    """Returns whether two columns differ only by an offset and a factor."""
    curves = []
    for column in (first, second):
        values = _valid_values(column)
        curves.append((values - values[0]) / np.ptp(values))
    if len(curves[0]) != len(curves[1]):
        return False
    return bool(np.abs(curves[0] - curves[1]).max() < _MAX_SHAPE_DIFFERENCE)


def _relative_jitter(time: RawColumn) -> float:
    return float(np.diff(_valid_values(time)).std() / _span(time))


def _weigh_evidence(column: RawColumn) -> _Evidence:
    if column.is_time:
        return _Evidence.CERTAIN
    unit = parse_record_unit(column.unit)
    if (unit and unit.si != "s") or column.unit in _TEMPERATURE_UNITS:
        return _Evidence.NONE
    field_name = re.split("[./]", column.name)[-1]
    if TIME_NAME.fullmatch(field_name):
        if _runs_one_way(column):
            return _Evidence.CERTAIN
        if field_name == "T" and column.stated_steps:  # a temperature, or a torque
            return _Evidence.NONE
        return _Evidence.NAME_ONLY
    if column.is_time_of_day or has_time_word(field_name):
        if _runs_one_way(column):
            return _Evidence.WORD
    elif unit:
        values = _valid_values(column)
        if _runs_one_way(column) and values[-1] > values[0]:
            return _Evidence.UNIT
    elif column.is_untitled_first and not column.step and _rises_steadily(column):
        return _Evidence.STEADY_RISE
    return _Evidence.NONE


class Timing:
    """The times of one sheet. Its methods add a note to the sheet for whatever they assume."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._flag = sheet.choices.flag
        self._seconds: dict[RawColumn, Values] = {}
        self._candidates: dict[RawColumn, _Evidence] = {}
        for column in sheet.columns:
            evidence = _weigh_evidence(column)
            if evidence is not _Evidence.NONE:
                self._candidates[column] = evidence

    # Which column

    def is_time(self, column: RawColumn) -> bool:
        """Returns whether the column is a time by more than its name, and so is no signal."""
        return self._candidates.get(column, _Evidence.NONE) > _Evidence.NAME_ONLY

    def likeliest_time(self) -> RawColumn | None:
        """Returns the readable column that is most clearly a time, whichever signals it is for."""
        readable = [column for column in self._candidates if column.rows]
        return max(readable, key=self._candidates.__getitem__, default=None)

    def time_column_of(self, signal: RawColumn) -> RawColumn | None:
        """Returns the signal's time column, or None.

        Raises `AmbiguityError` if several could be it.
        """
        sheet = self._sheet
        if sheet.choices.time is not None:
            return sheet.find(sheet.choices.time, self._flag("time"))
        if signal.time:
            return signal.time
        best = self._best_candidates(signal)
        if not best:
            return None
        is_from_other_group = best[0].scope != signal.scope[: len(best[0].scope)]
        if is_from_other_group and not _are_equal(best):
            return None
        group_time = self._find_time_of_same_length(signal, best)
        if group_time:
            sheet.note(
                f"{sheet.label(signal)} ends where {sheet.label(group_time)} does, "
                "and takes it for its time"
            )
            return group_time
        time = best[0] if len(best) == 1 else self._choose_among(best, signal)
        if self._candidates[time] is _Evidence.STEADY_RISE:
            sheet.note(
                f"{sheet.label(time)} rises steadily, and is taken for the time: "
                f"if not, give {self._flag('rate')}"
            )
        elif is_from_other_group:
            sheet.note(
                f"{sheet.label(signal)} has no time of its own, and takes {sheet.label(time)}"
            )
        return time

    def _best_candidates(self, signal: RawColumn) -> list[RawColumn]:
        """Of the times as long as the signal, returns the clearest of those nearest in scope."""
        scores = {}
        for time, evidence in self._candidates.items():
            if signal.rows and time.rows not in (signal.rows, 0):
                continue
            # A stated step outranks a time without values, and the time of another group.
            if signal.step and (time.scope != signal.scope or not _valid_values(time).size):
                continue
            shared_scopes = len(set(time.scope) & set(signal.scope))
            scores[time] = (shared_scopes, evidence)
        best_score = max(scores.values(), default=None)
        return [time for time, score in scores.items() if score == best_score]

    def _find_time_of_same_length(
        self, signal: RawColumn, times: list[RawColumn]
    ) -> RawColumn | None:
        """Finds the time of a signal that has another number of values than any of `times`.

        In a table of several rates, a signal's time stands before it and has as many values.
        """
        count = len(_valid_values(signal))
        if not count or any(len(_valid_values(time)) == count for time in times):
            return None
        spans = [_span(time) for time in times if _valid_values(time).size]
        index = max(self._sheet.number(signal) - 1, 0)
        for column in reversed(self._sheet.columns[:index]):
            if len(_valid_values(column)) != count or column.scope != signal.scope:
                break
            if self.is_time(column):
                return column
            # Under any title, a steady rise over the same span as another time is a time too.
            has_same_span = any(
                math.isclose(_span(column), span, rel_tol=_GROUP_SPAN_TOLERANCE) for span in spans
            )
            if has_same_span and not column.unit and _rises_steadily(column):
                return column
        return None

    def _choose_among(self, times: list[RawColumn], signal: RawColumn) -> RawColumn:
        """Chooses among equally clear times, or raises `AmbiguityError`."""
        sheet = self._sheet
        if _are_equal(times):
            return times[0]

        preceding = [time for time in times if sheet.number(time) <= sheet.number(signal)]
        have_signals_between = min(np.diff([sheet.number(time) for time in times])) > 1
        have_one_name = len({time.name for time in times}) == 1
        if preceding and have_signals_between and have_one_name:
            sheet.note("there are several times, and each signal takes the one before it")
            return preceding[-1]

        # Several clocks that tell the same time, such as a device's and a PC's.
        rising = list(filter(_never_falls, times))
        with_unit = [time for time in rising if parse_record_unit(time.unit)]
        spans = [_span(time) * factor_to_si(time.unit) for time in with_unit]
        have_same_span = bool(spans) and min(spans) > _MIN_SPAN_RATIO * max(spans)
        if have_same_span and all(_have_same_shape(time, with_unit[0]) for time in rising):
            steadiest = min(with_unit, key=_relative_jitter)
            sheet.note(
                f"of several times, {sheet.label(steadiest)} is taken: "
                f"{self._flag('time')} chooses another"
            )
            return steadiest

        flags = " or ".join(map(self._time_flag, times[:6]))
        raise sheet.error(f"several columns could be the time: give {flags}", AmbiguityError)

    # In what unit

    def seconds(self, clock: RawColumn) -> Values:
        """Returns a time column in s, with NaN where `Sheet.padded` has it.

        Raises `AmbiguityError` if its unit is unclear.
        """
        if clock not in self._seconds:
            values = self._sheet.checked_values(clock)
            values = self._unwrap_overflows(clock, values)
            values = self._convert_hhmmss(clock, values)
            self._seconds[clock] = values * self._seconds_per_unit(clock, values[~np.isnan(values)])
        return self._seconds[clock]

    def _unwrap_overflows(self, clock: RawColumn, values: Values) -> Values:
        """Counts on where a microcontroller's timer starts again at a power of two."""
        steps = np.nan_to_num(np.diff(values))
        falls = steps < 0
        if clock.is_time_of_day or not falls.any() or falls.mean() >= _MAX_OVERFLOW_FRACTION:
            return values
        for bits in _TIMER_BITS:
            if (np.abs(steps[falls] + 2**bits) <= 2 * steps.max()).all():
                label = self._sheet.label(clock)
                self._sheet.note(f"{label} overflows at 2^{bits}, and is counted on")
                return np.asarray(values + 2.0**bits * np.r_[0, np.cumsum(falls)])
        return values

    def _convert_hhmmss(self, clock: RawColumn, values: Values) -> Values:
        """Converts a time of day without colons, which jumps from 145959.9 to 150000, to s.

        One that stays within a minute needs no conversion.
        """
        if clock.is_time_of_day or not (np.diff(values) > _HHMMSS_JUMP).any():
            return values
        hours = values // 10000
        minutes = values // 100 % 100
        seconds = values % 100
        if not ((values >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)).all():
            return values
        time = hours * 3600 + minutes * 60 + seconds
        if not 0 < np.diff(time).max() <= 1:
            return values
        label = self._sheet.label(clock)
        self._sheet.note(f"{label} is taken for hours, minutes and seconds, as in 145959.5")
        clock.stated_unit = clock.file_unit if parse_record_unit(clock.file_unit) else "s"
        return np.asarray(time)

    def _seconds_per_unit(self, clock: RawColumn, values: Values) -> float:
        sheet = self._sheet
        label = sheet.label(clock)
        if sheet.choices.time_unit:
            if clock.is_time_of_day:
                raise sheet.error(
                    f"{self._flag('time_unit')}: {label} holds times of day, which need no unit: "
                    "drop it"
                )
            sheet.override_unit(clock, sheet.choices.time_unit)
        if not clock.unit:
            clock.given_unit = self._infer_unit(clock, values)
            return factor_to_si(clock.unit)
        unit = sheet.known_unit(clock)
        if not unit or unit.si != "s":
            raise sheet.error(
                f'the time "{clock.title}" is in {clock.unit}, which is no unit of time: '
                f"give {self._flag('time_unit')}, "
                f"or {self._flag('rate')} if it counts samples or is not the time",
                AmbiguityError,
                cause=Defect.TIME_UNIT,
            )
        if unit.factor != 1:
            sheet.note(f"{label} is converted from {unit.symbol} to s", routine=True)
        return unit.factor

    def _infer_unit(self, clock: RawColumn, values: Values) -> str:
        """Returns the unit of a time that states none.

        Raises `AmbiguityError` if seconds are unlikely.
        """
        sheet = self._sheet
        label = sheet.label(clock)
        step = mean_step_without_breaks(values)
        for source, reference in self._reference_steps(clock).items():
            for unit, factor in {"s": 1.0, **_SMALL_UNITS}.items():
                if math.isclose(step * factor, reference.step, rel_tol=reference.tolerance):
                    sheet.note(f"{label} is in {unit}, as {source} shows", routine=True)
                    return unit
        for unit, factor in _SMALL_UNITS.items():
            is_unix_time = _EARLIEST_UNIX_TIME < values[0] * factor < _LATEST_UNIX_TIME
            if is_unix_time and step * factor > _MIN_UNIX_STEP:
                sheet.note(
                    f"{label} is taken for {unit} since 1970: "
                    f"if it is not, give {self._flag('time_unit')}"
                )
                return unit
        if not step or self._candidates.get(clock) is _Evidence.NAME_ONLY:
            return "s"
        if step >= _IMPLAUSIBLE_STEP:
            raise self._large_step_error(clock, values, step)
        if _looks_like_days(values, step):
            raise self._unit_error(clock, step, ["days", "s"])
        sheet.note(
            f"{label} states no unit, so seconds are assumed ({1 / step:.4g} samples a second): "
            f"if it is in another, give {self._flag('time_unit', 'ms')} or the like"
        )
        return "s"

    def _reference_steps(self, clock: RawColumn) -> dict[str, _ReferenceStep]:
        """Returns the steps that settings and times of day beside the clock show, by their name."""
        references = {
            name: _ReferenceStep(step, _STATED_STEP_TOLERANCE)
            for name, step in clock.stated_steps.items()
            if step < _IMPLAUSIBLE_STEP
        }
        for time in self._candidates:
            if not time.is_time_of_day or time.scope != clock.scope:
                continue
            count = len(_valid_values(time))
            if count > 1:
                step = _span(time) / (count - 1)
                references[self._sheet.label(time)] = _ReferenceStep(step, _TIME_OF_DAY_TOLERANCE)
        return references

    def _large_step_error(self, clock: RawColumn, values: Values, step: float) -> SheetError:
        plausible = (unit for unit, size in _SMALL_UNITS.items() if step * size < _IMPLAUSIBLE_STEP)
        units = [next(plausible, "ns")]
        if step >= _LARGE_STEP:
            units += ["ms", "us"]
        if self._sheet.choices.as_keys:  # a trajectory may have its rows far apart
            units.insert(0, "ms")
        last_hint = ""
        if (np.diff(values) == 1).all():
            last_hint = f"; or {self._flag('rate')} if it counts samples"
        return self._unit_error(clock, step, [*units, "s"], last_hint)

    def _unit_error(
        self, clock: RawColumn, step: float, units: list[str], last_hint: str = ""
    ) -> SheetError:
        readings = " or ".join(
            f"{self._flag('time_unit', unit)} ({1 / (step * factor_to_si(unit)):.4g} Hz)"
            for unit in dict.fromkeys(units)
        )
        return self._sheet.error(
            f"the time ({self._sheet.label(clock)}) states no unit, goes in steps of {step:.4g}, "
            f"and may not be in seconds: give {readings}{last_hint}",
            AmbiguityError,
            cause=Defect.TIME_UNIT,
        )

    # Without a time column

    def stated_step(self, signal: RawColumn) -> float | None:
        """Returns the step in s that the format states, or on which the file's settings agree."""
        if signal.step:
            return signal.step if 0 < signal.step < math.inf else None
        if not signal.stated_steps:
            return None
        name, step = next(iter(signal.stated_steps.items()))
        for other_step in signal.stated_steps.values():
            if not math.isclose(other_step, step, rel_tol=_STATED_STEP_TOLERANCE):
                return None
        if step >= _IMPLAUSIBLE_STEP:
            raise self._sheet.error(
                f"{name} gives a step of {step:g}, which may not be in seconds: "
                f"give {self._step_flag(step / 1e3)} for ms, or {self._step_flag(step)}",
                AmbiguityError,
                cause=Defect.TIME_UNIT,
            )
        self._sheet.note(
            f"the time step of {step:g} s is that of {name}: "
            f"if it is wrong, give {self._flag('rate')}",
            routine=True,
        )
        return step

    def explain_missing_time(self) -> str:
        """Returns the finding and the hint for a record without a time, to follow its name."""
        columns = self._sheet.columns
        steps = next((column.stated_steps for column in columns if column.stated_steps), {})
        if len(set(steps.values())) > 1:
            readings = [f"{self._step_flag(step)} by {name}" for name, step in steps.items()]
            return f"gives several time steps: give {' or '.join(readings[:4])}"
        rate_flag = self._flag("rate")
        candidate = next(filter(_rises_steadily, columns[:3]), None)
        if candidate:
            return f"gives no time: give {self._time_flag(candidate)} if that is it, or {rate_flag}"
        return f"gives no time: name its column with {self._flag('time')}, or give {rate_flag}"

    def _step_flag(self, step: float) -> str:
        if self._sheet.choices.as_keys:
            return self._flag("rate", f"{step:.8g} s")
        return self._flag("rate", f"{1 / step:.8g}Hz")

    def _time_flag(self, time: RawColumn) -> str:
        handle = self._sheet.selector(time)
        if not re.fullmatch(r"[\w./:]+", handle):
            handle = f"'{handle}'"
        return self._flag("time", handle)


def _looks_like_days(values: Values, step: float) -> bool:
    """Returns whether a time without a unit may be a spreadsheet's date, which counts days."""
    if step >= _MAX_STEP_IN_DAYS:
        return False
    if values[0] > _DATE_TO_SPAN_RATIO * np.ptp(values):
        return True
    return _is_round_step(step * _DAY) and not _is_round_step(step)


def _is_round_step(step: float) -> bool:
    """Returns whether the step or the rate has at most two significant digits."""
    return any(
        math.isclose(float(f"{number:.1e}"), number, rel_tol=1e-4) for number in (step, 1 / step)
    )
