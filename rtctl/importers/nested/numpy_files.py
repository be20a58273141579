"""Reads NumPy's .npy and .npz. Pickled objects are never loaded, since that could run code."""

import math
import zipfile
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from rtctl.errors import InputError, printable
from rtctl.importers.choices import ReadOptions
from rtctl.importers.limits import check_bytes
from rtctl.importers.nested.signals import tree_to_sheet
from rtctl.importers.nested.tree import Node, Unreadable, to_node
from rtctl.importers.sheet import Sheet


def read_numpy(path: Path, choices: ReadOptions) -> Sheet:
    """Returns the sheet of either kind of file. A single array goes by the file's name."""
    try:
        with path.open("rb") as file:
            tree = _read_tree(path, file)
    except InputError:
        raise
    except Exception as error:  # the library raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read ({printable(error)[:200]}): save it again with numpy.savez"
        ) from None
    return tree_to_sheet(path, tree, choices)


def _read_tree(path: Path, file: IO[bytes]) -> dict[str, Node]:
    is_archive = file.read(2) == b"PK"
    if not is_archive:
        node = _read_array(path, file)
        return node if isinstance(node, dict) else {path.stem: node}
    with zipfile.ZipFile(file) as archive:
        check_bytes(path, sum(member.file_size for member in archive.infolist()))
        return {
            name.removesuffix(".npy"): _read_array(path, archive.open(name))
            for name in archive.namelist()
        }


def _read_array(path: Path, file: IO[bytes]) -> Node:
    """Reads the header first, to check the array's type and size before loading it."""
    file.seek(0)
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        return Unreadable(
            "pickled Python objects, which could run code "
            "(save arrays with numpy.savez(file, **arrays))"
        )
    check_bytes(path, math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return to_node(npy.read_array(file, allow_pickle=False))
