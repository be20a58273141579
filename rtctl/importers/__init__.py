"""Reads records: measurements that other programs saved.

`read_record` picks the reader for a file's format, which gives a `table.Sheet` of columns. `timing`
then finds each column's time. The callers go on with `description` (to show or plot the record),
`sampling` (to fit a model to it) or `trajectory` (to play it on the rig).

What is ambiguous is refused, and nothing is dropped or assumed without a note.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import h5py

from rtctl.errors import InputError
from rtctl.importers.choices import ReadOptions
from rtctl.importers.errors import Defect, RecordError
from rtctl.importers.joining import join_sheets
from rtctl.importers.limits import MAX_BYTES, check_bytes
from rtctl.importers.nested.hdf5 import read_hdf5
from rtctl.importers.nested.matlab import read_mat
from rtctl.importers.nested.numpy_files import read_numpy
from rtctl.importers.repairs import repair_logger_artefacts
from rtctl.importers.sheet import Sheet
from rtctl.importers.tdms import read_tdms
from rtctl.importers.text.delimited import read_delimited
from rtctl.importers.text.lvm import read_lvm
from rtctl.importers.workbook import read_workbook
from rtctl.text import decode, read_head

_HEAD_BYTES = 512  # hold every format's signature
_TDMS_SIGNATURE = b"TDSm"
_NUMPY_SIGNATURE = b"\x93NUMPY"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\3\4"
_GZIP_SIGNATURE = b"\x1f\x8b"
_MAT_BYTE_ORDER = slice(126, 128)

# An object that holds lists or objects, or a list of objects. One flat object a line is a table.
_NESTED_JSON = re.compile(
    r'\s*+(?:\{\s*+"[^"\n]*+"\s*+:\s*+[\[{]|\[\s*+\{(?:\s*\n|[^{}\n]*+\}, ?\{))'
)


def read_record(files: Path | Sequence[Path], choices: ReadOptions | None = None) -> Sheet:
    """Reads one record, which may have several files, such as one for each channel.

    Raises `InputError` if a file cannot be read. A column that cannot be read raises only when it
    is used, so that it does not refuse the others.
    """
    paths = [files] if isinstance(files, Path) else list(files)
    choices = choices or ReadOptions()
    choices.check()
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)}: is named twice: name each file once")
    labels = [path.stem for path in paths]
    if len(set(labels)) < len(labels):
        labels = [str(path) for path in paths]
    parts = {label: _read_file(path, choices) for label, path in zip(labels, paths, strict=True)}
    for part in parts.values():
        repair_logger_artefacts(part)
    sheet = join_sheets(" and ".join(map(str, paths)), parts)
    sheet.apply_given_units()
    return sheet


def _read_file(path: Path, choices: ReadOptions) -> Sheet:
    """Chooses the reader by the file's first bytes, since instruments save text as .xls or .mat."""
    head = read_head(path, _HEAD_BYTES)
    suffix = path.suffix.lower()
    if h5py.is_hdf5(path):
        if suffix == ".mat" or head.startswith(b"MATLAB"):
            return read_mat(path, choices)
        return read_hdf5(path, choices)
    if head.startswith(_TDMS_SIGNATURE) or suffix == ".tdms":
        return read_tdms(path, choices)
    check_bytes(path, path.stat().st_size)
    has_mat_header = head.startswith(b"MATLAB ") and head[_MAT_BYTE_ORDER] in (b"IM", b"MI")
    may_be_mat_version_4 = suffix == ".mat" and b"\0" in head
    if has_mat_header or may_be_mat_version_4:
        return read_mat(path, choices)
    if head.startswith(_NUMPY_SIGNATURE) or suffix in (".npy", ".npz"):
        return read_numpy(path, choices)
    if head.startswith(_OLD_EXCEL_SIGNATURE) or suffix in (".ods", ".xlsb"):
        raise RecordError(
            f"{path}: is a workbook of a kind that rtctl does not read: save it as .xlsx or CSV",
            Defect.UNSUPPORTED_FORMAT,
        )
    if head.startswith(_ZIP_SIGNATURE) and suffix != ".zip":
        return read_workbook(path, choices)
    if head.startswith((_ZIP_SIGNATURE, _GZIP_SIGNATURE)):
        raise RecordError(
            f"{path}: is an archive: unpack it, and name the record", Defect.UNSUPPORTED_FORMAT
        )
    return _read_text_file(path, choices)


def _read_text_file(path: Path, choices: ReadOptions) -> Sheet:
    text = decode(read_head(path, MAX_BYTES))
    if text is None:
        raise RecordError(
            f"{path}: is not a text file, nor of another format that rtctl reads: "
            "export it as CSV or MAT",
            Defect.UNSUPPORTED_FORMAT,
        )
    if _NESTED_JSON.match(text):
        raise RecordError(
            f"{path}: is nested JSON: export it as CSV, or with one flat object on each line",
            Defect.UNSUPPORTED_FORMAT,
        )
    text = text.replace("\0", "\ufffd")  # noise on a serial line
    if text.startswith("LabVIEW Measurement"):
        return read_lvm(str(path), text, choices)
    return read_delimited(str(path), text, choices)
