"""The rows of a `table` signal: from a record, from a log, or as they are given."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtctl.config.document import Document, Key
from rtctl.config.tables import (
    STORED,
    Matrix,
    ReadTable,
    check_size,
    doubts,
    find_file,
    given_values,
    read_sheet,
    to_si,
)
from rtctl.contract.dimensions import fits
from rtctl.errors import InputError
from rtctl.kernels.signals.table import RecordKeys, Tabulated

_OVERSHOOT = 0.2  # of the rows' range
_MANY_ROWS = 100_000
_OF_THE_SOURCE = ("file", "column", "time", "values", "time_unit", *RecordKeys.model_fields)


def with_rows(
    options: Tabulated, unit: str, tick: float, document: Document, key: Key, kept: Matrix | None
) -> tuple[Tabulated, ReadTable]:
    """`kept` stands in for its rows, unless an override names others."""
    if options.values is not None and (options.file, options.column, options.time) != (None, None, None):
        raise document.error(key, "takes values, or a file and its columns, but not both: set it whole")
    if options.time is not None and options.period is not None:
        raise document.error((*key, "period"), "cannot stand beside time: keep one")
    sources = (*_OF_THE_SOURCE, "period") if options.file else _OF_THE_SOURCE
    changed = [own for own in document.overridden_around(key) if len(own) <= len(key) or own[len(key)] in sources]
    notes: list[str] = []
    if kept is not None and not changed and kept.shape[1] >= (2 if options.file else 1):
        matrix = kept
    elif options.values is not None:
        matrix = given_values(options.values, document, (*key, "values"))
        if matrix.shape[1] != 1:
            raise document.error((*key, "values"), "needs one number for each tick: give a flat list, or name a file")
    else:
        path = find_file(options.file, document, key)
        try:
            matrix, notes = _read(path, options, unit)
        except InputError as error:
            raise document.error(key, str(error)) from None
    check_size(matrix, document, key)
    with np.errstate(all="ignore"):
        try:
            loaded = options.with_rows(np.ascontiguousarray(matrix), tick)
        except ValueError:  # SciPy's word for an overflow
            loaded = None
    if loaded is None or not np.isfinite(loaded.matrix * loaded.scale).all():
        raise document.error(key, "overflows: check its numbers, and its scale")
    if matrix is not kept and len(matrix) < _MANY_ROWS and (options.file or options.period):
        notes += _overshoot(loaded, document, key)
    return loaded.model_copy(update={"values": None if options.file else STORED}), ReadTable(None, loaded.matrix, notes)


def _overshoot(options: Tabulated, document: Document, key: Key) -> list[str]:
    (low, high), rows = options.swing(0.0), options.scale * options.matrix[:, 0]
    if high - low <= (1 + _OVERSHOOT) * np.ptp(rows):
        return []
    finding = f"its spline swings from {low:.4g} to {high:.4g}, its rows only from {rows.min():.4g} to {rows.max():.4g}"
    return [str(document.error(key, f'{finding}: give more rows, a move, or "interpolation: linear"'))]


def _read(path: Path, options: Tabulated, unit: str) -> tuple[Matrix, list[str]]:
    """The value, and the time since the first row."""
    from rtctl.tables.table import Unusable
    from rtctl.tables.timing import Timing

    sheet = read_sheet(path, options, options.time, options.time_unit)
    timing = Timing(sheet)
    if options.column is None:
        named = options.time and sheet.find(options.time, "time")
        others = [own for own in sheet.channels if not (own is named if named else timing.is_time(own))]
        others = [own for own in others if not isinstance(own.loaded, Unusable)] or others
        series = others[0] if len(others) == 1 else sheet.find(None, 'the key "column"')
    else:
        wanted = sheet.unambiguous({"column": options.column, "time": options.time}, timing.is_time)
        sheet.choices = replace(sheet.choices, time=wanted["time"])
        series = sheet.find(wanted["column"], 'the key "column"')
    factor, own = to_si(sheet, series)
    if not fits(own, unit):
        mend = f"choose another column, or give {sheet.choices.unit_flag(sheet.handle(series), 'UNIT')}"
        raise sheet.error(f"{series.name} is in {series.unit}, but {unit} is needed here: {mend}")
    clock = None if options.period else timing.column_of(series)
    if clock is None or clock is series:
        values = sheet.together([series])[1][0]
        if not (step := options.period or timing.stated_step(series, slow=True)):
            raise sheet.error('gives no time: name its column with the key "time", or give the "period" of its rows')
        time = step * np.arange(len(values))
    else:
        first, (values, _) = sheet.together([series, clock])
        time = timing.seconds(clock, slow=True)[first : first + len(values)]
        if time[0] < 0 and not clock.dated:
            sheet.note(f"its first row, at {time[0]:g} s, is played at time 0")
        if (stuck := np.flatnonzero(np.diff(time) <= 0)).size:
            at = first + stuck[0] + 2
            raise sheet.error(f'the time does not rise at sample {at}: mend it, or give the rows\' "period"')
    return np.column_stack([values * factor, time - time[0]]), doubts(sheet)
