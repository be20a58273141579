"""Brings the chosen columns of a record onto one even time grid, for identification."""

import math

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.errors import Defect
from rtctl.importers.grid import Grid, are_samples_uneven, put_on_grid
from rtctl.importers.sheet import RawColumn, Sheet
from rtctl.importers.timing import Timing
from rtctl.numerics.arrays import Values

# All three are empirical.
_MIN_SAMPLES = 32
_SAME_INSTANT = 0.02  # of a step: samples that are closer need no interpolation
_SAME_STEP_TOLERANCE = 0.01  # relative


def sample_evenly(
    sheet: Sheet, timing: Timing, columns: list[RawColumn]
) -> tuple[float, list[Values]]:
    """Returns the time step in s, and each column's values on that grid, in the column's unit.

    The first column is the position, and sets the grid. Raises `InputError` if the columns cannot
    be brought together, or have too few samples.
    """
    for column in columns:
        sheet.checked_values(column)  # refuses an unreadable column before its time is looked for
    if sheet.choices.rate:
        _note_unused_time(sheet, timing, columns[0])
        arrays = _align_by_row(sheet, columns)
        _check_length(sheet, arrays[0])
        return 1 / sheet.choices.rate, arrays

    clocks = [timing.time_column_of(column) for column in columns]
    if len(set(clocks)) == 1 and clocks[0]:
        grid = _make_grid(sheet, timing, clocks[0], columns)
        return grid.step, grid.columns

    if len({clock.is_time_of_day for clock in clocks if clock}) > 1:
        raise sheet.error(
            "only some of the chosen columns have times of day: choose ones that belong together"
        )
    grids = [
        _make_grid(sheet, timing, clock, [column])
        for clock, column in zip(clocks, columns, strict=True)
    ]
    arrays = _align_by_time(sheet, columns, grids)
    _check_length(sheet, arrays[0])
    return grids[0].step, arrays


def _check_length(sheet: Sheet, values: Values) -> None:
    if len(values) < _MIN_SAMPLES:
        raise sheet.error(f"has only {len(values)} samples: record at least {_MIN_SAMPLES}")


def _make_grid(
    sheet: Sheet, timing: Timing, clock: RawColumn | None, columns: list[RawColumn]
) -> Grid:
    """Returns the grid of columns that share a clock, or else a stated step."""
    if clock is None:
        step = timing.stated_step(columns[0])
        if not step:
            raise sheet.error(timing.explain_missing_time(), cause=Defect.NO_TIME)
        first_row, arrays = sheet.common_rows(columns)
        return Grid(columns[0].start + first_row * step, step, arrays)
    if clock in columns:
        raise sheet.error(
            f"{sheet.label(clock)} is the time: "
            f"choose another column, or give {sheet.choices.flag('rate')}",
            cause=Defect.TIME_AS_SIGNAL,
        )
    first_row, arrays = sheet.common_rows([*columns, clock])
    stamps = timing.seconds(clock)[first_row : first_row + len(arrays[0])]
    _check_length(sheet, stamps)
    return put_on_grid(sheet, stamps, arrays[:-1], first_row)


def _align_by_row(sheet: Sheet, columns: list[RawColumn]) -> list[Values]:
    """Returns the rows that the columns share, when the user gives the rate."""
    timebases = {(column.step, column.start) for column in columns}
    if len(timebases) > 1 or not columns[0].step:
        return sheet.common_rows(columns).columns
    # The channels of one recording that was cut short may differ in length.
    grids = []
    for column in columns:
        first_row, arrays = sheet.common_rows([column])
        grids.append(Grid(start=first_row, step=1.0, columns=arrays))
    return _align_by_time(sheet, columns, grids)


def _align_by_time(sheet: Sheet, columns: list[RawColumn], grids: list[Grid]) -> list[Values]:
    """Resamples each column at the first one's instants, over the time that they all share."""
    reference = grids[0]
    reference_label = sheet.label(columns[0])
    elapsed = np.arange(len(reference.columns[0])) * reference.step
    # For each column, the fractional row at each of those instants.
    fractional_rows = [(reference.start - grid.start + elapsed) / grid.step for grid in grids]
    shared = np.ones(len(elapsed), dtype=bool)
    for grid, rows in zip(grids, fractional_rows, strict=True):
        last_row = len(grid.columns[0]) - 1
        shared &= (rows > -_SAME_INSTANT) & (rows < last_row + _SAME_INSTANT)
    if not shared.any():
        raise sheet.error(
            "the chosen columns share no time: choose ones that were recorded together",
            cause=Defect.NO_COMMON_TIME,
        )

    arrays = []
    for column, grid, all_rows in zip(columns, grids, fractional_rows, strict=True):
        label = sheet.label(column)
        values = grid.columns[0]
        rows = all_rows[shared]
        if not math.isclose(grid.step, reference.step, rel_tol=_SAME_STEP_TOLERANCE):
            sheet.warnings.append(
                f"{label} has a step of {grid.step:.4g} s "
                f"and {reference_label} of {reference.step:.4g} s: "
                "it is interpolated, which is right only for what changes slowly"
            )
        elif len(values) > len(rows):
            sheet.note(
                f"{len(values) - len(rows):,} of the {len(values):,} samples of {label} "
                "lie outside the others', and are left out"
            )
        nearest_rows = np.rint(rows)
        if np.abs(rows - nearest_rows).max() < _SAME_INSTANT:
            arrays.append(values[nearest_rows.astype(int)])
        else:
            sheet.note(f"{label} is interpolated at the times of {reference_label}")
            arrays.append(np.interp(rows, np.arange(len(values)), values))
    return arrays


def _note_unused_time(sheet: Sheet, timing: Timing, position: RawColumn) -> None:
    """Notes that a given rate replaces the file's time, and warns if that time is uneven."""
    earlier_notes = list(sheet.notes)
    try:
        clock = timing.time_column_of(position)
        if clock is None:
            return
        positions, stamps = sheet.common_rows([position, clock]).columns
    except InputError:
        return
    finally:
        sheet.notes[:] = earlier_notes  # notes on an unused time would only confuse
    flag = sheet.choices.flag("rate")
    sheet.note(f"the time ({sheet.label(clock)}) is not used, since {flag} is given")
    if are_samples_uneven(stamps - stamps[0], positions):
        sheet.warnings.append(
            f"{flag} takes the samples as even, and by {sheet.label(clock)} they are not: "
            f"drop {flag}, and give {sheet.choices.flag('time_unit')} if need be"
        )
