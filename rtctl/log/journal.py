"""A plain copy of a running log, only ever appended to.

HDF5 does not promise that a file survives its writer's death. The journal does, and goes when the log is closed.
"""

import base64
import errno
import io
import json
import os
import struct
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtctl.log.model import Column, Header, Revision
from rtctl.paths import fitting_name

_FRAME = struct.Struct("<cQ")  # N for a note in JSON or R for rows, and the length
_LARGEST_FRAME = 1 << 30


def journal_path(log: Path) -> Path:
    return log.with_name(fitting_name(log.name, ".journal"))


class Journal:
    """Unbuffered: what a method has taken survives a kill. Any method may raise `OSError`."""

    def __init__(self, log: Path) -> None:
        self.path = journal_path(log)
        self.file = io.FileIO(self.path, "x")
        self._torn = False

    def begin(self, header: Header, ring: Path) -> None:
        described = asdict(replace(header, revisions=[], events=[], tables={}))
        self.note(
            header=described,
            ring=str(ring),
            revision=_encode(header.revisions[0]),
            tables=_pack(header.tables),
        )

    def revise(self, revision: Revision) -> None:
        self.note(revision=_encode(revision))

    def note(self, **facts: Any) -> None:
        self._write(b"N", json.dumps(facts).encode())

    def append(self, rows: NDArray[Any]) -> None:
        self._write(b"R", rows.view(np.uint8).tobytes())

    def sync(self) -> None:
        os.fsync(self.file.fileno())

    def _write(self, kind: bytes, payload: bytes) -> None:
        if self._torn:  # whatever followed half a frame would be read as the rest of it
            raise OSError(errno.EIO, "an earlier write to the journal failed")
        self._torn = True
        left = memoryview(_FRAME.pack(kind, len(payload)) + payload)
        while left:
            left = left[self.file.write(left) :]
        self._torn = False


def frames(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """Every whole frame. A kill or a power cut may have left part of one at the end."""
    file.seek(0)
    while len(head := file.read(_FRAME.size)) == _FRAME.size:
        kind, length = _FRAME.unpack(head)
        if (
            kind not in (b"N", b"R")
            or length > _LARGEST_FRAME
            or len(payload := file.read(length)) < length
        ):
            return
        yield kind, payload


def ring_of(file: BinaryIO) -> Path | None:
    """The path of the run's ring, from the first note alone. None if the run never began."""
    for _, payload in frames(file):
        return Path(json.loads(payload)["ring"])
    return None


def read_notes(file: BinaryIO) -> tuple[Header, Path] | None:
    """The header as last noted, and the ring's path. None if the run never began."""
    notes = [json.loads(payload) for kind, payload in frames(file) if kind == b"N"]
    if not notes:
        return None
    header = Header(**notes[0]["header"])
    header.columns = [Column(*column) for column in header.columns]
    header.tables = _unpack(notes[0]["tables"]) if "tables" in notes[0] else {}
    for note in notes:
        header.attributes.update(note.get("attributes", {}))
        if "revision" in note:
            header.revisions.append(_decode(note["revision"]))
    return header, Path(notes[0]["ring"])


def _encode(revision: Revision) -> dict[str, Any]:
    return asdict(replace(revision, records={})) | {"records": _pack(revision.records)}


def _decode(note: dict[str, Any]) -> Revision:
    return Revision(records=_unpack(note.pop("records")), **note)


def _pack(arrays: dict[str, NDArray[Any]]) -> str:
    packed = io.BytesIO()
    np.savez(packed, **arrays)  # type: ignore[arg-type]
    return base64.b64encode(packed.getvalue()).decode()


def _unpack(text: str) -> dict[str, NDArray[Any]]:
    return dict(np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False))
