"""Remembers which output pins a run has driven and not made safe again.

A card keeps its last voltage when its processes die. So a note is written for each pin before the
first tick, and removed only once the safe value is confirmed on that very pin. `run`, `stop`,
`safe` and `doctor` all look for the notes that dead runs have left.
"""

import json
from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel

from rtctl.contract import Driver, Options, OutputPin
from rtctl.model.rig import Rig
from rtctl.runner.engine.coil_temperature import StoredCoilHeat, let_cool
from rtctl.runner.engine.pin_notes import existing_notes, note_paths, remove_note, write_note
from rtctl.system.locks import in_use

_NOTE_KIND = "held"


class HeldPin(BaseModel, frozen=True):
    """A note that a pin may be driven. All fields but the last are the keys of its file."""

    pin: OutputPin
    rig: str  # the rig file of the run that drove it
    ring: str  # that run's ring, which is locked for as long as the run lives
    # The devices of all that run's outputs. An enable line on one may serve a pin on another.
    devices: frozenset[str]
    on_card: bool  # False on a HIL bench
    note_path: Path


def abandoned_pins() -> list[HeldPin]:
    """Returns the pins that this user's ended or dead runs have not confirmed safe."""
    abandoned = []
    for path in existing_notes(_NOTE_KIND):
        try:
            held = HeldPin(**json.loads(path.read_text()), note_path=path)
            if not in_use(Path(held.ring)):
                abandoned.append(held)
        except (OSError, ValueError, TypeError):
            continue  # it has just been removed, or is no note of ours
    return sorted(abandoned, key=lambda held: held.pin)


def describe_held_pins(pins: list[HeldPin]) -> str:
    """Returns a message that names the pins, and says how to make them safe."""
    names = ", ".join(str(held.pin) for held in pins)
    rigs = " or ".join(dict.fromkeys(held.rig for held in pins))
    notes = " ".join(str(held.note_path) for held in pins)
    return (
        f"{names} may still be driven, as a run on {rigs} has not confirmed the safe output there. "
        "Use `rtctl safe --rig FILE` with that run's rig file and its --set options. "
        f"Only if that device is gone for good, delete {notes}"
    )


class RigOutputs:
    """A rig's output pins, and their notes: that they are driven, and how hot their coils are.

    A stepped simulation has no pins. It always starts cold, so that its runs repeat exactly.
    """

    def __init__(self, rig: Rig, driver: Driver[Options]) -> None:
        self._rig = rig
        self.pins: dict[str, OutputPin] = {}  # by the name of the axis or channel
        if driver.resource:
            self.pins = dict(driver.output_pins)
        self._devices = {pin.device for pin in self.pins.values()}
        self.coils = {
            name: StoredCoilHeat(rig.axes[name], pin)
            for name, pin in self.pins.items()
            if name in rig.axes
        }

    def heat(self) -> dict[str, float]:
        """Returns the present heat of each axis's coil, in A²."""
        return {axis: coil.read() for axis, coil in self.coils.items()}

    def shares_device_with(self, held: HeldPin) -> bool:
        return not self._devices.isdisjoint(held.devices)

    def note_driven(self, ring: Path) -> None:
        """Notes every pin as driven by the run that holds this ring."""
        for pin in self.pins.values():
            fields = {
                "pin": pin,
                "rig": self._rig.name,
                "ring": str(ring.absolute()),
                "devices": sorted(self._devices),
                "on_card": not self._rig.has_true_plant,
            }
            write_note(note_paths(_NOTE_KIND, pin), fields)

    def note_safe(self, heat: Mapping[str, float]) -> None:
        """Notes every pin as confirmed safe, and each axis's coil as cooling from `heat`, in A²."""
        for name, pin in self.pins.items():
            if name in self.coils:
                self.coils[name].write_safe(heat[name])
            else:
                let_cool(pin)
            for path in note_paths(_NOTE_KIND, pin):
                remove_note(path)
