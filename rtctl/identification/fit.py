"""From a measurement to a model, with a verdict on how far to trust it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from rtctl.analysis.measured_response import Response, ResponseTable, frequency_response
from rtctl.analysis.measurement import Measured, Measurement
from rtctl.analysis.wrap_around import wrap_of
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.identification import output_kind_check as readings
from rtctl.identification import verdict
from rtctl.identification.estimation import validation
from rtctl.identification.estimation.candidate import OF_A_MODE, Candidate
from rtctl.identification.estimation.estimate import Estimate, estimate
from rtctl.identification.estimation.points import Points
from rtctl.identification.paper_fit import PAPER_BAND, fit_damping, misfit
from rtctl.identification.record_fit import (
    FEWEST_POINTS,
    WELL_MEASURED,
    RecordFit,
    as_motion,
    fit_counted_speed,
    fit_record,
    is_ruled_out,
    middle_of,
)
from rtctl.linear.identified_model import IdentifiedModel
from rtctl.linear.plant_model import Mode

Band = tuple[float, float] | None
_NOISIEST = 0.2  # the relative uncertainty of a point that still counts as measured
_LEAST_COHERENCE = 0.75  # without a known excitation, noise in the input biases a point
_NO_INSTRUMENT = (
    "the motion does not follow the excitation: check the column of --excitation, or inject more"
)
RECORD_MORE = "Record a run such as configs/identify_multisine.yaml"


class NoModelError(InputError):
    """The data were read, and give no model. Their measured response may show why."""

    def __init__(
        self, message: str, response: Response, fitted: Response, measures: Measured
    ) -> None:
        super().__init__(message)
        self.response = response
        self.fitted = fitted  # those of its points that are well measured
        self.measures = measures

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return NoModelError, (str(self), self.response, self.fitted, self.measures)


@dataclass
class Identification:
    model: IdentifiedModel
    response: Response  # the measured `omega`, `gain`, `uncertainty` and `coherence`
    fitted: Response  # those of its points that are well measured, inside the band
    quality: float  # 1 for a model that predicts all but the noise
    hold: float  # the input that keeps the axis still
    band: tuple[float, float]  # rad/s: where the data tried the model
    hold_position: float = 0.0  # where it does so, on a spring: the middle of the record
    predictions: list[validation.Prediction] = field(
        default_factory=list
    )  # of stretches that were not fitted
    friction: dict[str, float] = field(default_factory=dict)  # inertia, viscous, coulomb, offset
    findings: list[verdict.Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    note_on_scale: str = ""  # the one among them that says what the forces scale with
    measures: Measured = (
        Measured.POSITION
    )  # of the data. The model and the responses are of the position
    input_held: bool = True  # `delay` leaves out the half sample that holding the input adds
    instrumented: bool = False  # the fit used only the motion that follows the excitation

    @property
    def warnings(self) -> list[str]:
        return [str(finding) for finding in self.findings]

    @property
    def doubts(self) -> list[verdict.Finding]:
        """Those of the findings that forbid using the model."""
        return [finding for finding in self.findings if finding.forbids_use]

    @property
    def wrong(self) -> bool:
        return any(finding.says_wrong for finding in self.findings)


def identify_measurement(
    measurement: Measurement, prior: Plant | None, band: Band, force_per_input: float = 1.0
) -> Identification:
    """`prior` is a model of the same rig, if there is one. Forces are `force_per_input` times the input."""
    measurement = _checked(measurement)
    response = frequency_response(measurement)
    fitted = _well_measured(measurement, response, band)
    motion = as_motion(measurement, band)
    if not motion.excited.any():
        cause = f"the data do not excite the plant{' in that band: widen --band' if band else ''}. {RECORD_MORE}"
        raise NoModelError(cause, response, fitted, measurement.measures)

    def fit_as(measures: Measured) -> RecordFit | None:
        points = fitted.differentiated(measurement.measures - measures)
        read = replace(measurement, measures=measures)
        with _without_arithmetic_errors():
            if measures is not measurement.measures and is_ruled_out(points, _as_candidate(prior)):
                return None
            if counted := fit_counted_speed(read, band, points, _as_candidate(prior)):
                return counted
            evidence = motion if measures is measurement.measures else as_motion(read, band)
            return fit_record(
                evidence, points, _as_candidate(prior), middle_of(read), from_log=read.from_log
            )
        return None

    fit = fit_as(measurement.measures)
    if not measurement.from_log:
        assumed = measurement.measures_assumed and not (prior and prior.stiffness)
        objection = readings.objection(
            measurement.measures,
            _reading(fit),
            lambda other: _reading(fit_as(other)),
            assumed=assumed,
        )
        if objection:
            raise NoModelError(objection, response, fitted, measurement.measures)
    if not fit:
        raise NoModelError(
            _why_no_model(measurement, fitted), response, fitted, measurement.measures
        )
    return _from_record_fit(fit, measurement, response, fitted, force_per_input)


def _from_record_fit(
    fit: RecordFit,
    measurement: Measurement,
    response: Response,
    fitted: Response,
    force_per_input: float,
) -> Identification:
    found = fit.estimate
    if fit.instrumented and found.best.held and not measurement.from_log:
        # A load hides too much to tell a held input surely, and a delay that is too long is the safe side.
        joined = replace(
            found.best.changed(delay=found.best["delay"] + measurement.step / 2), held=False
        )
        found = replace(found, best=joined)
    model = _model(found, force_per_input)
    result = Identification(model, response, fitted, 1 - fit.misfit.share, fit.hold, fit.band)
    result.measures = measurement.measures
    result.input_held = found.best.held
    result.instrumented = fit.instrumented
    result.predictions = fit.predictions
    if measurement.measures is Measured.POSITION:
        result.hold_position = middle_of(measurement)
    result.findings += verdict.doubts_of_the_reading(measurement.warnings)
    result.findings += verdict.doubts(found, fit.misfit, _remedies(measurement))
    result.findings += verdict.doubts_of_the_sign(model)
    if not result.doubts:
        result.findings += verdict.cautions(model, fit.band[0], measurement.step, exact=found.exact)
    result.notes = [*measurement.notes, *verdict.notes(model)]
    if fit.instrumented:
        result.notes.append(
            "a load that was not recorded, or noise that is fed back, would bias a fit of all the motion: "
            "this one uses only what follows the excitation, and its hold is rough and includes any mean load"
        )
    if found.best["drift"]:
        result.notes.append(
            f"the hold changes by {found.best.sign * found.best['drift']:.3g} a second. At this steady speed a spring "
            "would do the same, and none is assumed: to tell them apart, record a motion in both directions"
        )
    if not measurement.from_log:
        held = (
            "held between samples, so the delay leaves out"
            if found.best.held
            else "smooth, so the delay takes in"
        )
        result.notes.append(f"the input is taken as {held} the half sample that holding it adds")
    return result


def _why_no_model(measurement: Measurement, fitted: Response) -> str:
    if len(fitted.omega) >= WELL_MEASURED:
        remedy = ". ".join(
            [
                "Check the columns, and that no backlash or stop hides the plant",
                *_remedies(measurement),
            ]
        )
        return (
            f"the response is well measured from {fitted.omega[0]:.3g} to {fitted.omega[-1]:.3g} rad/s, "
            f"but no mass with a damper, a spring and modes has it. {remedy}"
        )
    if _ignores_the_excitation(measurement):
        return _NO_INSTRUMENT
    cause = "the data do not excite the plant, or backlash or a stop hides it"
    return f"{cause}: they give neither its mass nor its damping. {RECORD_MORE}"


def _ignores_the_excitation(measurement: Measurement) -> bool:
    """Whether the output follows the input well, and the column that is said to be injected hardly at all."""
    if measurement.excitation is None or measurement.from_log:
        return False
    with_it, without_it = (
        len(_well_measured(trial, frequency_response(trial), None).omega)
        for trial in (measurement, replace(measurement, excitation=None))
    )
    return with_it < WELL_MEASURED <= without_it


def _remedies(data: Measurement | ResponseTable) -> list[str]:
    """What the user has not said, and may have to."""
    remedies = []
    if data.measures_assumed:
        remedies.append("If the output is a speed or an acceleration, say so with --measures")
    if isinstance(data, Measurement) and data.excitation is None:
        remedies.append(
            "If a load acts that was not recorded, name what was injected with --excitation"
        )
    if isinstance(data, Measurement) and _ignores_the_excitation(data):
        remedies.append(f"Besides, {_NO_INSTRUMENT}")
    return remedies


def _reading(fit: RecordFit | None) -> readings.Reading | None:
    return readings.Reading(fit.estimate, fit.misfit.share) if fit else None


@contextmanager
def _without_arithmetic_errors() -> Iterator[None]:
    """A search on data that no plant explains can diverge. It has then found nothing."""
    with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
        yield


def identify_response(
    table: ResponseTable, prior: Plant | None, band: Band, force_per_input: float = 1.0
) -> Identification:
    """From a table of a frequency response, which cannot show friction or the hold."""
    low, high = band or (0.0, math.inf)
    response = table.response
    fitted = _enough(
        response, response.where((response.omega >= low) & (response.omega <= high)), table.measures
    )

    def fit_as(measures: Measured) -> tuple[Estimate, validation.Misfit] | None:
        points = Points(fitted.differentiated(table.measures - measures))
        with _without_arithmetic_errors():
            found = estimate(points, _as_candidate(prior))
            if found and not found.undetermined:
                overall = validation.misfit_of_points(points, found.best, kept_back=False)
                return found, max(
                    overall, validation.misfit_of_points(points, found.tested, kept_back=True)
                )
        return None

    def reading(fit: tuple[Estimate, validation.Misfit] | None) -> readings.Reading | None:
        return readings.Reading(fit[0], fit[1].share) if fit else None

    fit = fit_as(table.measures)
    assumed = table.measures_assumed and not (prior and prior.stiffness)
    objection = readings.objection(
        table.measures, reading(fit), lambda other: reading(fit_as(other)), assumed=assumed
    )
    if objection or not fit:
        cause = f"the response gives neither a mass nor a damping: it must be that from input to {table.measures.word}"
        raise NoModelError(objection or cause, response, fitted, table.measures)
    found, worst = fit
    model = _model(found, force_per_input)
    evidence = found.evidence
    result = Identification(
        model, response, fitted, 1 - worst.share, 0.0, evidence.band, measures=table.measures
    )
    result.findings += verdict.doubts(found, worst, _remedies(table))
    result.findings += verdict.doubts_of_the_sign(model)
    if not result.doubts:
        result.findings += verdict.cautions(
            model, evidence.band[0], evidence.shortest, exact=found.exact, timed=False
        )
    result.notes = verdict.notes(model)
    return result


def identify_as_the_paper(
    source: Measurement | ResponseTable, prior: Plant, band: Band
) -> Identification:
    low, high = band = band or PAPER_BAND
    if isinstance(source, Measurement):
        source = _checked(source)
        response = frequency_response(source)
        data = _well_measured(source, response, band)
    else:
        response = source.response
        data = response.where((response.omega >= low) & (response.omega <= high))
    model = fit_damping(_enough(response, data, source.measures), prior)
    distance = misfit(data, model)
    result = Identification(
        model, response, data, max(0.0, 1 - distance), 0.0, (data.omega[0], data.omega[-1])
    )
    result.measures = source.measures
    if isinstance(source, ResponseTable):
        result.model = replace(model, assumed=(*model.assumed, "hold"))
    else:
        positions = as_motion(source, None).positions
        drift = (positions[-1] - positions[0]) / (len(positions) * source.step)
        result.hold, result.notes = (
            float(np.mean(source.input) - drift / model.K),
            list(source.notes),
        )
        result.findings += verdict.doubts_of_the_reading(source.warnings)
    result.findings += verdict.doubts_of_the_papers_fit(model, distance, prior)
    if not result.doubts:
        with suppress(InputError):
            full = (
                identify_measurement(source, prior, None)
                if isinstance(source, Measurement)
                else identify_response(source, prior, None)
            )
            result.findings += [] if full.doubts else verdict.beside_the_full_fit(model, full.model)
    return result


def _checked(measurement: Measurement) -> Measurement:
    for name, values in (
        ("input", measurement.input),
        (measurement.measures.word, measurement.output),
    ):
        if not np.ptp(values):
            raise InputError(f"the {name} never changes, so it tells nothing about the plant")
    if measurement.excitation is not None and not np.ptp(measurement.excitation):
        raise InputError(f"the data do not excite the plant: nothing was injected. {RECORD_MORE}")
    if measurement.from_log or measurement.measures is not Measured.POSITION:
        return measurement
    if not (modulus := wrap_of(measurement.output)):
        return measurement
    notes = [*measurement.notes, f"the position wraps around every {modulus:.6g}, and is unwrapped"]
    return replace(measurement, output=np.unwrap(measurement.output, period=modulus), notes=notes)


def _well_measured(measurement: Measurement, response: Response, band: Band) -> Response:
    low, high = band or (0.0, math.inf)
    kept = (response.omega >= low) & (response.omega <= high) & (response.uncertainty < _NOISIEST)
    if measurement.sines is None and measurement.excitation is None:
        kept &= response.coherence > _LEAST_COHERENCE
    return response.where(kept)


def _enough(response: Response, fitted: Response, measures: Measured) -> Response:
    if len(fitted.omega) < FEWEST_POINTS:
        cause = (
            f"the data do not excite the plant: the {measures.word} follows the input at {len(fitted.omega)} "
            f"frequencies, and a fit needs {FEWEST_POINTS}. "
            "Record a sweep such as configs/identify.yaml, or widen --band"
        )
        raise NoModelError(cause, response, fitted, measures)
    return fitted


def _as_candidate(plant: Plant | None) -> Candidate | None:
    if plant is None:
        return None
    values = {name: getattr(plant, name) / plant.newtons_per_volt for name in ("mass", "damping")}
    return Candidate(values | {"lag": plant.coil_time_constant}, ())


def _model(found: Estimate, scale: float) -> IdentifiedModel:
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
        name: min(deviations[name], math.hypot(late, (best["lag"] + best["delay"]) / 2))
        for name in ("lag", "delay")
    }
    uncertainty |= {"mu": each["lag"], "delay": each["delay"], "lag_and_delay": late}
    uncertainty |= {"hold": deviations["hold"]} if "hold" in best.free else {}
    uncertainty |= (
        {"compliance": deviations["compliance"] / scale} if "compliance" in best.free else {}
    )
    numbers = sorted(best.modes, key=best.mode)
    return IdentifiedModel(
        **forces,
        modes=tuple(Mode(*best.mode(number), best[f"skew{number}"]) for number in numbers),
        compliance=best["compliance"] / scale,
        coil_time_constant=best["lag"],
        delay=best["delay"],
        force_per_input=best.sign * scale,
        uncertainty=uncertainty,
        mode_uncertainty=tuple(
            Mode(*(deviations[f"{name}{number}"] for name in OF_A_MODE[:4])) for number in numbers
        ),
        assumed=found.assumed,
    )
