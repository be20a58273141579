"""How far ten trials of `learn` cut the error of a move, on rigs that are not their model."""

import tempfile
from pathlib import Path

import rtctl
from benchmarks.common import report
from benchmarks.emps import EXPERIMENT

FLEXURE = Path(__file__).parent.parent / "configs/flexure_move.yaml"


def flexure(folder: Path, off: float = 1.2, seed: int = 0):
    """The true mass and spring are 0.21 kg and 2150 N/m, with a mode at 176 Hz that the model lacks."""
    model = {"mass": 0.21 * off, "stiffness": 2150 / off, "damping": 2 * off, "modes": []}
    changes = {f"rig.plant.{key}": value for key, value in model.items()}
    changes |= {"rig.driver.true_plant.damping": 2, "rig.driver.seed": seed, "expect": []}
    changes["rig.transfer.feedback"] = {"kp": 20, "ki": 2000, "kd": 1, "cutoff": "100 Hz"}
    return rtctl.learn(FLEXURE, folder, overrides=changes, fast=True)


def emps(folder: Path):
    """Under the benchmark's own controller, with no feed-forward but the learnt one."""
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
        "flexure, 20 % heavy": flexure,
        "flexure, 20 % light": lambda folder: flexure(folder, 0.8),
        "EMPS": emps,
    }
    for name, case in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            errors = case(Path(folder)).rms_errors
        print(f"  {name}, µm rms: {' '.join(f'{1e6 * error:.3g}' for error in errors)}")
        report(
            f"{name}: first over best",
            [errors[0] / min(errors)],
        )
