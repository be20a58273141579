"""What `rtctl learn` has reached, as a table and as a figure."""

import numpy as np
from matplotlib.ticker import FormatStrFormatter, MaxNLocator
from rich.table import Table

from rtctl.commissioning.learn.result import Learnt
from rtctl.commissioning.learn.update_law import Trial
from rtctl.log.display_units import choose_display_unit
from rtctl.numerics.rounding import rounded
from rtctl.units.quantities import AxisUnits
from rtctl.views.figures import COLOURS, new_figure
from rtctl.views.formatting import format_hertz, format_quantity, name_value_table

_NOISE_IN_VIEW = 30  # the noise is drawn unless it lies this far below the best error


def learning_table(outcome: Learnt) -> Table:
    ending = "converged" if outcome.converged else "it has not converged"
    rows = [("status", f"{outcome.status}: {outcome.reason or ending}")]
    if outcome.best and outcome.noise is not None:
        unit = outcome.position_unit
        errors = outcome.rms_errors
        first = format_quantity(errors[0], unit)
        best = format_quantity(errors[outcome.best - 1], unit)
        kind = "SIMULATED" if outcome.simulated else "HARDWARE"
        rows += [
            ("trials", f"{len(errors)}, {kind}"),
            ("rms error", f"{first} at first, and {best} in trial {outcome.best}"),
            ("noise", f"about {format_quantity(rounded(outcome.noise, digits=2), unit)} rms"),
            ("learnt", f"up to {format_hertz(outcome.band)}" if outcome.band else "nothing"),
        ]
    if outcome.experiment:
        rows.append(("experiment", str(outcome.experiment)))
    if outcome.figure:
        rows.append(("figure", str(outcome.figure)))
    return name_value_table([*rows])


def plot_learning(
    outcome: Learnt, first: Trial, best: Trial, rate: float, units: AxisUnits
) -> None:
    """Draws the rms error by trial, the first and the best error, and the best table."""
    assert outcome.figure and outcome.best and outcome.noise is not None
    errors = np.array(outcome.rms_errors)
    factor, unit = choose_display_unit(units.position, errors.max())
    time = np.arange(len(best.error)) / rate
    label = "trial (simulated)" if outcome.simulated else "trial"
    with new_figure(outcome.figure, 3, 6.4, share_x=False) as (by_trial, error, table):
        by_trial.semilogy(range(1, len(errors) + 1), factor * errors, "o-", label=label)
        by_trial.plot(
            outcome.best, factor * best.rms, "o", color=COLOURS[1], markersize=8, label="kept"
        )
        if outcome.noise > errors.min() / _NOISE_IN_VIEW:
            noise = factor * outcome.noise
            by_trial.axhline(noise, color="0.4", linestyle=":", label="sensor noise")
        by_trial.set(xlabel="trial", ylabel=f"rms error ({unit})", xmargin=0.04)
        by_trial.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_trial.yaxis.set_major_formatter(FormatStrFormatter("%g"))

        error.plot(time, factor * first.error, label="first")
        error.plot(time, factor * best.error, label="kept")
        error.set(ylabel=f"error ({unit})")
        error.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)

        table.plot(time, best.table, color=COLOURS[1])
        table.set(xlabel="time (s)", ylabel=f"learnt feed-forward ({units.output})")
