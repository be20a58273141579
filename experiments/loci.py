"""The error's amplitude over frequency: harmonic balance for CHOSM, linear theory for PID."""

import numpy as np

from experiments.common import CHOSM, OMEGA, PID, PLANT, panels
from rtctl.analysis import chosm_amplitudes, pid_amplitude


def draw():
    figure, both = panels("Predicted error amplitude", columns=2, sharey=True)
    omegas = np.geomspace(1, 300, 200)
    for axes, volts in zip(both, (1, 10), strict=True):
        axes.loglog(
            omegas,
            [1e3 * chosm_amplitudes(PLANT, CHOSM, w, volts)[-1] for w in omegas],
            label="CHOSM",
        )
        axes.loglog(omegas, 1e3 * pid_amplitude(PLANT, PID, omegas, volts), label="PID")
        axes.set(title=f"E = {volts} V", xlabel=OMEGA)
    both[0].set_ylabel("amplitude (mm)")
    both[0].legend()
    return figure
