"""The rows of a `table` signal: from a record, from a log, or as they are given."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtctl.config.document import Document
from rtctl.config.jumps import refuse_jumps
from rtctl.config.tables import check_size, doubts, find_file, given_values, read_sheet, to_si
from rtctl.errors import InputError
from rtctl.kernels.signals.table import FileFormatOptions, TableSignal
from rtctl.model.kernel_choice import STORED, Matrix, ReadTable
from rtctl.model.keys import Key
from rtctl.units.dimensions import units_match

_OVERSHOOT = 0.2  # of the rows' range
_ROUNDING = 1e-5  # of the duration: a message gives six digits
_MANY_ROWS = 100_000
_OF_THE_SOURCE = (
    "file",
    "column",
    "time",
    "values",
    "time_unit",
    "unwrap",
    *FileFormatOptions.model_fields,
)
_OF_THE_JUMPS = ("repeat", "allow_jumps", "interpolation", "period")


def with_rows(
    options: TableSignal,
    unit: str,
    tick: float,
    duration: float,
    document: Document,
    key: Key,
    kept: Matrix | None,
) -> tuple[TableSignal, ReadTable]:
    """`kept` stands in for its rows, unless an override names others."""
    if options.values is not None and (options.file, options.column, options.time) != (
        None,
        None,
        None,
    ):
        raise document.error(
            key, "takes values, or a file and its columns, but not both: set it whole"
        )
    if options.time is not None and options.period is not None:
        raise document.error((*key, "period"), "cannot stand beside time: keep one")
    sources = (*_OF_THE_SOURCE, "period") if options.file else _OF_THE_SOURCE
    changed = [
        own
        for own in document.overridden_around(key)
        if len(own) <= len(key) or own[len(key)] in sources
    ]
    notes: list[str] = []
    if kept is not None and not changed and kept.shape[1] >= (2 if options.file else 1):
        matrix = kept
    elif options.values is not None:
        matrix = given_values(options.values, document, (*key, "values"))
        if matrix.shape[1] != 1:
            raise document.error(
                (*key, "values"), "needs one number for each tick: give a flat list, or name a file"
            )
    else:
        path = find_file(options.file, document, key)
        try:
            matrix, notes = _read(path, options, unit)
        except InputError as error:
            raise document.error(key, str(error)) from None
    check_size(matrix, document, key)
    if matrix is not kept and options.unwrap:
        matrix[:, 0] = np.unwrap(matrix[:, 0], period=options.unwrap)
    with np.errstate(all="ignore"):
        try:
            loaded = options.with_rows(np.ascontiguousarray(matrix), tick)
        except ValueError:  # SciPy's word for an overflow
            loaded = None
    if loaded is None or not np.isfinite(loaded.matrix * loaded.scale).all():
        raise document.error(key, "overflows: check its numbers, and its scale")
    # A log's table has been played as it is.
    if matrix is not kept or any(
        override[len(key)] in _OF_THE_JUMPS for override in document.overridden_around(key)
    ):
        refuse_jumps(loaded, unit, tick, document, key)
    is_spline = options.interpolation == "cubic"
    if (
        is_spline
        and matrix is not kept
        and len(matrix) < _MANY_ROWS
        and (options.file or options.period)
    ):
        notes += _overshoot(loaded, document, key)
    if options.file or options.period:
        notes += _cut_short(loaded, duration, document, key)
    return loaded.model_copy(update={"values": None if options.file else STORED}), ReadTable(
        None, loaded.matrix, notes
    )


def _cut_short(table: TableSignal, duration: float, document: Document, key: Key) -> list[str]:
    """A note if the table still moves after the end of the experiment."""
    moves = np.flatnonzero(np.diff(table.matrix[:, 0]))
    if not moves.size:
        return []
    end = min(float(table.row_times[moves[-1] + 1]), table.repeat or math.inf)
    if end <= duration * (1 + _ROUNDING):
        return []
    finding = f"moves until {end:g} s, but the experiment ends at {duration:g} s"
    return [str(document.error(key, f'{finding}: to play it all, give "duration: {end:g} s"'))]


def _overshoot(options: TableSignal, document: Document, key: Key) -> list[str]:
    (low, high), rows = options.shape_bounds(0.0), options.scale * options.matrix[:, 0]
    if high - low <= (1 + _OVERSHOOT) * np.ptp(rows):
        return []
    finding = f"its spline swings from {low:.4g} to {high:.4g}, its rows only from {rows.min():.4g} to {rows.max():.4g}"
    return [
        str(document.error(key, f'{finding}: give more rows, a move, or "interpolation: monotone"'))
    ]


def _read(path: Path, options: TableSignal, unit: str) -> tuple[Matrix, list[str]]:
    """The value, and the time since the first row."""
    from rtctl.importers.sheet import NonNumericColumnError, UnusableColumnError
    from rtctl.importers.timing import Timing
    from rtctl.importers.trajectory import read_trajectory

    sheet = read_sheet(path, options, options.time, options.time_unit)
    timing = Timing(sheet)
    if options.column is None:
        named = options.time and sheet.find(options.time, "time")
        others = [
            own for own in sheet.columns if not (own is named if named else timing.is_time(own))
        ]
        if (
            not named and not options.period and len(others) > 1
        ):  # a time that does not rise is no signal either
            others = [other for other in others if other is not timing.likeliest_time()]
        others = [
            other
            for other in others
            if not other.is_filler and not isinstance(other.loaded, NonNumericColumnError)
        ]
        for other in others:  # it may be the one that is meant
            if isinstance(other.loaded, UnusableColumnError):
                raise sheet.error(str(other.loaded))
        series = others[0] if len(others) == 1 else sheet.find(None, 'the key "column"')
    else:
        wanted = sheet.resolve_numbers(
            {"column": options.column, "time": options.time}, timing.is_time
        )
        sheet.choices = replace(sheet.choices, time=wanted["time"])
        series = sheet.find(wanted["column"], 'the key "column"')
    sheet.checked_values(series)  # refuses a column that cannot be read, before its unit is judged
    if any(math.isclose(options.scale, factor) for factor in series.stated_factors.values()):
        series.stated_factors = {}  # the key applies it
    factor, own = to_si(sheet, series)
    if not units_match(own, unit):
        mend = f"choose another column, or give {sheet.choices.unit_flag(sheet.selector(series), 'UNIT')}"
        raise sheet.error(f"{series.name} is in {series.unit}, but {unit} is needed here: {mend}")
    if unit and not series.unit and options.scale == 1:  # a scale is how a user converts
        sheet.note_unstated_units([sheet.label(series)])
    time, values = read_trajectory(sheet, timing, series, options.period)
    return np.column_stack([values * factor, time]), doubts(sheet)
