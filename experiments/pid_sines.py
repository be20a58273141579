"""The PID against sines of 1 V."""

from experiments.common import PID, PLANT, between, panels, simulate
from rtctl.analysis import pid_amplitude


def draw():
    figure, rows = panels(
        "PID against a sine of 1 V (simulated; dashed: linear theory)",
        rows=3,
        sharex=True,
        sharey=True,
    )
    for axes, omega in zip(rows, (5, 10, 20), strict=True):
        time, error = between(
            simulate("sine_pid", disturbance__frequency=f"{omega} rad/s"), 10, 14, "error"
        )
        axes.plot(time, 1e3 * error)
        for side in (1e3, -1e3):
            axes.axhline(side * pid_amplitude(PLANT, PID, omega), color="k", linestyle="--")
        axes.set_ylabel(f"error (mm)\n{omega} rad/s")
    rows[-1].set_xlabel("time (s)")
    return figure
