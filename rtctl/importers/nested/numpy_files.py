"""NumPy's .npy and .npz. Pickled objects are never loaded, since that would run their code."""

import math
import zipfile
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from rtctl.errors import InputError, printable
from rtctl.importers.choices import Choices
from rtctl.importers.limits import check_bytes
from rtctl.importers.nested.signals import sheet_of
from rtctl.importers.nested.tree import Node, Other, of_array
from rtctl.importers.table import Sheet


def read(path: Path, choices: Choices) -> Sheet:
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                node = _array(path, file)
                tree: dict[str, Node] = node if isinstance(node, dict) else {path.stem: node}
            else:
                with zipfile.ZipFile(file) as archive:
                    check_bytes(path, sum(member.file_size for member in archive.infolist()))
                    tree = {
                        name.removesuffix(".npy"): _array(path, archive.open(name))
                        for name in archive.namelist()
                    }
    except InputError:
        raise
    except Exception as error:  # the library raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read ({printable(error)[:200]}): save it again with numpy.savez"
        ) from None
    return sheet_of(path, tree, choices)


def _array(path: Path, file: IO[bytes]) -> Node:
    file.seek(0)
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Other(
            "pickled Python objects, which could run code (save arrays with numpy.savez(file, **arrays))"
        )
    check_bytes(path, math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return of_array(npy.read_array(file, allow_pickle=False))
