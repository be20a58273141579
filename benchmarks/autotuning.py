"""Autotunes 30 random rigs from a data sheet's model, and judges the gains on the true plant.

A case depends on its number alone. RIGS=0:5 in the environment chooses some.
"""

import logging
import math
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import yaml

import rtctl
from benchmarks.common import CONFIGS, report
from benchmarks.true_loop import TrueLoop

RUNS = 30
KINDS = ("vertical", "flexure", "horizontal", "vertical", "motor")
_CONTROL = ("controller", "differentiator", "filters")


def draw(number: int) -> tuple[dict, TrueLoop, float]:
    """A rig file, its true loop, and the noise gain that 2 % of the output's range allows."""
    random, kind = np.random.default_rng([16, number]), KINDS[number % len(KINDS)]

    def between(low, high):
        return float(f"{np.exp(random.uniform(math.log(low), math.log(high))):.4g}")

    true = {
        "mass": between(0.35, 0.8),
        "damping": between(25, 130),
        "friction": random.uniform(0, 1.5),
    }
    true["coil_time_constant"] = between(0.3e-3, 2e-3)
    model, driver, per_unit, most = {}, {"noise": between(0.3e-6, 5e-6)}, 17.16 / 5.23, 10
    if kind == "horizontal":
        true |= {"mass": between(0.5, 3), "damping": between(5, 80)}
        model, most = {"stroke": [-0.02, 0.02], "rest": "anywhere"}, 5
    elif kind == "flexure":
        true = {
            "mass": between(0.1, 0.4),
            "damping": between(1, 6),
            "stiffness": between(800, 4000),
            "friction": 0.0,
        }
        true["coil_time_constant"] = between(0.1e-3, 0.5e-3)
        model = {"force_constant": 5, "amplifier": "current", "stroke": [-0.001, 0.001], "rest": 0}
        driver, per_unit, most = {"noise": between(5e-9, 1e-7)}, 5, 2
    elif kind == "motor":
        true = {
            "inertia": between(1e-5, 1e-4),
            "damping": between(2e-5, 3e-4),
            "friction": random.uniform(0, 4e-3),
        }
        true["coil_time_constant"] = between(0.1e-3, 0.5e-3)
        model = {"torque_constant": 0.05, "amplifier": "current"}
        driver, per_unit, most = (
            {"noise": 0, "sensor_resolution": math.tau / 2 ** int(random.integers(12, 18))},
            0.05,
            2,
        )
    lowest, delay = between(60, 250), int(random.integers(1, 7))
    modes = [
        (math.tau * hertz, between(0.01, 0.05), between(0.3, 1) * int(random.choice([-1, 1])))
        for hertz in (lowest, lowest * between(1.6, 2.5))[: random.choice([0, 1, 1, 1, 2])]
    ]
    body = "inertia" if kind == "motor" else "mass"
    model |= {
        name: true[name] * between(0.5, 2)
        for name in (body, "stiffness", "coil_time_constant")
        if name in true
    }
    model["damping"] = true["damping"] * between(0.2, 5)
    listed = [
        {"frequency": f"{w} rad/s", "damping_ratio": ratio, "gain": gain}
        for w, ratio, gain in modes
    ]
    driver |= {
        "type": "sim",
        "seed": number,
        "true_plant": true | {"delay": f"{delay} samples", "modes": listed},
    }
    forces = (true.get(name, 0.0) / per_unit for name in (body, "damping", "stiffness"))
    noise = math.hypot(driver["noise"], driver.get("sensor_resolution", 0) / math.sqrt(12))
    rig = {
        "driver": driver,
        "plant": {"preset": "paper"} | model,
        "limits": {"output": [-most, most]},
    }
    return rig, TrueLoop(*forces, true["coil_time_constant"], delay, modes), 0.02 * 2 * most / noise


def judged(number: int) -> dict:
    logging.disable()
    rig, loop, most_noise_gain = draw(number)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "rig.yaml").write_text(yaml.safe_dump(rig))
        found = rtctl.autotune(path, Path(folder) / "tuned", fast=True)
        # In a simulation, two of the guards only warn.
        alerts = any(rtctl.open_log(log).signals["guard_alerts"][-1] & 3 for log in found.logs)
    facts = {
        "tripped": found.status == "tripped" or alerts,
        "reason": found.reason,
        "time": found.rig_time,
    }
    facts |= {
        "backed off": [text for text in found.reasoning if "backing off" in text],
        "chosm": bool(found.chosm),
    }
    if found.pid:
        facts["peak"] = float(loop.peak(loop.of_keys(found.pid) * loop.response()))
        facts["measured"] = found.sensitivity_peak / facts["peak"]
        facts["share"] = found.pid["controller"]["ki"] / loop.best_integral_gain(most_noise_gain)
    return facts


def beside_the_paper() -> None:
    """The paper's rig, with friction and a resonance that its file does not know of, under the paper's chirp."""
    true = {
        "friction": "0.3 N",
        "delay": "3 samples",
        "modes": [{"frequency": "140 Hz", "damping_ratio": 0.02, "gain": -1}],
    }
    with tempfile.TemporaryDirectory() as folder:
        found = rtctl.autotune(
            CONFIGS / "rigs/sim.yaml", folder, overrides={"driver.true_plant": true}, fast=True
        )
        for name, tuned in (("pid", found.pid), ("chosm", found.chosm)):
            for label, keys in (
                ("the paper's", {}),
                ("autotuned", {key: tuned[key] for key in _CONTROL}),
            ):
                result = rtctl.simulate(rtctl.load(CONFIGS / f"chirp_{name}.yaml", found.rig, keys))
                rms_error = result.metrics["rms_error"] or float("nan")  # a run that trips has none
                report(f"{label} {name}, {result.status}: rms error", [1e6 * rms_error], " µm")


def main() -> None:
    numbers = range(*map(int, os.environ.get("RIGS", f"0:{RUNS}").split(":")))
    with ProcessPoolExecutor(2) as pool:
        cases = []
        for number, facts in zip(numbers, pool.map(judged, numbers), strict=True):
            cases.append(facts)
            shown = {
                key: round(value, 2) if isinstance(value, float) else value
                for key, value in facts.items()
                if value
            }
            print(f"  case {number}, {KINDS[number % len(KINDS)]}: {shown}", flush=True)
    tuned = [case for case in cases if "peak" in case]
    report("with gains", [100 * len(tuned) / len(cases)], " %")
    report("with CHOSM gains", [100 * np.mean([case["chosm"] for case in cases])], " %")
    report("rigs that tripped", [sum(case["tripped"] for case in cases)])
    report("the highest true peak", [max(case["peak"] for case in tuned)])
    report(
        "the least share of the best integral gain",
        [min(case["share"] for case in tuned)],
    )
    report("that share", [case["share"] for case in tuned])
    report("the measured peak over the true one", [case["measured"] for case in tuned])
    report("the longest rig time", [max(case["time"] for case in cases)], " s")
    beside_the_paper()
