"""HDF5, both plain and as MATLAB's version 7.3 lays it out."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError, printable
from rtctl.importers.choices import Choices
from rtctl.importers.limits import MOST_DEPTH, MOST_ITEMS
from rtctl.importers.nested.signals import sheet_of
from rtctl.importers.nested.tree import (
    Items,
    Node,
    Other,
    StoredArray,
    matlab_object,
    of_array,
    of_numbers,
)
from rtctl.importers.table import Sheet
from rtctl.log.hdf5 import open_hdf5

_MOST_TEXT_BYTES = 1 << 16


def read(path: Path, choices: Choices) -> Sheet:
    try:
        with open_hdf5(path) as file:
            return sheet_of(path, Reader(path, file).group(file), choices)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        mend = (
            "close it in the program that has it open"
            if isinstance(error, BlockingIOError)
            else "use another copy"
        )
        raise InputError(
            f"{path}: cannot be read as HDF5 ({printable(error)[:200]}): {mend}"
        ) from None


class Reader:
    """Arrays are read later, while the file is still open. No link to another file is followed."""

    def __init__(self, path: Path, file: Any) -> None:
        self._path, self._file, self._count = path, file, 0

    def group(self, group: Any, above: tuple[Any, ...] = ()) -> dict[str, Node]:
        fields: dict[str, Node] = {}
        for name in sorted(
            key for key in group if isinstance(key, str) and not key.startswith("#")
        ):
            hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
            fields[name] = self._node(group[name], (*above, group)) if hard else Other("links")
        said = {key: _node_of(value) for key, value in _attributes(group).items()}
        return {key: node for key, node in said.items() if key not in fields} | fields

    def _node(self, item: Any, above: tuple[Any, ...]) -> Node:
        self._count += 1
        if self._count > MOST_ITEMS:
            raise InputError(
                f"{self._path}: holds more than the limit of {MOST_ITEMS:,} items: save fewer"
            )
        if len(above) > MOST_DEPTH or item in above:
            return Other("nested too deeply")
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in item.attrs:
            return matlab_object(kind)
        if "MATLAB_sparse" in item.attrs:
            return Other("sparse matrices")
        if isinstance(item, h5py.Group):
            return _as_struct_array(self.group(item, above))
        if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
            return ""
        if item.external or item.is_virtual:
            return Other("kept in other files")
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference and item.size <= MOST_ITEMS:
            items = [
                self._node(self._file[own], (*above, item)) if own else ""
                for own in np.ravel(item[()])
            ]
            return Items(items, cells=kind == "cell", by_reference=True)
        return _dataset(item, kind)


def _dataset(item: Any, kind: str) -> Node:
    if kind == "char" or item.dtype.kind in "SO":
        if item.nbytes > _MOST_TEXT_BYTES or not (
            kind == "char" or h5py.check_string_dtype(item.dtype)
        ):
            return Other("long texts, or not numbers")
        if kind != "char":
            return of_array(np.array(np.ravel(item[()]).tolist(), dtype="S"))
        return np.ravel(item[()]).astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    if set(item.dtype.names or ()) == {"real", "imag"}:
        return StoredArray(
            item.shape, lambda: item["real"] + 1j * item["imag"], _attributes(item), is_complex=True
        )
    if item.dtype.kind == "c":
        return StoredArray(item.shape, lambda: item[()], _attributes(item), is_complex=True)
    if item.dtype.names:
        return {
            name: _numbers(item.fields(name), item.dtype[name], item.shape, {})
            for name in item.dtype.names
        }
    return _numbers(item, item.dtype, item.shape, _of_waveform(item) | _attributes(item))


def _of_waveform(item: Any) -> dict[str, Any]:
    """An oscilloscope keeps its converter's counts, and says in their group what a count is."""
    if item.name is None or "YInc" not in item.parent.attrs:
        return {}
    said = _attributes(item.parent)
    scaling = {"scale_factor": said.get("YInc", 1.0), "add_offset": said.get("YOrg", 0.0)}
    return {"yunits": said.get("YUnits", "")} | (scaling if item.dtype.kind in "iu" else {})


def _numbers(
    source: Any, dtype: np.dtype[Any], shape: tuple[int, ...], attributes: dict[str, Any]
) -> Node:
    if dtype.base.kind not in "fiub":
        return Other("not real numbers")

    def load() -> NDArray[Any]:
        values = np.asarray(source[()], dtype=float)
        if isinstance(
            fill := attributes.get("_FillValue"), int | float
        ):  # these three are netCDF's
            values = np.where(values == fill, np.nan, values)
        return np.asarray(
            values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
        )

    return StoredArray(shape + dtype.shape, load, attributes)


def _as_struct_array(fields: dict[str, Node]) -> Node:
    """MATLAB keeps each field of a struct array as a list of references."""
    lists = {
        key: own.items
        for key, own in fields.items()
        if isinstance(own, Items) and own.by_reference and not own.cells
    }
    if not lists or len(lists) < len(fields) or len(set(map(len, lists.values()))) > 1:
        return fields
    structs: list[Node] = [
        dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)
    ]
    return structs[0] if len(structs) == 1 else Items(structs, by_reference=True)


def _attributes(item: Any) -> dict[str, Any]:
    """Numbers, texts and lists of texts."""
    found: dict[str, Any] = {}
    for key in item.attrs:
        if re.match("MATLAB_|H5PATH|DIMENSION_|REFERENCE_LIST|CLASS$|NAME$", key):
            continue
        try:
            values = np.ravel(item.attrs[key]).tolist()
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        values = [own.decode(errors="replace") if isinstance(own, bytes) else own for own in values]
        if len(values) == 1 and isinstance(values[0], str | int | float):
            found[key] = values[0]
        elif values and all(isinstance(own, str) for own in values):
            found[key] = values
    return found


def _node_of(attribute: Any) -> Node:
    if isinstance(attribute, list):
        return Items(list(attribute), cells=True)
    return attribute if isinstance(attribute, str) else of_numbers(np.array(float(attribute)))
