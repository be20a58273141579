"""Random sprung, resonant and sticky rigs whose model is up to 25 % off, with every guard tripping as on hardware.

A case depends on its number alone. Each sound one is also stopped at eight instants, and then run with each fault.
"""

import math
import os
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import yaml

import rtctl
from rtctl.contract.sample import Request, Trip
from rtctl.jit.record import memory_of
from rtctl.linear.hold_design import design_feedback
from rtctl.runner.engine.unpaced import open_simulation

RUNS = 400
FAULTS = ("jammed", "sensor_stuck", "sensor_reversed", "actuator_dead")
_FORCE_CONSTANT = 5.0


def draw(number: int) -> tuple[dict, dict]:
    """A rig, and an experiment that stays inside its window and its output range."""
    random = np.random.default_rng([13, number])

    def between(low, high):
        return float(np.exp(random.uniform(math.log(low), math.log(high))))

    def off():
        """One time in four at an end of the range, where a guard is most likely to err."""
        return float(1 / np.clip(random.uniform(0.667, 1.333), 0.75, 1.25))

    mass, half = between(0.05, 5), between(1e-3, 1e-2)
    natural = between(10, 600) if random.random() < 0.7 else 0.0
    stiffness = mass * natural**2
    damping = (
        2 * mass * natural * between(0.01, 0.7)
        if natural
        else mass * between(5, 150) * (random.random() < 0.7)
    )
    vertical = random.random() < 0.3 and (not natural or 9.81 / natural**2 < 0.3 * half)
    if vertical and not natural:  # the hold PID gives way by over 1 mm to a weight that is 25 % off
        half = between(9e-3, 3e-2)
    weight = 9.81 * mass * vertical
    # Friction that the hold PID can overcome well inside the following error.
    sticking = min(0.2 * 9.81 * mass, 0.04 * half * max(stiffness, 1900 * mass)) * random.uniform(
        0.2, 1
    )
    friction = [
        0,
        sticking,
        {"coulomb": sticking / 1.5, "static": sticking, "stribeck_speed": between(1e-4, 1e-2)},
    ]
    friction.append(
        friction[2] | {"stiffness": sticking / 1e-5, "damping": math.sqrt(mass * sticking / 1e-5)}
    )
    friction = friction[random.integers(4)]
    lowest = max(between(150, 3000), 3 * natural)
    modes = [
        {
            "frequency": lowest * 2.7**n,
            "damping_ratio": between(0.01, 0.05),
            "gain": float(random.choice([-1, -0.3, 0.5])),
        }
        for n in range(random.integers(0 if natural else 1, 3))
    ]

    def plant(error):
        keys = {
            "mass": mass * error(),
            "damping": damping * error(),
            "stiffness": stiffness * error(),
        }
        return keys | {
            "modes": [
                mode | {"frequency": f"{mode['frequency'] * error()} rad/s"} for mode in modes
            ]
        }

    model = plant(lambda: 1.0) | {
        "amplifier": "current",
        "force_constant": _FORCE_CONSTANT,
        "gravity": 9.81 * vertical,
    }
    model |= {
        "stroke": [-half, half],
        "coil_time_constant": between(1e-4, 1e-3),
        "delay": "2 samples",
    }
    model |= {"rest": 0} if natural or not vertical else {}
    model |= {"friction": friction} if random.random() < 0.5 else {}
    most = between(2, 5) * (
        stiffness * half + weight + sticking + 0.1 * damping * 30 * half + 400 * mass * half
    )
    most /= _FORCE_CONSTANT
    driver = {"type": "sim", "noise": half * between(1e-5, 3e-4), "seed": number}
    driver["true_plant"] = plant(off) | {
        "friction": friction,
        "delay": f"{random.uniform(1, 3)} samples",
    }
    limits = {"output": [-most, most], "coil_current": most, "saturation": 0.75, "response": 0.25}

    # What moves it is a wave on the output, under a PI controller that is softer than the hold PID.
    omega = (
        between(3, 40)
        if not natural or random.random() < 0.7
        else natural * random.uniform(0.5, 1.5)
    )
    held = design_feedback(rtctl.contract.Plant(**model), 5000, 0.0, most)
    soft = 0.1 if held.filters else 0.5
    controller = {
        "type": "pid",
        "kp": soft * held.kp,
        "ki": soft**2 * held.ki,
        "kd": math.sqrt(soft) * held.kd,
    }
    true = driver["true_plant"]
    s = 1j * omega
    stiff = true["mass"] * s * s + true["damping"] * s + true["stiffness"]
    stiff = stiff / _FORCE_CONSTANT + controller["kp"] + controller["ki"] / s + controller["kd"] * s
    wave = min(
        0.4 * most, abs(stiff) * half * random.uniform(0.1, 0.4) + sticking / _FORCE_CONSTANT
    )
    experiment = {
        "duration": 3,
        "reference": half * random.uniform(-0.45, 0.45),
        "disturbance": {
            "type": "sine",
            "amplitude": wave,
            "frequency": f"{omega} rad/s",
            "fade_in": 0.5,
        },
        "controller": controller,
        "differentiator": "lowpass",
    }
    if random.random() < 0.25:  # an encoder
        driver |= {"noise": 0, "sensor_resolution": driver["noise"]}
    return {"driver": driver, "plant": model, "limits": limits}, experiment


def load(number: int, *overrides: str) -> rtctl.Experiment:
    rig, experiment = draw(number)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "rig.yaml").write_text(yaml.safe_dump(rig))
        (Path(folder) / "job.yaml").write_text(yaml.safe_dump(experiment | {"rig": "rig.yaml"}))
        return rtctl.load(Path(folder) / "job.yaml", overrides=list(overrides))


def _outcome(row) -> str:
    phase = ("approach", "experiment", "park")[row["phase"]]
    return f"{Trip(row['trip']).name.lower()} in the {phase}" if row["trip"] else "completed"


def sound(number: int) -> tuple[str, list[str]]:
    """How the whole run ends, and how each early stop does."""
    experiment, stops = load(number), []
    with (
        open_simulation(experiment, capacity=8192) as run,
        open_simulation(experiment, capacity=8192) as stopped,
    ):
        stopped.machine.exchange.request = Request.STOP
        for instant in (0.4, 1.1, 2.5, 3.9, 4.33, 4.71, 5.137, 5.6):
            run.machine.run(round(instant * experiment.rate))
            if not run.machine.ended:
                stopped.machine.restore(run.machine.state())
                memory_of(stopped.port.state)[:] = memory_of(run.port.state)
                stopped.finish()
                stops.append(_outcome(stopped.last_row))
        run.finish()
        return _outcome(run.last_row) + (
            " with a warning" if run.last_row["guard_alerts"] else ""
        ), stops


def faulty(number: int, fault: str) -> str:
    """A fault cannot show until the output has swung by more than the friction that the guard allows, both ways."""
    with open_simulation(
        load(number, f"rig.driver.faults=[{{type: {fault}, at: 1 s}}]"), capacity=8192
    ) as run:
        outputs = [
            rows["output"][(rows["time"] > 1) & (rows["time"] < 2.5)]
            for rows in run.machine.batches(8192)
        ]
        hidden = np.ptp(np.concatenate(outputs)) < 2.5 * run.machine.program.limits().friction
        return "within friction" if hidden and not run.last_row["trip"] else _outcome(run.last_row)


def main() -> None:
    runs = int(os.environ.get("CAMPAIGN_RUNS", RUNS))
    outcomes: dict[str, Counter] = {name: Counter() for name in ("sound", "stopped early", *FAULTS)}
    for number in range(runs):
        whole, stops = sound(number)
        outcomes["sound"][whole] += 1
        outcomes["stopped early"].update(stops)
        if {whole, *stops} != {"completed"}:
            print(f"    case {number}: {whole}; stopped early: {dict(Counter(stops))}")
            continue
        for fault in FAULTS:
            outcomes[fault][outcome := faulty(number, fault)] += 1
            if outcome == "completed":
                print(f"    case {number}: {fault} is missed")
    for name, counts in outcomes.items():
        print(
            f"  {name}, {counts.total()} runs: {', '.join(f'{what} {n}' for what, n in counts.most_common())}"
        )
