"""Carries a coil's heat from one run to the next, in a file for the pin that drives the coil.

Without it, each run would start the heat guard from cold. Between runs, the heat follows that
guard's first-order thermal model:

    heat(t) = final_heat + (heat(0) - final_heat) exp(-t / thermal_time)

Heat is in A², and `final_heat` is the square of the current that the pin was left driving.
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
_COLD_AFTER = 20  # thermal times, which leave exp(-20) of the heat: the file can then be deleted


class _StoredHeat(NamedTuple):
    """A coil's heat at one instant. The fields are the keys of the file."""

    time: float  # s since the epoch
    heat: float  # A², as the heat guard counts it
    final_heat: float  # A²
    thermal_time: float  # s

    def heat_now(self, thermal_time: float) -> float:
        elapsed = max(0.0, time.time() - self.time)
        return self.final_heat + (self.heat - self.final_heat) * math.exp(-elapsed / thermal_time)


class StoredCoilHeat:
    """Reads and writes the stored heat of one axis's coil."""

    def __init__(self, axis: Axis, pin: OutputPin) -> None:
        self._axis = axis
        self._paths = note_paths(_KIND, pin)

    def read(self) -> float:
        """Returns the present heat in A², which is 0 if none is stored."""
        stored = _load_latest(self._paths)
        return stored.heat_now(self._axis.limits.coil_thermal_time) if stored else 0.0

    def write_driven(self, heat: float, output: float) -> None:
        """Stores the heat during a run.

        Should the run crash, the output is assumed to stay, and the coil not to cool.
        """
        current = output * self._axis.plant.conductance
        self._write(heat, max(heat, current**2))

    def write_safe(self, heat: float) -> None:
        """Stores the heat once the output is at its safe value."""
        current = self._axis.limits.safe_output * self._axis.plant.conductance
        self._write(heat, current**2)
        _forget_cold_coils()

    def _write(self, heat: float, final_heat: float) -> None:
        stored = _StoredHeat(
            time.time(), float(heat), float(final_heat), self._axis.limits.coil_thermal_time
        )
        write_note(self._paths, stored._asdict())


def let_cool(pin: OutputPin) -> None:
    """Stores that the pin drives no current any more.

    This is for a pin that was made safe as a channel, which another rig file may use for a coil.
    """
    paths = note_paths(_KIND, pin)
    stored = _load_latest(paths)
    if stored and stored.final_heat:
        cooling = _StoredHeat(
            time.time(), stored.heat_now(stored.thermal_time), 0.0, stored.thermal_time
        )
        write_note(paths, cooling._asdict())


def _forget_cold_coils() -> None:
    for path in existing_notes(_KIND):
        stored = _load(path)
        if (
            stored
            and not stored.final_heat
            and time.time() - stored.time > _COLD_AFTER * stored.thermal_time
        ):
            remove_note(path)


def _load_latest(paths: list[Path]) -> _StoredHeat | None:
    return max(filter(None, map(_load, paths)), default=None)


def _load(path: Path) -> _StoredHeat | None:
    """Returns the file's contents, or None if it is missing or damaged."""
    try:
        stored = _StoredHeat(**json.loads(path.read_text()))
        if stored.thermal_time > 0 and all(0 <= number < math.inf for number in stored):
            return stored
    except (OSError, ValueError, TypeError):
        pass
    return None
