"""How well a candidate predicts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.signal import bilinear, lfilter

from rtctl.analysis.measured_response import Response
from rtctl.identification.estimation import encoder, simulation
from rtctl.identification.estimation.candidate import Candidate, Spectrum
from rtctl.identification.estimation.instrumented import Instrumented
from rtctl.identification.estimation.motion import Motion
from rtctl.identification.estimation.points import Points
from rtctl.numerics.arrays import Values

_CLEAR = 20  # times the noise's power, above which a band counts in full
_SHOWN = 3
_SWINGS = 12  # crossings of its mean that a stretch shows at most


class Misfit(NamedTuple):
    share: (
        float  # the rms of what is not predicted, over that of the motion. Each band counts alike
    )
    worst: float  # rad/s


class Prediction(NamedTuple):
    time: Values
    measured: Values
    simulated: Values


def misfit_of_points(points: Points, candidate: Candidate, *, kept_back: bool) -> Misfit:
    chosen = (
        ~points.fitted[::2]
        if kept_back and not points.fitted.all()
        else np.ones(len(points.data.omega), bool)
    )
    excess = np.abs(points.distance(candidate)) ** 2 - 2 * points.noise**2
    weights = _weights_of_points(points.data.omega, points.noise)
    return _misfit(points.data.omega[chosen], excess[chosen], weights[chosen])


def misfit_of_gains(response: Response, gains: Spectrum) -> Misfit:
    excess = np.abs(np.log(response.gain / gains)) ** 2 - 2 * response.uncertainty**2
    return _misfit(response.omega, excess, _weights_of_points(response.omega, response.uncertainty))


def misfit_with_instruments(evidence: Instrumented, candidate: Candidate) -> Misfit:
    omega, error, noise = evidence.relative_errors(candidate)
    return _misfit(
        omega,
        error - 2 * noise + evidence.distortion(candidate),
        _weights_of_points(omega, np.sqrt(noise)),
    )


def _weights_of_points(omega: Values, noise: Values) -> Values:
    """Each octave counts alike, unless its points are noisy."""
    return np.asarray(np.gradient(np.log(omega)).clip(1e-9, 0.3) / (noise**2 + 0.05**2))


def misfit_of_motion(motion: Motion, candidate: Candidate, *, kept_back: bool) -> Misfit | None:
    """The pull hides a share of any error, so the motion is seen through it too. None if noise drowns the motion."""
    window = motion.whole_window
    if kept_back:
        window = motion.window(
            motion.usable & ~motion.fitted, len(window) // len(motion.blocks) // 8
        )
    errors = motion.errors(candidate)
    above, below = _through_the_pull(candidate, motion)
    moved = lfilter(above, below, motion.filled - motion.filled[0])
    wrong, signal, predicted = (
        motion.power((own - np.average(own, weights=window + 1e-300)) * window)
        for own in (errors, moved, moved - errors)
    )
    widths, centres = (
        np.diff(motion.bands),
        motion.omega[(motion.bands[:-1] + motion.bands[1:]) // 2],
    )
    through = np.add.reduceat(np.abs(motion.seen_through(candidate)) ** 2, motion.bands[:-1])
    spectrum = (
        np.abs(motion.spectrum(errors * window)[1:] / motion.seen_through(candidate)[1:]) ** 2
    )
    quietest = np.min((wrong / through)[widths >= min(50, widths.max())])
    noise = through * min(float(np.median(spectrum)) / np.log(2), 2 * quietest)
    if motion.sensor_step:
        edges = (
            np.r_[motion.omega, motion.omega[-1] + motion.omega[1]][motion.bands]
            * motion.shortest
            / (2 * np.pi)
        )
        variances = encoder.tone_variances(
            edges, motion.trace(candidate).positions, motion.sensor_step
        )
        noise = np.maximum(
            noise, variances * (window @ window) * len(motion.omega) * through / widths
        )
    # Noise in a band of few lines is itself uncertain.
    excess = (wrong - noise * (1 + 5 / np.sqrt(widths))).clip(0) / (
        signal + _CLEAR * noise + 1e-300
    )
    tried = motion.power((motion.inputs - motion.inputs.mean()) * window)
    # An encoder's steps can give tones that stand above the noise.
    clear = (np.minimum(signal, predicted) > 4 * noise) | (signal > _CLEAR**2 * noise)
    kept = motion.excited & (centres <= motion.band[1]) & clear & (tried > 1e-3 * tried.max())
    return _misfit(centres[kept], excess[kept], np.ones(kept.sum())) if kept.any() else None


def _misfit(omega: Values, excess: Values, weights: Values) -> Misfit:
    excess = np.nan_to_num(excess, nan=1.0).clip(max=1.0)
    return Misfit(
        float(np.sqrt(max(0.0, np.average(excess, weights=weights)))), float(omega[excess.argmax()])
    )


def _through_the_pull(candidate: Candidate, motion: Motion) -> tuple[Values, Values]:
    """The simulation's sensitivity, as the numerator and denominator of a digital filter."""
    if not candidate.pull:
        return np.ones(1), np.ones(1)
    s = Polynomial([0, 1 / motion.shortest])
    numerator, denominator = simulation.sensitivity(candidate, motion.measures, s)
    leading = denominator.coef[-1]
    above, below = bilinear(numerator.coef[::-1] / leading, denominator.coef[::-1] / leading)
    return above, below


def predictions(motion: Motion, candidate: Candidate, offset: float) -> list[Prediction]:
    """Of stretches that were kept back, one from each part of the record. In them the simulation runs free."""
    free: NDArray[np.bool_] = np.zeros(len(motion.inputs), bool)
    stretches = []
    for part in np.array_split(np.array(motion.kept_back), _SHOWN):
        if len(part):
            first, end = max(part, key=lambda own: np.std(motion.filled[own[0] : own[1]]))
            stretches.append(slice(first, first + _few_swings(motion.filled[first:end])))
            free[stretches[-1]] = True
    blind = replace(motion.recording, followed=np.where(free, np.nan, motion.recording.followed))
    simulated = simulation.trace(candidate, blind).outputs
    return [
        Prediction(
            motion.shortest * np.arange(own.start, own.stop),
            motion.outputs[own] + offset,
            simulated[own] + offset,
        )
        for own in stretches
    ]


def _few_swings(position: Values) -> int:
    clear = np.flatnonzero(np.abs(position - position.mean()) > 0.7 * position.std())
    crossings = clear[1:][np.diff(position[clear] > position.mean())]
    return (
        max(int(crossings[_SWINGS]), min(200, len(position)))
        if len(crossings) > _SWINGS
        else len(position)
    )
