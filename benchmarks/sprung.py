"""Random sprung, resonant and sticky rigs whose model is up to 25 % off, with every guard on.

The guards trip as they do on hardware. A case depends on its number alone. Its run without a fault
is also stopped at eight instants. If none of those trips, it is run again with every fault.
CAMPAIGN_RUNS in the environment sets the number of cases.
"""

import math
import os
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

import rtctl
from benchmarks.common import log_uniform
from rtctl.contract import Plant
from rtctl.contract.sample import Phase, Request, Trip
from rtctl.jit.record import memory_of
from rtctl.linear.hold_design import design_feedback
from rtctl.runner.engine.unpaced import open_simulation

RUNS = 400
FAULTS = ("jammed", "sensor_stuck", "sensor_reversed", "actuator_dead")
STOP_TIMES = (0.4, 1.1, 2.5, 3.9, 4.33, 4.71, 5.137, 5.6)  # s from the first tick
RATE = 5000  # Hz
BATCH_ROWS = 8192
FORCE_CONSTANT = 5.0  # N/A
GRAVITY = 9.81  # m/s²


@dataclass(frozen=True)
class Mechanics:
    """An axis as its model has it, in SI units."""

    mass: float
    damping: float
    stiffness: float
    natural_frequency: float  # rad/s; 0 without a spring
    half_stroke: float
    is_vertical: bool
    breakaway: float  # the friction's force, if there is friction
    friction: float | dict  # as in a rig file
    modes: list[dict]

    def plant_keys(self, error_factor: Callable[[], float]) -> dict:
        """Returns the plant's linear terms as in a rig file, each times an `error_factor()`."""
        return {
            "mass": self.mass * error_factor(),
            "damping": self.damping * error_factor(),
            "stiffness": self.stiffness * error_factor(),
            "modes": [
                mode | {"frequency": f"{mode['frequency'] * error_factor()} rad/s"}
                for mode in self.modes
            ],
        }


def _draw_friction(random: np.random.Generator, mass: float, breakaway: float) -> float | dict:
    """Returns a rig file's `friction`: none, Coulomb, Stribeck or LuGre."""
    stribeck = {
        "coulomb": breakaway / 1.5,
        "static": breakaway,
        "stribeck_speed": log_uniform(random, 1e-4, 1e-2),
    }
    presliding = 1e-5  # m
    lugre = stribeck | {
        "stiffness": breakaway / presliding,
        "damping": math.sqrt(mass * breakaway / presliding),
    }
    return (0, breakaway, stribeck, lugre)[random.integers(4)]


def _draw_modes(random: np.random.Generator, natural_frequency: float) -> list[dict]:
    """Returns up to two modes, and at least one for an axis without a spring."""
    lowest_frequency = max(log_uniform(random, 150, 3000), 3 * natural_frequency)
    fewest = 0 if natural_frequency else 1
    return [
        {
            "frequency": lowest_frequency * 2.7**index,
            "damping_ratio": log_uniform(random, 0.01, 0.05),
            "gain": float(random.choice([-1, -0.3, 0.5])),
        }
        for index in range(random.integers(fewest, 3))
    ]


def _draw_mechanics(random: np.random.Generator) -> Mechanics:
    mass = log_uniform(random, 0.05, 5)
    half_stroke = log_uniform(random, 1e-3, 1e-2)
    if random.random() < 0.7:  # on a spring
        natural_frequency = log_uniform(random, 10, 600)
        damping = 2 * mass * natural_frequency * log_uniform(random, 0.01, 0.7)
        sag = GRAVITY / natural_frequency**2
        is_vertical = random.random() < 0.3 and sag < 0.3 * half_stroke
    else:
        natural_frequency = 0.0
        damping = mass * log_uniform(random, 5, 150)
        if random.random() >= 0.7:
            damping = 0.0
        is_vertical = random.random() < 0.3
        if is_vertical:  # the hold PID gives way by over 1 mm to a weight that is 25 % off
            half_stroke = log_uniform(random, 9e-3, 3e-2)
    stiffness = mass * natural_frequency**2
    # Friction that the hold PID can overcome well inside the following error.
    max_breakaway = min(0.2 * GRAVITY * mass, 0.04 * half_stroke * max(stiffness, 1900 * mass))
    breakaway = max_breakaway * random.uniform(0.2, 1)
    return Mechanics(
        mass=mass,
        damping=damping,
        stiffness=stiffness,
        natural_frequency=natural_frequency,
        half_stroke=half_stroke,
        is_vertical=is_vertical,
        breakaway=breakaway,
        friction=_draw_friction(random, mass, breakaway),
        modes=_draw_modes(random, natural_frequency),
    )


def _draw_rig(random: np.random.Generator, axis: Mechanics, seed: int) -> dict:
    """Returns a rig file's keys."""

    def model_error() -> float:
        """One time in four at an end of the range, where a guard most likely errs."""
        return float(1 / np.clip(random.uniform(0.667, 1.333), 0.75, 1.25))

    model = axis.plant_keys(lambda: 1.0) | {
        "amplifier": "current",
        "force_constant": FORCE_CONSTANT,
        "gravity": GRAVITY if axis.is_vertical else 0.0,
        "stroke": [-axis.half_stroke, axis.half_stroke],
        "coil_time_constant": log_uniform(random, 1e-4, 1e-3),
        "delay": "2 samples",
    }
    if axis.natural_frequency or not axis.is_vertical:
        model["rest"] = 0
    if random.random() < 0.5:
        model["friction"] = axis.friction

    spring_force = axis.stiffness * axis.half_stroke
    weight = model["gravity"] * axis.mass
    viscous_force = 0.1 * axis.damping * 30 * axis.half_stroke
    inertial_force = 400 * axis.mass * axis.half_stroke
    needed_force = spring_force + weight + axis.breakaway + viscous_force + inertial_force
    max_current = log_uniform(random, 2, 5) * needed_force / FORCE_CONSTANT
    limits = {
        "output": [-max_current, max_current],
        "coil_current": max_current,
        "saturation": 0.75,
        "response": 0.25,
    }

    noise = axis.half_stroke * log_uniform(random, 1e-5, 3e-4)
    true_plant = axis.plant_keys(model_error)
    true_plant["friction"] = axis.friction
    true_plant["delay"] = f"{random.uniform(1, 3)} samples"
    driver = {"type": "sim", "noise": noise, "seed": seed, "true_plant": true_plant}
    return {"driver": driver, "plant": model, "limits": limits}


def _draw_experiment(random: np.random.Generator, axis: Mechanics, rig: dict) -> dict:
    """Returns an experiment's keys: a sine on the output, under a softened hold PID."""
    if axis.natural_frequency and random.random() >= 0.7:
        omega = axis.natural_frequency * random.uniform(0.5, 1.5)
    else:
        omega = log_uniform(random, 3, 40)

    max_current = rig["limits"]["coil_current"]
    hold = design_feedback(Plant(**rig["plant"]), RATE, 0.0, max_current)
    softening = 0.1 if hold.filters else 0.5
    kp = softening * hold.kp
    ki = softening**2 * hold.ki
    kd = math.sqrt(softening) * hold.kd

    true_plant = rig["driver"]["true_plant"]
    s = 1j * omega
    dynamic_stiffness = (
        true_plant["mass"] * s * s + true_plant["damping"] * s + true_plant["stiffness"]
    )
    current_per_metre = abs(dynamic_stiffness / FORCE_CONSTANT + kp + ki / s + kd * s)
    moving_current = current_per_metre * axis.half_stroke * random.uniform(0.1, 0.4)
    amplitude = min(0.4 * max_current, moving_current + axis.breakaway / FORCE_CONSTANT)
    return {
        "duration": 3,
        "reference": axis.half_stroke * random.uniform(-0.45, 0.45),
        "disturbance": {
            "type": "sine",
            "amplitude": amplitude,
            "frequency": f"{omega} rad/s",
            "fade_in": 0.5,
        },
        "controller": {"type": "pid", "kp": kp, "ki": ki, "kd": kd},
        "differentiator": "lowpass",
    }


def draw(number: int) -> tuple[dict, dict]:
    """Returns the keys of a rig, and of an experiment that stays inside its limits."""
    random = np.random.default_rng([13, number])
    axis = _draw_mechanics(random)
    rig = _draw_rig(random, axis, seed=number)
    experiment = _draw_experiment(random, axis, rig)
    if random.random() < 0.25:  # an encoder
        driver = rig["driver"]
        driver["sensor_resolution"] = driver["noise"]
        driver["noise"] = 0
    return rig, experiment


def load(number: int, *overrides: str) -> rtctl.Experiment:
    """Returns a case's experiment."""
    rig, experiment = draw(number)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rig.yaml").write_text(yaml.safe_dump(rig))
        path = Path(folder, "job.yaml")
        path.write_text(yaml.safe_dump(experiment | {"rig": "rig.yaml"}))
        return rtctl.load(path, overrides=list(overrides))


def _outcome(last_row: np.void) -> str:
    """Returns "completed", or the trip and its phase."""
    if not last_row["trip"]:
        return "completed"
    return f"{Trip(last_row['trip']).name.lower()} in the {Phase(last_row['phase']).name.lower()}"


def sound(number: int) -> tuple[str, list[str]]:
    """Returns the outcome of the whole run without a fault, and those of its early stops."""
    experiment = load(number)
    stop_outcomes = []
    with (
        open_simulation(experiment, capacity=BATCH_ROWS) as run,
        open_simulation(experiment, capacity=BATCH_ROWS) as fork,
    ):
        fork.machine.exchange.request = Request.STOP
        for stop_time in STOP_TIMES:
            run.machine.run(round(stop_time * experiment.rate))
            if not run.machine.ended:
                fork.machine.restore(run.machine.state())
                memory_of(fork.port.state)[:] = memory_of(run.port.state)
                fork.finish()
                stop_outcomes.append(_outcome(fork.last_row))
        run.finish()
        outcome = _outcome(run.last_row)
        if run.last_row["guard_alerts"]:
            outcome += " with a warning"
    return outcome, stop_outcomes


def faulty(number: int, fault: str) -> str:
    """Returns the outcome with a fault at 1 s, or "within friction" if the fault cannot show.

    To show, the output must swing both ways by more than the friction that the guard allows.
    """
    experiment = load(number, f"rig.driver.faults=[{{type: {fault}, at: 1 s}}]")
    with open_simulation(experiment, capacity=BATCH_ROWS) as run:
        outputs = [
            rows["output"][(rows["time"] > 1) & (rows["time"] < 2.5)]
            for rows in run.machine.batches(BATCH_ROWS)
        ]
        swing = np.ptp(np.concatenate(outputs))
        if swing < 2.5 * run.machine.program.limits().friction and not run.last_row["trip"]:
            return "within friction"
        return _outcome(run.last_row)


def main() -> None:
    runs = int(os.environ.get("CAMPAIGN_RUNS", RUNS))
    tallies = {name: Counter() for name in ("sound", "stopped early", *FAULTS)}
    for number in range(runs):
        outcome, stop_outcomes = sound(number)
        tallies["sound"][outcome] += 1
        tallies["stopped early"].update(stop_outcomes)
        if {outcome, *stop_outcomes} != {"completed"}:
            print(f"    case {number}: {outcome}; stopped early: {dict(Counter(stop_outcomes))}")
            continue
        for fault in FAULTS:
            outcome = faulty(number, fault)
            tallies[fault][outcome] += 1
            if outcome == "completed":
                print(f"    case {number}: {fault} is missed")
    for name, tally in tallies.items():
        counts = ", ".join(f"{outcome} {count}" for outcome, count in tally.most_common())
        print(f"  {name}, {tally.total()} runs: {counts}")
