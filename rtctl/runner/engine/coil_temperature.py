"""A coil's heat from one run to the next. It is noted under the output pin that drives the coil.

Between runs the heat follows the heat guard's own law: heat(t) = final + (heat(0) - final) exp(-t / thermal time),
where `final` is the square of the current that the pin was left driving.
"""

import json
import math
import time
from pathlib import Path
from typing import NamedTuple

from rtctl.contract import OutputPin
from rtctl.model.axis import Axis
from rtctl.runner.engine.pin_notes import existing_notes, note_paths, remove_note, write_note

_KIND = "heat"
_COLD = 20  # thermal times, after which a note has nothing more to say


class _Note(NamedTuple):
    time: float
    heat: float  # A², as the heat guard counts it
    final_heat: float
    thermal_time: float

    def heat_now(self, thermal_time: float) -> float:
        elapsed = max(0.0, time.time() - self.time)
        return self.final_heat + (self.heat - self.final_heat) * math.exp(-elapsed / thermal_time)


class CoilNote:
    def __init__(self, axis: Axis, pin: OutputPin) -> None:
        self._axis = axis
        self._paths = note_paths(_KIND, pin)

    def read(self) -> float:
        """Returns the heat now, in A²."""
        note = _latest(self._paths)
        return note.heat_now(self._axis.limits.coil_thermal_time) if note else 0.0

    def write_driven(self, heat: float, output: float) -> None:
        """Should this be the last word, the output is taken to stay, and the coil not to cool."""
        self._write(heat, max(heat, (output * self._axis.plant.conductance) ** 2))

    def write_safe(self, heat: float) -> None:
        self._write(heat, (self._axis.limits.safe_output * self._axis.plant.conductance) ** 2)
        _forget_cold_coils()

    def _write(self, heat: float, final_heat: float) -> None:
        note = _Note(
            time.time(), float(heat), float(final_heat), self._axis.limits.coil_thermal_time
        )
        write_note(self._paths, note._asdict())


def let_cool(pin: OutputPin) -> None:
    """For a pin that was made safe as a channel, and that another rig file may have left driving a coil."""
    paths = note_paths(_KIND, pin)
    note = _latest(paths)
    if note and note.final_heat:
        cooling = _Note(time.time(), note.heat_now(note.thermal_time), 0.0, note.thermal_time)
        write_note(paths, cooling._asdict())


def _forget_cold_coils() -> None:
    for path in existing_notes(_KIND):
        note = _load(path)
        if note and not note.final_heat and time.time() - note.time > _COLD * note.thermal_time:
            remove_note(path)


def _latest(paths: list[Path]) -> _Note | None:
    return max(filter(None, map(_load, paths)), default=None)


def _load(path: Path) -> _Note | None:
    """None if it is missing or damaged."""
    try:
        note = _Note(**json.loads(path.read_text()))
        if note.thermal_time > 0 and all(0 <= number < math.inf for number in note):
            return note
    except (OSError, ValueError, TypeError):
        pass
    return None
