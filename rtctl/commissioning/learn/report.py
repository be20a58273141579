"""What `rtctl learn` has reached, as a table and as a figure."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import FormatStrFormatter, MaxNLocator
from rich.table import Table

from rtctl.log.display import shown_as
from rtctl.units.quantities import AxisUnits
from rtctl.views.figures import COLOURS, figure
from rtctl.views.formatting import hertz, pairs, quantity

if TYPE_CHECKING:
    from rtctl.commissioning.learn.update_law import Trial


def learning_table(facts: dict[str, Any]) -> Table:
    errors = facts["rms_errors"]
    unit = facts["position_unit"]
    ending = "converged" if facts["converged"] else "it has not converged"
    rows: list[Any] = [("status", f"{facts['status']}: {facts['reason'] or ending}")]
    if facts["best"]:
        best = errors[facts["best"] - 1]
        noise = float(f"{facts['noise']:.2g}")
        rows += [
            ("trials", f"{len(errors)}, {'SIMULATED' if facts['simulated'] else 'HARDWARE'}"),
            (
                "rms error",
                f"{quantity(errors[0], unit)} at first, and {quantity(best, unit)} in trial {facts['best']}",
            ),
            ("noise", f"about {quantity(noise, unit)} rms"),
            ("learnt", f"up to {hertz(facts['band'])}" if facts["band"] else "nothing"),
            *((name, facts[name]) for name in ("experiment", "figure") if facts[name]),
        ]
    return pairs(rows)


def plot_learning(
    path: Path,
    errors: Sequence[float],
    noise: float,
    first: "Trial",
    best: "Trial",
    rate: float,
    units: AxisUnits,
    *,
    simulated: bool,
) -> None:
    factor, unit = shown_as(units.position, max(errors))
    time = np.arange(len(best.error)) / rate
    label = "trial (simulated)" if simulated else "trial"
    with figure(path, 3, 6.4, share=False) as (by_trial, error, table):
        by_trial.semilogy(range(1, len(errors) + 1), factor * np.array(errors), "o-", label=label)
        by_trial.plot(
            np.argmin(errors) + 1,
            factor * best.rms,
            "o",
            color=COLOURS[1],
            markersize=8,
            label="kept",
        )
        if noise > min(errors) / 30:
            by_trial.axhline(factor * noise, color="0.4", linestyle=":", label="sensor noise")
        by_trial.set(xlabel="trial", ylabel=f"rms error ({unit})", xmargin=0.04)
        by_trial.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_trial.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        error.plot(time, factor * first.error, label="first")
        error.plot(time, factor * best.error, label="kept")
        error.set(ylabel=f"error ({unit})")
        error.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
        table.plot(time, best.table, color=COLOURS[1])
        table.set(xlabel="time (s)", ylabel=f"learnt feed-forward ({units.output})")
