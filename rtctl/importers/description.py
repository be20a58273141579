"""How a record is read: what `rtctl show` says of it, and `rtctl plot` draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.grid import on_grid, rounded_step, usual_step
from rtctl.importers.table import Doubt, RawColumn, Sheet, Values, listed
from rtctl.importers.timing import Timing
from rtctl.importers.units import Known

_MOST_REASONS = 8


@dataclass(eq=False)
class _Described:
    series: RawColumn
    name: str
    unit: Known | None
    values: Values  # in the file's unit
    time: Values | None = None  # s
    clock: RawColumn | None = None


def columns_of(sheet: Sheet, channels: list[RawColumn]) -> list[_Described]:
    """Those that can be read. Each of the others gets a note, unless it leaves a choice to the user."""
    timing, columns, reasons = Timing(sheet), [], list[str]()
    for series in channels:
        try:
            padded = sheet.padded(series)
        except Doubt:
            raise
        except InputError as error:
            reasons += [] if series.filler else [_reason(sheet, error)]
            continue
        columns.append(_Described(series, series.name or sheet.label(series), None, padded))
    if not columns:
        raise sheet.error(next(iter(reasons), "holds no signal: name another file"))
    for reason in list(dict.fromkeys(reasons))[:_MOST_REASONS]:
        sheet.note(f"not usable: {reason.removesuffix(': choose another column')}")
    if len(reasons) > _MOST_REASONS:
        sheet.note(f"in all, {len(reasons)} columns are not usable")
    named = sheet.choices.time is not None and sheet.find(
        sheet.choices.time, sheet.choices.flag("time")
    )
    signals = [
        own
        for own in columns
        if own.series is not named and (named or not timing.is_time(own.series))
    ]
    for column in signals or columns:
        _find_time(sheet, timing, column)
    for column in columns:
        present = ~np.isnan(column.values)
        column.unit = sheet.known_unit(column.series)
        for name, offset in column.series.said_offsets.items():
            sheet.note(f"{column.name} has a stated {name} of {offset:g}, which is not added")
        sheet.note_empty_rows(column.series)
        # Such as a spreadsheet's totals
        if (
            column.time is not None
            and 0 < (timeless := present & np.isnan(column.time)).sum() < present.sum()
        ):
            sheet.note(
                f"the rows without a time are left out: {timeless.sum():,} of {len(present):,}"
            )
            present &= ~timeless
        column.values, column.time = (
            column.values[present],
            None if column.time is None else column.time[present],
        )
    return columns


def _reason(sheet: Sheet, error: InputError) -> str:
    return str(error).removeprefix(f"{sheet.name}: ").rpartition(". Columns found")[0]


def _find_time(sheet: Sheet, timing: Timing, column: _Described) -> None:
    series, count = column.series, np.arange(len(column.values))
    if sheet.choices.rate:
        column.time = count / sheet.choices.rate
    elif (clock := timing.column_of(series)) is None:
        if step := timing.stated_step(series):
            column.time = series.start + step * count
    elif clock.rows == series.rows and not np.isnan(np.asarray(clock.loaded)).all():
        try:
            column.clock, column.time = clock, timing.seconds(clock)
        except Doubt:
            raise
        except InputError:  # it has a note of its own
            return


def mean_step(column: _Described) -> float | None:
    time = np.zeros(0) if column.time is None else column.time[~np.isnan(column.time)]
    if len(time) < 2:
        return None
    return rounded_step(time - time[0]) or usual_step(time)


def describe(sheet: Sheet) -> dict[str, Any]:
    """What `--json` prints. `rows` and `step` are those of the longest signal that has a time."""
    columns = columns_of(sheet, sheet.channels)
    timed = [column for column in columns if mean_step(column) is not None]
    note_unevenness(sheet, timed)
    if not timed and (clock := Timing(sheet).column_of(columns[0].series)):
        sheet.warnings.append(f"the time ({sheet.label(clock)}) cannot be used: see the notes")
    elif not timed:
        sheet.note(f"it {Timing(sheet).missing()}")
    example = sheet.choices.unit_flag("COLUMN", "UNIT")
    if bare := [column.name for column in columns if not column.series.unit]:
        sheet.note_unstated_units(bare)
    if strange := [
        f"{own.name} ({own.series.unit})" for own in columns if own.series.unit and not own.unit
    ]:
        sheet.note(
            f"rtctl does not know the unit of {listed(strange)}, and converts nothing: to convert, give {example}"
        )
    main = max(timed or columns, key=lambda column: len(column.values))
    if len(columns) > max(32, 4 * len(main.values)):
        sheet.warnings.append(
            "it is far wider than long: if each row is a signal, export it with a column for each"
        )
    clocks = {column.clock for column in columns}
    return {
        "file": sheet.name,
        "rows": len(main.values),
        "step": mean_step(main),
        "columns": [_facts(sheet, column, column.series in clocks) for column in columns],
        "notes": sheet.notes,
        "warnings": sheet.warnings,
    }


def note_unevenness(sheet: Sheet, columns: list[_Described]) -> None:
    """What `identify` would say of each of their times."""
    for column in {
        own.clock: own for own in reversed(columns) if own.clock and mean_step(own) is not None
    }.values():
        assert column.time is not None
        present = ~np.isnan(column.time)
        try:
            on_grid(sheet, column.time[present], [column.values[present]])
        except InputError as error:
            sheet.warnings.append(_reason(sheet, error))


def _facts(sheet: Sheet, column: _Described, is_time: bool) -> dict[str, Any]:
    unit = column.unit
    return {
        "number": sheet.number(column.series),
        "name": column.name,
        "title": column.series.title,
        "unit": unit.symbol if unit else column.series.unit or None,
        "si_unit": unit and unit.si,
        "factor": unit and unit.factor,
        "is_time": is_time,
        "rows": len(column.values),
        "step": mean_step(column),
        "min": float(column.values.min()),
        "max": float(column.values.max()),
    }
