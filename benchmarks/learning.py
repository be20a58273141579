"""How far ten trials of `learn` cut the error of a move, on rigs that are not their model."""

import tempfile
from functools import partial
from pathlib import Path

import rtctl
from benchmarks.common import CONFIGS, report
from benchmarks.emps import EXPERIMENT

FLEXURE = CONFIGS / "flexure_move.yaml"


def flexure(folder: Path, mass_factor: float = 1.2, seed: int = 0):
    """Returns what is learnt on a flexure whose model has `mass_factor` times the true mass.

    The true mass and spring are 0.21 kg and 2150 N/m, with a mode at 176 Hz that the model lacks.
    """
    overrides = {
        "rig.plant.mass": 0.21 * mass_factor,
        "rig.plant.stiffness": 2150 / mass_factor,
        "rig.plant.damping": 2 * mass_factor,
        "rig.plant.modes": [],
        "rig.driver.true_plant.damping": 2,
        "rig.driver.seed": seed,
        "expect": [],
        "rig.transfer.feedback": {"kp": 20, "ki": 2000, "kd": 1, "cutoff": "100 Hz"},
    }
    return rtctl.learn(FLEXURE, folder, overrides=overrides, fast=True)


def emps(folder: Path):
    """Returns what is learnt on the EMPS axis, under its published controller."""
    move = {
        "type": "move",
        "points": [0, 0.2, 0.02],
        "speed": 0.12,
        "acceleration": 0.8,
        "jerk": 10,
        "dwell": 0.3,
    }
    return rtctl.learn(EXPERIMENT, folder, overrides={"reference": move, "duration": 5}, fast=True)


def main() -> None:
    cases = {
        "flexure, 20 % heavy": partial(flexure, mass_factor=1.2),
        "flexure, 20 % light": partial(flexure, mass_factor=0.8),
        "EMPS": emps,
    }
    for name, learn in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            errors = learn(Path(folder)).rms_errors
        print(f"  {name}, µm rms: {' '.join(f'{1e6 * error:.3g}' for error in errors)}")
        report(f"{name}: first over best", [errors[0] / min(errors)])
