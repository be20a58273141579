"""The paper's identification, `--fit paper`: the damping alone, from the magnitude alone.

It minimises Σ (|W(jω)| - |G(jω)|)² over the damping, for W(s) = K / (s (tau s + 1)). The mass and
the actuator's gain are the rig file's.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from rtctl.analysis.measured_response import (
    Response,
    ResponseTable,
    frequency_response,
    log_frequency_weights,
)
from rtctl.analysis.measurement import Measurement
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.identification.estimation.estimate import MAX_RELATIVE_UNCERTAINTY
from rtctl.identification.estimation.evidence import Band
from rtctl.identification.fit import (
    Identification,
    check_and_unwrap,
    identify_measurement,
    identify_response,
    require_enough_points,
    well_measured_points,
)
from rtctl.identification.record_fit import as_time_record
from rtctl.identification.verdict import Finding, FindingKind, doubts_of_reading
from rtctl.linear.identified_model import IdentifiedModel
from rtctl.numerics.arrays import Values

_PAPER_BAND = (4.0, 380.0)  # rad/s

# These are empirical.
_LOG_DAMPING_BOUNDS = (-25, 25)
_GRADIENT_TOLERANCE = 1e-14
_MIN_SLOPE = 1e-150
_MAX_MISFIT = 0.1
_AGREEING_DEVIATIONS = 3  # between this fit and the full one
_AGREEING_FRACTION = 0.02

_USE_FULL_FIT = "drop --fit paper"


def identify_as_in_paper(
    data: Measurement | ResponseTable, prior: Plant, band: Band | None
) -> Identification:
    """Fits the damping, and warns if the full fit disagrees. Raises as that does."""
    if isinstance(data, Measurement):
        data = check_and_unwrap(data)
        response = frequency_response(data)
        fitted = well_measured_points(data, response).within(band or _PAPER_BAND)
    else:
        response = data.response
        fitted = response.within(band or _PAPER_BAND)
    require_enough_points(response, fitted, data.measures)
    model = _fit_damping(fitted, prior)
    misfit = _magnitude_misfit(fitted, model)
    result = Identification(
        model,
        response,
        fitted,
        quality=max(0.0, 1 - misfit),
        hold=0.0,
        band=(fitted.omega[0], fitted.omega[-1]),
        measures=data.measures,
    )
    if isinstance(data, Measurement):
        positions = as_time_record(data, None).positions
        mean_speed = (positions[-1] - positions[0]) / (len(positions) * data.step)
        result.hold = float(np.mean(data.input) - mean_speed / model.K)
        result.notes += data.notes
        result.findings += doubts_of_reading(data.warnings)
    else:
        result.model = replace(model, assumed=(*model.assumed, "hold"))
    result.findings += _doubts(model, misfit, prior)
    if not result.doubts:
        result.findings += _compare_with_full_fit(model, data, prior)
    return result


def _fit_damping(points: Response, prior: Plant) -> IdentifiedModel:
    magnitudes = np.abs(points.gain)

    def model_at(log_damping: Values) -> IdentifiedModel:
        damping = float(np.exp(log_damping[0]))
        return IdentifiedModel(
            prior.mass, damping, force_per_input=prior.newtons_per_volt, assumed=("mass",)
        )

    def residuals(log_damping: Values) -> Values:
        modelled = np.abs(model_at(log_damping).response(points.omega))
        return np.asarray((modelled - magnitudes) / magnitudes.max())

    start = [np.log(prior.damping or prior.mass)]
    solution = least_squares(residuals, start, bounds=_LOG_DAMPING_BOUNDS, gtol=_GRADIENT_TOLERANCE)
    residual_deviation = np.sqrt(2 * solution.cost / max(1, len(points.omega) - 1))
    fraction = float(residual_deviation / max(np.linalg.norm(solution.jac), _MIN_SLOPE))
    model = model_at(solution.x)
    uncertainty = {name: fraction * getattr(model, name) for name in ("K", "tau", "damping")}
    return replace(model, uncertainty=uncertainty)


def _magnitude_misfit(points: Response, model: IdentifiedModel) -> float:
    """Returns the rms relative error of the magnitudes, beyond what their noise explains."""
    log_errors = np.log(np.abs(model.response(points.omega) / points.gain))
    weights = log_frequency_weights(points.omega, points.uncertainty)
    return math.sqrt(max(0.0, np.average(log_errors**2 - points.uncertainty**2, weights=weights)))


def _doubts(model: IdentifiedModel, misfit: float, prior: Plant) -> list[Finding]:
    findings = []
    if misfit > _MAX_MISFIT:
        text = f"the model does not describe the data, which lie {misfit:.0%} from it"
        findings.append(Finding(FindingKind.MISFIT, text, _USE_FULL_FIT))
    if model.uncertainty["K"] > MAX_RELATIVE_UNCERTAINTY * model.K:
        text = "the data do not excite the model enough to determine K and tau"
        findings.append(Finding(FindingKind.UNDETERMINED, text, "sweep below 1/tau"))
    if prior.stiffness:
        text = "the rig's model has a spring, and this fit has none"
        findings.append(Finding(FindingKind.MISFIT, text, _USE_FULL_FIT))
    return findings


def _compare_with_full_fit(
    model: IdentifiedModel, data: Measurement | ResponseTable, prior: Plant
) -> list[Finding]:
    """This fit cannot see from its own residuals that friction, or a wrong mass, has misled it."""
    try:
        if isinstance(data, Measurement):
            full = identify_measurement(data, prior, None)
        else:
            full = identify_response(data, prior, None)
    except InputError:
        return []
    if full.doubts:
        return []
    for name in ("K", "tau"):
        value = getattr(model, name)
        full_value = getattr(full.model, name)
        deviation = math.hypot(model.uncertainty[name], full.model.uncertainty.get(name, 0))
        tolerated = max(_AGREEING_DEVIATIONS * deviation, _AGREEING_FRACTION * value)
        if abs(value - full_value) > tolerated:
            text = f"the paper's fit gives {name} = {value:.4g}, and the full fit {full_value:.4g}"
            return [Finding(FindingKind.UNLIKE_FULL_FIT, text, _USE_FULL_FIT)]
    return []
