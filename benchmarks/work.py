"""A tick's work as a share of its period: the paper's chirp, and four axes with twenty blocks."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import yaml

import rtctl
from benchmarks.common import CHIRP, RTCTL, SHORT_TRANSFER, interleave, ratios, report, set_options
from rtctl.contract.sample import Phase

AXES = "abcd"


def _cascade(axis: str, neighbour: str) -> dict:
    """Returns five blocks: a position loop, with the neighbour's error, around a speed loop."""
    return {
        f"{axis}_demand": {
            "type": "gain",
            "inputs": [f"{axis}.error", f"{neighbour}.error"],
            "gain": [-30, 5],
        },
        f"{axis}_bounded": {"type": "clamp", "input": f"{axis}_demand", "limits": [-0.1, 0.1]},
        f"{axis}_speed": {"type": "derivative", "input": f"{axis}.position", "cutoff": "200 Hz"},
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


def write_four_axes(folder: Path) -> Path:
    """Writes a rig and an experiment with RED and a cascade on four axes. Returns the latter."""
    blocks = {}
    tasks = {}
    for axis, neighbour in zip(AXES, AXES[1:] + AXES[0], strict=True):
        blocks |= _cascade(axis, neighbour)
        reference = {"type": "sine", "offset": "9 mm", "amplitude": "1 mm", "frequency": "1 Hz"}
        controller = {"type": "signal", "from": f"{axis}_pid"}
        tasks[axis] = {"reference": reference, "controller": controller}
    rig = {"driver": "sim", "axes": {axis: {"plant": {"preset": "paper"}} for axis in AXES}}
    (folder / "rig.yaml").write_text(yaml.safe_dump(rig))
    experiment = {"rig": "rig.yaml", "duration": 4, "axes": tasks, "blocks": blocks}
    path = folder / "four.yaml"
    path.write_text(yaml.safe_dump(experiment))
    return path


def work_percentage(config: Path) -> float:
    """Returns the median work of a paced run, simulated plants included, in % of the period."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        options = set_options("duration=4 s", "expect=[]", SHORT_TRANSFER)
        command = [*RTCTL, "run", config, "-o", path, *options]
        subprocess.run(command, capture_output=True, timeout=600, check=True)
        log = rtctl.open_log(path)
        work = log.signals["work"][log.signals["phase"] == Phase.EXPERIMENT]
        return 100 * log.rate * float(np.median(work))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            "chirp": partial(work_percentage, CHIRP),
            "four axes": partial(work_percentage, write_four_axes(Path(folder))),
        }
        percentages = interleave(contenders, rounds=7)
    report("the paper's chirp", percentages["chirp"], " %")
    report("four axes, twenty blocks", percentages["four axes"], " %")
    report("four axes / chirp", ratios(percentages["four axes"], percentages["chirp"]))
