"""From a measurement to a model, with a verdict on how far to trust it."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from rtctl.analysis import verdict
from rtctl.analysis.estimation import validation
from rtctl.analysis.estimation.candidate import OF_A_MODE, Candidate
from rtctl.analysis.estimation.estimate import Estimate, estimate
from rtctl.analysis.estimation.motion import Motion
from rtctl.analysis.estimation.points import Points
from rtctl.analysis.measurement import Measurement
from rtctl.analysis.model import FoundMode, Model
from rtctl.analysis.paper_fit import PAPER_BAND, fit_damping, misfit
from rtctl.analysis.response import Response, frequency_response
from rtctl.analysis.wrapping import wrap_of
from rtctl.contract import Plant
from rtctl.errors import InputError

Band = tuple[float, float] | None
_FEWEST_POINTS = 4
_NOISIEST = 0.2  # the relative uncertainty of a point that still counts as measured
_LEAST_COHERENCE = 0.75  # without a known excitation, noise in the input biases a point
RECORD_MORE = "Record a run such as configs/identify_multisine.yaml"


@dataclass
class Identification:
    model: Model
    response: Response  # the measured `omega`, `gain`, `uncertainty` and `coherence`
    fitted: Response  # those of its points that are well measured, inside the band
    quality: float  # 1 for a model that predicts all but the noise
    hold: float  # the input that keeps the axis still
    band: tuple[float, float]  # rad/s: where the data tried the model
    hold_position: float = 0.0  # where it does so, on a spring: the middle of the record
    predictions: list[validation.Prediction] = field(default_factory=list)  # of stretches that were not fitted
    friction: dict[str, float] = field(default_factory=dict)  # inertia, viscous, coulomb, offset
    doubts: list[str] = field(default_factory=list)  # those of the warnings that forbid using the model
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def doubt(self, *reasons: str) -> None:
        self.doubts += reasons
        self.warnings += reasons


def identify_measurement(
    measurement: Measurement, prior: Plant | None, band: Band, force_per_input: float = 1.0
) -> Identification:
    """`prior` is a model of the same rig, if there is one. Forces are `force_per_input` times the input."""
    measurement = _checked(measurement)
    middle = float(np.mean(measurement.position))
    positions = measurement.position - middle  # so that the spring and the hold are apart
    if measurement.missed is not None:
        positions[measurement.missed] = np.nan
    motion = Motion(measurement.step, measurement.input, positions, held=measurement.from_log or None, wanted=band)
    if not motion.excited.any():
        raise InputError(
            f"the data do not excite the plant{' in that band: widen --band' if band else ''}. {RECORD_MORE}"
        )
    found = estimate(motion, _as_candidate(prior) if prior else None)
    overall = found and validation.misfit_of_motion(motion, found.best, kept_back=False)
    if not found or not overall or verdict.is_undetermined(found):
        cause = "the data do not excite the plant, or backlash or a stop hides it"
        raise InputError(f"{cause}: they give neither its mass nor its damping. {RECORD_MORE}")
    worst = max(overall, validation.misfit_of_motion(motion, found.tested, kept_back=True) or overall)
    response, model = frequency_response(measurement), _model(found, force_per_input)
    hold = found.best.sign * found.best["hold"]
    result = Identification(
        model, response, _well_measured(measurement, response, band), 1 - worst.share, hold, motion.band
    )
    result.predictions = validation.predictions(motion, found.tested, middle)
    result.hold_position = middle
    result.doubt(*measurement.warnings, *verdict.doubts(model, worst), *verdict.toppling(found))
    result.warnings += (
        [] if result.doubts else verdict.cautions(model, motion.band[0], motion.shortest, exact=found.exact)
    )
    result.notes = [*measurement.notes, *verdict.notes(model)]
    if not measurement.from_log:
        held = "held between samples, so the delay leaves out" if found.best.held else "smooth, so the delay takes in"
        result.notes.append(f"the input is taken as {held} the half sample that holding it adds")
    return result


def identify_response(data: Response, prior: Plant | None, band: Band, force_per_input: float = 1.0) -> Identification:
    """From a table of a frequency response, which cannot show friction or the hold."""
    low, high = band or (0.0, math.inf)
    points = Points(_enough(data.where((data.omega >= low) & (data.omega <= high))))
    found = estimate(points, _as_candidate(prior) if prior else None)
    if not found or verdict.is_undetermined(found):
        raise InputError("the response gives neither a mass nor a damping: it must be that from input to position")
    fits = ((found.best, False), (found.tested, True))
    worst = max(validation.misfit_of_points(points, own, kept_back=kept_back) for own, kept_back in fits)
    model = _model(found, force_per_input)
    result = Identification(model, data, points.data, 1 - worst.share, 0.0, points.band)
    result.doubt(*verdict.doubts(model, worst))
    result.warnings += (
        []
        if result.doubts
        else verdict.cautions(model, points.band[0], points.shortest, exact=found.exact, timed=False)
    )
    result.notes = verdict.notes(model)
    return result


def identify_as_the_paper(source: Measurement | Response, prior: Plant, band: Band) -> Identification:
    low, high = band = band or PAPER_BAND
    if isinstance(source, Measurement):
        source = _checked(source)
        response = frequency_response(source)
        data = _enough(_well_measured(source, response, band))
    else:
        response, data = source, _enough(source.where((source.omega >= low) & (source.omega <= high)))
    model = fit_damping(data, prior)
    distance = misfit(data, model)
    result = Identification(model, response, data, max(0.0, 1 - distance), 0.0, (data.omega[0], data.omega[-1]))
    if isinstance(source, Response):
        result.model = replace(model, assumed=(*model.assumed, "hold"))
    else:
        drift = (source.position[-1] - source.position[0]) / (len(source.position) * source.step)
        result.hold, result.notes = float(np.mean(source.input) - drift / model.K), list(source.notes)
        result.doubt(*source.warnings)
    result.doubt(*verdict.doubts_of_the_papers_fit(model, distance, prior))
    if not result.doubts:
        with suppress(InputError):
            full = (
                identify_measurement(source, prior, None)
                if isinstance(source, Measurement)
                else identify_response(source, prior, None)
            )
            result.warnings += [] if full.doubts else verdict.beside_the_full_fit(model, full.model)
    return result


def _checked(measurement: Measurement) -> Measurement:
    for name, values in (("input", measurement.input), ("position", measurement.position)):
        if not np.ptp(values):
            raise InputError(f"the {name} never changes, so it tells nothing about the plant")
    if measurement.excitation is not None and not np.ptp(measurement.excitation):
        raise InputError(f"the data do not excite the plant: nothing was injected. {RECORD_MORE}")
    if measurement.from_log or not (modulus := wrap_of(measurement.position)):
        return measurement
    notes = [*measurement.notes, f"the position wraps around every {modulus:.6g}, and is unwrapped"]
    return replace(measurement, position=np.unwrap(measurement.position, period=modulus), notes=notes)


def _well_measured(measurement: Measurement, response: Response, band: Band) -> Response:
    low, high = band or (0.0, math.inf)
    kept = (response.omega >= low) & (response.omega <= high) & (response.uncertainty < _NOISIEST)
    if measurement.sines is None and measurement.excitation is None:
        kept &= response.coherence > _LEAST_COHERENCE
    return response.where(kept)


def _enough(data: Response) -> Response:
    if len(data.omega) < _FEWEST_POINTS:
        raise InputError(
            f"the data do not excite the plant: the position follows the input at {len(data.omega)} frequencies, and a "
            f"fit needs {_FEWEST_POINTS}. Record a sweep such as configs/identify.yaml, or widen --band"
        )
    return data


def _as_candidate(plant: Plant) -> Candidate:
    values = {name: getattr(plant, name) / plant.newtons_per_volt for name in ("mass", "damping")}
    return Candidate(values | {"lag": plant.coil_time_constant}, ())


def _model(found: Estimate, scale: float) -> Model:
    best, deviations = found.best, found.deviations
    forces = {name: scale * best[name] for name in ("mass", "damping", "stiffness", "coulomb")}
    uncertainty = {name: scale * deviations[name] for name in forces if name in best.free}
    if best["damping"]:
        mass, damping = best["mass"], best["damping"]
        uncertainty |= {
            "K": deviations["damping"] / damping**2,
            "tau": deviations.of(mass=1 / damping, damping=-mass / damping**2),
        }
    late = deviations.of(lag=1, delay=1)
    # Each of the two lies between 0 and their sum.
    each = {
        name: min(deviations[name], math.hypot(late, (best["lag"] + best["delay"]) / 2)) for name in ("lag", "delay")
    }
    uncertainty |= {"mu": each["lag"], "delay": each["delay"], "lag_and_delay": late}
    uncertainty |= {"hold": deviations["hold"]} if "hold" in best.free else {}
    uncertainty |= {"compliance": deviations["compliance"] / scale} if "compliance" in best.free else {}
    numbers = sorted(best.modes, key=best.mode)
    return Model(
        **forces,
        modes=tuple(FoundMode(*best.mode(number), best[f"skew{number}"]) for number in numbers),
        compliance=best["compliance"] / scale,
        mu=best["lag"],
        delay=best["delay"],
        force_per_input=best.sign * scale,
        uncertainty=uncertainty,
        mode_uncertainty=tuple(
            FoundMode(*(deviations[f"{name}{number}"] for name in OF_A_MODE[:4])) for number in numbers
        ),
        assumed=found.assumed,
    )
