"""The IEEJ hard-disk benchmark, as a rig file and an experiment file of blocks: 3σ of the head's position.

T. Atsumi and S. Yabui, IEEE Transactions on Industrial Electronics 67(11), 2020. RTCTL_DATASETS names the folder of
hdd_benchmark.json, which has the modes, the controllers and the run-out.
"""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import rtctl

PUBLISHED = (13.511, 13.175, 14.081, 13.175, 12.807, 13.666, 13.884, 13.584, 14.547)  # % of a track
TRACK = 52.697e-9
RATE, TICKS = 1_008_000, 1_108_800
FANS = [f"fan{number}" for number in range(13)]
INPUTS = ["output", "piezo", *FANS]
TEMPERATURES = (
    (1.04, 1.06, 0.8),
    (1, 1, 1),
    (0.96, 0.94, 1.2),
)  # the two actuators' frequencies, and their damping


def modes(
    rows: list[list[float]],
    inputs: list[str],
    gain: float = 1,
    shift: float = 1,
    damping: float = 1,
) -> list[Any]:
    return [
        {
            "frequency": f"{hertz * shift} Hz",
            "damping_ratio": ratio * damping,
            "gain": residue * gain,
        }
        | {"inputs": [int(name == driven) for name in INPUTS]}
        for hertz, residue, ratio, driven in zip(*rows, inputs, strict=False)
    ]


def rig(data: dict[str, Any], case: int) -> dict[str, Any]:
    coil, piezo, damping = TEMPERATURES[case % 3]
    steady = sum(
        residue / (2 * np.pi * hertz * piezo) ** 2
        for hertz, residue, _ in zip(*data["pzt"], strict=True)
    )
    every = modes(data["vcm"], ["output"] * 99, 3.7976e7, coil, damping) + modes(data["fan"], FANS)
    every += modes(
        data["pzt"], ["piezo"] * 99, (1, 1.05, 0.95)[case // 3] / abs(steady), piezo, damping
    )
    return {
        "driver": {"type": "sim", "noise": 0},
        "plant": {
            "type": "linear",
            "inputs": INPUTS,
            "outputs": "position",
            "modes": every,
            "delay": 0,
        },
        "outputs": {name: {"range": [-1, 1]} for name in INPUTS[1:]},
    }


def stage(keys: dict[str, Any], source: str, every: int) -> dict[str, Any]:
    sections = [[1, b1, b2, 1, a1, a2] for b1, b2, a1, a2 in keys["sections"]]
    timing = {"period": every / RATE, "every": every}
    return {
        "type": "transfer_function",
        "input": source,
        "gain": keys["gain"],
        "sections": sections,
    } | timing


def experiment(data: dict[str, Any]) -> dict[str, Any]:
    turn = 2 * np.pi
    above = 3e-10 * np.polymul([1, 50 * turn], [1, 40 * 2000 * turn, (2000 * turn) ** 2])
    below = np.polymul([1, 3 * turn], [1, 0.2 * 250 * turn, (250 * turn) ** 2])
    shaking = {"numerator": (above - above[0] * below).tolist(), "denominator": below.tolist()}
    sample = {"period": 20 / RATE, "interpolation": "hold", "repeat": 420 * 20 / RATE}
    blocks = {
        "run_out": {"type": "table", "values": data["rro_m"]} | sample,
        "miss": {"type": "sum", "inputs": ["run_out", "position"], "signs": "+-"},
        "Cv": stage(data["Cv"], "miss", 20),
        "Cp": stage(data["Cp"], "miss", 20),
        "Fv": stage(data["Fv"], "Cv", 10),
        "Fp": stage(data["Fp"], "Cp", 10),
        "shaking": {"type": "transfer_function", "input": "noise1"} | shaking,
        "coil": {"type": "sum", "inputs": ["Fv", "shaking"]},
    }
    outputs = {"piezo": "Fp"} | {fan: f"noise{seed}" for seed, fan in enumerate(FANS, start=2)}
    loop = {"controller": {"type": "signal", "from": "coil"}, "blocks": blocks, "outputs": outputs}
    return {"rig": "rig.yaml", "rate": RATE, "duration": TICKS / RATE} | loop


def three_sigma(folder: Path, case: int) -> float:
    """In percent of a track. The cases count from 0."""
    data = json.loads((folder / "hdd_benchmark.json").read_text())
    noises = {seed: np.random.RandomState(seed).rand(TICKS) - 0.5 for seed in range(1, 15)}
    tables = {
        f"blocks.noise{n}": {"type": "table", "values": own, "interpolation": "hold"}
        for n, own in noises.items()
    }
    with tempfile.TemporaryDirectory() as name:
        Path(name, "rig.yaml").write_text(yaml.safe_dump(rig(data, case)))
        Path(name, "hdd.yaml").write_text(yaml.safe_dump(experiment(data)))
        signals = rtctl.simulate(rtctl.load(Path(name, "hdd.yaml"), overrides=tables)).signals
    return float(300 * signals["position"][TICKS - RATE : TICKS].std() / TRACK)


def main() -> None:
    for case, published in enumerate(PUBLISHED):
        ours = three_sigma(Path(os.environ["RTCTL_DATASETS"]), case)
        print(
            f"  case {case + 1}: {ours:.3f} %, {ours - published:+.3f} from the published figure",
            flush=True,
        )
