"""Several files, or the sheets of a workbook, as one record."""

from collections import Counter

import numpy as np

from rtctl.importers.table import RawColumn, Sheet
from rtctl.importers.timing import Timing


def joined(name: str, parts: dict[str, Sheet]) -> Sheet:
    """A part's only signal answers to the part's name. A time that repeats an earlier one is listed once."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    whole = Sheet(name, [], next(iter(parts.values())).choices)
    times: dict[RawColumn, RawColumn] = {}
    kept: list[tuple[str, RawColumn]] = []
    for label, part in parts.items():
        timing = Timing(part)
        usable = [series for series in part.channels if not series.filler]
        own_times = list(filter(timing.is_time, usable))
        signals = [series for series in usable if series not in own_times]
        for time in own_times:
            times[time] = next((other for other in times if are_same(other, time)), time)
            time.is_time = time.is_time or len(own_times) == 1
            time.title = time.title or "time"
        for series in usable:
            series.scope = (label, *series.scope)
            series.aliases += (f"{label}/{series.name}", f"{label}/{part.number(series)}")
            if series in signals and len(own_times) == 1:
                series.time = series.time or times[own_times[0]]
            if signals == [series]:
                series.title, series.aliases = (
                    series.title or label,
                    (*series.aliases, label, part.name),
                )
        kept += [
            (label, series)
            for series in usable
            if len(own_times) > 1 or times.get(series, series) is series
        ]
        for note in part.notes:
            whole.note(f"{label}: {note}", routine=note in part.routine)
        whole.advice = whole.advice or part.advice
        whole.warnings += [f"{label}: {warning}" for warning in part.warnings]
    names = Counter(series.name for _, series in kept)
    for label, series in kept:
        if names[series.name] > 1 and series.title:
            series.stated_unit, series.title = series.own_unit, f"{label}/{series.name}"
    whole.channels = [series for _, series in kept]
    return whole


def are_same(one: RawColumn, other: RawColumn) -> bool:
    return bool(one.rows) and one.unit == other.unit and np.array_equal(one.loaded, other.loaded)  # type: ignore[arg-type]
