"""Rigs of other kinds than the paper's. Each simulated plant differs from its model."""

import numpy as np
import yaml

import rtctl

COUNT = 2 * np.pi / 2048
TRIPPING = {"saturation": "0.75 s", "response": "0.25 s"}  # as on hardware
QUICK = {"lift": "0.5 s", "settle": "0.3 s", "park": "0.5 s"}
MOTOR = {
    "driver": {
        "type": "sim",
        "noise": 0,
        "sensor_resolution": COUNT,
        "true_plant": {
            "inertia": 2.6e-5,
            "damping": 2.5e-4,
            "friction": "2 mN m",
            "delay": "3 samples",
        },
    },
    "plant": {
        "preset": "paper",
        "inertia": 2e-5,
        "damping": 2.2e-4,
        "torque_constant": 0.042,
        "resistance": 8.4,
    },
    "limits": TRIPPING,
}
FLYWHEEL = {
    "driver": MOTOR["driver"] | {"true_plant": {"inertia": 6e-4, "friction": "3 mN m"}},
    "plant": {
        "preset": "paper",
        "inertia": 5e-4,
        "damping": 2e-5,
        "torque_constant": 0.05,
        "amplifier": "current",
    },
    "limits": TRIPPING | {"output": ["-2 A", "2 A"], "coil_current": "1.5 A"},
}
STAGE = {
    "driver": {"type": "sim", "noise": "1 um", "true_plant": {"mass": 0.65, "friction": "0.4 N"}},
    "plant": {
        "preset": "paper",
        "mass": 0.5,
        "damping": 20,
        "force_constant": 8,
        "amplifier": "current",
        "stroke": ["-9 mm", "9 mm"],
    },
    "limits": TRIPPING,
}
PID = {"type": "pid", "kp": 429, "ki": 4348, "kd": 2.7}
TWO = {
    "driver": {
        "type": "sim",
        "axes": {
            "x": {"true_plant": {"mass": 0.7}},
            "y": {"seed": 5, "true_plant": {"friction": 0.4}},
        },
    },
    "axes": {"x": {"plant": {"preset": "paper"}}, "y": {"plant": {"preset": "paper", "mass": 0.3}}},
    "limits": {"safe_output": 0.25},
    "transfer": QUICK,
}
BOTH = {
    "duration": 1,
    "axes": {
        "x": {"reference": "6 mm", "controller": {"type": "chosm", "L": 0.4}},
        "y": {
            "reference": {"type": "sine", "offset": 0.01, "amplitude": 1e-3, "frequency": "2 Hz"},
            "controller": PID,
        },
    },
}


def write(folder, experiment, rig):
    (folder / "rig.yaml").write_text(yaml.safe_dump(rig, sort_keys=False))
    (folder / "job.yaml").write_text(
        yaml.safe_dump({"rig": "rig.yaml"} | experiment, sort_keys=False)
    )
    return folder / "job.yaml"


def loaded(folder, experiment, rig, *overrides):
    return rtctl.load(write(folder, experiment, rig), overrides=list(overrides))


def simulated(folder, experiment, rig, *overrides):
    return rtctl.simulate(loaded(folder, experiment, rig, *overrides))


def open_loop(output, duration=1.0, fade_in=0.2):
    disturbance = {"type": "constant", "value": output, "fade_in": fade_in}
    return {
        "duration": duration,
        "controller": "open_loop",
        "differentiator": "lowpass",
        "disturbance": disturbance,
    }


def speed(result, name="true_position"):
    return np.gradient(result.signals[name]) * result.rate
