"""Reads HDF5 files, both plain ones and those that MATLAB saves as version 7.3."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from rtctl.errors import InputError, printable
from rtctl.importers.choices import ReadOptions
from rtctl.importers.limits import MAX_DEPTH, MAX_ITEMS
from rtctl.importers.nested.signals import tree_to_sheet
from rtctl.importers.nested.tree import (
    REAL_KINDS,
    Attribute,
    Node,
    NodeList,
    StoredArray,
    Unreadable,
    decode_text,
    matlab_object,
    to_node,
)
from rtctl.importers.sheet import Sheet
from rtctl.log.hdf5 import open_hdf5
from rtctl.numerics.arrays import Values

_MAX_TEXT_BYTES = 2**16
_INTERNAL_ATTRIBUTE = re.compile("MATLAB_|H5PATH|DIMENSION_|REFERENCE_LIST|CLASS$|NAME$")


def read_hdf5(path: Path, choices: ReadOptions) -> Sheet:
    """Returns the sheet of a plain HDF5 file."""
    try:
        with open_hdf5(path) as file:
            return tree_to_sheet(path, read_tree(path, file), choices)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        hint = "use another copy"
        if isinstance(error, BlockingIOError):
            hint = "close it in the program that has it open"
        raise InputError(
            f"{path}: cannot be read as HDF5 ({printable(error)[:200]}): {hint}"
        ) from None


def read_tree(path: Path, file: h5py.File) -> dict[str, Node]:
    """Returns the file's tree, whose arrays can be loaded while the file stays open.

    No link is followed, and nothing is read from another file.
    """
    return _TreeReader(path, file).read_group(file, ())


class _TreeReader:
    """Walks a file and counts its items. `ancestors` are passed down to detect cycles."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path = path
        self._file = file
        self._item_count = 0

    def read_group(
        self, group: h5py.Group, ancestors: tuple[h5py.HLObject, ...]
    ) -> dict[str, Node]:
        """Returns the group's attributes and then its members, as the fields of a struct."""
        # MATLAB keeps the targets of its references in "#refs#".
        names = sorted(name for name in group if isinstance(name, str) and not name.startswith("#"))
        fields: dict[str, Node] = {
            name: _attribute_to_node(attribute)
            for name, attribute in _read_attributes(group).items()
            if name not in names
        }
        for name in names:
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                fields[name] = self._read_item(group[name], (*ancestors, group))
            else:
                fields[name] = Unreadable("links")
        return fields

    def _read_item(self, item: h5py.HLObject, ancestors: tuple[h5py.HLObject, ...]) -> Node:
        self._item_count += 1
        if self._item_count > MAX_ITEMS:
            raise InputError(
                f"{self._path}: holds more than the limit of {MAX_ITEMS:,} items: save fewer"
            )
        if len(ancestors) > MAX_DEPTH or item in ancestors:
            return Unreadable("nested too deeply")
        matlab_class = decode_text(item.attrs.get("MATLAB_class", ""))
        if "MATLAB_object_decode" in item.attrs:
            return matlab_object(matlab_class)
        if "MATLAB_sparse" in item.attrs:
            return Unreadable("sparse matrices")
        if isinstance(item, h5py.Group):
            return _restore_struct_array(self.read_group(item, ancestors))
        if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
            return ""
        if item.external or item.is_virtual:
            return Unreadable("kept in other files")
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference and item.size <= MAX_ITEMS:
            targets = [
                self._read_item(self._file[reference], (*ancestors, item)) if reference else ""
                for reference in np.ravel(item[()])
            ]
            return NodeList(targets, is_cell_array=matlab_class == "cell", is_by_reference=True)
        if matlab_class == "char" or item.dtype.kind in "SO":
            return _read_text(item, is_matlab_char=matlab_class == "char")
        return _read_numbers(item)


def _read_text(dataset: h5py.Dataset, *, is_matlab_char: bool) -> Node:
    is_text = is_matlab_char or h5py.check_string_dtype(dataset.dtype)
    if dataset.nbytes > _MAX_TEXT_BYTES or not is_text:
        return Unreadable("long texts, or not numbers")
    contents = np.ravel(dataset[()])
    if is_matlab_char:  # an array of UTF-16 code units
        return contents.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    return to_node(np.array(contents.tolist(), dtype="S"))


def _read_numbers(dataset: h5py.Dataset) -> Node:
    field_names = dataset.dtype.names or ()
    attributes = _read_attributes(dataset)
    if set(field_names) == {"real", "imag"}:  # as MATLAB saves complex numbers
        return StoredArray(
            dataset.shape,
            lambda: dataset["real"] + 1j * dataset["imag"],
            attributes,
            is_complex=True,
        )
    if dataset.dtype.kind == "c":
        return StoredArray(dataset.shape, lambda: dataset[()], attributes, is_complex=True)
    if field_names:
        return {
            name: _real_array(
                partial(dataset.fields(name).__getitem__, ()),
                dataset.dtype[name],
                dataset.shape,
                {},
            )
            for name in field_names
        }
    attributes = _oscilloscope_scaling(dataset) | attributes
    return _real_array(lambda: dataset[()], dataset.dtype, dataset.shape, attributes)


def _oscilloscope_scaling(dataset: h5py.Dataset) -> dict[str, Attribute]:
    """Translates what an oscilloscope says of its converter's counts, in their group, to netCDF."""
    if dataset.name is None or "YInc" not in dataset.parent.attrs:
        return {}
    waveform = _read_attributes(dataset.parent)
    scaling = {"yunits": waveform.get("YUnits", "")}
    if dataset.dtype.kind in "iu":
        scaling["scale_factor"] = waveform.get("YInc", 1.0)
        scaling["add_offset"] = waveform.get("YOrg", 0.0)
    return scaling


def _real_array(
    read: Callable[[], ArrayLike],
    dtype: np.dtype[np.generic],
    shape: tuple[int, ...],
    attributes: dict[str, Attribute],
) -> Node:
    """Returns an array that applies netCDF's `_FillValue`, `scale_factor` and `add_offset`."""
    if dtype.base.kind not in REAL_KINDS:
        return Unreadable("not real numbers")

    def load() -> Values:
        values = np.asarray(read(), dtype=float)
        fill_value = attributes.get("_FillValue")
        if isinstance(fill_value, int | float):
            values = np.where(values == fill_value, np.nan, values)
        scaled = np.multiply(values, attributes.get("scale_factor", 1.0))
        return np.asarray(np.add(scaled, attributes.get("add_offset", 0.0)))

    return StoredArray(shape + dtype.shape, load, attributes)


def _restore_struct_array(fields: dict[str, Node]) -> Node:
    """Turns a group back into a struct array, whose fields MATLAB keeps as lists of references."""
    lists = []
    for node in fields.values():
        if not isinstance(node, NodeList) or not node.is_by_reference or node.is_cell_array:
            return fields
        lists.append(node.items)
    if len(set(map(len, lists))) != 1:
        return fields
    structs: list[Node] = [
        dict(zip(fields, values, strict=True)) for values in zip(*lists, strict=True)
    ]
    return structs[0] if len(structs) == 1 else NodeList(structs, is_by_reference=True)


def _read_attributes(item: h5py.HLObject) -> dict[str, Attribute]:
    """Returns the attributes that are a number, a text or a list of texts."""
    attributes: dict[str, Attribute] = {}
    for name in item.attrs:
        if _INTERNAL_ATTRIBUTE.match(name):
            continue
        try:
            values = np.ravel(item.attrs[name]).tolist()
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        if values and all(isinstance(value, str | bytes) for value in values):
            texts = list(map(decode_text, values))
            attributes[name] = texts[0] if len(texts) == 1 else texts
        elif len(values) == 1 and isinstance(values[0], int | float):
            attributes[name] = values[0]
    return attributes


def _attribute_to_node(attribute: Attribute) -> Node:
    if isinstance(attribute, list):
        return NodeList(list(attribute), is_cell_array=True)
    if isinstance(attribute, str):
        return attribute
    return to_node(np.array(float(attribute)))
