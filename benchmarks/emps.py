"""The EMPS axis in closed loop, from YAML alone, against its measured record.

The data are A. Janot, M. Gautier and M. Brunot's, "Data Set and Reference Models of EMPS", 2019.
RTCTL_DATASETS names the folder of DATA_EMPS.mat.
"""

import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import rtctl

EXPERIMENT = Path(__file__).with_name("emps_files") / "tracking.yaml"
SKIPPED_ROWS = 50  # the initial transient
VARIANTS = {
    "the published model": [],
    "without friction": ["rig.driver.true_plant.friction=0"],
}


def mismatch(folder: Path, *overrides: str) -> tuple[float, float]:
    """Returns the simulation's rms errors: of the position in m, and of the force, relative."""
    path = folder / "DATA_EMPS.mat"
    experiment = rtctl.load(EXPERIMENT, overrides=[f"reference.file={path}", *overrides])
    signals = rtctl.simulate(experiment).signals
    record = loadmat(path)
    measured_position = record["qm"][SKIPPED_ROWS:, 0]
    measured_output = record["vir"][SKIPPED_ROWS:, 0]
    position_error = signals["position"][SKIPPED_ROWS:-1] - measured_position
    output_error = signals["output"][SKIPPED_ROWS:-1] - measured_output
    rms_position_error = np.sqrt(np.mean(position_error**2))
    relative_force_error = np.linalg.norm(output_error) / np.linalg.norm(measured_output)
    return float(rms_position_error), float(relative_force_error)


def main() -> None:
    folder = Path(os.environ["RTCTL_DATASETS"])
    for name, overrides in VARIANTS.items():
        position, force = mismatch(folder, *overrides)
        print(f"  {name}: {1e6 * position:.2f} µm, {100 * force:.1f} % of the force")
