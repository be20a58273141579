"""A coil's heat from one run to the next: one small note for each axis of a rig, in the user's state folder."""

import hashlib
import json
import math
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rtctl.config.axes import RigAxis
from rtctl.config.rig import Rig
from rtctl.realtime import system

_COLD = 20  # thermal times, after which a note has nothing more to say


class Warmth(NamedTuple):
    heat: float = 0.0  # A², as the heat guard counts it
    driven: bool = False  # the last run did not confirm the safe output, so the coil may be driven still


class _Note(NamedTuple):
    time: float
    heat: float
    heading: float  # A²: where the heat goes from here
    thermal_time: float
    held: bool


class CoilNote:
    """Does nothing for a rig with no `resource`: a stepped simulation starts cold, so that it repeats."""

    def __init__(self, axis: RigAxis, resource: str | None, number: int = 0) -> None:
        self._axis = axis
        self._paths: list[Path] = []
        if resource is not None:
            name = f"coil-{hashlib.sha256(os.fsencode(resource)).hexdigest()[:16]}{f'-{number}' if number else ''}.json"
            state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
            self._paths = [Path(state, "rtctl", name)] if Path(state).is_absolute() else []
            self._paths.append(system.shared_path(name))  # for a user without a home

    def read(self) -> Warmth:
        notes = [note for path in self._paths if (note := _load(path))]
        if not notes:
            return Warmth()
        note = max(notes)
        left = math.exp(-max(0.0, time.time() - note.time) / self._axis.limits.coil_thermal_time)
        return Warmth(note.heading + (note.heat - note.heading) * left, note.held)

    def write_driven(self, heat: float, output: float) -> None:
        """Should this be the last word, the output is taken to stay, and the coil not to cool."""
        self._write(heat, max(heat, (output * self._axis.plant.conductance) ** 2), held=True)

    def write_safe(self, heat: float) -> None:
        self._write(heat, (self._axis.limits.safe_output * self._axis.plant.conductance) ** 2, held=False)
        for other in self._paths[0].parent.glob("coil-*.json") if self._paths else ():
            note = _load(other)
            if note and not note.heading and time.time() - note.time > _COLD * note.thermal_time:
                with suppress(OSError):
                    other.unlink()

    def _write(self, heat: float, heading: float, *, held: bool) -> None:
        note = _Note(time.time(), float(heat), float(heading), self._axis.limits.coil_thermal_time, held)
        for path in self._paths:
            draft = path.with_suffix(f".{threading.get_native_id()}")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_text(json.dumps(note._asdict()))
                draft.replace(path)
                return
            except OSError:
                with suppress(OSError):
                    draft.unlink()


def coil_notes(rig: Rig, resource: str | None) -> dict[str, CoilNote]:
    """By axis. A note goes by the axis's number, so that rig files with other names for it share it."""
    return {name: CoilNote(axis, resource, number) for number, (name, axis) in enumerate(rig.axes.items())}


def _load(path: Path) -> _Note | None:
    try:
        note = _Note(**json.loads(path.read_text()))
        return note if all(0 <= number < math.inf for number in note) else None
    except (OSError, ValueError, TypeError):
        return None
