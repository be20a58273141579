"""A rig with one of everything: a voice coil, a motor on a current amplifier, and channels."""

MOTOR = {
    "preset": "paper",
    "inertia": 2e-5,
    "torque_constant": 0.05,
    "damping": 2e-3,
    "amplifier": "current",
}
SECTIONS = {
    "axes": {
        "lift": {
            "plant": {"preset": "paper"},
            "limits": {"output": [-10, 10], "coil_current": 1, "safe_output": "0.5 V"},
        },
        "turn": {"plant": MOTOR, "limits": {"output": [-1, 1], "coil_current": 1}},
    },
    "inputs": {
        "amperes": {"unit": "A", "simulated_as": "turn.current"},
        "flow": {"unit": "V", "simulated_as": "valve"},
        "button": {"digital": True},
    },
    "outputs": {"valve": {"unit": "V", "range": [-9, 9], "safe": 1.5}, "power": {"digital": True}},
    "emergency_stop": "button",
    "enable": "power",
}
GAINS = {"axes": {"lift": {"amplifier_gain": 2}, "turn": {"amplifier_gain": 0.5}}}
