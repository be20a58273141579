"""The paper's plant and gains, and the style of the plots."""

from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

import rtctl
from rtctl.analysis import design_pid
from rtctl.contract import Plant

CONFIGS = Path(__file__).parent.parent / "configs"
PLANT = Plant(preset="paper")
PID = design_pid(PLANT, smax=1 / 400, phase_margin=60)
CHOSM = {"k1": 2.7 * 0.4 ** (2 / 3), "k2": 5.345 * 0.4**0.5, "k3": 1.1 * 0.4}
OMEGA = r"$\omega$ (rad/s)"

mpl.rcParams.update(
    {
        "axes.prop_cycle": mpl.cycler(
            color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"]
        ),
        "axes.axisbelow": True,
        "axes.grid": True,
        "axes.xmargin": 0,
        "font.size": 9,
        "grid.color": "0.9",
        "lines.linewidth": 1,
        "savefig.dpi": 150,
    }
)


def simulate(name, overrides=None):
    """Returns the simulation of a shipped experiment."""
    return rtctl.simulate(rtctl.load(CONFIGS / f"{name}.yaml", overrides=overrides))


def between(result, start, end, *names):
    """Returns the time and then the named signals, from `start` up to `end` seconds."""
    time = result.signals["time"]
    in_interval = (time >= start) & (time < end)
    return [result.signals[name][in_interval] for name in ("time", *names)]


def panels(title, rows=1, columns=1, **options):
    """Returns a figure and its axes. `options` are those of `Figure.subplots`."""
    figure = Figure(figsize=(7.5, 1.6 + 1.7 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, **options)
