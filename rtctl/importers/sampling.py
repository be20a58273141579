"""Chosen columns of a record, on one even time grid."""

import math

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.grid import Grid, on_grid, really_uneven
from rtctl.importers.table import RawColumn, Sheet, Values
from rtctl.importers.timing import Timing

_FEWEST = 32
_ON_A_SAMPLE = 0.02  # of a step


def evenly_sampled(
    sheet: Sheet, timing: Timing, channels: list[RawColumn]
) -> tuple[float, list[Values]]:
    """The time step and each channel's values, in its own unit. The first is the position, and sets the grid."""
    for series in channels:
        sheet.padded(series)
    if rate := sheet.choices.rate:
        _note_unused_time(sheet, timing, channels[0])
        return 1 / rate, _enough(sheet, _by_row(sheet, channels))
    clocks = [timing.column_of(series) for series in channels]
    if len(set(clocks)) == 1 and clocks[0]:
        grid = _grid(sheet, timing, clocks[0], channels)
        return grid.step, grid.columns
    if len({clock.dated for clock in clocks if clock}) > 1:
        raise sheet.error(
            "only some of the chosen columns have times of day: choose ones that belong together"
        )
    grids = [
        _grid(sheet, timing, clock, [series])
        for clock, series in zip(clocks, channels, strict=True)
    ]
    return grids[0].step, _enough(sheet, _aligned(sheet, channels, grids))


def _enough(sheet: Sheet, columns: list[Values]) -> list[Values]:
    if len(columns[0]) < _FEWEST:
        raise sheet.error(f"has only {len(columns[0])} samples: record at least {_FEWEST}")
    return columns


def _by_row(sheet: Sheet, channels: list[RawColumn]) -> list[Values]:
    """Channels of one recording that was cut short may differ in length."""
    if len({(series.step, series.start) for series in channels}) > 1 or not channels[0].step:
        return sheet.together(channels)[1]
    grids = [
        Grid(first, 1.0, columns)
        for first, columns in (sheet.together([series]) for series in channels)
    ]
    return _aligned(sheet, channels, grids)


def _grid(sheet: Sheet, timing: Timing, clock: RawColumn | None, channels: list[RawColumn]) -> Grid:
    if clock is None:
        if not (step := timing.stated_step(channels[0])):
            raise sheet.error(timing.missing())
        first, columns = sheet.together(channels)
        return Grid(channels[0].start + first * step, step, columns)
    if clock in channels:
        raise sheet.error(
            f"{sheet.label(clock)} is the time: choose another column, or give {sheet.choices.flag('rate')}"
        )
    first, (*columns, _) = sheet.together([*channels, clock])
    stamps = timing.seconds(clock)[first : first + len(_enough(sheet, columns)[0])]
    return on_grid(sheet, stamps, columns, first)


def _aligned(sheet: Sheet, channels: list[RawColumn], grids: list[Grid]) -> list[Values]:
    """Over the time that they share, at the samples of the first."""
    lead, count = grids[0], np.arange(len(grids[0].columns[0]))
    places = [(lead.start - grid.start + count * lead.step) / grid.step for grid in grids]
    inside = [
        (own > -_ON_A_SAMPLE) & (own < len(g.columns[0]) - 1 + _ON_A_SAMPLE)
        for own, g in zip(places, grids, strict=True)
    ]
    if not (shared := np.all(inside, axis=0)).any():
        raise sheet.error(
            "the chosen columns share no time: choose ones that were recorded together"
        )
    columns = []
    for series, grid, place in zip(channels, grids, places, strict=True):
        label, values, place = sheet.label(series), grid.columns[0], place[shared]
        if not math.isclose(grid.step, lead.step, rel_tol=0.01):
            steps = f"{label} has a step of {grid.step:.4g} s and {sheet.label(channels[0])} of {lead.step:.4g} s"
            sheet.warnings.append(
                f"{steps}: it is interpolated, which is right only for what changes slowly"
            )
        elif (left := len(values) - len(place)) > 0:
            sheet.note(
                f"{left:,} of the {len(values):,} samples of {label} lie outside the others', and are left out"
            )
        if np.abs(place - np.rint(place)).max() < _ON_A_SAMPLE:
            columns.append(values[np.rint(place).astype(int)])
        else:
            sheet.note(f"{label} is interpolated at the times of {sheet.label(channels[0])}")
            columns.append(np.interp(place, np.arange(len(values)), values))
    return columns


def _note_unused_time(sheet: Sheet, timing: Timing, position: RawColumn) -> None:
    flag, notes = sheet.choices.flag("rate"), list(sheet.notes)
    try:
        clock = timing.column_of(position)
        both = sheet.together([position, clock])[1] if clock else []
    except InputError:
        clock, both = None, []
    sheet.notes[:] = notes
    if clock:
        sheet.note(f"the time ({sheet.label(clock)}) is not used, since {flag} is given")
        if really_uneven(both[1] - both[1][0], both[0]):
            mend = f"drop {flag}, and give {sheet.choices.flag('time_unit')} if need be"
            sheet.warnings.append(
                f"{flag} takes the samples as even, and by {sheet.label(clock)} they are not: {mend}"
            )
