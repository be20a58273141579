"""The key of a `Table`: a file and its columns, or the values themselves."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtctl.config.document import Document, Key
from rtctl.config.validation import validate
from rtctl.contract import Options
from rtctl.contract.dimensions import quantity, unknown_words
from rtctl.contract.table import MOST_TABLE_VALUES
from rtctl.contract.units import check_one_meaning
from rtctl.errors import InputError

Matrix = NDArray[np.float64]

_STORED = "stored"  # in the resolved form, in place of the values
_Column = Annotated[str, Field(coerce_numbers_to_str=True)]


class _TableKeys(Options):
    file: str | None = None
    column: _Column | None = None
    columns: Annotated[list[_Column], Field(min_length=1)] | None = None
    values: Any = None


class ReadTable(NamedTuple):
    keys: dict[str, Any]  # for the resolved form
    values: Matrix
    notes: list[str]  # on what its file's reader left out


def read_table_key(data: Any, document: Document, key: Key, kept: Matrix | None) -> ReadTable:
    """`kept` stands in for its values, unless an override names others."""
    if data is None:
        raise document.error(key, f'is missing: add it, such as "{key[-1]}: {{file: table.csv, column: x}}"')
    if not isinstance(data, dict):
        data = {"values": data} if isinstance(data, list) else {"file": str(data)}
    keys = validate(_TableKeys, data, document, key)
    if keys.values is not None and (keys.file, keys.column, keys.columns) != (None, None, None):
        raise document.error(key, "takes values, or a file and its columns, but not both: set it whole")
    if keys.column is not None and keys.columns is not None:
        raise document.error((*key, "columns"), "cannot stand beside column: keep one")
    changed = [own for own in document.overridden if own[: len(key)] == key[: len(own)]]
    notes: list[str] = []
    if kept is not None and (not changed or keys.values == _STORED):
        values = kept
    elif keys.values is not None:
        values = _given(keys.values, document, (*key, "values"))
    else:
        typed = any(len(own) <= len(key) or own[len(key)] == "file" for own in changed)
        values, notes = _read(_find(keys.file, document, key, typed=typed), keys, document, key)
    if values.size > MOST_TABLE_VALUES:
        raise document.error(key, f"holds {values.size:,} values, and the limit is {MOST_TABLE_VALUES:,}: thin it")
    values = np.ascontiguousarray(values, dtype=np.float64)
    values.flags.writeable = False
    return ReadTable({"values": _STORED} if keys.file is None else keys.model_dump(exclude_none=True), values, notes)


def _given(written: Any, document: Document, key: Key) -> Matrix:
    if written == _STORED:
        raise document.error(key, "are in the log that this text came from, under /tables: name a file, or give them")
    cells = np.array(written, dtype=object)
    if cells.ndim not in (1, 2) or not cells.size or any(isinstance(cell, list) for cell in cells.flat):
        raise document.error(key, 'needs numbers, or rows of one length: write "[1, 2]" or "[[0, 1], [1, 2]]"')
    cells = cells.reshape(len(cells), -1)
    try:
        return np.column_stack([_numbers(column.tolist()) for column in cells.T])
    except ValueError as error:
        raise document.error(key, str(error)) from None


def _numbers(column: list[Any]) -> Matrix:
    if all(type(cell) is float for cell in column) and np.isfinite(column).all():  # a long one, from Python
        return np.array(column)
    check_one_meaning(column)
    numbers = [quantity(cell) for cell in column]
    units = sorted({number.unit for number in numbers} - {""})
    if len(units) > 1 or any(map(unknown_words, units)):
        raise ValueError(f"has a column in {' and '.join(units)}: give each column one SI unit, or bare numbers")
    return np.array(numbers)


def _find(file: str | None, document: Document, key: Key, *, typed: bool) -> Path:
    """A name that was `typed` in an override may start from the current folder."""
    if not file:
        raise document.error((*key, "file"), "is missing: add it, or give values")
    folders = [Path()] if typed else []
    folders += [] if document.folder is None else [document.folder]
    if not folders:
        raise document.error(key, f"only the values that were read from {file} are kept: set its file too")
    for folder in folders:
        with suppress(OSError):  # a name that is too long
            if (folder / file).is_file():
                return folder / file
    raise document.error(key, f"{file[:200]} does not exist: name it from the folder of this file")


def _read(path: Path, keys: _TableKeys, document: Document, key: Key) -> tuple[Matrix, list[str]]:
    """In SI, where a column's title gives a unit that rtctl knows."""
    from rtctl.tables import read_table  # few experiments need the readers
    from rtctl.tables.sampling import one_of

    try:
        sheet = read_table(path)
        wanted = keys.columns or ([] if keys.column is None else [keys.column])
        columns = []
        for series in [sheet.find(name, "column") for name in wanted] or sheet.channels:
            factor = 1.0
            with suppress(ValueError):
                one = quantity(one_of(series.unit))
                factor = 1.0 if unknown_words(one.unit) else one
            columns.append(sheet.values(series) * factor)
        if len(lengths := {len(column) for column in columns}) > 1:
            raise sheet.error(f"its columns differ in length ({sorted(lengths)}): choose some with columns")
        if not any(lengths):
            raise sheet.error("holds no numbers: name another file")
    except InputError as error:
        raise document.error(key, str(error)) from None
    return np.column_stack(columns), [f"{path}: {note}" for note in sheet.notes]
