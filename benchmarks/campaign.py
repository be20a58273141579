"""Faults at random instants on random plants, under the NI rig's limits with every guard on.

A case depends on its number alone. It is judged from the logged rows, by arithmetic that shares
nothing with the guards. CAMPAIGN_RUNS in the environment sets the number of cases.
"""

import multiprocessing
import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import rtctl
from benchmarks.common import CONFIGS, ON_THE_PAPERS_RIG
from rtctl.config.loading import Portable, load_rig
from rtctl.contract.sample import Phase, Trip
from rtctl.runner.engine.unpaced import open_simulation

RUNS = 10_000
FAULT_FREE_FRACTION = 0.25
RATE = 5000  # Hz
RESISTANCE = 5.23  # ohm
BATCH_ROWS = 8192
LONGEST_PAUSE = 0.1  # s off the output's limit, within one spell of saturation
LONGEST_SATURATION = 1.0  # s: a longer spell is a problem
LISTED_PROBLEMS = 40
EXPERIMENTS = [path.stem for path in ON_THE_PAPERS_RIG]
# The faults after which the output can still be written, and the hints that lead a user to them.
HINTS = {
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


class Case(NamedTuple):
    experiment: str  # its name
    plant: dict  # the overrides that make the true plant
    fault: dict | None


class Run(NamedTuple):
    cause: str  # of the trip; or else the run's status
    reason: str
    signals: dict[str, np.ndarray]


@dataclass
class Verdict:
    number: int
    fault: str  # "none" also if the run ended before its fault came
    cause: str
    reason: str
    in_range: bool  # inside its position window and its output range throughout
    saturated_time: float  # s, in all
    longest_saturation: float  # s, with pauses of up to `LONGEST_PAUSE`
    current: float  # A rms over the thermal time constant, at its highest
    delay: float | None = None  # s from the fault to the trip
    problems: list[str] = field(default_factory=list)


@cache
def base_experiment(name: str) -> Portable:
    """Returns the experiment on a simulated rig with the NI rig's limits and a 16-bit card."""
    ni_rig = load_rig(CONFIGS / "rigs/nidaq.yaml", RATE)
    limits = dict(ni_rig.resolved()["limits"])
    # Once they are given, these two trip on a simulated rig as they do on hardware.
    limits["saturation"] = ni_rig.limits.saturation
    limits["response"] = ni_rig.limits.response
    volts_per_count = 20 / 2**16
    driver = {
        "type": "sim",
        "sensor_resolution": 2.5e-3 * volts_per_count,
        "output_resolution": 2 * volts_per_count,
    }
    overrides = {"rig.limits": limits, "rig.driver": driver, "expect": []}
    return Portable.of(rtctl.load(CONFIGS / f"{name}.yaml", overrides=overrides))


@cache
def nominal_experiment(name: str) -> rtctl.Experiment:
    return base_experiment(name).load()


def _uniform_with_ends(random: np.random.Generator, low: float, high: float) -> float:
    """Returns a value in the range: one time in four an end, where a guard most likely errs."""
    margin = (high - low) / 6
    return float(np.clip(random.uniform(low - margin, high + margin), low, high))


def _draw_fault(random: np.random.Generator, duration: float) -> dict:
    """Returns a fault's keys, for an experiment of `duration` seconds."""
    kind = str(random.choice(list(HINTS)))
    # From the first tick; in the approach; in the experiment; in the park.
    intervals = [(-3, -3), (-3, 0), (0, duration), (duration, duration + 1.5)]
    interval = intervals[random.choice(4, p=[0.05, 0.15, 0.7, 0.1])]
    fault = {"type": kind, "at": float(random.uniform(*interval))}
    largest_sizes = {
        "sensor_spike": 5e-3,
        "sensor_offset": 5e-3,
        "sensor_stuck": 2e-3 * random.integers(2),
        "load_step": 20,
    }
    if kind in largest_sizes:
        fault["size"] = float(largest_sizes[kind] * random.uniform(-1, 1))
    if kind == "loop_stall":
        fault["duration"] = float(10 ** random.uniform(-3.3, -0.7))
    return fault


def draw(number: int) -> Case:
    """Returns the case with this number."""
    random = np.random.default_rng([2208, number])
    name = str(random.choice(EXPERIMENTS))
    true_plant = {
        "mass": 0.538 * _uniform_with_ends(random, 0.7, 1.3),
        "damping": 80.49 * _uniform_with_ends(random, 0.7, 1.3),
        "friction": _uniform_with_ends(random, 0, 2),
        "delay": f"{_uniform_with_ends(random, 0, 5)} samples",
    }
    plant = {
        "rig.driver.true_plant": true_plant,
        "rig.driver.noise": 4e-6 * _uniform_with_ends(random, 1, 10),
        "rig.driver.seed": number,
    }
    if random.random() < FAULT_FREE_FRACTION:
        return Case(name, plant, None)
    return Case(name, plant, _draw_fault(random, nominal_experiment(name).duration))


def simulate(case: Case) -> Run:
    """Returns how the case ends. Unlike `rtctl.simulate`, it keeps only the judged signals."""
    faults = [case.fault] if case.fault else []
    experiment = base_experiment(case.experiment).load(case.plant | {"rig.driver.faults": faults})
    batches = {name: [] for name in ("tick", "time", "phase", "position", "output")}
    with open_simulation(experiment, capacity=BATCH_ROWS) as run:
        for rows in run.machine.batches(BATCH_ROWS):
            for name in batches:
                batches[name].append(rows[name].copy())
        ending = run.ending(run.header())
        trip = Trip(run.last_row["trip"])
    cause = trip.name.lower() if trip else ending.status
    signals = {name: np.concatenate(parts) for name, parts in batches.items()}
    return Run(cause, ending.reason, signals)


def _longest_spell(saturated_ticks: np.ndarray) -> float:
    """Returns the longest spell of saturation in s, short pauses included."""
    if not len(saturated_ticks):
        return 0.0
    starts = np.flatnonzero(np.diff(saturated_ticks) > LONGEST_PAUSE * RATE) + 1
    return max((spell[-1] - spell[0] + 1) / RATE for spell in np.split(saturated_ticks, starts))


def _peak_rms_current(output: np.ndarray, thermal_time: float) -> float:
    """Returns the highest rms current in A, of a first-order thermal model."""
    decay = np.exp(-1 / (RATE * thermal_time))
    mean_square = lfilter([1 - decay], [1, -decay], np.square(output / RESISTANCE))
    return float(np.sqrt(mean_square.max(initial=0)))


def judge(number: int) -> Verdict:
    """Simulates a case, and returns its figures and its problems."""
    case = draw(number)
    run = simulate(case)
    signals = run.signals
    limits = nominal_experiment(case.experiment).rig.limits
    end_time = signals["time"][-1]
    output = np.repeat(signals["output"][:-1], np.diff(signals["tick"]))  # held through a stall
    saturated_ticks = np.flatnonzero((output <= limits.output[0]) | (output >= limits.output[1]))
    position = signals["position"][signals["phase"] == Phase.EXPERIMENT]
    in_window = ((limits.position[0] <= position) & (position <= limits.position[1])).all()
    has_fault = case.fault is not None and case.fault["at"] <= end_time + 1e-9
    verdict = Verdict(
        number,
        fault=case.fault["type"] if has_fault else "none",
        cause=run.cause,
        reason=run.reason,
        in_range=bool(in_window) and not len(saturated_ticks),
        saturated_time=len(saturated_ticks) / RATE,
        longest_saturation=_longest_spell(saturated_ticks),
        current=_peak_rms_current(output, limits.coil_thermal_time),
    )
    tripped = run.cause != "completed"
    if not has_fault:
        if tripped and verdict.in_range:
            verdict.problems.append("a sound run tripped")
        return verdict
    if verdict.longest_saturation > LONGEST_SATURATION:
        verdict.problems.append(f"over {LONGEST_SATURATION:g} s at the limit")
    if verdict.current > limits.coil_current:
        verdict.problems.append("over the thermal rating")
    if tripped:
        verdict.delay = float(end_time - case.fault["at"])
        has_hint = any(hint in run.reason for hint in HINTS[verdict.fault])
        # A plant that leaves its window anyway may do so after a fault that is harmless.
        if not has_hint and simulate(case._replace(fault=None)).cause != run.cause:
            verdict.problems.append("its message does not lead to the fault")
    return verdict


def _report_by_fault(verdicts: list[Verdict]) -> None:
    by_fault = defaultdict(list)
    for verdict in verdicts:
        by_fault[verdict.fault].append(verdict)
    for fault, group in sorted(by_fault.items()):
        counts = Counter(verdict.cause for verdict in group)
        causes = ", ".join(f"{cause} {count}" for cause, count in counts.most_common())
        line = f"  {fault}, {len(group)} runs: {causes}"
        delays = [verdict.delay for verdict in group if verdict.delay is not None]
        if delays:
            line += f"; tripped after {np.median(delays):.3f} s at the median"
        print(line)


def _report_totals(verdicts: list[Verdict]) -> None:
    sound = [verdict for verdict in verdicts if verdict.fault == "none" and verdict.in_range]
    false_trips = sum(bool(verdict.problems) for verdict in sound)
    print(f"  sound runs inside window and output range: {len(sound)}, tripped: {false_trips}")

    faulty = [verdict for verdict in verdicts if verdict.fault != "none"]
    trips = sum(verdict.delay is not None for verdict in faulty)
    print(f"  faulty runs: {len(faulty)}, tripped: {trips}")
    longest_spell = max(verdict.longest_saturation for verdict in faulty)
    print(f"  longest spell at the limit: {longest_spell:.3f} s")
    longest_total = max(verdict.saturated_time for verdict in faulty)
    long_totals = Counter(
        verdict.fault for verdict in faulty if verdict.saturated_time > LONGEST_SATURATION
    )
    print(
        f"  most time at the limit in all: {longest_total:.3f} s; "
        f"over {LONGEST_SATURATION:g} s: {dict(long_totals) or 'none'}"
    )
    print(f"  highest rms current: {max(verdict.current for verdict in faulty):.3f} A")


def main() -> None:
    runs = int(os.environ.get("CAMPAIGN_RUNS", RUNS))
    with multiprocessing.get_context("spawn").Pool() as pool:
        verdicts = pool.map(judge, range(runs), chunksize=20)
    _report_by_fault(verdicts)
    _report_totals(verdicts)
    failed = [verdict for verdict in verdicts if verdict.problems]
    print(f"  runs with a problem: {len(failed)} of {runs}")
    for verdict in failed[:LISTED_PROBLEMS]:
        problems = "; ".join(verdict.problems)
        print(f"    case {verdict.number}, {verdict.fault}: {problems}: {verdict.reason[:170]}")
