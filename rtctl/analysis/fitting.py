"""Fits K e^(-s delay) / (s (τ s + 1)(μ s + 1)) to a measured response."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from rtctl.analysis.measurement import Values
from rtctl.analysis.response import Response
from rtctl.contract import Plant

_FLOOR = 2e-3  # no point is trusted more than this, however little noise it has
_NAMES = ("K", "tau", "mu", "delay")


@dataclass(frozen=True)
class Model:
    K: float
    tau: float
    mu: float
    delay: float
    uncertainty: dict[str, float]  # one standard deviation of each value that was fitted

    def response(self, omega: ArrayLike) -> Any:
        s = 1j * np.asarray(omega)
        return self.K * np.exp(-s * self.delay) / (s * (self.tau * s + 1) * (self.mu * s + 1))


def _deviations(solution: Any) -> Values:
    """Widened if the residuals are larger than the noise explains."""
    residuals, unknowns = solution.jac.shape
    scale = np.maximum(np.linalg.norm(solution.jac, axis=0), 1e-150)
    _, strengths, directions = np.linalg.svd(solution.jac / scale, full_matrices=False)
    variances = np.sum((directions.T / np.maximum(strengths, 1e-12)) ** 2, axis=1)
    return np.asarray(np.sqrt(variances * max(1.0, 2 * solution.cost / max(1, residuals - unknowns))) / scale)


def fit_model(data: Response, fixed: Mapping[str, float] | None = None) -> Model:
    """From magnitude and phase, each point weighted by its noise. `fixed` may hold `mu` and `delay`."""
    fixed = fixed or {}
    weights = 1 / np.hypot(data.uncertainty, _FLOOR)
    free = [name for name in _NAMES if name not in fixed]
    guess = _first_guess(data, weights, fixed)
    sign = np.sign(guess.K)

    def model(x: Values) -> Model:
        values = dict(zip(free, map(float, x), strict=True))
        return replace(guess, **values | {"K": sign * np.exp(x[0]), "tau": np.exp(x[1])})  # type: ignore[arg-type]

    def residuals(x: Values) -> Values:
        misfit = weights * np.log(model(x).response(data.omega) / data.gain)
        return np.asarray(np.r_[misfit.real, misfit.imag])

    start = np.array([np.log(abs(guess.K)), np.log(guess.tau), *(getattr(guess, name) for name in free[2:])])
    quickest = 1 / data.omega.max()
    lowest = [start[0] - 25, start[1] - 25, *[0.0] * len(free[2:])]
    highest = [start[0] + 25, start[1] + 25, *[np.inf] * len(free[2:])]
    solution = least_squares(
        residuals, start, bounds=(lowest, highest), x_scale=[1, 1, quickest, quickest][: len(free)]
    )
    best = model(solution.x)
    scales = [abs(best.K), best.tau, 1, 1]
    deviations = {name: float(d * scale) for name, d, scale in zip(free, _deviations(solution), scales, strict=False)}
    best = replace(best, K=float(best.K), tau=float(best.tau), uncertainty=deviations)
    return swapped(best) if "mu" in free and best.mu > best.tau else best


def swapped(model: Model) -> Model:
    """The response cannot tell the two lags apart."""
    deviations = model.uncertainty | {"tau": model.uncertainty["mu"], "mu": model.uncertainty["tau"]}
    return replace(model, tau=model.mu, mu=model.tau, uncertainty=deviations)


def _first_guess(data: Response, weights: Values, fixed: Mapping[str, float]) -> Model:
    """The lags from the magnitude, on a grid; then sign and delay from the phase that is left."""
    lags = np.geomspace(0.03 / data.omega.max(), 30 / data.omega.min(), 60)
    taus, mus = (grid.ravel() for grid in np.meshgrid(lags, [fixed["mu"]] if "mu" in fixed else lags))
    shapes = -np.log(data.omega * np.hypot(1, taus[:, None] * data.omega) * np.hypot(1, mus[:, None] * data.omega))
    gains = np.log(np.abs(data.gain)) - shapes
    levels = np.average(gains, axis=1, weights=weights**2)
    best = np.argmin(np.sum((weights * (gains - levels[:, None])) ** 2, axis=1))
    guess = Model(float(np.exp(levels[best])), taus[best], mus[best], 0.0, {})
    delays = np.array([fixed["delay"]]) if "delay" in fixed else np.linspace(0, 20 / data.omega.max(), 200)
    left = np.angle(data.gain / guess.response(data.omega))
    agreement = np.cos(left + delays[:, None] * data.omega) @ np.minimum(weights, 20) ** 2
    best = np.argmax(np.abs(agreement)) if -agreement[0] > 0.5 * np.abs(agreement).max() else np.argmax(agreement)
    return replace(guess, K=guess.K * (-1 if agreement[best] < 0 else 1), delay=float(delays[best]))


def fit_damping(data: Response, plant: Plant) -> Model:
    """The paper's fit: σ alone, from the magnitude alone, with m, Ψ and R as given."""

    def model(damping: float) -> Model:
        return Model(plant.newtons_per_volt / damping, plant.mass / damping, 0.0, 0.0, {})

    def residuals(x: Values) -> Values:
        measured = np.abs(data.gain)
        return np.asarray((np.abs(model(np.exp(x[0])).response(data.omega)) - measured) / measured.max())

    solution = least_squares(residuals, [np.log(plant.damping or plant.mass)], bounds=(-25, 25), gtol=1e-14)
    share = float(np.sqrt(2 * solution.cost / max(1, len(data.omega) - 1)) / max(np.linalg.norm(solution.jac), 1e-150))
    best = model(float(np.exp(solution.x[0])))
    return replace(best, uncertainty={"K": share * best.K, "tau": share * best.tau})


def misfit(data: Response, model: Model, *, magnitude_only: bool = False) -> float:
    """The rms relative distance of the data from the model, beyond what their noise explains."""
    distance = np.log(model.response(data.omega) / data.gain)
    excess = (
        distance.real**2 - data.uncertainty**2 if magnitude_only else np.abs(distance) ** 2 - 2 * data.uncertainty**2
    )
    # Each decade counts alike, however many points it has.
    weights = np.gradient(np.log(data.omega)).clip(1e-9, 0.3) / np.hypot(data.uncertainty, 0.05) ** 2
    return float(np.sqrt(max(0.0, np.average(excess, weights=weights))))


def resonances(data: Response, model: Model) -> tuple[list[float], list[float]]:
    """Peaks and dips, in rad/s, that stand 6 dB and well clear of the noise out from the model; strongest first."""
    excess = np.log(np.abs(data.gain / model.response(data.omega)))
    if np.ptp(excess) < np.log(2):
        return [], []
    from scipy.signal import find_peaks

    needed = np.log(2) + 4 * np.minimum(data.uncertainty, 0.5)
    found = (find_peaks(side * excess, height=0.3, prominence=needed) for side in (1, -1))
    peaks, dips = (data.omega[at[np.argsort(-facts["prominences"])]].tolist() for at, facts in found)
    return peaks, dips
