"""A log's signals as CSV or as a MATLAB file."""

import re
from pathlib import Path

from rtctl.errors import InputError
from rtctl.log.model import Recording
from rtctl.log.output import replacing

_MOST_MAT_ROWS = 2**31 // 8 - 1024  # a variable of a version 5 file holds 2 GiB


def export(run: Recording, path: Path) -> None:
    writers = {".csv": _write_csv, ".mat": _write_mat}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: the name must end in .csv or .mat")
    with replacing(path) as draft:
        writers[path.suffix.lower()](run, draft)


def _identifier(name: str) -> str:
    """Fit for MATLAB, and never a formula in a spreadsheet."""
    word = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (word if word[:1].isalpha() else f"x{word}")[:63]


def _write_csv(run: Recording, path: Path) -> None:
    units = {name: re.sub(r"[^\w/^() ]", "_", str(unit)) for name, unit in run.units.items()}
    titles = (f"{_identifier(name)} [{unit}]" if unit else _identifier(name) for name, unit in units.items())
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(titles) + "\n")
        for batch in run.signals.batches(*units, size=4096):
            # repr is the shortest text that reads back as the same bits.
            columns = (map(repr, values.tolist()) for values in batch.values())
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _write_mat(run: Recording, path: Path) -> None:
    from scipy.io import savemat

    if run.signals.rows > _MOST_MAT_ROWS:
        raise InputError(f"{run.path}: is too long for a MAT file: open it in MATLAB with h5read")
    revision = run.header.revisions[0]
    info = run.header.attributes | {"experiment": revision.experiment, "rig": revision.rig}
    variables = {_identifier(name): run.signals[name] for name in run.signals} | {
        "info": {_identifier(key): value for key, value in info.items()},
        "units": {_identifier(name): unit for name, unit in run.units.items()},
    }
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column", long_field_names=True)
