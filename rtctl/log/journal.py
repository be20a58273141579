"""The journal: a plain copy of a paced run's log, which is only ever appended to.

HDF5 does not promise that a file survives its writer's death. The journal does, so `rtctl recover`
can rebuild the log from it. It is removed once the log has been closed.

It is a sequence of frames. Each has one byte for its kind, eight for its length, and a payload:

    R   rows, as they lay in the ring
    N   a note, as a JSON object. The first has the keys `header`, `ring`, `revision` and `tables`.
        A later one has `revision`, for a live change, or `attributes`, to add to the header's.
"""

import base64
import errno
import io
import json
import struct
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.log.contents import Column, Header, Revision
from rtctl.paths import name_with_ending
from rtctl.system.files import flush_open_file, open_removable

_FRAME_HEAD = struct.Struct("<cQ")
_NOTE = b"N"
_ROWS = b"R"
_MAX_PAYLOAD_BYTES = 1 << 30  # a greater length is taken for damage


class JournalledRun(NamedTuple):
    """All that a journal says of its run, apart from the rows."""

    header: Header
    ring: Path


class _Frame(NamedTuple):
    kind: bytes
    payload: bytes


def journal_path(log: Path) -> Path:
    return log.with_name(name_with_ending(log.name, ".journal"))


def open_journal(log: Path) -> BinaryIO:
    """Opens a log's journal for reading, in a way that does not keep its run from removing it."""
    return open(journal_path(log), "rb", opener=open_removable)


class Journal:
    """Writes a new journal, unbuffered, so what a method has taken survives a kill.

    Every method may raise `OSError`.
    """

    def __init__(self, log: Path) -> None:
        self.path = journal_path(log)
        self.file = io.FileIO(self.path, "x", opener=open_removable)
        self._ends_in_partial_frame = False

    def begin(self, header: Header, ring: Path) -> None:
        """Writes the first note."""
        without_arrays = replace(header, revisions=[], events=[], tables={})
        note = {
            "header": asdict(without_arrays),
            "ring": str(ring),
            "revision": _encode_revision(header.revisions[0]),
            "tables": _pack_arrays(header.tables),
        }
        self._write_note(note)

    def add_revision(self, revision: Revision) -> None:
        self._write_note({"revision": _encode_revision(revision)})

    def add_attributes(self, attributes: Mapping[str, object]) -> None:
        self._write_note({"attributes": attributes})

    def append(self, rows: NDArray[np.void]) -> None:
        self._write_frame(_ROWS, rows.view(np.uint8).tobytes())

    def sync(self) -> None:
        """Returns once all that was written would survive a power cut too."""
        flush_open_file(self.file)

    def _write_note(self, note: Mapping[str, object]) -> None:
        self._write_frame(_NOTE, json.dumps(note).encode())

    def _write_frame(self, kind: bytes, payload: bytes) -> None:
        if self._ends_in_partial_frame:  # whatever followed would be read as the rest of it
            raise OSError(errno.EIO, "an earlier write to the journal failed")
        self._ends_in_partial_frame = True
        unwritten = memoryview(_FRAME_HEAD.pack(kind, len(payload)) + payload)
        while unwritten:
            count = self.file.write(unwritten)
            unwritten = unwritten[count:]
        self._ends_in_partial_frame = False


def _read_frames(file: BinaryIO) -> Iterator[_Frame]:
    """Yields every whole frame. A kill or a power cut may have left part of one at the end."""
    file.seek(0)
    while True:
        head = file.read(_FRAME_HEAD.size)
        if len(head) < _FRAME_HEAD.size:
            return
        kind, length = _FRAME_HEAD.unpack(head)
        if kind not in (_NOTE, _ROWS) or length > _MAX_PAYLOAD_BYTES:
            return
        payload = file.read(length)
        if len(payload) < length:
            return
        yield _Frame(kind, payload)


def read_row_frames(file: BinaryIO) -> Iterator[bytes]:
    """Yields the bytes of the journal's rows, some whole rows at a time."""
    for frame in _read_frames(file):
        if frame.kind == _ROWS:
            yield frame.payload


def read_ring_path(file: BinaryIO) -> Path | None:
    """Returns the path of the ring, from the first note alone. None if the run never began."""
    first_frame = next(_read_frames(file), None)
    if first_frame is None:
        return None
    return Path(json.loads(first_frame.payload)["ring"])


def read_run(file: BinaryIO) -> JournalledRun | None:
    """Returns the run as its notes describe it, or None if it never began.

    A damaged note raises `ValueError`, `KeyError` or `TypeError`.
    """
    notes = [json.loads(frame.payload) for frame in _read_frames(file) if frame.kind == _NOTE]
    if not notes:
        return None
    first_note = notes[0]
    header = Header(**first_note["header"])
    header.columns = [Column(*column) for column in header.columns]
    header.tables = {}
    if "tables" in first_note:
        header.tables = dict(_unpack_arrays(first_note["tables"]))
    for note in notes:
        header.attributes.update(note.get("attributes", {}))
        if "revision" in note:
            fields = note["revision"]
            fields["records"] = dict(_unpack_arrays(fields["records"]))
            header.revisions.append(Revision(**fields))
    return JournalledRun(header, Path(first_note["ring"]))


def _encode_revision(revision: Revision) -> dict[str, object]:
    fields = asdict(replace(revision, records={}))
    fields["records"] = _pack_arrays(revision.records)
    return fields


def _pack_arrays(arrays: Mapping[str, NDArray[np.generic]]) -> str:
    """Returns the arrays as an .npz file in base64, which keeps their types and bits."""
    packed = io.BytesIO()
    np.savez(packed, **arrays)  # type: ignore[arg-type]
    return base64.b64encode(packed.getvalue()).decode()


def _unpack_arrays(text: str) -> np.lib.npyio.NpzFile:
    arrays: np.lib.npyio.NpzFile = np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
    return arrays
