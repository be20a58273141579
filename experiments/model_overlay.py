"""The model's response over a measured one. We have no rig, so a simulation with friction stands in for it."""

import rtctl
from experiments.common import between, panels, simulate


def draw():
    other = simulate(
        "chirp_chosm", rig__driver__true_plant={"friction": "0.1 N", "delay": "4 samples"}
    )
    figure, axes = panels("CHOSM near the end of the chirp (both simulated)")
    for run, label in (
        (other, "a rig with friction and more delay"),
        (rtctl.replay(other, simulate=True).result, "its model"),
    ):
        time, error = between(run, 60, 61, "error")
        axes.plot(time, 1e3 * error, linewidth=0.8, label=label)
    axes.set(xlabel="time (s)", ylabel="error (mm)", ylim=(-0.85, 1.05))
    axes.legend(ncols=2, loc="upper center")
    return figure
