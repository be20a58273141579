"""CHOSM and PID against the chirp, with the envelope that harmonic balance predicts."""

import numpy as np

from experiments.common import CHOSM, PLANT, between, panels, simulate
from rtctl.analysis import chosm_amplitudes


def draw():
    figure, (top, bottom) = panels(
        "A chirp of 1 V, from 0.06 to 30 rad/s (simulated)", rows=2, sharex=True
    )
    for name, colour in (("PID", "C1"), ("CHOSM", "C0")):
        time, error, control = between(simulate(f"chirp_{name.lower()}"), 0, 65, "error", "control")
        top.plot(time, 1e3 * error, color=colour, linewidth=0.6, label=name)
        bottom.plot(time, control, color=colour, linewidth=0.6)
    time = np.linspace(10, 65, 100)
    envelope = [
        1e3 * chosm_amplitudes(PLANT, CHOSM, omega)[-1] for omega in 0.06 + (30 - 0.06) * time / 65
    ]
    top.plot(time, np.outer(envelope, [1, -1]), "k--", label=["CHOSM, predicted", "_"])
    top.set_ylabel("error (mm)")
    top.legend(ncols=3, loc="upper right")
    bottom.set(xlabel="time (s)", ylabel="control (V)")
    return figure
