"""MAT files of every version."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import h5py

from rtctl.errors import InputError, printable
from rtctl.importers.choices import Choices
from rtctl.importers.limits import check_bytes
from rtctl.importers.nested import hdf5
from rtctl.importers.nested.matlab_check import COMPRESSED, OBJECT, byte_order, check_structure
from rtctl.importers.nested.matlab_objects import with_objects_opened
from rtctl.importers.nested.signals import sheet_of
from rtctl.importers.nested.tree import Node, matlab_object, of_array
from rtctl.importers.table import Sheet
from rtctl.log.hdf5 import open_hdf5

_HEAD = 512  # bytes of a variable that hold its names


def read_mat(path: Path, choices: Choices) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):
            if not h5py.is_hdf5(path):
                return sheet_of(path, with_objects_opened(path, _before_version_7_3(path)), choices)
            with open_hdf5(path) as file:
                return sheet_of(
                    path, with_objects_opened(path, hdf5.Reader(path, file).group(file)), choices
                )
    except InputError:
        raise
    except Exception as error:  # SciPy raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read ({printable(error)[:200]}): save it again with save -v7"
        ) from None


def _before_version_7_3(path: Path) -> dict[str, Node]:
    from scipy.io import loadmat

    heads = list(_heads(path))
    check_bytes(path, sum(struct.unpack_from(f"{order}I", head, 4)[0] for order, head in heads))
    check_structure(path)
    workspace = loadmat(path, appendmat=False)
    tree = {
        name: of_array(value)
        for name, value in workspace.items()
        if name[:2] != "__" and name != "None"
    }
    for order, head in heads:  # SciPy keeps only the last object, and calls it None
        if struct.unpack_from(f"{order}I", head, 16)[0] & 0xFF == OBJECT:
            name, _, kind = _texts(order, head[24:], 3)
            tree[name] = matlab_object(kind)
    return tree


def _heads(path: Path) -> Iterator[tuple[str, bytes]]:
    """The byte order and the first bytes of each variable, unpacked. Version 4 has no header, and is never packed."""
    with path.open("rb") as file:
        order = byte_order(file.read(128))
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, head = file.tell() + size, file.read(min(size, 8 * _HEAD))
            head = (
                zlib.decompressobj().decompress(head, _HEAD) if kind == COMPRESSED else tag + head
            )
            yield order, head.ljust(_HEAD, b"\0")
            file.seek(end)


def _texts(order: str, data: bytes, count: int) -> Iterator[str]:
    for _ in range(count):
        kind, size = struct.unpack_from(f"{order}II", data)
        start, size = (
            (4, kind >> 16) if kind >> 16 else (8, size)
        )  # a short one shares its tag's eight bytes
        yield data[start : start + size].decode(errors="replace")
        data = data[-(-(start + size) // 8) * 8 :]
