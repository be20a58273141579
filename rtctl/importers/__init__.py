"""Other programs' measurements. What is ambiguous is refused; nothing is dropped or assumed without a note."""

import re
from collections.abc import Sequence
from pathlib import Path

import h5py

from rtctl.errors import InputError
from rtctl.importers.choices import Choices
from rtctl.importers.clocks import complete_clocks
from rtctl.importers.joining import joined
from rtctl.importers.limits import MOST_BYTES, check_bytes
from rtctl.importers.nested import hdf5, matlab, numpy_files
from rtctl.importers.table import Sheet
from rtctl.importers.tdms import read_tdms
from rtctl.importers.text.delimited import read_delimited
from rtctl.importers.text.lvm import read_lvm
from rtctl.importers.workbook import read_workbook
from rtctl.text import decode, read_head

# An object that holds lists or objects, or a list of objects. One flat object on each line is a table.
_JSON = re.compile(r'\s*+(?:\{\s*+"[^"\n]*+"\s*+:\s*+[\[{]|\[\s*+\{(?:\s*\n|[^{}\n]*+\}, ?\{))')


def read_table(files: Path | Sequence[Path], choices: Choices | None = None) -> Sheet:
    """Several files are one record, such as an oscilloscope's with a file for each channel."""
    paths, choices = [files] if isinstance(files, Path) else list(files), choices or Choices()
    choices.check()
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)}: is named twice: name each file once")
    stems = [path.stem for path in paths]
    labels = stems if len(set(stems)) == len(stems) else list(map(str, paths))
    parts = {label: _read(path, choices) for label, path in zip(labels, paths, strict=True)}
    for part in parts.values():
        complete_clocks(part)
    sheet = joined(" and ".join(map(str, paths)), parts)
    sheet.give_units()
    return sheet


def _read(path: Path, choices: Choices) -> Sheet:
    """By what the file begins with, since names mislead: instruments save text as .xls and .mat."""
    head, suffix = read_head(path, 512), path.suffix.lower()
    if h5py.is_hdf5(path):
        return (
            matlab.read_mat(path, choices)
            if suffix == ".mat" or head[:6] == b"MATLAB"
            else hdf5.read(path, choices)
        )
    if head.startswith(b"TDSm") or suffix == ".tdms":
        return read_tdms(path, choices)
    check_bytes(path, path.stat().st_size)
    if (head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI")) or (
        suffix == ".mat" and b"\0" in head
    ):
        return matlab.read_mat(path, choices)
    if head.startswith(b"\x93NUMPY") or suffix in (".npy", ".npz"):
        return numpy_files.read(path, choices)
    if head.startswith(b"\xd0\xcf\x11\xe0") or suffix in (".ods", ".xlsb"):
        raise InputError(
            f"{path}: is a workbook of a kind that rtctl does not read: save it as .xlsx or CSV"
        )
    if head.startswith(b"PK\3\4") and suffix != ".zip":
        return read_workbook(path, choices)
    if head.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError(f"{path}: is an archive: unpack it, and name the record")
    return _read_text(path, choices)


def _read_text(path: Path, choices: Choices) -> Sheet:
    text = decode(read_head(path, MOST_BYTES))
    if text is None:
        raise InputError(
            f"{path}: is not a text file, nor of another format that rtctl reads: export it as CSV or MAT"
        )
    if _JSON.match(text):
        raise InputError(
            f"{path}: is nested JSON: export it as CSV, or with one flat object on each line"
        )
    read = read_lvm if text.startswith("LabVIEW Measurement") else read_delimited
    return read(str(path), text.replace("\0", "\ufffd"), choices)  # a serial line's noise
