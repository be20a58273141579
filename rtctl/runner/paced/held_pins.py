"""Which output pins a run has driven and not made safe again.

A card keeps its last voltage when its processes die. So each pin is noted before the first tick, and the note is
removed only once the safe value is confirmed on that very pin.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rtctl.contract import Driver, OutputPin
from rtctl.model.rig import Rig
from rtctl.runner.engine.coil_temperature import CoilNote, let_cool
from rtctl.runner.engine.pin_notes import existing_notes, note_paths, remove_note, write_note
from rtctl.system import linux as system

_KIND = "held"


class HeldPin(BaseModel, frozen=True):
    pin: OutputPin
    rig: str  # the rig file of the run that drove it
    ring: str  # that run's ring, which is locked for as long as the run lives
    devices: frozenset[
        str
    ]  # of all that run's outputs: an enable line on one may serve a pin on another
    on_card: bool  # as against a HIL bench
    note: Path  # the file that says all this


def abandoned_pins() -> list[HeldPin]:
    """The pins that this user's runs have left without confirming them safe. A live run's are not among them."""
    abandoned = []
    for path in existing_notes(_KIND):
        with suppress(
            OSError, ValueError, TypeError
        ):  # it has just been removed, or is no note of ours
            held = HeldPin(**json.loads(path.read_text()), note=path)
            if not system.in_use(Path(held.ring)):
                abandoned.append(held)
    return sorted(abandoned, key=lambda held: held.pin)


def describe(pins: list[HeldPin]) -> str:
    """Names the pins, and the remedy."""
    names = ", ".join(str(held.pin) for held in pins)
    rigs = " or ".join(dict.fromkeys(held.rig for held in pins))
    notes = " ".join(str(held.note) for held in pins)
    return (
        f"{names} may still be driven, as a run on {rigs} has not confirmed the safe output there. "
        "Use `rtctl safe --rig FILE` with that run's rig file and its --set options. "
        f"Only if that device is gone for good, delete {notes}"
    )


class RigOutputs:
    """The notes of a rig's output pins. A stepped simulation has none: it starts cold, so that it repeats."""

    def __init__(self, rig: Rig, driver: Driver[Any]) -> None:
        self._rig = rig
        self.pins = dict(driver.output_pins) if driver.resource else {}
        self._devices = {pin.device for pin in self.pins.values()}
        self.coils = {
            name: CoilNote(rig.axes[name], pin)
            for name, pin in self.pins.items()
            if name in rig.axes
        }

    def heat(self) -> dict[str, float]:
        """Each axis's, in A²."""
        return {axis: coil.read() for axis, coil in self.coils.items()}

    def shares_device_with(self, held: HeldPin) -> bool:
        return not self._devices.isdisjoint(held.devices)

    def note_driven(self, ring: Path) -> None:
        run = {
            "rig": self._rig.name,
            "ring": str(ring.absolute()),
            "devices": sorted(self._devices),
            "on_card": not self._rig.has_true_plant,
        }
        for pin in self.pins.values():
            write_note(note_paths(_KIND, pin), {"pin": pin} | run)

    def note_safe(self, heat: Mapping[str, float]) -> None:
        """Once every pin of this rig is confirmed safe. `heat` is each axis's."""
        for name, pin in self.pins.items():
            if name in self.coils:
                self.coils[name].write_safe(heat[name])
            else:
                let_cool(pin)
            for path in note_paths(_KIND, pin):
                remove_note(path)
