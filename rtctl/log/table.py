"""A table of results, as HDF5 and as CSV."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtctl.errors import printable
from rtctl.log.output import replacing
from rtctl.log.provenance import FileKind, blank_seal


def write_table(
    columns: Mapping[str, list[Any]],
    units: Mapping[str, str],
    attributes: Mapping[str, Any],
    hdf5: Path,
    text: Path,
) -> None:
    """None becomes NaN in a column of numbers, and an empty cell."""
    titled = {
        f"{name} [{units[name]}]" if name in units else name: values
        for name, values in columns.items()
    }
    write_csv(titled, text, FileKind.SWEEP)
    # Nobody else knows the draft's name, and a share may have no locks.
    with (
        replacing(hdf5, FileKind.SWEEP) as draft,
        h5py.File(draft, "w", track_order=True, locking=False) as table,
    ):
        table.attrs.update(attributes, seal=blank_seal(FileKind.SWEEP))
        for name, values in columns.items():
            numeric = all(value is None or isinstance(value, int | float) for value in values)
            data = (
                np.array(values, float)
                if numeric
                else np.array(list(map(printable, values)), h5py.string_dtype())
            )
            table.create_dataset(name, data=data).attrs["unit"] = units.get(name, "")


def write_csv(columns: Mapping[str, list[Any]], path: Path, kind: FileKind) -> None:
    with replacing(path, kind) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text
