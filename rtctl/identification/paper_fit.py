"""The paper's identification: σ alone, from the magnitude alone, with m, Ψ and R as given."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from rtctl.analysis.measured_response import Response
from rtctl.contract import Plant
from rtctl.linear.identified_model import IdentifiedModel
from rtctl.numerics.arrays import Values

PAPER_BAND = (4.0, 380.0)


def fit_damping(data: Response, plant: Plant) -> IdentifiedModel:
    def model(damping: float) -> IdentifiedModel:
        return IdentifiedModel(
            plant.mass, damping, force_per_input=plant.newtons_per_volt, assumed=("mass",)
        )

    def residuals(x: Values) -> Values:
        measured = np.abs(data.gain)
        return np.asarray(
            (np.abs(model(np.exp(x[0])).response(data.omega)) - measured) / measured.max()
        )

    solution = least_squares(
        residuals, [np.log(plant.damping or plant.mass)], bounds=(-25, 25), gtol=1e-14
    )
    share = float(
        np.sqrt(2 * solution.cost / max(1, len(data.omega) - 1))
        / max(np.linalg.norm(solution.jac), 1e-150)
    )
    best = model(float(np.exp(solution.x[0])))
    return replace(
        best, uncertainty={name: share * getattr(best, name) for name in ("K", "tau", "damping")}
    )


def misfit(data: Response, model: IdentifiedModel) -> float:
    """The rms relative distance of the measured magnitudes from the model's, beyond what their noise explains."""
    excess = np.log(np.abs(model.response(data.omega) / data.gain)) ** 2 - data.uncertainty**2
    # Each decade counts alike, however many points it has.
    weights = (
        np.gradient(np.log(data.omega)).clip(1e-9, 0.3) / np.hypot(data.uncertainty, 0.05) ** 2
    )
    return float(np.sqrt(max(0.0, np.average(excess, weights=weights))))
