"""The EMPS axis in closed loop, from YAML alone, against its measured record.

The data are A. Janot, M. Gautier and M. Brunot's, "Data Set and Reference Models of EMPS", 2019. RTCTL_DATASETS names
the folder of DATA_EMPS.mat.
"""

import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import rtctl

EXPERIMENT = Path(__file__).with_name("emps_files") / "tracking.yaml"


def mismatch(folder: Path, *overrides: str) -> tuple[float, float]:
    """The rms of simulated less measured position; and of the force, as a share of the measured one's."""
    record = folder / "DATA_EMPS.mat"
    signals = rtctl.simulate(
        rtctl.load(EXPERIMENT, overrides=[f"reference.file={record}", *overrides])
    ).signals
    position, volts = (loadmat(record)[name][50:, 0] for name in ("qm", "vir"))
    off, excess = signals["position"][50:-1] - position, signals["output"][50:-1] - volts
    return float(np.sqrt(np.mean(off**2))), float(np.linalg.norm(excess) / np.linalg.norm(volts))


def main() -> None:
    folder = Path(os.environ["RTCTL_DATASETS"])
    for name, overrides in {
        "the published model": [],
        "without friction": ["rig.driver.true_plant.friction=0"],
    }.items():
        position, force = mismatch(folder, *overrides)
        print(f"  {name}: {1e6 * position:.2f} µm, {100 * force:.1f} % of the force")
