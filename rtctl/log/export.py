"""A log's signals as CSV or as a MATLAB file."""

import os
import re
from collections import Counter
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtctl.errors import InputError
from rtctl.log.mat import LongColumn, write_variable
from rtctl.log.model import Column, Recording
from rtctl.log.output import replacing
from rtctl.log.provenance import FileKind, blank_seal

_MAT_REMARK_BYTES = 116  # the free text with which the header begins
_MOST_MAT_VALUES = 2**31 // 8 - 2**16  # a variable of a version 5 file holds 2 GiB


def export(run: Recording, path: Path) -> list[str]:
    """Gives warnings."""
    writers = {".csv": _write_csv, ".mat": _write_mat}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: the name must end in .csv or .mat")
    with replacing(path, FileKind.EXPORT) as draft:
        writers[path.suffix.lower()](run, draft)
    if run.header.tables and path.suffix.lower() == ".csv":
        return [
            f"a CSV file has no place for the tables ({', '.join(run.header.tables)}): a MAT file keeps them"
        ]
    return []


def _identifier(name: str) -> str:
    """Fit for MATLAB, and never a formula in a spreadsheet."""
    word = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (word if word[:1].isalpha() else f"x{word}")[:63]


def _write_csv(run: Recording, path: Path) -> None:
    units = {name: re.sub(r"[^\w/^() ]", "_", str(unit)) for name, unit in run.units.items()}
    names = (".".join(map(_identifier, name.split("."))) for name in units)
    titles = (
        f"{name} [{unit}]" if unit else name
        for name, unit in zip(names, units.values(), strict=True)
    )
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(titles) + "\n")
        for batch in run.signals.batches(*units, size=4096):
            # repr is the shortest text that reads back as the same bits.
            columns = (map(repr, values.tolist()) for values in batch.values())
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _write_mat(run: Recording, path: Path) -> None:
    from scipy.io import savemat

    widest = max(Counter(name.partition(".")[0] for name in run.signals).values())
    if run.signals.rows * widest > _MOST_MAT_VALUES:
        raise InputError(f"{run.path}: is too long for a MAT file: open it in MATLAB with h5read")
    revision = run.header.revisions[0]
    info = run.header.attributes | {"experiment": revision.experiment, "rig": revision.rig}
    own = ("info", "units", "tables")
    variables = {
        "info": {_identifier(key): value for key, value in info.items()},
        "units": _structs(run.units, taken=own),
    }
    if run.header.tables:
        variables["tables"] = _structs(run.header.tables)
    with path.open("wb") as file:
        savemat(file, {})  # the header, which SciPy writes only at a file's start
        file.seek(0)
        file.write(
            f"MATLAB 5.0 MAT-file, {blank_seal(FileKind.EXPORT)}".encode().ljust(_MAT_REMARK_BYTES)
        )
        file.seek(0, os.SEEK_END)
        columns = {column.name: _long_column(run, column) for column in run.header.columns}
        for name, variable in _structs(columns, taken=own).items():
            write_variable(file, name, variable)
        savemat(file, variables, oned_as="column", long_field_names=True)


def _long_column(run: Recording, column: Column) -> LongColumn:
    name, signals = column.name, run.signals
    return LongColumn(
        np.dtype(column.dtype),
        signals.rows,
        lambda: (batch[name] for batch in signals.batches(name)),
    )


def _structs(values: Mapping[str, Any], taken: Container[str] = ()) -> dict[str, Any]:
    """`x.position` becomes the field `position` of the struct `x`. A name that is `taken` gains a number."""
    groups: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        first, _, rest = name.partition(".")
        groups.setdefault(first, {})[rest] = value
    structs: dict[str, Any] = {}
    for first, group in groups.items():
        word, number = _identifier(first), 1
        while word in structs or word in taken or (number > 1 and word in groups):
            number += 1
            word = f"{_identifier(first)[:58]}_{number}"
        structs[word] = group[""] if "" in group else _structs(group)
    return structs
