"""The files that autotune writes for the user. Only here do its values become keys."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtctl.commissioning.autotune.alone import true_values
from rtctl.commissioning.autotune.bench import Bench
from rtctl.commissioning.autotune.findings import Tested
from rtctl.commissioning.autotune.initial_controller import (
    InitialController,
    cautious_hold,
    wider_transfer_output,
)
from rtctl.commissioning.autotune.test_move import TestMove
from rtctl.config.document import Document, dump
from rtctl.config.ranges import value_under
from rtctl.identification.identified_plant import IdentifiedPlant
from rtctl.identification.saved_rig import write_rig
from rtctl.log.output import write_new
from rtctl.model.axis import Axis
from rtctl.model.keys import Key
from rtctl.model.limits import TransferOptions
from rtctl.model.readable import frequency_text, law_keys, pid_keys
from rtctl.model.rig import Rig
from rtctl.model.task import ControlLaw
from rtctl.views.formatting import quantity

RIG = "identified_rig.yaml"
HOLDING_RIG = "holding_rig.yaml"
PID = "tuned_pid.yaml"
CHOSM = "tuned_chosm.yaml"
REPORT = "report.pdf"
FILES = (RIG, HOLDING_RIG, PID, CHOSM, REPORT)


@dataclass(frozen=True)
class Files:
    folder: Path
    document: Document  # the user's rig file, with the overrides
    rig: Rig  # what that gave
    bench: Bench  # as the tuning began
    softly_held: Mapping[
        str, InitialController
    ]  # the other axes that ran with more than their file's keys
    simulated: bool

    def write_rig(self, plant: IdentifiedPlant, transfer: TransferOptions | None) -> Path:
        """The user's rig file with the new plant, and with `transfer` if that has changed."""
        return self._write_rig(RIG, plant, transfer, {})

    def write_holding_rig(self, plant: IdentifiedPlant, transfer: TransferOptions | None) -> None:
        """The same with the other axes' soft holds, which must not bind them when their own turn comes."""
        if self.softly_held:
            self._write_rig(HOLDING_RIG, plant, transfer, self.softly_held)

    def write_experiment(self, name: str, tested: Tested, move: TestMove) -> Path:
        bench = self.bench
        error = quantity(tested.score.rms_error, bench.axis.units.position)
        where = " in SIMULATION" if self.simulated else ""
        comments = [
            "Written by `rtctl autotune`. This is its test, a move and a step of load.",
            f"From {move.dwell:g} s on, that left {error} rms{where}.",
            "Put your own duration, reference and disturbance in its place.",
        ]
        if bench.others:
            comments.append(
                f"Only {bench.name} is tuned here: paste in the tuned gains of {', '.join(bench.others)}."
            )
        keys: dict[str, Any] = {
            "rig": HOLDING_RIG if self.softly_held else RIG,
            "rate": f"{bench.rate:.12g} Hz",
            "duration": f"{move.duration:.12g} s",
        }
        if bench.name:
            keys["axes"] = {
                axis: self._task_keys(axis, move, tested.law) for axis in bench.rig.axes
            }
        else:
            keys |= self._task_keys("", move, tested.law)
        write_new(self.folder / name, comments, dump(keys))
        return self.folder / name

    def _task_keys(self, axis: str, move: TestMove, law: ControlLaw) -> dict[str, Any]:
        bench = self.bench
        if axis == bench.name:
            return _move_keys(move, bench.axis) | law_keys(law)
        if axis in bench.holds:
            return pid_keys(bench.holds[axis])
        return {"controller": "open_loop"}

    def _write_rig(
        self,
        name: str,
        plant: IdentifiedPlant,
        transfer: TransferOptions | None,
        softly_held: Mapping[str, InitialController],
    ) -> Path:
        document = self.document.copy()
        tuned = self.rig.axes[self.bench.name]
        self._set_truth(document, tuned)
        for other, controller in softly_held.items():
            self._set_truth(document, self.rig.axes[other])
            _set_soft_hold(document, self.rig.axes[other], controller)
        if transfer is not None:
            _add_keys(document, (*tuned.key, "transfer"), _transfer_keys(transfer))
        origin = "SIMULATED runs" if self.simulated else "measurements"
        which = f" of {tuned.name}" if tuned.name else ""
        comments = [
            f"`rtctl autotune` identified the plant{which} from {origin}.",
            *plant.comments(),
        ]
        write_rig(
            document,
            tuned.name,
            plant.keys,
            self.bench.rate,
            comments,
            self.folder / name,
            plant.uncertainty,
        )
        return self.folder / name

    def _set_truth(self, document: Document, axis: Axis) -> None:
        """As `Bench.with_fixed_truth` has it."""
        if self.rig.shared_plant or not self.rig.has_true_plant:
            return
        setups = {setup.name: setup for setup in self.bench.rig.driver_choice.axes}
        keys = setups[axis.name].options.true_plant.model_dump(exclude_unset=True)
        in_order = {name: keys[name] for name in true_values(axis.plant)} | keys
        document.set(("driver", *axis.key, "true_plant"), in_order, document.name)


def _set_soft_hold(document: Document, axis: Axis, controller: InitialController) -> None:
    """As `InitialController.applied_to` has it."""
    if (hold := cautious_hold(axis.plant)) is not None:
        _add_keys(document, (*axis.key, "plant"), {"hold_voltage": hold})
    if (output := wider_transfer_output(axis)) is not None:
        _add_keys(document, (*axis.key, "limits"), {"transfer_output": output})
    _add_keys(document, (*axis.key, "transfer"), _transfer_keys(controller.transfer(axis)))


def _add_keys(document: Document, section: Key, keys: dict[str, Any]) -> None:
    given = value_under(document.data, section)
    if isinstance(given, dict):
        keys = given | keys
    document.set(section, keys, document.name)


def _transfer_keys(transfer: TransferOptions) -> dict[str, Any]:
    keys = transfer.model_dump(exclude_none=True)
    if transfer.feedback and transfer.feedback.cutoff:
        keys["feedback"]["cutoff"] = frequency_text(transfer.feedback.cutoff)
    return keys


def _move_keys(move: TestMove, axis: Axis) -> dict[str, Any]:
    reference = {
        "type": "move",
        "speed": move.speed,
        "acceleration": move.acceleration,
        "jerk": move.jerk,
        "dwell": f"{move.dwell:.3g} s",
        "points": [f"{point:.9g} {axis.units.position}" for point in move.points],
    }
    load = {
        "type": "step",
        "amplitude": f"{move.load:.2g} {axis.units.output}",
        "at": f"{move.load_at:.3g} s",
    }
    return {"reference": reference, "feedforward": "model", "disturbance": load}
