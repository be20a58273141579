"""Fits a record in two ways that check each other.

The fit in time uses all of the motion, and is the more exact where the record holds all the forces. The fit with the
excitation as an instrument starts from the measured response, and is not biased by forces that the record lacks.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rtctl.analysis.measured_response import Response
from rtctl.analysis.measurement import Measured, Measurement
from rtctl.identification.estimation import encoder, search, validation
from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.estimate import Estimate, estimate, estimate_with_instruments
from rtctl.identification.estimation.instrumented import Instrumented, share_not_from_excitation
from rtctl.identification.estimation.motion import Motion
from rtctl.identification.estimation.points import Points
from rtctl.identification.estimation.solver import gain_in_cost
from rtctl.identification.estimation.validation import Misfit, Prediction

FEWEST_POINTS = 4
WELL_MEASURED = 12  # points, which show that the plant was excited (empirical)
WORST_MISFIT = 0.2
# These are empirical.
_DISTURBED = 0.1  # of the input's power: if more is not from the excitation, the fit in time is slow and likely to fail
_CLOSE = 0.03  # a misfit that no better start would lower
_HOPELESS = 0.35  # a misfit of the response that friction does not explain
_REFUTED = 40.0  # variances of the noise, by which the instruments must prefer their own fit


@dataclass(frozen=True)
class RecordFit:
    estimate: Estimate
    misfit: Misfit
    band: tuple[float, float]  # rad/s: where the data tried the model
    hold: float  # the input that keeps the axis still
    instrumented: bool
    predictions: list[Prediction] = field(default_factory=list)


def as_motion(measurement: Measurement, band: tuple[float, float] | None) -> Motion:
    outputs = measurement.output - middle_of(measurement)
    if measurement.missed is not None:
        outputs[measurement.missed] = np.nan
    return Motion(
        measurement.step,
        measurement.input,
        outputs,
        measures=measurement.measures,
        excitation=measurement.excitation,
        held=measurement.from_log or None,
        wanted=band,
    )


def middle_of(measurement: Measurement) -> float:
    """What the fit subtracts: from a position, so that spring and hold are apart; from an acceleration, its bias."""
    return 0.0 if measurement.measures is Measured.SPEED else float(np.mean(measurement.output))


def fit_record(
    motion: Motion, response: Response, prior: Candidate | None, middle: float, *, from_log: bool
) -> RecordFit | None:
    """`response` holds the well measured points. None if no plant follows the record."""
    if motion.excitation is None:
        return _in_time(motion, response, prior, middle)
    # Whoever names the excitation of another program's record expects feedback to matter.
    if not from_log or share_not_from_excitation(motion) > _DISTURBED:
        instrumented = _with_instruments(motion, response, prior, None)
        start = None
        if instrumented and instrumented.misfit.share < WORST_MISFIT:
            sample = motion.searched_part()
            start = _continued_in_time(sample, instrumented)
            under_load = instrumented.estimate.exact and sample.excess(start) > search.EXACT
            if under_load or _is_biased(start, instrumented):
                return instrumented
        timed = _in_time(motion, response, prior, middle, start)
    else:
        timed = _in_time(motion, response, prior, middle)
        if timed and timed.estimate.exact and timed.misfit.share < WORST_MISFIT:
            return timed  # white prediction errors are correlated with nothing
        instrumented = _with_instruments(motion, response, prior, timed)
    if not timed or not instrumented:
        return timed or instrumented
    return instrumented if _refutes(instrumented, timed) else timed


def fit_counted_speed(
    measurement: Measurement,
    band: tuple[float, float] | None,
    response: Response,
    prior: Candidate | None,
) -> RecordFit | None:
    """A speed from an encoder's counts sums to the position, in which its rounding is white noise. None for others."""
    if measurement.measures is not Measured.SPEED or not encoder.step_of(measurement.output):
        return None
    summed = replace(
        measurement,
        output=measurement.step * np.cumsum(measurement.output),
        measures=Measured.POSITION,
    )
    motion = as_motion(summed, band)
    fit = fit_record(motion, response, prior, middle_of(summed), from_log=False)
    if not fit or fit.estimate.vague or fit.misfit.share > WORST_MISFIT:
        return None
    if not fit.estimate.exact and not motion.leaves_only_rounding(fit.estimate.best):
        return None
    speeds = [
        Prediction(
            time[1:], np.diff(measured) / measurement.step, np.diff(simulated) / measurement.step
        )
        for time, measured, simulated in fit.predictions
    ]
    return replace(fit, predictions=speeds)


def _in_time(
    motion: Motion,
    response: Response,
    prior: Candidate | None,
    middle: float,
    start: Candidate | None = None,
) -> RecordFit | None:
    found = estimate(motion, prior, start)
    if not found or found.undetermined:
        return None
    if not (overall := validation.misfit_of_motion(motion, found.best, kept_back=False)):
        return None
    misfit = max(
        overall, validation.misfit_of_motion(motion, found.tested, kept_back=True) or overall
    )
    response = response.where(
        response.omega >= motion.band[0]
    )  # below that, friction's harmonics make the points
    if motion.excitation is None:  # noise that is fed back may have made the higher points
        response = response.where(response.omega < np.median(np.r_[response.omega, 0]) / 2)
    if not found.exact and len(response.omega) >= WELL_MEASURED:
        # A strong pull can make nearly any model predict the next sample.
        beside = _misfit_of_response(motion, response, found.best)
        misfit = max(misfit, beside) if beside.share > _HOPELESS else misfit
    hold = found.best.sign * found.best["hold"]
    return RecordFit(
        found,
        misfit,
        motion.band,
        hold,
        False,
        validation.predictions(motion, found.tested, middle),
    )


def _misfit_of_response(motion: Motion, response: Response, candidate: Candidate) -> Misfit:
    """At each frequency, friction counts as whatever further damping brings the model nearest to the point."""
    omega = response.omega
    gains = candidate.response(omega)
    if candidate["coulomb"]:
        usual = candidate["coulomb"] / np.std(np.gradient(motion.positions, motion.shortest))
        dampings = candidate["damping"] + usual * np.r_[0, np.geomspace(0.03, 300, 40)]
        trials = np.array(
            [candidate.changed(damping=damping).response(omega) for damping in dampings]
        )
        gains = trials[np.abs(np.log(response.gain / trials)).argmin(axis=0), np.arange(len(omega))]
    return validation.misfit_of_gains(response, gains)


def _with_instruments(
    motion: Motion, response: Response, prior: Candidate | None, timed: RecordFit | None
) -> RecordFit | None:
    """It starts from the fit in time, and from a fit of the response: a quick one, or else a thorough one."""
    if len(response.omega) < FEWEST_POINTS:
        return None
    points = Points(response)
    quick, misfit = _quick_fit(points, prior)
    starts = [timed.estimate.best] if timed and timed.misfit.share < WORST_MISFIT else []
    if quick and misfit < WORST_MISFIT / 2:
        starts.append(replace(quick, held=bool(motion.held)))
    first = _from_starts(motion, starts, prior)
    if first and (first.estimate.exact or first.misfit.share < _CLOSE):
        return first
    thorough = estimate(points, prior)
    second = (
        _from_starts(motion, [replace(thorough.best, held=bool(motion.held))], prior)
        if thorough
        else None
    )
    return min(filter(None, (first, second)), key=lambda fit: fit.misfit, default=None)


def _quick_fit(points: Points, prior: Candidate | None) -> tuple[Candidate | None, float]:
    """With its misfit."""
    if not (rigid := search.rigid(points, prior)):
        return None, 1.0
    quick = search.with_modes(points, rigid)
    return quick, validation.misfit_of_points(points, quick, kept_back=False).share


def is_ruled_out(response: Response, prior: Candidate | None) -> bool:
    """Whether no plant comes near the lower half of these points. That is far quicker than a fit of the record."""
    lower = response.where(np.arange(len(response.omega)) < len(response.omega) // 2)
    return len(lower.omega) >= WELL_MEASURED and _quick_fit(Points(lower), prior)[1] > _HOPELESS


def _from_starts(
    motion: Motion, starts: list[Candidate], prior: Candidate | None
) -> RecordFit | None:
    found = estimate_with_instruments(motion, starts, prior)
    if not found or found.undetermined:
        return None
    evidence = found.evidence
    assert isinstance(evidence, Instrumented)
    misfit = max(
        validation.misfit_with_instruments(evidence, candidate)
        for candidate in (found.best, found.tested)
    )
    return RecordFit(found, misfit, evidence.band, _mean_hold(motion, found.best), True)


def _mean_hold(motion: Motion, candidate: Candidate) -> float:
    """From the balance of the mean forces, since the observer's integral action takes up the hold with the load."""
    trace = motion.trace(candidate)
    mean_speed = (motion.positions[-1] - motion.positions[0]) / (
        len(motion.positions) * motion.shortest
    )
    resisting = candidate["damping"] * mean_speed + candidate["stiffness"] * np.mean(
        trace.positions
    )
    return float(candidate.sign * (candidate["hold"] + np.mean(trace.forces) - resisting))


def _continued_in_time(sample: Motion, instrumented: RecordFit) -> Candidate:
    """A few steps of the fit in time from the instruments' answer. Without a load, they leave only noise."""
    best = instrumented.estimate.best
    start = replace(best, load_pull=0.0).freed(
        hold=best.sign * instrumented.hold, coulomb=best["coulomb"]
    )
    return search.fit(sample, sample.settled(sample.adopted(start)), 4, 1e-2)


def _is_biased(timed: Candidate, instrumented: RecordFit) -> bool:
    """Whether it misses the motion that follows the excitation by far more than the instruments' own fit does."""
    evidence = instrumented.estimate.evidence
    assert isinstance(evidence, Instrumented)
    misfit = validation.misfit_with_instruments(evidence, evidence.adopted(timed))
    return not misfit.share <= 2 * instrumented.misfit.share + _CLOSE


def _refutes(instrumented: RecordFit, timed: RecordFit) -> bool:
    """Where the model lacks a term, such as stiction, both fits are rough, and that in time has seen more."""
    if _is_biased(timed.estimate.best, instrumented):
        return True
    if timed.misfit.share > WORST_MISFIT:
        return instrumented.misfit.share < (
            timed.misfit.share if instrumented.estimate.exact else _CLOSE
        )
    if timed.estimate.exact or not instrumented.estimate.exact:
        return False
    evidence = instrumented.estimate.evidence
    assert isinstance(evidence, Instrumented)
    rival = evidence.adopted(timed.estimate.best)
    gained = gain_in_cost(evidence.whole(), instrumented.estimate.best, rival) * len(
        evidence.fitted
    )
    return gained > _REFUTED or _vagueness(instrumented.estimate) < _vagueness(timed.estimate) / 2


def _vagueness(found: Estimate) -> float:
    return max(
        found.deviations[name] / found.best[name]
        for name in ("mass", "damping")
        if found.best[name]
    )
