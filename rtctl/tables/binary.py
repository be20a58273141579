"""MATLAB workspaces and NI's TDMS."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtctl.errors import InputError, printable
from rtctl.tables.table import Series, Sheet

_MOST_COLUMNS = 64  # of one matrix


def read_mat(path: Path) -> Sheet:
    """A struct's field is `name.field`, and a matrix's column `name:2`."""
    table = Sheet(path, [])
    try:
        variables = list(_version_7_3(path) if h5py.is_hdf5(path) else _version_5(path))
    except Exception as error:  # SciPy raises nearly anything for a damaged file
        raise InputError(f"{path}: cannot be read ({printable(error)[:200]}): save it again with save -v7") from None
    for name, array in variables:
        array = np.squeeze(array)
        if array.dtype.kind not in "fiu" or array.ndim > 2 or not array.size:
            continue
        if array.ndim == 0:
            table.scalars[name] = float(array)
        elif array.ndim == 1:
            table.channels.append(Series(name, partial(np.asarray, array)))
        elif min(array.shape) <= _MOST_COLUMNS:
            columns = enumerate(array.T if array.shape[0] >= array.shape[1] else array, start=1)
            table.channels += [Series(f"{name}:{number}", partial(np.asarray, values)) for number, values in columns]
    return table


def _version_5(path: Path) -> Iterator[tuple[str, Any]]:
    from scipy.io import loadmat

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if not isinstance(value, np.ndarray):
            return
        if not value.dtype.names:
            yield name, value
            return
        for number, struct in enumerate(value.ravel()[:_MOST_COLUMNS], start=1):
            for field in value.dtype.names:
                yield from flatten(f"{name}{number if value.size > 1 else ''}.{field}", struct[field])

    with warnings.catch_warnings(action="ignore"):
        workspace = loadmat(path, appendmat=False)
    for name, value in workspace.items():
        if not name.startswith("__") and name != "None":  # these hold opaque objects
            yield from flatten(name, value)


def _version_7_3(path: Path) -> Iterator[tuple[str, Any]]:
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.external or item.is_virtual:
                continue
            # Text, empty arrays and objects are stored as integers too.
            disguised = {"MATLAB_int_decode", "MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
            if item.dtype.kind in "fiu" and not disguised and item.attrs.get("MATLAB_class") != b"char":
                yield name.replace("/", "."), item[()]


def read_tdms(path: Path) -> Sheet:
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise InputError(f"{path}: reading TDMS needs the tdms extra: pip install nptdms") from None
    try:
        channels = [channel for group in TdmsFile.read(path).groups() for channel in group.channels()]
        return Sheet(
            path,
            [
                Series(
                    f"{channel.group_name}/{channel.name}",
                    partial(np.asarray, channel[:]),
                    str(channel.properties.get("unit_string", "")),
                    float(channel.properties.get("wf_increment", 0)) or None,
                )
                for channel in channels
                if channel.dtype.kind in "fiu" and len(channel)
            ],
        )
    except Exception as error:
        raise InputError(f"{path}: cannot be read as TDMS ({printable(error)[:200]}): use another copy of it") from None
