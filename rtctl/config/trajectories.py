"""The rows of a `table` signal: from a record, from a log, or as they are given."""

from pathlib import Path

import numpy as np

from rtctl.config.document import Document, Key
from rtctl.config.tables import STORED, Matrix, ReadTable, check_size, find_file, given_values, in_si, read_sheet
from rtctl.contract.dimensions import fits
from rtctl.errors import InputError
from rtctl.kernels.signals.table import Tabulated

_OVERSHOOT = 0.2  # of the rows' range
_MANY_ROWS = 100_000
_OF_THE_SOURCE = ("file", "column", "time", "values")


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
    from rtctl.tables.sampling import stated_step, time_columns

    sheet = read_sheet(path)
    clocks = [sheet.find(options.time, "time")] if options.time is not None else time_columns(sheet)
    others = [series for series in sheet.channels if series not in clocks]
    series = (
        others[0] if options.column is None and len(others) == 1 else sheet.find(options.column, 'the key "column"')
    )
    values, own = in_si(sheet, series)
    if not fits(own, unit):
        raise sheet.error(f"{series.name} is in {series.unit}, but {unit} is needed here: choose another column")
    if not len(values):
        raise sheet.error("holds no numbers: name another file")
    step = options.period or (None if clocks else stated_step(sheet, series))
    if step:
        time = step * np.arange(len(values))
    elif len(clocks) != 1:
        problem = "has several columns that could be the time" if clocks else "gives no time"
        raise sheet.error(f'{problem}: name its column with the key "time", or give the "period" of its rows')
    else:
        time, own = in_si(sheet, clocks[0])
        if not fits(own, "s") or len(time) != len(values):
            raise sheet.error(f'{clocks[0].title} is not the time of {series.name}: choose it with the key "time"')
        if time[0] < 0:
            sheet.notes.append(f"its first row, at {time[0]:g} s, is played at time 0")
        if (stuck := np.flatnonzero(np.diff(time) <= 0)).size:
            raise sheet.error(f'the time does not rise at sample {stuck[0] + 2}: mend it, or give the rows\' "period"')
    return np.column_stack([values, time - time[0]]), [f"{path}: {note}" for note in sheet.notes]
