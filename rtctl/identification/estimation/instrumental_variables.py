"""A record as evidence, seen through its excitation: the method of instrumental variables.

A load that was not recorded moves the axis, and in closed loop the controller answers it. The input
is then correlated with the prediction error e, and least squares on e are biased. The excitation r
comes from outside the loop, so for the true plant no function of r is correlated with e.

The spectrum E of the error is cut into narrow bands. In each, it is projected on two orthonormal
instruments Z: the spectrum of r, and that of the sign of the speed that r explains, which tells
Coulomb friction from damping. What the projection leaves of E measures the band's noise σ. The
residuals are

    Z* E / σ.

This is two-stage least squares with a weight for each band; see Söderström and Stoica,
"Instrumental Variable Methods for System Identification", 1983. For a linear plant it is a fit of
the response from cross-spectra with r, without their leakage and their smoothing. It needs a broad
excitation, and some thousands of samples.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from rtctl.analysis.measurement import OutputKind
from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.evidence import (
    TINY,
    VALIDATION_OFFSET,
    VALIDATION_PERIOD,
    Indices,
    InputPower,
    ResidualSpectrum,
    View,
    even_block_starts,
    views_without_band_ends,
)
from rtctl.identification.estimation.parameters import Extent, Role, Scales, mode_keys
from rtctl.identification.estimation.ripple import estimate_ripple
from rtctl.identification.estimation.time_record import TimeRecord, tapered_window
from rtctl.numerics.arrays import Mask, Spectrum, Values

# All of these are empirical.
_MIN_LINES = 10  # in a band. About one part in this many of a load's power passes the projection
_RELATIVE_WIDTH = 0.015  # of a band that has more lines than that
_FIRST_LINE = 2  # those before hold what the window makes of a steady value
_MIN_SIGNAL_TO_NOISE = 6.0  # of the excitation's power, in a band's input and output
_MIN_BANDS = 8
_MIN_ROWS = 4 * _MIN_LINES * _MIN_BANDS
_UNCERTAINTY_FLOOR = 0.003  # no band is trusted more than one of this relative uncertainty
_LEAKAGE_LEVEL = 1e-6  # of the density in the strongest band of the excitation
_MIN_INDEPENDENT_POWER = 0.01  # of the second instrument, that the first must leave in a band
_MIN_REVERSE_FRACTION = 0.002  # of the time: an axis that moves backwards less does not reverse
_INTEGRAL_RATIO = 0.3  # the observer is stable below 1.4
_OBSERVER_SETTLING = 20.0  # time constants, in which it forgets its start
_MODE_SETTLING = 4.0  # time constants, likewise
_MAX_SETTLING_DIVISOR = 10  # of a segment's rows
_TAPER_DIVISOR = 100  # of a segment's rows
_INITIAL_HOLD_DIVISOR = 50  # of a segment's rows, whose mean input is the first hold
_INITIAL_SPEED_ROWS = 20
_BLOCKS = 16
_BANDWIDTH_TRIALS = 8
_CHANCE_IMBALANCE = 0.15  # of the errors' power, by which slow and fast motion differ by chance
_NEGLIGIBLE = 1e-9  # keeps a bandwidth or a weight above 0


class Projection:
    """The bands of a record's spectrum, and the instruments in them."""

    def __init__(self, record: TimeRecord, excitation: Values, settling_rows: int) -> None:
        """The first `settling_rows` of each segment are left out."""
        self._record = record
        settled = np.arange(len(excitation)) % record.segment_length >= settling_rows
        if record.is_excerpt:
            settled &= record.usable | np.isnan(record.outputs)
        self.window = tapered_window(settled, max(1, record.segment_length // _TAPER_DIVISOR))
        self.edges = _band_edges(len(record.omega))
        self.line_counts = np.diff(self.edges)

        injected = self.spectrum(excitation)
        density = self._powers(injected) / self.line_counts
        self.excited = density > _LEAKAGE_LEVEL * density.max()
        moments = np.add.reduceat(np.abs(injected) ** 2 * record.omega, self.edges[:-1])
        self.omega: Values = moments / (density * self.line_counts + TINY)  # each band's centroid

        self._instruments = [self._normalise(injected)]
        direction = np.sign(self._explained_speed())
        forward_fraction = np.average(direction > 0, weights=self.window)
        self.reverses = bool(_MIN_REVERSE_FRACTION < forward_fraction < 1 - _MIN_REVERSE_FRACTION)
        if self.reverses:
            self._instruments.append(self._orthonormalise(self.spectrum(direction)))
        # By instrument and band. An instrument's power is 1 in a band, or else 0.
        self.present = np.array([self._powers(vector) > 0.5 for vector in self._instruments])

    def spectrum(self, values: Values) -> Spectrum:
        mean = values @ self.window / self.window.sum()
        return self._record.spectrum((values - mean) * self.window)

    def spectrum_by_differences(self, values: Values) -> Spectrum:
        """Returns the spectrum of values that may ramp, which would leak into every line."""
        differencing = 1 - np.exp(-1j * self._record.omega * self._record.step)
        differencing[0] = 1
        return np.asarray(self.spectrum(np.diff(values, prepend=values[0])) / differencing)

    def project(self, spectrum: Spectrum) -> Spectrum:
        """Returns Z* E, with shape (instruments, bands)."""
        products = (instrument.conj() * spectrum for instrument in self._instruments)
        return np.array([np.add.reduceat(product, self.edges[:-1]) for product in products])

    def noise(self, spectrum: Spectrum) -> Values:
        """Returns σ² in each band: the power for each line that the instruments do not explain."""
        explained = np.sum(np.abs(self.project(spectrum)) ** 2, axis=0)
        unexplained = (self._powers(spectrum) - explained).clip(0)
        return np.asarray(unexplained / (self.line_counts - len(self._instruments)))

    def follows_excitation(self, spectrum: Spectrum) -> Mask:
        """Tells in which bands the excitation explains clearly more power than noise would."""
        signal_to_noise = np.abs(self.project(spectrum)[0]) ** 2 / (self.noise(spectrum) + TINY)
        return np.asarray(signal_to_noise > _MIN_SIGNAL_TO_NOISE)

    def _powers(self, spectrum: Spectrum) -> Values:
        return np.asarray(np.add.reduceat(np.abs(spectrum) ** 2, self.edges[:-1]))

    def _by_line(self, by_band: Values | Spectrum) -> Spectrum:
        return np.asarray(np.pad(np.repeat(by_band, self.line_counts), (self.edges[0], 0)))

    def _normalise(self, spectrum: Spectrum) -> Spectrum:
        return spectrum * self._by_line(1 / np.sqrt(self._powers(spectrum) + TINY))

    def _orthonormalise(self, spectrum: Spectrum) -> Spectrum:
        """Takes a Gram-Schmidt step in each band. Where too little is left, the result is 0."""
        rest = spectrum - self._instruments[0] * self._by_line(self.project(spectrum)[0])
        independent = self._powers(rest) > _MIN_INDEPENDENT_POWER * self._powers(spectrum)
        kept_lines = self._by_line(independent.astype(float))
        return np.asarray(np.where(kept_lines, self._normalise(rest), 0))

    def _explained_speed(self) -> Values:
        """Returns the mean speed, plus the part of the rest that follows the excitation."""
        speed = np.gradient(self._record.positions)
        joints = np.array(self._record.segment_starts)
        speed[joints] = 0
        speed[joints - 1] = 0
        spectrum = self.spectrum(speed)
        gains = np.where(
            self.follows_excitation(spectrum) & self.excited, self.project(spectrum)[0], 0
        )
        explained = fft.irfft(self._instruments[0] * self._by_line(gains), self._record.fft_length)
        mean = np.average(speed, weights=self.window)
        return np.asarray(explained[: len(speed)] + mean * self.window)


class RelativeErrors(NamedTuple):
    """How far a candidate's response is from the measured one, in each band."""

    omega: Values
    squared_error: Values
    noise_variance: Values  # the part of that which noise explains


class InstrumentedRecord:
    """Implements `Evidence`, with two residuals for each band and instrument. See `around`.

    The observer and the weights are fixed when it is made, from the `reference` candidate.
    """

    in_time_domain = True

    def __init__(
        self, record: TimeRecord, reference: Candidate, projection: Projection, used_bands: Mask
    ) -> None:
        self.record = record
        self.resolution = record.resolution
        self.input_held = record.input_held
        self.reverses = projection.reverses
        self._reference = reference
        self._projection = projection
        # For each complex residual, its band and its instrument
        self._bands, self._instruments = np.nonzero((projection.present & used_bands).T)
        self.omega = projection.omega[self._bands]
        self.band = (float(self.omega[0]), float(self.omega[-1]))
        self._outputs = projection.spectrum_by_differences(record.interpolated_outputs)

        noise = projection.noise(projection.spectrum(record.errors(reference)))
        # A band's few lines give a noisy estimate, and one that is too low gives too much weight.
        smoothed_noise = np.convolve(np.pad(noise, 1, "edge"), np.ones(3) / 3, "valid")
        self._noise = np.maximum(noise, smoothed_noise)[self._bands]
        seen_outputs = self._outputs * record.observer_sensitivity(reference)
        signal = (np.abs(projection.project(seen_outputs)[0]) ** 2)[self._bands]
        self._weights = 1 / np.sqrt(self._noise + _UNCERTAINTY_FLOOR**2 * signal)
        self._expected_costs = noise[self._bands] * self._weights**2
        self.input_power = InputPower(self.omega, signal * self._weights**2)

        band_ranks = np.searchsorted(np.unique(self._bands), self._bands)
        self.fitted = np.repeat(band_ranks % VALIDATION_PERIOD != VALIDATION_OFFSET, 2)
        self.block_starts = 2 * even_block_starts(len(band_ranks), _BLOCKS)

    @classmethod
    def around(cls, record: TimeRecord, candidate: Candidate) -> Self | None:
        """Returns the evidence with the observer and the weights that suit this candidate.

        Returns None if the excitation is unknown, or explains too little.
        """
        if record.excitation is None or record.segment_length < _MIN_ROWS:
            return None
        reference = _with_load_observer(record, candidate)
        if not np.isfinite(record.errors(reference)).all():
            return None
        projection = Projection(record, record.excitation, _settling_rows(record, reference))
        low, high = record.wanted_band
        used = projection.excited & (projection.omega >= low) & (projection.omega <= high)
        used &= projection.follows_excitation(projection.spectrum(record.inputs))
        outputs = projection.spectrum_by_differences(record.interpolated_outputs)
        used &= projection.follows_excitation(outputs)
        if used.sum() < _MIN_BANDS:
            return None
        has_friction = projection.reverses and reference["coulomb"]
        if has_friction and record.measures is not OutputKind.POSITION:
            reference = _tune_observer_for_friction(record, reference, projection, used)
        ripple = estimate_ripple(record, reference, record.excitation, projection.window)
        return cls(record.with_loads(ripple), reference, projection, used)

    def adapt(self, candidate: Candidate) -> Candidate:
        """Returns the candidate with this evidence's observer, and its free parameters.

        The observer forgets the initial state and takes up any steady force, so those are fixed.
        """
        nuisance = {
            "initial_position": 0.0,
            "initial_speed": self._reference["initial_speed"],
            "hold": self._reference["hold"],
            "hold_drift": 0.0,
            "accelerometer_bias": 0.0,
        }
        for number in candidate.mode_numbers:
            nuisance |= dict.fromkeys(mode_keys(number, Role.MODE_STATE), 0.0)
        linear = {key: candidate[key] for key in ("stiffness", "damping", "coil_time_constant")}
        candidate = self.tune_observer(candidate).with_fixed(**nuisance).with_free(**linear)
        if self.reverses:
            return candidate.with_free(coulomb=candidate["coulomb"])
        return candidate.with_fixed(coulomb=0.0)

    def without_validation(self) -> Self:
        evidence = copy(self)
        evidence.fitted = np.ones_like(self.fitted)
        return evidence

    @property
    def extent(self) -> Extent:
        return self.record.extent

    def scales(self, candidate: Candidate) -> Scales:
        return self.record.scales(candidate)

    def _project(self, spectrum: Spectrum) -> Spectrum:
        return np.asarray(self._projection.project(spectrum)[self._instruments, self._bands])

    def residuals(self, candidate: Candidate) -> Values:
        errors = self._projection.spectrum(self.record.errors(candidate))
        return np.asarray((self._weights * self._project(errors)).view(float))

    def relative_errors(self, candidate: Candidate) -> RelativeErrors:
        candidate = self.tune_observer(candidate)
        seen_outputs = self._outputs * self.record.observer_sensitivity(candidate)
        signal = np.abs(self._project(seen_outputs)) ** 2 + TINY
        errors = self._projection.spectrum(self.record.errors(candidate))
        squared_error = np.abs(self._project(errors)) ** 2 / signal
        noise = np.minimum(self._projection.noise(errors)[self._bands], self._noise) / signal
        first = self._instruments == 0
        return RelativeErrors(self.omega[first], squared_error[first], noise[first])

    def distortion(self, candidate: Candidate) -> float:
        """Returns the power of the errors of a nonlinearity over the motion's, in a typical band.

        Backlash and stiction do not follow the excitation either, but unlike a load they come with
        slow motion.
        """
        candidate = self.tune_observer(candidate)
        counted = self._projection.window > 0.5
        powers = self.record.errors(candidate)[counted] ** 2
        speeds = np.abs(np.gradient(self.record.positions))[counted]
        fast = speeds >= np.median(speeds)
        due_to_slow_motion = (
            1 - np.mean(powers[fast]) / (np.mean(powers) + TINY) - _CHANCE_IMBALANCE
        )
        errors = self.relative_errors(candidate)
        by_band = errors.noise_variance * self._projection.line_counts[np.unique(self._bands)]
        log_widths = np.gradient(np.log(errors.omega)).clip(_NEGLIGIBLE)
        typical = np.quantile(by_band, 0.5, weights=log_widths, method="inverted_cdf")
        return float(max(0.0, due_to_slow_motion) * typical)

    def initial_guesses(self) -> Iterator[Candidate]:
        return map(self.adapt, self.record.initial_guesses())

    def tune_observer(self, candidate: Candidate) -> Candidate:
        return replace(candidate, observer=self._reference.observer)

    def slow_observer(self, candidate: Candidate) -> None:
        return None

    def residual_spectrum(self, candidate: Candidate) -> ResidualSpectrum:
        trace = self.record.simulate(candidate)
        errors = self._project(self._projection.spectrum(trace.errors))
        forces = self._projection.spectrum(trace.forces)
        regressor = self._project(forces * self.record.error_per_position(candidate))
        return ResidualSpectrum(self.omega, self._weights * errors, self._weights * regressor)

    def is_artefact(self, candidate: Candidate, mode_number: int) -> bool:
        return False

    def excess_fraction(self, candidate: Candidate) -> float:
        """Compares the cost with what the noise would give, plus two standard deviations."""
        residuals = self.residuals(candidate)
        expected = self._expected_costs.sum() * (1 + 2 / math.sqrt(len(self._expected_costs)))
        return float(np.clip(1 - expected / (residuals @ residuals + TINY), 0, 1))

    def alternative_views(self, candidate: Candidate) -> Iterator[View]:
        return views_without_band_ends(candidate, len(self.fitted))


def feedback_fraction(record: TimeRecord) -> float:
    """Returns the fraction of the input's power that does not follow the excitation.

    That is the controller's answer to loads, to noise and to friction.
    """
    record = record.confirmation_excerpt()
    if record.excitation is None or record.segment_length < _MIN_ROWS:
        return 0.0
    projection = Projection(record, record.excitation, settling_rows=0)
    spectrum = projection.spectrum(record.inputs)
    powers = np.abs(spectrum) ** 2
    unexplained = projection.noise(spectrum) @ projection.line_counts + powers[:_FIRST_LINE].sum()
    return float(unexplained / (powers.sum() + TINY))


def _with_load_observer(record: TimeRecord, candidate: Candidate) -> Candidate:
    """Returns the candidate with an observer that has integral action, and starts in balance."""
    speed = float(np.median(np.diff(record.positions[:_INITIAL_SPEED_ROWS]))) / record.step
    first_inputs = record.inputs[: record.segment_length // _INITIAL_HOLD_DIVISOR]
    hold = candidate.sign * float(np.mean(first_inputs)) - candidate["damping"] * speed
    # Other sensors give the initial speed by their first reading.
    initial_speed = speed if record.measures is OutputKind.POSITION else 0.0
    candidate = candidate.with_values(initial_speed=initial_speed, hold=hold)
    return record.tune_observer(candidate.with_integral_ratio(_INTEGRAL_RATIO)).with_notches()


def _settling_rows(record: TimeRecord, candidate: Candidate) -> int:
    seconds = _OBSERVER_SETTLING / max(candidate.observer.bandwidth, _NEGLIGIBLE)
    for mode in candidate.model.modes:
        seconds = max(seconds, _MODE_SETTLING / (mode.frequency * mode.damping_ratio))
    return int(min(seconds / record.step, record.segment_length / _MAX_SETTLING_DIVISOR))


def _tune_observer_for_friction(
    record: TimeRecord, candidate: Candidate, projection: Projection, used_bands: Mask
) -> Candidate:
    """Returns the candidate with the observer that leaves the least noise in the bands.

    Under a load, one that is too slow mistimes the reversals of friction.
    """
    log_widths = (projection.line_counts / projection.omega)[used_bands]

    def mean_log_noise(trial: Candidate) -> float:
        errors = projection.spectrum(record.errors(trial))
        output_errors = errors / (record.observer_sensitivity(trial) + TINY)
        levels = np.log(projection.noise(output_errors)[used_bands] + TINY)
        return float(np.nan_to_num(np.average(levels, weights=log_widths), nan=np.inf))

    highest = record.max_bandwidth(candidate)
    bandwidths = np.geomspace(record.min_bandwidth, highest, _BANDWIDTH_TRIALS)
    return min(map(candidate.with_bandwidth, bandwidths.tolist()), key=mean_log_noise)


def _band_edges(line_count: int) -> Indices:
    """Returns indices into a spectrum. The last band takes what is too little for another."""
    edges = [_FIRST_LINE]
    while True:
        width = max(_MIN_LINES, int(_RELATIVE_WIDTH * edges[-1]))
        if edges[-1] + 2 * width > line_count:
            return np.array([*edges, line_count])
        edges.append(edges[-1] + width)
