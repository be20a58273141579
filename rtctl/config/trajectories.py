"""The rows of a `table` signal: from a record, from a log, or as they are given."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtctl.config.document import Document
from rtctl.config.tables import check_size, doubts, find_file, given_values, read_sheet, to_si
from rtctl.errors import InputError
from rtctl.kernels.signals.table import RecordKeys, Tabulated, Values
from rtctl.model.kernel_choice import STORED, Matrix, ReadTable
from rtctl.model.keys import Key
from rtctl.units.dimensions import fits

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
    *RecordKeys.model_fields,
)
_OF_THE_JUMPS = ("repeat", "allow_jumps", "interpolation", "period")


def with_rows(
    options: Tabulated,
    unit: str,
    tick: float,
    duration: float,
    document: Document,
    key: Key,
    kept: Matrix | None,
) -> tuple[Tabulated, ReadTable]:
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


def _cut_short(table: Tabulated, duration: float, document: Document, key: Key) -> list[str]:
    """A note if the table still moves after the end of the experiment."""
    moves = np.flatnonzero(np.diff(table.matrix[:, 0]))
    if not moves.size:
        return []
    end = min(float(table.row_times[moves[-1] + 1]), table.repeat or math.inf)
    if end <= duration * (1 + _ROUNDING):
        return []
    finding = f"moves until {end:g} s, but the experiment ends at {duration:g} s"
    return [str(document.error(key, f'{finding}: to play it all, give "duration: {end:g} s"'))]


def _overshoot(options: Tabulated, document: Document, key: Key) -> list[str]:
    (low, high), rows = options.swing(0.0), options.scale * options.matrix[:, 0]
    if high - low <= (1 + _OVERSHOOT) * np.ptp(rows):
        return []
    finding = f"its spline swings from {low:.4g} to {high:.4g}, its rows only from {rows.min():.4g} to {rows.max():.4g}"
    return [
        str(document.error(key, f'{finding}: give more rows, a move, or "interpolation: monotone"'))
    ]


def _read(path: Path, options: Tabulated, unit: str) -> tuple[Matrix, list[str]]:
    """The value, and the time since the first row."""
    from rtctl.importers.table import Unusable, Words
    from rtctl.importers.timing import Timing
    from rtctl.importers.trajectory import read_trajectory

    sheet = read_sheet(path, options, options.time, options.time_unit)
    timing = Timing(sheet)
    if options.column is None:
        named = options.time and sheet.find(options.time, "time")
        others = [
            own for own in sheet.channels if not (own is named if named else timing.is_time(own))
        ]
        if (
            not named and not options.period and len(others) > 1
        ):  # a time that does not rise is no signal either
            others = [other for other in others if other is not timing.first_time()]
        others = [
            other for other in others if not other.filler and not isinstance(other.loaded, Words)
        ]
        for other in others:  # it may be the one that is meant
            if isinstance(other.loaded, Unusable):
                raise sheet.error(str(other.loaded))
        series = others[0] if len(others) == 1 else sheet.find(None, 'the key "column"')
    else:
        wanted = sheet.unambiguous({"column": options.column, "time": options.time}, timing.is_time)
        sheet.choices = replace(sheet.choices, time=wanted["time"])
        series = sheet.find(wanted["column"], 'the key "column"')
    sheet.padded(series)  # refuses a column that cannot be read, before its unit is judged
    if any(math.isclose(options.scale, factor) for factor in series.said_factors.values()):
        series.said_factors = {}  # the key applies it
    factor, own = to_si(sheet, series)
    if not fits(own, unit):
        mend = f"choose another column, or give {sheet.choices.unit_flag(sheet.handle(series), 'UNIT')}"
        raise sheet.error(f"{series.name} is in {series.unit}, but {unit} is needed here: {mend}")
    if unit and not series.unit and options.scale == 1:  # a scale is how a user converts
        sheet.note_unstated_units([sheet.label(series)])
    time, values = read_trajectory(sheet, timing, series, options.period)
    return np.column_stack([values * factor, time]), doubts(sheet)


_CLOSURE_TOLERANCE = (
    1e-3  # of the rows' range: the last row of a closed path may miss the first by so much
)
_ALLOW = 'give "allow_jumps: true" if that is meant'


def refuse_jumps(table: Tabulated, unit: str, tick: float, document: Document, key: Key) -> None:
    """`tick` is in s."""
    values = table.matrix[:, 0]
    if table.allow_jumps or len(values) < 2:
        return
    if unit in ("m", "rad") and table.unwrap is None and (modulus := _modulus(values, unit)):
        sample = np.argmax(np.abs(np.diff(values)) > modulus / 2) + 2
        turn = f"{math.degrees(modulus):.6g} deg" if unit == "rad" else f"{modulus:.6g} m"
        finding = f"wraps around at sample {sample}, and would jump by {turn}"
        raise document.error(key, f'{finding}: give "unwrap: {turn}" to go on instead, or {_ALLOW}')
    if table.repeat:
        jump = abs(table.scale * _jump_at_repeat(table, table.repeat, tick))
        if jump:
            size = f"{jump:.4g} {unit}".strip()
            finding = f"would make it jump by {size}, back to the first row"
            raise document.error(
                (*key, "repeat"), f"{finding}: end the rows with the first value, or {_ALLOW}"
            )


def _jump_at_repeat(table: Tabulated, repeat: float, tick: float) -> float:
    """Returns 0 for one that is hardly more than the table moves in a tick anyway."""
    time = table.row_times
    values = table.matrix[:, 0]
    rises = np.abs(np.diff(values))
    if table.interpolation == "hold":
        last = values[max(int(np.searchsorted(time, repeat - tick / 2)) - 1, 0)]
        usual = rises.max()
    else:
        last = np.interp(repeat, time, values)
        usual = np.max(rises * np.minimum(tick / np.diff(time), 1))
    jump = float(last - values[0])
    return jump if abs(jump) > max(2 * usual, _CLOSURE_TOLERANCE * np.ptp(values)) else 0.0


def _modulus(values: Values, unit: str) -> float | None:
    """Of an angle that is kept within one turn, or of a counter that overflows. None if the values do not wrap."""
    from rtctl.analysis.wrap_around import wrap_of  # few experiments need it

    if unit == "rad" and np.ptp(values) <= math.tau * (1 + _CLOSURE_TOLERANCE):
        # A few rows are enough here: taken the short way round, the leap is no larger than the other steps.
        steps = np.diff(values)
        leaps = np.abs(steps) > math.pi * (1 + _CLOSURE_TOLERANCE)
        if leaps.any() and not leaps.all():
            short_way = math.tau - np.abs(steps[leaps])
            if short_way.min() <= 2 * np.abs(steps[~leaps]).max() > 0:
                return math.tau
    return wrap_of(values)
