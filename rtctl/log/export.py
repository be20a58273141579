"""Writes a log's signals as a CSV file or a MATLAB file, for `rtctl export`.

Both are written in batches, so the memory needed does not grow with the length of the run.
"""

import os
import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias, TypeVar, Union

import numpy as np

from rtctl.errors import InputError
from rtctl.log.contents import Column, Recording
from rtctl.log.derived_files import replace_file
from rtctl.log.mat import LongColumn, write_variable
from rtctl.log.provenance import FileKind, blank_seal

_CSV_BATCH_ROWS = 4096
_MAT_HEADER_TEXT_BYTES = 116  # the free text with which a MAT file begins
# A variable of a version 5 file holds 2 GiB. This many doubles leave room for its tags.
_MAX_MAT_VALUES = 2**31 // 8 - 2**16
_MAX_MATLAB_NAME = 63  # characters
_MAX_NUMBERED_NAME = 58  # characters before a suffix such as "_2"
_RESERVED_VARIABLES = ("info", "units", "tables")

Leaf = TypeVar("Leaf")
Struct: TypeAlias = dict[str, Union[Leaf, "Struct[Leaf]"]]


def export(run: Recording, path: Path) -> list[str]:
    """Writes the format that the suffix of `path` names, and returns warnings for the user."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".mat"):
        raise InputError(f"{path}: the name must end in .csv or .mat")
    with replace_file(path, FileKind.EXPORT) as draft:
        if suffix == ".csv":
            _write_csv(run, draft)
        else:
            _write_mat(run, draft)
    if suffix == ".csv" and run.header.tables:
        tables = ", ".join(run.header.tables)
        return [f"a CSV file has no place for the tables ({tables}): a MAT file keeps them"]
    return []


def _identifier(name: str) -> str:
    """Returns a valid MATLAB name, which a spreadsheet cannot take for a formula either."""
    identifier = re.sub(r"[^A-Za-z0-9_]", "_", name)
    if not identifier[:1].isalpha():
        identifier = f"x{identifier}"
    return identifier[:_MAX_MATLAB_NAME]


def _csv_title(name: str, unit: str) -> str:
    """Returns a title such as "x.position [m]", without characters that would need quoting."""
    safe_name = ".".join(_identifier(part) for part in name.split("."))
    safe_unit = re.sub(r"[^\w/^() ]", "_", str(unit))
    if not safe_unit:
        return safe_name
    return f"{safe_name} [{safe_unit}]"


def _write_csv(run: Recording, path: Path) -> None:
    units = run.units
    titles = [_csv_title(name, unit) for name, unit in units.items()]
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(titles) + "\n")
        for batch in run.signals.batches(*units, size=_CSV_BATCH_ROWS):
            # repr is the shortest text that reads back as the same bits.
            columns = [map(repr, values.tolist()) for values in batch.values()]
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _write_mat(run: Recording, path: Path) -> None:
    from scipy.io import savemat

    signals_per_variable = Counter(name.partition(".")[0] for name in run.signals)
    if run.signals.rows * max(signals_per_variable.values()) > _MAX_MAT_VALUES:
        raise InputError(f"{run.path}: is too long for a MAT file: open it in MATLAB with h5read")

    revision = run.header.revisions[0]
    info = run.header.attributes | {"experiment": revision.experiment, "rig": revision.rig}
    small_variables: dict[str, object] = {
        "info": {_identifier(key): value for key, value in info.items()},
        "units": _nest(run.units, _RESERVED_VARIABLES),
    }
    if run.header.tables:
        small_variables["tables"] = _nest(run.header.tables)
    columns = {column.name: _long_column(run, column) for column in run.header.columns}
    header_text = f"MATLAB 5.0 MAT-file, {blank_seal(FileKind.EXPORT)}"

    with path.open("wb") as file:
        savemat(file, {})  # writes the header, which SciPy does only at a file's start
        file.seek(0)
        file.write(header_text.encode().ljust(_MAT_HEADER_TEXT_BYTES))
        file.seek(0, os.SEEK_END)
        for name, variable in _nest(columns, _RESERVED_VARIABLES).items():
            write_variable(file, name, variable)
        savemat(file, small_variables, oned_as="column", long_field_names=True)


def _long_column(run: Recording, column: Column) -> LongColumn:
    def read_batches() -> Iterator[np.ndarray]:
        for batch in run.signals.batches(column.name):
            yield batch[column.name]

    return LongColumn(np.dtype(column.dtype), run.signals.rows, read_batches)


def _nest(values: Mapping[str, Leaf], reserved: Container[str] = ()) -> Struct[Leaf]:
    """Turns dotted names into structs: `x.position` becomes the field `position` of `x`.

    A name that is `reserved`, or that collides with another, gets a number: `info_2`.
    """
    groups: dict[str, dict[str, Leaf]] = {}
    for name, value in values.items():
        prefix, _, rest = name.partition(".")
        groups.setdefault(prefix, {})[rest] = value

    struct: Struct[Leaf] = {}
    for prefix, group in groups.items():
        field = _identifier(prefix)
        number = 1
        while field in struct or field in reserved or (number > 1 and field in groups):
            number += 1
            field = f"{_identifier(prefix)[:_MAX_NUMBERED_NAME]}_{number}"
        if "" in group:
            struct[field] = group[""]
        else:
            struct[field] = _nest(group)
    return struct
