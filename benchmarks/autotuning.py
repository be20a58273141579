"""Autotunes 30 random rigs from a data sheet's model, and judges the gains on the true plant.

A case depends on its number alone. RIGS=0:5 in the environment chooses some.
"""

import logging
import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

import rtctl
from benchmarks.common import CONFIGS, case_numbers, log_uniform, report
from benchmarks.true_loop import TrueLoop
from rtctl.contract.sample import Alert

RUNS = 30
KINDS = ("vertical", "flexure", "horizontal", "vertical", "motor")
MAX_OUTPUT_NOISE = 0.02  # rms, of the output's range
_CONTROLLER_KEYS = ("controller", "differentiator", "filters")
_TRIPS_ON_HARDWARE = (1 << Alert.SATURATION) | (1 << Alert.NO_RESPONSE)  # in a simulation they warn


class Hardware(NamedTuple):
    """What sets one kind of rig apart."""

    true_plant: dict
    model: dict  # the keys that the data sheet has right
    sensor: dict  # the driver's keys
    force_per_output: float
    max_output: float


def _draw_value(random: np.random.Generator, low: float, high: float) -> float:
    """Returns a log-uniform value with four digits."""
    return float(f"{log_uniform(random, low, high):.4g}")


def _draw_voice_coil(random: np.random.Generator) -> Hardware:
    true_plant = {
        "mass": _draw_value(random, 0.35, 0.8),
        "damping": _draw_value(random, 25, 130),
        "friction": random.uniform(0, 1.5),
        "coil_time_constant": _draw_value(random, 0.3e-3, 2e-3),
    }
    sensor = {"noise": _draw_value(random, 0.3e-6, 5e-6)}
    return Hardware(true_plant, {}, sensor, force_per_output=17.16 / 5.23, max_output=10)


def _draw_horizontal(random: np.random.Generator, voice_coil: Hardware) -> Hardware:
    true_plant = voice_coil.true_plant | {
        "mass": _draw_value(random, 0.5, 3),
        "damping": _draw_value(random, 5, 80),
    }
    model = {"stroke": [-0.02, 0.02], "rest": "anywhere"}
    return voice_coil._replace(true_plant=true_plant, model=model, max_output=5)


def _draw_flexure(random: np.random.Generator) -> Hardware:
    true_plant = {
        "mass": _draw_value(random, 0.1, 0.4),
        "damping": _draw_value(random, 1, 6),
        "stiffness": _draw_value(random, 800, 4000),
        "friction": 0.0,
        "coil_time_constant": _draw_value(random, 0.1e-3, 0.5e-3),
    }
    model = {"force_constant": 5, "amplifier": "current", "stroke": [-0.001, 0.001], "rest": 0}
    sensor = {"noise": _draw_value(random, 5e-9, 1e-7)}
    return Hardware(true_plant, model, sensor, force_per_output=5, max_output=2)


def _draw_motor(random: np.random.Generator) -> Hardware:
    true_plant = {
        "inertia": _draw_value(random, 1e-5, 1e-4),
        "damping": _draw_value(random, 2e-5, 3e-4),
        "friction": random.uniform(0, 4e-3),
        "coil_time_constant": _draw_value(random, 0.1e-3, 0.5e-3),
    }
    model = {"torque_constant": 0.05, "amplifier": "current"}
    encoder_bits = int(random.integers(12, 18))
    sensor = {"noise": 0, "sensor_resolution": math.tau / 2**encoder_bits}
    return Hardware(true_plant, model, sensor, force_per_output=0.05, max_output=2)


def _draw_hardware(random: np.random.Generator, kind: str) -> Hardware:
    voice_coil = _draw_voice_coil(random)  # for every kind: the later draws depend on it
    if kind == "horizontal":
        return _draw_horizontal(random, voice_coil)
    if kind == "flexure":
        return _draw_flexure(random)
    if kind == "motor":
        return _draw_motor(random)
    return voice_coil


def _draw_modes(random: np.random.Generator, first_hz: float) -> list[tuple[float, float, float]]:
    """Returns up to two modes, as `TrueLoop` takes them."""
    second_hz = first_hz * _draw_value(random, 1.6, 2.5)
    count = random.choice([0, 1, 1, 1, 2])
    modes = []
    for hertz in (first_hz, second_hz)[:count]:
        damping_ratio = _draw_value(random, 0.01, 0.05)
        gain = _draw_value(random, 0.3, 1) * int(random.choice([-1, 1]))
        modes.append((math.tau * hertz, damping_ratio, gain))
    return modes


def draw(number: int) -> tuple[dict, TrueLoop, float]:
    """Returns a rig file's keys, its true loop, and the highest noise gain that is allowed."""
    random = np.random.default_rng([16, number])
    kind = KINDS[number % len(KINDS)]
    hardware = _draw_hardware(random, kind)
    true_plant = hardware.true_plant
    first_mode_hz = _draw_value(random, 60, 250)
    delay = int(random.integers(1, 7))
    modes = _draw_modes(random, first_mode_hz)

    inertia_key = "inertia" if kind == "motor" else "mass"
    model = {"preset": "paper"} | hardware.model
    for key in (inertia_key, "stiffness", "coil_time_constant"):
        if key in true_plant:
            model[key] = true_plant[key] * _draw_value(random, 0.5, 2)
    model["damping"] = true_plant["damping"] * _draw_value(random, 0.2, 5)

    mode_keys = [
        {"frequency": f"{omega} rad/s", "damping_ratio": damping_ratio, "gain": gain}
        for omega, damping_ratio, gain in modes
    ]
    driver = hardware.sensor | {
        "type": "sim",
        "seed": number,
        "true_plant": true_plant | {"delay": f"{delay} samples", "modes": mode_keys},
    }
    limits = {"output": [-hardware.max_output, hardware.max_output]}
    rig = {"driver": driver, "plant": model, "limits": limits}

    loop = TrueLoop(
        mass=true_plant[inertia_key] / hardware.force_per_output,
        damping=true_plant["damping"] / hardware.force_per_output,
        stiffness=true_plant.get("stiffness", 0.0) / hardware.force_per_output,
        lag=true_plant["coil_time_constant"],
        delay=delay,
        modes=modes,
    )
    noise = math.hypot(driver["noise"], driver.get("sensor_resolution", 0) / math.sqrt(12))
    return rig, loop, MAX_OUTPUT_NOISE * 2 * hardware.max_output / noise


def judged(number: int) -> dict:
    """Autotunes a case, and returns its figures by the names under which they are printed.

    Only a case with gains has "peak", the true sensitivity peak; "measured", autotune's peak over
    that; and "share", its integral gain over the best one.
    """
    logging.disable()
    rig, loop, max_noise_gain = draw(number)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rig.yaml")
        path.write_text(yaml.safe_dump(rig))
        tuned = rtctl.autotune(path, Path(folder, "tuned"), fast=True)
        alerts = [rtctl.open_log(log).signals["guard_alerts"][-1] for log in tuned.logs]
    would_trip = any(bits & _TRIPS_ON_HARDWARE for bits in alerts)
    summary = {
        "tripped": tuned.status == "tripped" or would_trip,
        "reason": tuned.reason,
        "time": tuned.rig_time,
        "backed off": [text for text in tuned.reasoning if "backing off" in text],
        "chosm": bool(tuned.chosm),
    }
    if tuned.pid:
        true_peak = float(loop.peak(loop.of_keys(tuned.pid) * loop.response()))
        summary["peak"] = true_peak
        summary["measured"] = tuned.sensitivity_peak / true_peak
        summary["share"] = tuned.pid["controller"]["ki"] / loop.best_integral_gain(max_noise_gain)
    return summary


def compare_with_the_paper() -> None:
    """Prints the chirp's errors on the paper's rig, with unmodelled friction and a resonance."""
    true_plant = {
        "friction": "0.3 N",
        "delay": "3 samples",
        "modes": [{"frequency": "140 Hz", "damping_ratio": 0.02, "gain": -1}],
    }
    overrides = {"driver.true_plant": true_plant}
    with tempfile.TemporaryDirectory() as folder:
        tuned = rtctl.autotune(CONFIGS / "rigs/sim.yaml", folder, overrides=overrides, fast=True)
        for name, tuned_keys in (("pid", tuned.pid), ("chosm", tuned.chosm)):
            controller = {key: tuned_keys[key] for key in _CONTROLLER_KEYS}
            for label, keys in (("the paper's", {}), ("autotuned", controller)):
                result = rtctl.simulate(rtctl.load(CONFIGS / f"chirp_{name}.yaml", tuned.rig, keys))
                rms_error = result.metrics["rms_error"] or math.nan  # a run that trips has none
                report(f"{label} {name}, {result.status}: rms error", [1e6 * rms_error], " µm")


def _print_case(number: int, summary: dict) -> None:
    shown = {}
    for name, value in summary.items():
        if value:
            shown[name] = round(value, 2) if isinstance(value, float) else value
    print(f"  case {number}, {KINDS[number % len(KINDS)]}: {shown}", flush=True)


def main() -> None:
    numbers = case_numbers("RIGS", RUNS)
    cases = []
    with ProcessPoolExecutor(2) as pool:
        for number, summary in zip(numbers, pool.map(judged, numbers), strict=True):
            cases.append(summary)
            _print_case(number, summary)
    tuned = [case for case in cases if "peak" in case]
    shares = [case["share"] for case in tuned]
    report("with gains", [100 * len(tuned) / len(cases)], " %")
    report("with CHOSM gains", [100 * np.mean([case["chosm"] for case in cases])], " %")
    report("rigs that tripped", [sum(case["tripped"] for case in cases)])
    report("the highest true peak", [max(case["peak"] for case in tuned)])
    report("the least share of the best integral gain", [min(shares)])
    report("that share", shares)
    report("the measured peak over the true one", [case["measured"] for case in tuned])
    report("the longest rig time", [max(case["time"] for case in cases)], " s")
    compare_with_the_paper()
