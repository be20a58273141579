"""Reads MAT files: version 7.3 as HDF5, and earlier versions through SciPy."""

import warnings
from pathlib import Path

import h5py

from rtctl.errors import InputError, printable
from rtctl.importers.choices import ReadOptions
from rtctl.importers.nested import hdf5
from rtctl.importers.nested.matlab_check import check_structure
from rtctl.importers.nested.matlab_objects import open_objects
from rtctl.importers.nested.signals import tree_to_sheet
from rtctl.importers.nested.tree import Node, matlab_object, to_node
from rtctl.importers.sheet import Sheet
from rtctl.log.hdf5 import open_hdf5


def read_mat(path: Path, choices: ReadOptions) -> Sheet:
    """Returns the sheet of a MAT file of any version."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if not h5py.is_hdf5(path):
                return tree_to_sheet(path, open_objects(path, _read_with_scipy(path)), choices)
            with open_hdf5(path) as file:
                return tree_to_sheet(path, open_objects(path, hdf5.read_tree(path, file)), choices)
    except InputError:
        raise
    except Exception as error:  # SciPy raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read ({printable(error)[:200]}): save it again with save -v7"
        ) from None


def _read_with_scipy(path: Path) -> dict[str, Node]:
    from scipy.io import loadmat

    object_classes = check_structure(path)
    # SciPy adds entries such as "__header__". Of the objects it keeps only the last, as "None".
    tree = {
        name: to_node(value)
        for name, value in loadmat(path, appendmat=False).items()
        if not name.startswith("__") and name != "None"
    }
    for name, matlab_class in object_classes.items():
        tree[name] = matlab_object(matlab_class)
    return tree
