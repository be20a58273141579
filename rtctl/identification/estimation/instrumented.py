"""A record as evidence, seen through its excitation: the method of instrumental variables.

A load that was not recorded moves the axis, and in closed loop the controller answers it. The input is then correlated
with the prediction error e, and least squares on e are biased. The excitation r comes from outside the loop, so for the
true plant no function of r is correlated with e.

The spectrum E of the error is cut into narrow bands. In each, it is projected on two orthonormal instruments Z: the
spectrum of r, and that of the sign of the speed that r explains, which tells Coulomb friction from damping. What the
projection leaves of E measures the band's noise σ. The residuals are Z* E / σ. This is two-stage least squares with
a weight for each band; see Söderström and Stoica, "Instrumental Variable Methods for System Identification", 1983.

For a linear plant it is a fit of the response from cross-spectra with r, without their leakage and their smoothing.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rtctl.analysis.measurement import Measured
from rtctl.identification.estimation.candidate import Candidate, Spectrum
from rtctl.identification.estimation.motion import Motion
from rtctl.identification.estimation.ripple import ripple_force
from rtctl.numerics.arrays import Values

# All of these are empirical.
_FEWEST_LINES = (
    10  # of the spectrum, in a band. About one in that many of a load's power passes the projection
)
_RELATIVE_WIDTH = 0.015  # of a band that has more lines than that
_STRONG = (
    6.0  # times the noise's power, by which the excitation must show in a band's input and output
)
_FEWEST_BANDS = 8
_FEWEST_ROWS = 4 * _FEWEST_LINES * _FEWEST_BANDS
_FLOOR = 0.003  # no band is trusted more than one of this relative uncertainty
_WEAKEST_EXCITATION = 1e-6  # of the strongest band's density: below that is leakage
_DISTINCT = 0.01  # of the second instrument's power, that the first must leave in a band
_RARELY = 0.002  # of the time: an axis that moves backwards less often does not reverse
_LOAD_PULL = 0.3  # the observer is stable below 1.4
_SETTLING = 20.0  # time constants of the pull, in which the observer forgets its start
_RINGING = 4.0  # time constants of a mode, likewise
_BLOCKS = 16
_PULLS = 8
_BY_CHANCE = 0.15  # of the errors' power, by which slow and quick motion may differ without a cause


class Projection:
    """The bands of a record's spectrum, and the instruments in them."""

    def __init__(self, motion: Motion, excitation: Values, unsettled: int) -> None:
        """The first `unsettled` rows of each stretch are left out."""
        self._motion = motion
        settled = np.arange(len(excitation)) % motion.stretch >= unsettled
        if motion.starts[1:]:
            settled &= motion.usable | np.isnan(motion.outputs)
        self.window = motion.window(settled, max(1, motion.stretch // 100))
        self.edges = _band_edges(len(motion.omega))
        self.lines = np.diff(self.edges)
        injected = self.spectrum(excitation)
        density = self.sums(np.abs(injected) ** 2) / self.lines
        self.excited = density > _WEAKEST_EXCITATION * density.max()
        self.omega = self.sums(np.abs(injected) ** 2 * motion.omega) / (
            density * self.lines + 1e-300
        )
        self._instruments = [self._normalised(injected)]
        direction = np.sign(self._explained_speed())
        forwards = np.average(direction > 0, weights=self.window)
        self.reverses = bool(_RARELY < forwards < 1 - _RARELY)
        if self.reverses:
            self._instruments.append(self._beside_the_first(self.spectrum(direction)))
        self.present = np.array(
            [self.sums(np.abs(instrument) ** 2) > 0.5 for instrument in self._instruments]
        )

    def spectrum(self, values: Values) -> Spectrum:
        mean = values @ self.window / self.window.sum()
        return self._motion.spectrum((values - mean) * self.window)

    def spectrum_of_drifting(self, values: Values) -> Spectrum:
        """By way of their differences, since a ramp would leak into every line."""
        difference = 1 - np.exp(-1j * self._motion.omega * self._motion.shortest)
        difference[0] = 1
        return np.asarray(self.spectrum(np.diff(values, prepend=values[0])) / difference)

    def sums(self, values: Values | Spectrum) -> Values:
        """Over each band."""
        return np.asarray(np.add.reduceat(values, self.edges[:-1]))

    def of(self, spectrum: Spectrum) -> Spectrum:
        """Z* E, with shape (instruments, bands)."""
        return np.array(
            [self.sums(instrument.conj() * spectrum) for instrument in self._instruments]
        )

    def noise(self, spectrum: Spectrum) -> Values:
        """The power a line that the instruments do not explain, in each band."""
        left = self.sums(np.abs(spectrum) ** 2) - np.sum(np.abs(self.of(spectrum)) ** 2, axis=0)
        return np.asarray(left.clip(0) / (self.lines - len(self._instruments)))

    def strength(self, spectrum: Spectrum) -> Values:
        """The power that the excitation explains over the noise's, in each band."""
        return np.asarray(np.abs(self.of(spectrum)[0]) ** 2 / (self.noise(spectrum) + 1e-300))

    def _by_line(self, values: Values | Spectrum) -> Spectrum:
        return np.asarray(np.pad(np.repeat(values, self.lines), (self.edges[0], 0)))

    def _normalised(self, spectrum: Spectrum) -> Spectrum:
        return spectrum * self._by_line(1 / np.sqrt(self.sums(np.abs(spectrum) ** 2) + 1e-300))

    def _beside_the_first(self, spectrum: Spectrum) -> Spectrum:
        rest = spectrum - self._instruments[0] * self._by_line(self.of(spectrum)[0])
        distinct = self.sums(np.abs(rest) ** 2) > _DISTINCT * self.sums(np.abs(spectrum) ** 2)
        return np.asarray(
            np.where(self._by_line(distinct.astype(float)), self._normalised(rest), 0)
        )

    def _explained_speed(self) -> Values:
        """The mean speed, and the part of the rest that follows the excitation."""
        speed = np.gradient(self._motion.positions)
        speed[self._motion.starts] = 0
        speed[np.array(self._motion.starts) - 1] = 0
        spectrum = self.spectrum(speed)
        gains = self.of(spectrum)[0] * (self.strength(spectrum) > _STRONG) * self.excited
        size = fft.next_fast_len(len(speed), real=True)
        following = fft.irfft(self._instruments[0] * self._by_line(gains), size)[: len(speed)]
        return np.asarray(following + np.average(speed, weights=self.window) * self.window)


class Instrumented:
    """Each band gives two residuals for each instrument. The pull and the weights are fixed when it is made."""

    timed = True

    def __init__(
        self, motion: Motion, observer: Candidate, projection: Projection, kept: NDArray[np.bool_]
    ) -> None:
        self.motion = motion
        self.shortest = motion.shortest
        self.held = motion.held
        self.reverses = projection.reverses
        self._observer = observer
        self._projection = projection
        self._bands, self._instruments = np.nonzero((projection.present & kept).T)
        self.omega = projection.omega[self._bands]
        self.band = float(self.omega[0]), float(self.omega[-1])
        self._outputs = projection.spectrum_of_drifting(motion.filled)

        noise = projection.noise(projection.spectrum(motion.errors(observer)))
        # One band's few lines give a noisy estimate, and one that is too low would give that band too much weight.
        self._noise = np.maximum(
            noise, np.convolve(np.pad(noise, 1, "edge"), np.ones(3) / 3, "valid")
        )[self._bands]
        driven = np.abs(projection.of(self._outputs * motion.seen_through(observer))[0]) ** 2
        self._weights = 1 / np.sqrt(self._noise + _FLOOR**2 * driven[self._bands])
        self._expected = noise[self._bands] * self._weights**2
        self.input_power = self.omega, driven[self._bands] * self._weights**2

        ranks = np.searchsorted(np.unique(self._bands), self._bands)
        self.fitted = np.repeat(ranks % 4 != 2, 2)
        self.blocks = 2 * np.unique(
            np.linspace(0, len(ranks), _BLOCKS, endpoint=False).astype(np.intp)
        )

    @classmethod
    def around(cls, motion: Motion, candidate: Candidate) -> "Instrumented | None":
        """With the pull and the weights that suit this candidate. None if the excitation explains too little."""
        if motion.excitation is None or motion.stretch < _FEWEST_ROWS:
            return None
        speed = float(np.median(np.diff(motion.positions[:20]))) / motion.shortest
        start = {"speed": speed if motion.measures is Measured.POSITION else 0.0}
        start["hold"] = candidate.sign * float(np.mean(motion.inputs[: motion.stretch // 50]))
        start["hold"] -= candidate["damping"] * speed
        observer = replace(
            motion.settled(replace(candidate.changed(**start), load_pull=_LOAD_PULL)), ringing=()
        )
        if not np.isfinite(motion.errors(observer)).all():
            return None
        decays = [
            _RINGING / (frequency * ratio)
            for frequency, ratio, _ in map(observer.mode, observer.modes)
        ]
        settling = max([_SETTLING / max(observer.pull, 1e-9), *decays]) / motion.shortest
        projection = Projection(motion, motion.excitation, int(min(settling, motion.stretch / 10)))
        low, high = motion.wanted or (0.0, math.inf)
        kept = projection.excited & (projection.omega >= low) & (projection.omega <= high)
        kept &= projection.strength(projection.spectrum(motion.inputs)) > _STRONG
        kept &= projection.strength(projection.spectrum_of_drifting(motion.filled)) > _STRONG
        if kept.sum() < _FEWEST_BANDS:
            return None
        if projection.reverses and observer["coulomb"] and motion.measures is not Measured.POSITION:
            observer = _best_for_friction(motion, observer, projection, kept)
        ripple = ripple_force(motion, observer, motion.excitation, projection.window)
        return cls(motion.under(ripple), observer, projection, kept)

    def adopted(self, candidate: Candidate) -> Candidate:
        """With this evidence's observer, which forgets the first state and takes up any steady force."""
        state = {name: self._observer[name] for name in ("speed", "hold")}
        state |= {"start": 0.0, "bias": 0.0, "drift": 0.0}
        state |= {
            f"{name}{number}": 0.0 for number in candidate.modes for name in ("bend", "swing")
        }
        candidate = self.settled(candidate).fixed(**state).freed(stiffness=candidate["stiffness"])
        candidate = candidate.freed(damping=candidate["damping"], lag=candidate["lag"])
        return (
            candidate.freed(coulomb=candidate["coulomb"])
            if self.reverses
            else candidate.fixed(coulomb=0.0)
        )

    def whole(self) -> "Instrumented":
        whole = copy(self)
        whole.fitted = np.ones_like(self.fitted)
        return whole

    def sizes(self) -> dict[str, float]:
        return self.motion.sizes()

    def scale(self, name: str, candidate: Candidate) -> float:
        return self.motion.scale(name, candidate)

    def _projected(self, spectrum: Spectrum) -> Spectrum:
        return np.asarray(self._projection.of(spectrum)[self._instruments, self._bands])

    def _projected_errors(self, candidate: Candidate) -> Spectrum:
        return self._projected(self._projection.spectrum(self.motion.errors(candidate)))

    def residuals(self, candidate: Candidate) -> Values:
        return np.asarray((self._weights * self._projected_errors(candidate)).view(float))

    def relative_errors(self, candidate: Candidate) -> tuple[Values, Values, Values]:
        """Frequencies; the squared relative error of the response there; and the part of that which noise explains."""
        first = self._instruments == 0
        candidate = self.settled(candidate)
        driven = (
            np.abs(self._projected(self._outputs * self.motion.seen_through(candidate))) ** 2
            + 1e-300
        )
        errors = self._projection.spectrum(self.motion.errors(candidate))
        wrong = np.abs(self._projected(errors)) ** 2
        noise = np.minimum(self._projection.noise(errors)[self._bands], self._noise)
        return self.omega[first], (wrong / driven)[first], (noise / driven)[first]

    def distortion(self, candidate: Candidate) -> float:
        """The power of the errors that a nonlinearity makes, over the motion's, in a typical band.

        Backlash and stiction do not follow the excitation either, but unlike a load they come with slow motion.
        """
        candidate = self.settled(candidate)
        errors = self.motion.errors(candidate)
        counted = self._projection.window > 0.5
        speeds = np.abs(np.gradient(self.motion.positions))[counted]
        powers = errors[counted] ** 2
        quick = speeds >= np.median(speeds)
        with_slow_motion = 1 - np.mean(powers[quick]) / (np.mean(powers) + 1e-300) - _BY_CHANCE
        omega, _, noise = self.relative_errors(candidate)
        shares = noise * self._projection.lines[np.unique(self._bands)]
        typical = np.quantile(
            shares, 0.5, weights=np.gradient(np.log(omega)).clip(1e-9), method="inverted_cdf"
        )
        return float(max(0.0, with_slow_motion) * typical)

    def guesses(self) -> Iterator[Candidate]:
        return map(self.adopted, self.motion.guesses())

    def settled(self, candidate: Candidate) -> Candidate:
        return replace(
            candidate, pull=self._observer.pull, load_pull=self._observer.load_pull, ringing=()
        )

    def eased(self, candidate: Candidate) -> None:
        return None

    def unexplained(self, candidate: Candidate) -> tuple[Values, Spectrum, Spectrum]:
        trace = self.motion.trace(candidate)
        errors = self._projected(self._projection.spectrum(trace.errors))
        drive = self._projected(
            self._projection.spectrum(trace.forces) * self.motion.error_per_position(candidate)
        )
        return self.omega, self._weights * errors, self._weights * drive

    def is_artefact(self, candidate: Candidate, number: int) -> bool:
        return False

    def excess(self, candidate: Candidate) -> float:
        residuals = self.residuals(candidate)
        # The sum of that many squares is itself uncertain.
        expected = self._expected.sum() * (1 + 2 / math.sqrt(len(self._expected)))
        return float(np.clip(1 - expected / (residuals @ residuals + 1e-300), 0, 1))

    def other_views(self, candidate: Candidate) -> Iterator[tuple[Candidate, NDArray[np.bool_]]]:
        places = np.arange(len(self.fitted)) / len(self.fitted)
        yield from ((candidate, places < 0.75), (candidate, places > 0.25))


def _best_for_friction(
    motion: Motion, observer: Candidate, projection: Projection, kept: NDArray[np.bool_]
) -> Candidate:
    """With the pull that leaves the least noise in the bands. Under a load, too weak a one mistimes the friction."""

    def noise(trial: Candidate) -> float:
        spectrum = projection.spectrum(motion.errors(trial)) / (motion.seen_through(trial) + 1e-300)
        levels = np.log(projection.noise(spectrum)[kept] + 1e-300)
        return float(
            np.nan_to_num(
                np.average(levels, weights=(projection.lines / projection.omega)[kept]), nan=np.inf
            )
        )

    pulls = np.geomspace(motion.weakest_pull, motion.strongest_pull(observer), _PULLS)
    return min((replace(observer, pull=float(pull)) for pull in pulls), key=noise)


def share_not_from_excitation(motion: Motion) -> float:
    """Of the input's power: feedback's answer to loads, to noise and to friction."""
    motion = motion.confirming_part()
    if motion.excitation is None or motion.stretch < _FEWEST_ROWS:
        return 0.0
    projection = Projection(motion, motion.excitation, 0)
    spectrum = projection.spectrum(motion.inputs)
    power = np.abs(spectrum) ** 2
    unexplained = projection.noise(spectrum) @ projection.lines + power[: projection.edges[0]].sum()
    return float(unexplained / (power.sum() + 1e-300))


def _band_edges(lines: int) -> NDArray[np.intp]:
    """Places in a spectrum of that many lines. The first two hold what the window makes of a steady value."""
    edges = [2]
    while edges[-1] + 2 * (width := max(_FEWEST_LINES, int(_RELATIVE_WIDTH * edges[-1]))) <= lines:
        edges.append(edges[-1] + width)
    return np.array([*edges, lines])
