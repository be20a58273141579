"""Stores what rtctl remembers of an output pin between runs, as small JSON files.

There are two kinds of note: that the pin may still be driven (`held_pins`), and its coil's heat
(`coil_temperature`). They lie in the user's state folder, or in shared memory if that cannot be
written. Nothing here raises, so a note that cannot be kept never stands in the way of going safe.
"""

import hashlib
import json
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from rtctl.contract import OutputPin
from rtctl.system.files import move_over, remove_file
from rtctl.system.folders import state_folder
from rtctl.system.shared_memory import shared_path


def note_paths(kind: str, pin: OutputPin) -> list[Path]:
    """Returns the places where the pin's note of this kind may be, the preferred one first."""
    digest = hashlib.sha256(json.dumps(pin).encode()).hexdigest()[:16]
    return _places_for(f"{kind}-{digest}.json")


def existing_notes(kind: str) -> list[Path]:
    """Returns the notes of this kind that there are, for all pins."""
    paths = []
    for pattern in _places_for(f"{kind}-*.json"):
        with suppress(OSError):
            paths += sorted(pattern.parent.glob(pattern.name))
    return paths


def write_note(paths: list[Path], fields: Mapping[str, object]) -> None:
    """Replaces the note in the first place that can be written. A reader never sees half of it."""
    for path in paths:
        draft = path.with_suffix(f".{threading.get_native_id()}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(fields))
            move_over(draft, path)
            return
        except OSError:
            remove_note(draft)


def remove_note(path: Path) -> None:
    with suppress(OSError):
        remove_file(path)


def _places_for(file_name: str) -> list[Path]:
    fallback = Path(shared_path(file_name))
    folder = state_folder()
    if not folder.is_absolute():  # the user has no home
        return [fallback]
    return [folder / file_name, fallback]
