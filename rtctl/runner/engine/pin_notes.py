"""What rtctl remembers of an output pin between runs: small JSON files in the user's state folder."""

import hashlib
import json
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from rtctl.contract import OutputPin
from rtctl.paths import state_folder
from rtctl.system import linux as system


def note_paths(kind: str, pin: OutputPin) -> list[Path]:
    """Where the pin's note of this kind may be, the preferred place first."""
    digest = hashlib.sha256(json.dumps(pin).encode()).hexdigest()[:16]
    return _places(f"{kind}-{digest}.json")


def existing_notes(kind: str) -> list[Path]:
    """Those of every pin."""
    paths = []
    for pattern in _places(f"{kind}-*.json"):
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
            draft.replace(path)
            return
        except OSError:
            remove_note(draft)


def remove_note(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _places(name: str) -> list[Path]:
    folder = state_folder()
    places = [folder / name] if folder else []
    places.append(system.shared_path(name))  # for a user without a home
    return places
