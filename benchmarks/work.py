"""A tick's work as a share of its period: the paper's chirp, and four axes with twenty blocks."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import yaml

import rtctl
from benchmarks.common import CHIRP, RTCTL, interleave, ratios, report

AXES = "abcd"
BRIEF = ("duration=4 s", "expect=[]", "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}")


def four_axes(folder: Path) -> Path:
    """Each axis has RED and a cascade of five blocks, into which its neighbour's error is mixed."""
    blocks, axes = {}, {}
    for axis, neighbour in zip(AXES, AXES[1:] + AXES[0], strict=True):
        blocks |= {
            f"{axis}_demand": {
                "type": "gain",
                "inputs": [f"{axis}.error", f"{neighbour}.error"],
                "gain": [-30, 5],
            },
            f"{axis}_bounded": {"type": "clamp", "input": f"{axis}_demand", "limits": [-0.1, 0.1]},
            f"{axis}_speed": {
                "type": "derivative",
                "input": f"{axis}.position",
                "cutoff": "200 Hz",
            },
            f"{axis}_lag": {
                "type": "sum",
                "inputs": [f"{axis}_bounded", f"{axis}_speed"],
                "signs": "+-",
            },
            f"{axis}_pid": {
                "type": "pid",
                "input": f"{axis}_lag",
                "kp": 10,
                "ki": 1000,
                "limits": [-5, 5],
            },
        }
        reference = {"type": "sine", "offset": "9 mm", "amplitude": "1 mm", "frequency": "1 Hz"}
        axes[axis] = {
            "reference": reference,
            "controller": {"type": "signal", "from": f"{axis}_pid"},
        }
    (folder / "rig.yaml").write_text(
        yaml.safe_dump(
            {"driver": "sim", "axes": {axis: {"plant": {"preset": "paper"}} for axis in AXES}}
        )
    )
    (folder / "four.yaml").write_text(
        yaml.safe_dump({"rig": "rig.yaml", "duration": 4, "axes": axes, "blocks": blocks})
    )
    return folder / "four.yaml"


def share(config: Path) -> float:
    """The median over a paced run of the real command, in percent. It includes the simulated plants."""
    with tempfile.TemporaryDirectory() as folder:
        sets = [word for override in BRIEF for word in ("--set", override)]
        subprocess.run(
            [*RTCTL, "run", config, "-o", f"{folder}/a.h5", *sets],
            capture_output=True,
            timeout=600,
            check=True,
        )
        log = rtctl.open_log(f"{folder}/a.h5")
        return 100 * log.rate * float(np.median(log.signals["work"][log.signals["phase"] == 1]))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rounds = interleave(
            {"chirp": partial(share, CHIRP), "four": partial(share, four_axes(Path(folder)))},
            rounds=7,
        )
    report("the paper's chirp", rounds["chirp"], " %")
    report("four axes, twenty blocks", rounds["four"], " %")
    report("four axes / chirp", ratios(rounds["four"], rounds["chirp"]))
