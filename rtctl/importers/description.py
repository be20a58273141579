"""Describes how a record is read, for `rtctl show` to print and `rtctl plot` to draw."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rtctl.importers.grid import mean_step_without_breaks, put_on_grid, step_of_rounded_stamps
from rtctl.importers.sheet import AmbiguityError, RawColumn, Sheet, SheetError, format_names
from rtctl.importers.timing import Timing
from rtctl.numerics.arrays import Values
from rtctl.units.records import RecordUnit

_MAX_UNUSABLE_NOTES = 8
# A table with more columns than both of these allow may be transposed (empirical).
_MAX_USUAL_COLUMNS = 32
_MAX_COLUMNS_PER_ROW = 4


@dataclass(eq=False)
class LoadedColumn:
    """A readable column, without its empty rows."""

    source: RawColumn
    name: str
    values: Values  # in the file's unit
    unit: RecordUnit | None = None
    time: Values | None = None  # s
    clock: RawColumn | None = None  # the column that gave the time

    @property
    def unit_symbol(self) -> str:
        """The unit's symbol, or what the file says if that is unknown, or ""."""
        return self.unit.symbol if self.unit else self.source.unit

    def mean_step(self) -> float | None:
        """Returns the time step in s, or None without two stamps."""
        if self.time is None:
            return None
        time = self.time[~np.isnan(self.time)]
        if len(time) < 2:
            return None
        return step_of_rounded_stamps(time - time[0]) or mean_step_without_breaks(time)


@dataclass(frozen=True)
class ColumnDescription:
    """One column of a `RecordDescription`. The fields' names are the keys of `--json`."""

    number: int  # from 1
    name: str
    title: str
    unit: str | None
    si_unit: str | None
    factor: float | None  # to SI
    is_time: bool
    rows: int
    step: float | None  # s
    min: float  # in `unit`
    max: float


@dataclass(frozen=True)
class RecordDescription:
    """How a record is read. The fields' names are the keys of `--json`.

    `rows` and `step` are those of the longest signal that has a time.
    """

    file: str
    rows: int
    step: float | None  # s
    columns: list[ColumnDescription]
    notes: list[str]
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        """Returns the object that `--json` prints."""
        return asdict(self)


def describe_record(sheet: Sheet) -> RecordDescription:
    """Reads every column, and returns their ranges and timing with all notes and warnings."""
    columns = load_columns(sheet, sheet.columns)
    timed = [column for column in columns if column.mean_step() is not None]
    check_time_grids(sheet, timed)
    if not timed:
        _report_missing_time(sheet, columns[0])
    _note_unconverted_units(sheet, columns)
    longest = max(timed or columns, key=lambda column: len(column.values))
    if len(columns) > max(_MAX_USUAL_COLUMNS, _MAX_COLUMNS_PER_ROW * len(longest.values)):
        sheet.warnings.append(
            "it is far wider than long: if each row is a signal, export it with a column for each"
        )
    clocks = {column.clock for column in columns}
    return RecordDescription(
        file=sheet.name,
        rows=len(longest.values),
        step=longest.mean_step(),
        columns=[_describe_column(sheet, column, column.source in clocks) for column in columns],
        notes=sheet.notes,
        warnings=sheet.warnings,
    )


def _describe_column(sheet: Sheet, column: LoadedColumn, is_time: bool) -> ColumnDescription:
    unit = column.unit
    return ColumnDescription(
        number=sheet.number(column.source),
        name=column.name,
        title=column.source.title,
        unit=column.unit_symbol or None,
        si_unit=unit.si if unit else None,
        factor=unit.factor if unit else None,
        is_time=is_time,
        rows=len(column.values),
        step=column.mean_step(),
        min=float(column.values.min()),
        max=float(column.values.max()),
    )


def _report_missing_time(sheet: Sheet, column: LoadedColumn) -> None:
    timing = Timing(sheet)
    clock = timing.time_column_of(column.source)
    if clock:
        sheet.warnings.append(f"the time ({sheet.label(clock)}) cannot be used: see the notes")
    else:
        sheet.note(f"it {timing.explain_missing_time()}")


def _note_unconverted_units(sheet: Sheet, columns: list[LoadedColumn]) -> None:
    without_unit = [column.name for column in columns if not column.source.unit]
    if without_unit:
        sheet.note_unstated_units(without_unit)
    unknown = [
        f"{column.name} ({column.source.unit})"
        for column in columns
        if column.source.unit and not column.unit
    ]
    if unknown:
        sheet.note(
            f"rtctl does not know the unit of {format_names(unknown)}, and converts nothing: "
            f"to convert, give {sheet.choices.unit_flag('COLUMN', 'UNIT')}"
        )


def load_columns(sheet: Sheet, sources: list[RawColumn]) -> list[LoadedColumn]:
    """Returns the readable ones of `sources`, with their times and units.

    Each of the others gets a note. Raises `AmbiguityError` if one leaves a choice to the user, and
    `SheetError` if none is readable.
    """
    timing = Timing(sheet)
    columns = _load_readable(sheet, sources)
    if sheet.choices.time is None:
        signals = [column for column in columns if not timing.is_time(column.source)]
    else:
        named_time = sheet.find(sheet.choices.time, sheet.choices.flag("time"))
        signals = [column for column in columns if column.source is not named_time]
    for column in signals or columns:
        _attach_time(sheet, timing, column)
    for column in columns:
        column.unit = sheet.known_unit(column.source)
        for name, offset in column.source.stated_offsets.items():
            sheet.note(f"{column.name} has a stated {name} of {offset:g}, which is not added")
        sheet.note_empty_rows(column.source)
        _drop_empty_rows(sheet, column)
    return columns


def _load_readable(sheet: Sheet, sources: list[RawColumn]) -> list[LoadedColumn]:
    columns = []
    findings = []
    for source in sources:
        try:
            values = sheet.checked_values(source)
        except AmbiguityError:
            raise
        except SheetError as error:
            if not source.is_filler:
                findings.append(error.finding)
        else:
            columns.append(LoadedColumn(source, source.name or sheet.label(source), values))
    if not columns:
        raise sheet.error(next(iter(findings), "holds no signal: name another file"))
    for finding in list(dict.fromkeys(findings))[:_MAX_UNUSABLE_NOTES]:
        sheet.note(f"not usable: {finding.removesuffix(': choose another column')}")
    if len(findings) > _MAX_UNUSABLE_NOTES:
        sheet.note(f"in all, {len(findings)} columns are not usable")
    return columns


def _attach_time(sheet: Sheet, timing: Timing, column: LoadedColumn) -> None:
    source = column.source
    rows = np.arange(len(column.values))
    if sheet.choices.rate:
        column.time = rows / sheet.choices.rate
        return
    clock = timing.time_column_of(source)
    if clock is None:
        step = timing.stated_step(source)
        if step:
            column.time = source.start + step * rows
    elif clock.rows == source.rows and not np.isnan(clock.values).all():
        try:
            column.time = timing.seconds(clock)
        except AmbiguityError:
            raise
        except SheetError:  # the clock has a note of its own
            return
        column.clock = clock


def _drop_empty_rows(sheet: Sheet, column: LoadedColumn) -> None:
    """Drops the rows without a value, and those without a time, such as a spreadsheet's totals."""
    keep = ~np.isnan(column.values)
    if column.time is not None:
        lacks_time = keep & np.isnan(column.time)
        if 0 < lacks_time.sum() < keep.sum():
            sheet.note(
                f"the rows without a time are left out: {lacks_time.sum():,} of {len(keep):,}"
            )
            keep &= ~lacks_time
        column.time = column.time[keep]
    column.values = column.values[keep]


def check_time_grids(sheet: Sheet, columns: list[LoadedColumn]) -> None:
    """Adds the notes that `identify` would give on each clock, and its refusals as warnings."""
    first_by_clock = {
        column.clock: column
        for column in reversed(columns)
        if column.clock and column.mean_step() is not None
    }
    for column in first_by_clock.values():
        assert column.time is not None
        has_time = ~np.isnan(column.time)
        try:
            put_on_grid(sheet, column.time[has_time], [column.values[has_time]])
        except SheetError as error:
            sheet.warnings.append(error.finding)
