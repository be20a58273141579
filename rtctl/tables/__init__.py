"""Other programs' measurements. What is ambiguous is refused; nothing is guessed in silence."""

from pathlib import Path

from rtctl.errors import InputError
from rtctl.tables.binary import read_mat, read_tdms
from rtctl.tables.delimited import read_delimited
from rtctl.tables.lvm import read_lvm
from rtctl.tables.table import Sheet
from rtctl.text import read_text

_MOST_TEXT_BYTES = 2 << 30


def read_table(path: Path) -> Sheet:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsx", ".ods"):
        raise InputError(f"{path}: is a workbook: save the sheet as CSV")
    if path.is_file() and suffix in (".mat", ".h5", ".hdf5", ".tdms"):
        return read_tdms(path) if suffix == ".tdms" else read_mat(path)
    lines = list(enumerate(read_text(path, _MOST_TEXT_BYTES).split("\n"), start=1))
    return read_lvm(path, lines) if lines[0][1].startswith("LabVIEW Measurement") else read_delimited(path, lines)
