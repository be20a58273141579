"""Rows in which a logger wrote nan for every signal, because it could not read its device."""

from collections import defaultdict

import numpy as np

from rtctl.importers.gaps import bridged, short_gaps
from rtctl.importers.table import RawColumn, Sheet


def fill_failed_reads(sheet: Sheet, clock: RawColumn | None) -> None:
    """Interpolates a few such rows, so that the others keep their places."""
    scopes: dict[tuple[str, ...], list[RawColumn]] = defaultdict(list)
    for column in sheet.channels:
        scopes[column.scope].append(column)
    for columns in scopes.values():
        # One signal tells whether any read failed, and the others then need not be parsed.
        probe = next(
            (column for column in reversed(columns) if column is not clock and _has_values(column)),
            None,
        )
        if probe and np.isnan(np.asarray(probe.loaded)).any():
            beside = [
                column for column in columns if column.rows == probe.rows and _has_values(column)
            ]
            _fill(sheet, beside, clock)


def _has_values(column: RawColumn) -> bool:
    return column.rows > 0 and not np.isnan(np.asarray(column.loaded)).all()


def _fill(sheet: Sheet, columns: list[RawColumn], clock: RawColumn | None) -> None:
    if len(columns) < 2:
        return
    signals = [column for column in columns if column is not (clock or columns[0])]
    witnesses = signals if len(signals) > 1 else columns
    failed = np.all([np.isnan(np.asarray(column.loaded)) for column in witnesses], axis=0)
    rows = short_gaps(failed)
    if not rows.size:
        return
    for column in columns:
        column.loaded = bridged(np.asarray(column.loaded), rows)
        column.lost_rows.append(f"sample {rows[0] + 1} is nan: fill it in, or remove it")
    sheet.note(
        f"the rows that hold only nan are interpolated: {len(rows):,}, from sample {rows[0] + 1}"
    )
