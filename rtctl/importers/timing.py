"""Which column is a signal's time, and in what unit."""

import math
import re

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.grid import usual_step
from rtctl.importers.table import LARGEST, Doubt, RawColumn, Sheet, Values
from rtctl.importers.titles import TIME_NAME, says_time
from rtctl.importers.units import known

_COARSE = 0.09  # s: no motion is sampled so slowly
_SMALLER = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIX = (1e9, 4e9)  # s since 1970
_DAY = 86400
# Empirical: how far a time may stray from a straight line, over its span, without and with a steady usual step.
_EVEN = 0.02
_UNEVEN = 0.1
_SAME_PACE = 1.3  # the ratio of the largest usual step to the smallest


def _present(series: RawColumn) -> Values:
    values = series.loaded
    return np.zeros(0) if isinstance(values, InputError) else values[np.abs(values) < LARGEST]


def _runs_one_way(series: RawColumn) -> bool:
    steps = np.diff(_present(series))
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(rises > 10 * falls or falls > 10 * rises)


def _is_ruler(series: RawColumn) -> bool:
    """Rising at a roughly steady pace, and not just counting rows."""
    steps = np.diff(values := _present(series))
    if len(steps) < 2 or steps.min() < 0 or not steps.any() or (steps == 1).all():
        return False
    deviation = np.abs(values - np.linspace(values[0], values[-1], len(values))).max() / np.ptp(
        values
    )
    if deviation < _EVEN:
        return True
    if deviation > _UNEVEN or len(steps) < 16 or not steps.all():
        return False
    # A logger that stalls now and then keeps its usual pace, where a motion speeds up or slows down.
    paces = [np.median(quarter) for quarter in np.array_split(steps, 4)]
    return bool(max(paces) < _SAME_PACE * min(paces))


def _are_equal(times: list[RawColumn]) -> bool:
    return all(
        own.unit == times[0].unit and np.array_equal(_present(own), _present(times[0]))
        for own in times[1:]
    )


def _is_proportional(one: RawColumn, other: RawColumn) -> bool:
    shares = [(values - values[0]) / np.ptp(values) for values in (_present(one), _present(other))]
    return len(shares[0]) == len(shares[1]) and bool(np.abs(shares[0] - shares[1]).max() < 0.05)


def _rank(series: RawColumn) -> int:
    """How plainly it is a time: 0 if it is none."""
    last, unit = re.split("[./]", series.name)[-1], known(series.unit)
    if series.is_time:
        return 5
    if (unit and unit.si != "s") or series.unit in ("°C", "C", "K", "degC"):
        return 0
    if TIME_NAME.fullmatch(last):
        if _runs_one_way(series):
            return 5
        return 0 if last == "T" and series.said_steps else 1  # a temperature, or a torque
    if series.dated or says_time(last):
        return 4 if _runs_one_way(series) else 0
    if unit:
        return 3 if _runs_one_way(series) and _present(series)[-1] > _present(series)[0] else 0
    return 2 if series.first_untitled and not series.step and _is_ruler(series) else 0


class Timing:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._flag = sheet, sheet.choices.flag
        self._ranks = {series: rank for series in sheet.channels if (rank := _rank(series))}
        self._seconds: dict[RawColumn, Values] = {}

    def is_time(self, series: RawColumn) -> bool:
        return self._ranks.get(series, 0) > 1

    def first_time(self) -> RawColumn | None:
        """The plainest that can be read, whichever signals it is for."""
        return max(
            (own for own in self._ranks if own.rows), key=self._ranks.__getitem__, default=None
        )

    def column_of(self, series: RawColumn) -> RawColumn | None:
        """Of the times that are as long as it, the plainest of those that lie nearest to it."""
        sheet = self._sheet
        if sheet.choices.time is not None:
            return sheet.find(sheet.choices.time, self._flag("time"))
        if series.time:
            return series.time
        fitting = [own for own in self._ranks if own.rows in (series.rows, 0) or not series.rows]
        # A time with no values gives way to a stated step, and so does another signal's.
        fitting = [
            own
            for own in fitting
            if not series.step or (own.scope == series.scope and _present(own).size)
        ]
        keys = {own: (len(set(own.scope) & set(series.scope)), self._ranks[own]) for own in fitting}
        best = [own for own in fitting if keys[own] == max(keys.values())]
        foreign = bool(best) and best[0].scope != series.scope[: len(best[0].scope)]
        if not best or (foreign and not _are_equal(best)):
            return None
        if group_time := self._time_of_group(series, best):
            sheet.note(
                f"{sheet.label(series)} ends where {sheet.label(group_time)} does, and takes it for its time"
            )
            return group_time
        chosen = best[0] if len(best) == 1 else self._one_of(best, series)
        if self._ranks[chosen] == 2:
            sheet.note(
                f"{sheet.label(chosen)} rises steadily, and is taken for the time: if not, give {self._flag('rate')}"
            )
        elif foreign:
            sheet.note(
                f"{sheet.label(series)} has no time of its own, and takes {sheet.label(chosen)}"
            )
        return chosen

    def _time_of_group(self, series: RawColumn, times: list[RawColumn]) -> RawColumn | None:
        """In a table of several rates, a signal has as many values as its own time, which stands before it."""
        count = len(_present(series))
        if not count or any(len(_present(time)) == count for time in times):
            return None
        spans = [np.ptp(_present(time)) for time in times if _present(time).size]
        for column in reversed(self._sheet.channels[: max(self._sheet.number(series) - 1, 0)]):
            if len(_present(column)) != count or column.scope != series.scope:
                break
            if self.is_time(column):
                return column
            # Under any title, a steady rise over the same span as the other time is a time too.
            same_span = any(
                math.isclose(np.ptp(_present(column)), span, rel_tol=0.1) for span in spans
            )
            if same_span and not column.unit and _is_ruler(column):
                return column
        return None

    def _one_of(self, times: list[RawColumn], series: RawColumn) -> RawColumn:
        sheet = self._sheet
        if _are_equal(times):
            return times[0]
        places = [sheet.number(own) for own in times]
        before = [own for own in times if sheet.number(own) <= sheet.number(series)]
        if before and min(np.diff(places)) > 1 and len({own.name for own in times}) == 1:
            sheet.note("there are several times, and each signal takes the one before it")
            return before[-1]
        rising = [
            own
            for own in times
            if own.rows and (np.diff(_present(own)) >= 0).all() and np.ptp(_present(own))
        ]
        stated = [own for own in rising if known(own.unit)]
        spans = [np.ptp(_present(own)) * getattr(known(own.unit), "factor", 1.0) for own in stated]
        if (
            stated
            and min(spans) > 0.98 * max(spans)
            and all(_is_proportional(own, stated[0]) for own in rising)
        ):
            evenest = min(
                stated, key=lambda own: np.diff(_present(own)).std() / np.ptp(_present(own))
            )
            sheet.note(
                f"of several times, {sheet.label(evenest)} is taken: {self._flag('time')} chooses another"
            )
            return evenest
        flags = " or ".join(self._flag("time", _quoted(sheet.handle(own))) for own in times[:6])
        raise sheet.error(f"several columns could be the time: give {flags}", Doubt)

    def seconds(self, clock: RawColumn) -> Values:
        """Padded as the column is."""
        if clock not in self._seconds:
            values = self._without_sixties(clock, self._unwrapped(clock, self._sheet.padded(clock)))
            self._seconds[clock] = values * self._unit(clock, values[~np.isnan(values)])
        return self._seconds[clock]

    def _unwrapped(self, clock: RawColumn, values: Values) -> Values:
        """A microcontroller's timer starts again at a power of two."""
        steps = np.nan_to_num(np.diff(values))
        for bits in (16, 24, 32) if steps.size and steps.min() < 0 and not clock.dated else ():
            wrapped = steps < 0
            if wrapped.mean() < 0.1 and (np.abs(steps[wrapped] + 2**bits) <= 2 * steps.max()).all():
                self._sheet.note(
                    f"{self._sheet.label(clock)} overflows at 2^{bits}, and is counted on"
                )
                return np.asarray(values + 2.0**bits * np.r_[0, np.cumsum(wrapped)])
        return values

    def _without_sixties(self, clock: RawColumn, values: Values) -> Values:
        """A time of day without its colons leaps from 145959.9 to 150000. Within a minute, it is seconds anyway."""
        steps = np.diff(values)
        if (
            clock.dated
            or not (steps > 40).any()
            or not ((values >= 0) & (values < 240000) & (values % 100 < 60)).all()
        ):
            return values
        seconds = values // 10000 * 3600 + values // 100 % 100 * 60 + values % 100
        if not 0 < np.diff(seconds).max() <= 1 or (values % 10000 >= 6000).any():
            return values
        self._sheet.note(
            f"{self._sheet.label(clock)} is taken for hours, minutes and seconds, as in 145959.5"
        )
        clock.stated_unit = clock.own_unit if known(clock.own_unit) else "s"
        return np.asarray(seconds)

    def _unit(self, clock: RawColumn, values: Values) -> float:
        sheet, label = self._sheet, self._sheet.label(clock)
        if given := sheet.choices.time_unit:
            if clock.dated:
                raise sheet.error(
                    f"{self._flag('time_unit')}: {label} holds times of day, which need no unit: drop it"
                )
            if clock.own_unit and known(clock.own_unit) != known(given):
                sheet.note(
                    f"{label} is taken in {given} as given, though the file says {clock.own_unit}"
                )
            clock.given_unit = given
        if not clock.unit:
            clock.given_unit = self._unstated_unit(clock, values)
        elif not (unit := sheet.known_unit(clock)) or unit.si != "s":
            mend = f"give {self._flag('time_unit')}, or {self._flag('rate')} if it counts samples or is not the time"
            raise sheet.error(
                f'the time "{clock.title}" is in {clock.unit}, which is no unit of time: {mend}',
                Doubt,
            )
        elif unit.factor != 1:
            sheet.note(f"{label} is converted from {unit.symbol} to s", routine=True)
        return getattr(known(clock.unit), "factor", 1.0)

    def _unstated_unit(self, clock: RawColumn, values: Values) -> str:
        sheet, label = self._sheet, self._sheet.label(clock)
        step = usual_step(values)
        for witness, (said, tolerance) in self._witnesses(clock).items():
            for unit, factor in {"s": 1.0, **_SMALLER}.items():
                if math.isclose(step * factor, said, rel_tol=tolerance):
                    sheet.note(f"{label} is in {unit}, as {witness} shows", routine=True)
                    return unit
        for unit, factor in _SMALLER.items():
            if _UNIX[0] < values[0] * factor < _UNIX[1] and step * factor > 1e-6:
                sheet.note(
                    f"{label} is taken for {unit} since 1970: if it is not, give {self._flag('time_unit')}"
                )
                return unit
        if not step or self._ranks.get(clock) == 1:
            return "s"
        if step >= _COARSE:
            likely = next(
                (unit for unit, factor in _SMALLER.items() if step * factor < _COARSE), "ns"
            )
            counting = (
                f"; or {self._flag('rate')} if it counts samples"
                if (np.diff(values) == 1).all()
                else ""
            )
            units = [likely, "ms", "us"] if step >= 10 else [likely]
            if sheet.choices.as_keys:  # a path may have its rows far apart
                units.insert(0, "ms")
            raise self._doubt(clock, step, [*units, "s"], counting)
        if step < 1e-5 and (
            values[0] > 1000 * np.ptp(values) or (_is_round(step * _DAY) and not _is_round(step))
        ):
            raise self._doubt(clock, step, ["days", "s"])
        sheet.note(
            f"{label} states no unit, so seconds are assumed ({1 / step:.4g} samples a second): "
            f"if it is in another, give {self._flag('time_unit', 'ms')} or the like"
        )
        return "s"

    def _witnesses(self, clock: RawColumn) -> dict[str, tuple[float, float]]:
        """What else in the file tells the step, and how closely."""
        found = {name: (step, 1e-3) for name, step in clock.said_steps.items() if step < _COARSE}
        for other in self._ranks:
            if other.dated and other.scope == clock.scope and (values := _present(other)).size > 1:
                found[self._sheet.label(other)] = (float(np.ptp(values)) / (len(values) - 1), 0.3)
        return found

    def _doubt(self, clock: RawColumn, step: float, units: list[str], more: str = "") -> InputError:
        rates = {unit: 1 / (step * getattr(known(unit), "factor", 1.0)) for unit in units}
        readings = " or ".join(
            f"{self._flag('time_unit', unit)} ({rate:.4g} Hz)" for unit, rate in rates.items()
        )
        finding = (
            f"the time ({self._sheet.label(clock)}) states no unit, goes in steps of {step:.4g}"
        )
        return self._sheet.error(
            f"{finding}, and may not be in seconds: give {readings}{more}", Doubt
        )

    def stated_step(self, series: RawColumn) -> float | None:
        """By its format, or by a setting or a scalar beside it."""
        if series.step:
            return series.step if 0 < series.step < math.inf else None
        said = list(series.said_steps.items())
        if not said or not all(math.isclose(step, said[0][1], rel_tol=1e-3) for _, step in said):
            return None
        name, step = said[0]
        if step >= _COARSE:
            flags = f"{self._step_flag(step / 1e3)} for ms, or {self._step_flag(step)}"
            raise self._sheet.error(
                f"{name} gives a step of {step:g}, which may not be in seconds: give {flags}", Doubt
            )
        self._sheet.note(
            f"the time step of {step:g} s is that of {name}: if it is wrong, give {self._flag('rate')}",
            routine=True,
        )
        return step

    def _step_flag(self, step: float) -> str:
        return self._flag(
            "rate", f"{step:.8g} s" if self._sheet.choices.as_keys else f"{1 / step:.8g}Hz"
        )

    def missing(self) -> str:
        """What to do about a signal that has no time."""
        sheet = self._sheet
        said = next((series.said_steps for series in sheet.channels if series.said_steps), {})
        if len(set(said.values())) > 1:
            readings = " or ".join(
                f"{self._step_flag(step)} by {name}" for name, step in list(said.items())[:4]
            )
            return f"gives several time steps: give {readings}"
        if ruler := next(filter(_is_ruler, sheet.channels[:3]), None):
            named = self._flag("time", _quoted(sheet.handle(ruler)))
            return f"gives no time: give {named} if that is it, or {self._flag('rate')}"
        return f"gives no time: name its column with {self._flag('time')}, or give {self._flag('rate')}"


def _is_round(value: float) -> bool:
    return any(math.isclose(float(f"{own:.1e}"), own, rel_tol=1e-4) for own in (value, 1 / value))


def _quoted(handle: str) -> str:
    return handle if re.fullmatch(r"[\w./:]+", handle) else f"'{handle}'"
