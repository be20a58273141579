"""The IEEJ hard-disk benchmark, as a rig file and an experiment of blocks: the head's 3σ error.

T. Atsumi and S. Yabui, IEEE Transactions on Industrial Electronics 67(11), 2020. RTCTL_DATASETS
names the folder of hdd_benchmark.json, which has the modes, the controllers and the run-out.
"""

import json
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

import rtctl

PUBLISHED = (13.511, 13.175, 14.081, 13.175, 12.807, 13.666, 13.884, 13.584, 14.547)  # % of a track
TRACK_PITCH = 52.697e-9  # m
RATE = 1_008_000  # Hz
TICKS = 1_108_800
TICKS_PER_SECTOR = 20
SECTORS = 420
VOICE_COIL_GAIN = 3.7976e7
PIEZO_GAIN_FACTORS = (1, 1.05, 0.95)
FANS = [f"fan{number}" for number in range(13)]
INPUTS = ["output", "piezo", *FANS]


class Temperature(NamedTuple):
    """The factors by which a temperature changes the actuators' modes."""

    coil_frequency: float
    piezo_frequency: float
    damping: float


TEMPERATURES = (Temperature(1.04, 1.06, 0.8), Temperature(1, 1, 1), Temperature(0.96, 0.94, 1.2))


def mode_keys(
    table: list[list[float]],
    inputs: list[str],
    gain: float = 1,
    frequency_factor: float = 1,
    damping_factor: float = 1,
) -> list[dict]:
    """Returns a rig file's modes. `inputs` names the input that drives each column of `table`."""
    return [
        {
            "frequency": f"{hertz * frequency_factor} Hz",
            "damping_ratio": damping_ratio * damping_factor,
            "gain": residue * gain,
            "inputs": [int(name == driving_input) for name in INPUTS],
        }
        for hertz, residue, damping_ratio, driving_input in zip(*table, inputs, strict=False)
    ]


def rig_keys(data: dict, case: int) -> dict:
    """Returns the rig file of a case."""
    temperature = TEMPERATURES[case % 3]
    piezo_dc_gain = sum(
        residue / (2 * np.pi * hertz * temperature.piezo_frequency) ** 2
        for hertz, residue, _ in zip(*data["pzt"], strict=True)
    )
    coil_modes = mode_keys(
        data["vcm"],
        ["output"] * len(data["vcm"][0]),
        VOICE_COIL_GAIN,
        temperature.coil_frequency,
        temperature.damping,
    )
    piezo_modes = mode_keys(
        data["pzt"],
        ["piezo"] * len(data["pzt"][0]),
        PIEZO_GAIN_FACTORS[case // 3] / abs(piezo_dc_gain),
        temperature.piezo_frequency,
        temperature.damping,
    )
    return {
        "driver": {"type": "sim", "noise": 0},
        "plant": {
            "type": "linear",
            "inputs": INPUTS,
            "outputs": "position",
            "modes": coil_modes + mode_keys(data["fan"], FANS) + piezo_modes,
            "delay": 0,
        },
        "outputs": {name: {"range": [-1, 1]} for name in INPUTS[1:]},
    }


def filter_block(coefficients: dict, source: str, every: int) -> dict:
    """Returns the keys of a cascade of biquads that runs once in `every` ticks."""
    return {
        "type": "transfer_function",
        "input": source,
        "gain": coefficients["gain"],
        "sections": [[1, b1, b2, 1, a1, a2] for b1, b2, a1, a2 in coefficients["sections"]],
        "period": every / RATE,
        "every": every,
    }


def vibration_block() -> dict:
    """Returns the keys of the filter that shapes noise into vibration, less its feedthrough."""
    hz = 2 * np.pi
    numerator = 3e-10 * np.polymul([1, 50 * hz], [1, 40 * 2000 * hz, (2000 * hz) ** 2])
    denominator = np.polymul([1, 3 * hz], [1, 0.2 * 250 * hz, (250 * hz) ** 2])
    return {
        "type": "transfer_function",
        "input": "noise1",
        "numerator": (numerator - numerator[0] * denominator).tolist(),
        "denominator": denominator.tolist(),
    }


def experiment_keys(data: dict) -> dict:
    """Returns the experiment file, but for the blocks noise1 to noise14."""
    blocks = {
        "run_out": {
            "type": "table",
            "values": data["rro_m"],
            "period": TICKS_PER_SECTOR / RATE,
            "interpolation": "hold",
            "repeat": SECTORS * TICKS_PER_SECTOR / RATE,
        },
        "miss": {"type": "sum", "inputs": ["run_out", "position"], "signs": "+-"},
        "Cv": filter_block(data["Cv"], "miss", TICKS_PER_SECTOR),
        "Cp": filter_block(data["Cp"], "miss", TICKS_PER_SECTOR),
        "Fv": filter_block(data["Fv"], "Cv", TICKS_PER_SECTOR // 2),
        "Fp": filter_block(data["Fp"], "Cp", TICKS_PER_SECTOR // 2),
        "shaking": vibration_block(),
        "coil": {"type": "sum", "inputs": ["Fv", "shaking"]},
    }
    fan_outputs = {fan: f"noise{seed}" for seed, fan in enumerate(FANS, start=2)}
    return {
        "rig": "rig.yaml",
        "rate": RATE,
        "duration": TICKS / RATE,
        "controller": {"type": "signal", "from": "coil"},
        "blocks": blocks,
        "outputs": {"piezo": "Fp"} | fan_outputs,
    }


def three_sigma(folder: Path, case: int) -> float:
    """Returns 3σ of the position over the last second, in % of a track. Cases count from 0."""
    data = json.loads((folder / "hdd_benchmark.json").read_text())
    noise_blocks = {}
    for seed in range(1, len(FANS) + 2):
        noise = np.random.RandomState(seed).rand(TICKS) - 0.5
        block = {"type": "table", "values": noise, "interpolation": "hold"}
        noise_blocks[f"blocks.noise{seed}"] = block
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "rig.yaml").write_text(yaml.safe_dump(rig_keys(data, case)))
        path = Path(scratch, "hdd.yaml")
        path.write_text(yaml.safe_dump(experiment_keys(data)))
        signals = rtctl.simulate(rtctl.load(path, overrides=noise_blocks)).signals
    return float(300 * signals["position"][TICKS - RATE : TICKS].std() / TRACK_PITCH)


def main() -> None:
    folder = Path(os.environ["RTCTL_DATASETS"])
    for case, published in enumerate(PUBLISHED):
        simulated = three_sigma(folder, case)
        difference = simulated - published
        print(
            f"  case {case + 1}: {simulated:.3f} %, {difference:+.3f} from the published figure",
            flush=True,
        )
