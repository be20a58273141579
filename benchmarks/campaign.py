"""Faults at random instants on random plants, under the shipped NI rig's limits with every guard on.

A case depends on its number alone. It is judged from the rows, by arithmetic that shares nothing with the guards.
"""

import multiprocessing
import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.signal import lfilter

import rtctl
from benchmarks.common import CONFIGS, ON_THE_PAPERS_RIG
from rtctl.config.loading import Portable, load_rig
from rtctl.runner.engine.ending import Ending
from rtctl.runner.engine.unpaced import open_simulation

RUNS = 10_000
SOUND_SHARE = 0.25
RATE, RESISTANCE = 5000, 5.23
EXPERIMENTS = [path.stem for path in ON_THE_PAPERS_RIG]
# Each fault after which the output can still be written, and the words that lead a user to it.
CLUES = {
    "sensor_frozen": ("sensor's supply", "sensor is not stuck"),
    "sensor_nan": ("the sensor read nan",),
    "sensor_spike": ("check the sensor", "check its cable", "sensor's calibration"),
    "sensor_offset": ("check the sensor", "calibration", "sensor is not stuck"),
    "sensor_stuck": ("sensor is not stuck",),
    "sensor_reversed": ("polarity",),
    "cable_pulled": ("cable",),
    "actuator_dead": ("amplifier is on",),
    "actuator_reversed": ("polarity",),
    "jammed": ("jammed",),
    "load_step": ("load",),
    "io_error": ("could not read",),
    "loop_stall": ("stalled", "missed"),
}


@cache
def base(name: str) -> Portable:
    """The experiment on a simulated rig with the NI rig's limits, and the steps of a 16-bit card."""
    shipped = load_rig(CONFIGS / "rigs/nidaq.yaml", RATE)
    # Given, these two trip on a simulated rig as they do on hardware.
    limits = shipped.resolved()["limits"] | {
        key: getattr(shipped.limits, key) for key in ("saturation", "response")
    }
    steps = {"sensor_resolution": 2.5e-3 * 20 / 2**16, "output_resolution": 2 * 20 / 2**16}
    overrides = {"rig.limits": limits, "rig.driver": {"type": "sim"} | steps, "expect": []}
    return Portable.of(rtctl.load(CONFIGS / f"{name}.yaml", overrides=overrides))


@cache
def loaded(name: str) -> rtctl.Experiment:
    return base(name).load()


def draw(number: int) -> tuple[str, dict, dict | None]:
    """An experiment, the overrides that make its plant, and its fault."""
    random = np.random.default_rng([2208, number])

    def within(low, high):
        """One time in four an end of the range, where a guard is most likely to err."""
        return float(
            np.clip(random.uniform(low - (high - low) / 6, high + (high - low) / 6), low, high)
        )

    name = str(random.choice(EXPERIMENTS))
    true = {
        "mass": 0.538 * within(0.7, 1.3),
        "damping": 80.49 * within(0.7, 1.3),
        "friction": within(0, 2),
    }
    true["delay"] = f"{within(0, 5)} samples"
    plant = {
        "rig.driver.true_plant": true,
        "rig.driver.noise": 4e-6 * within(1, 10),
        "rig.driver.seed": number,
    }
    if random.random() < SOUND_SHARE:
        return name, plant, None
    fault = {"type": str(random.choice(list(CLUES)))}
    end = loaded(name).duration
    spans = [(-3, -3), (-3, 0), (0, end), (end, end + 1.5)]
    fault["at"] = float(random.uniform(*spans[random.choice(4, p=[0.05, 0.15, 0.7, 0.1])]))
    sizes = {
        "sensor_spike": 5e-3,
        "sensor_offset": 5e-3,
        "sensor_stuck": 2e-3 * random.integers(2),
        "load_step": 20,
    }
    if fault["type"] in sizes:
        fault["size"] = float(sizes[fault["type"]] * random.uniform(-1, 1))
    if fault["type"] == "loop_stall":
        fault["duration"] = float(10 ** random.uniform(-3.3, -0.7))
    return name, plant, fault


@dataclass
class Verdict:
    number: int
    fault: str  # "none" also if the run ended before its fault came
    cause: str
    reason: str
    in_range: bool  # inside its window and its output range throughout
    at_limit: float  # s, in all
    stretch: float  # s: the longest spell at the limit, pauses of up to 0.1 s included
    current: float  # A rms over the thermal time, at its highest
    delay: float | None = None  # s from the fault to the trip
    problems: list[str] = field(default_factory=list)


def play(name: str, plant: dict, fault: dict | None) -> tuple[Ending, dict]:
    """As `rtctl.simulate`, but it keeps only the signals that are judged."""
    kept = {key: [] for key in ("tick", "time", "phase", "position", "output")}
    with open_simulation(
        base(name).load(plant | {"rig.driver.faults": [fault] if fault else []}), capacity=8192
    ) as run:
        for rows in run.machine.batches(8192):
            for key, batches in kept.items():
                batches.append(rows[key].copy())
        return run.ending(run.header()), {
            key: np.concatenate(batches) for key, batches in kept.items()
        }


def judge(number: int) -> Verdict:
    name, plant, fault = draw(number)
    (status, reason, _), signals = play(name, plant, fault)
    limits, end = loaded(name).rig.limits, signals["time"][-1]
    output = np.repeat(signals["output"][:-1], np.diff(signals["tick"]))  # held through a stall
    limited = np.flatnonzero((output <= limits.output[0]) | (output >= limits.output[1]))
    spells = np.split(limited, np.flatnonzero(np.diff(limited) > 0.1 * RATE) + 1)
    cooling = np.exp(-1 / (RATE * limits.coil_thermal_time))
    heat = lfilter([1 - cooling], [1, -cooling], np.square(output / RESISTANCE))
    position = signals["position"][signals["phase"] == 1]
    inside = ((limits.position[0] <= position) & (position <= limits.position[1])).all()
    verdict = Verdict(
        number,
        fault=fault["type"] if fault and fault["at"] <= end + 1e-9 else "none",
        cause=reason.split()[0] if status == "tripped" else status,
        reason=reason,
        in_range=bool(inside) and not len(limited),
        at_limit=len(limited) / RATE,
        stretch=max((spell[-1] - spell[0] + 1) / RATE if len(spell) else 0.0 for spell in spells),
        current=float(np.sqrt(heat.max(initial=0))),
    )
    tripped = status != "completed"
    if verdict.fault == "none":
        if tripped and verdict.in_range:
            verdict.problems.append("a sound run tripped")
        return verdict
    if verdict.stretch > 1:
        verdict.problems.append("over 1 s at the limit")
    if verdict.current > limits.coil_current:
        verdict.problems.append("over the thermal rating")
    if tripped:
        verdict.delay = float(end - fault["at"])
        # A plant that leaves its window anyway may do so after a fault that is harmless.
        clued = any(clue in reason for clue in CLUES[verdict.fault])
        if not clued and not play(name, plant, None)[0].reason.startswith(verdict.cause):
            verdict.problems.append("its message does not lead to the fault")
    return verdict


def main() -> None:
    runs = int(os.environ.get("CAMPAIGN_RUNS", RUNS))
    with multiprocessing.get_context("spawn").Pool() as pool:
        verdicts = pool.map(judge, range(runs), chunksize=20)
    by_fault = defaultdict(list)
    for verdict in verdicts:
        by_fault[verdict.fault].append(verdict)
    for fault, group in sorted(by_fault.items()):
        causes = ", ".join(
            f"{cause} {n}" for cause, n in Counter(v.cause for v in group).most_common()
        )
        delays = [v.delay for v in group if v.delay is not None]
        after = f"; tripped after {np.median(delays):.3f} s at the median" if delays else ""
        print(f"  {fault}, {len(group)} runs: {causes}{after}")
    sound = [v for v in by_fault["none"] if v.in_range]
    faulty = [v for v in verdicts if v.fault != "none"]
    print(
        f"  sound runs inside window and output range: {len(sound)}, tripped: {sum(bool(v.problems) for v in sound)}"
    )
    print(f"  faulty runs: {len(faulty)}, tripped: {sum(v.delay is not None for v in faulty)}")
    print(f"  longest spell at the limit: {max(v.stretch for v in faulty):.3f} s")
    over = Counter(v.fault for v in faulty if v.at_limit > 1)
    print(
        f"  most time at the limit in all: {max(v.at_limit for v in faulty):.3f} s; over 1 s: {dict(over) or 'none'}"
    )
    print(f"  highest rms current: {max(v.current for v in faulty):.3f} A")
    failed = [v for v in verdicts if v.problems]
    print(f"  runs with a problem: {len(failed)} of {runs}")
    for verdict in failed[:40]:
        print(
            f"    case {verdict.number}, {verdict.fault}: {'; '.join(verdict.problems)}: {verdict.reason[:170]}"
        )
