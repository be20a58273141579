"""The measured frequency response, from input to position, whatever the sensor measures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.analysis.measurement import Measured, Measurement
from rtctl.numerics.arrays import Values
from rtctl.units.quantities import AxisUnits

_BANDS_PER_DECADE = 100
_SEGMENTS = 8
_CORRELATED = 4  # overlapping windows, and neighbouring bins of a Hann window, share their noise
_WEAKEST = 1e-3  # of the input's peak density; below it, a closed loop's own noise may be what moves the input


@dataclass(frozen=True)
class Response:
    omega: Values  # rad/s
    gain: NDArray[np.complex128]
    uncertainty: (
        Values  # relative: the standard deviation of the log magnitude, and of the phase in radians
    )
    coherence: Values  # NaN where a table gives none

    def where(self, kept: NDArray[np.bool_]) -> "Response":
        return Response(
            self.omega[kept], self.gain[kept], self.uncertainty[kept], self.coherence[kept]
        )

    def differentiated(self, times: int) -> "Response":
        """Integrated, if `times` is negative."""
        return replace(self, gain=self.gain * (1j * self.omega) ** int(times))


@dataclass(frozen=True)
class ResponseTable:
    """A response that another program has measured."""

    response: Response
    measures: Measured
    measures_assumed: bool  # neither the file nor the user says what the output is
    units: AxisUnits  # of the axis that it is taken for
    other_units: bool  # the file states units, and they are not those that were expected


def frequency_response(measurement: Measurement) -> Response:
    """Only at frequencies that were excited."""
    points = (
        _by_correlation(measurement) if measurement.sines is not None else _by_spectra(measurement)
    )
    omega, gain, uncertainty, coherence = np.array(points, dtype=complex).reshape(-1, 4).T
    omega = omega.real
    if measurement.from_log:  # the hold is the loop's, not the plant's
        half = omega * measurement.step / 2
        gain = gain * np.exp(1j * half) / np.sinc(half / np.pi)
    return Response(omega, gain, uncertainty.real, coherence.real).differentiated(
        -measurement.measures
    )


def _by_correlation(measurement: Measurement) -> list[tuple[Any, ...]]:
    """Input and output each against the injected sine, over whole steady periods: feedback cannot bias that."""
    assert measurement.sines is not None
    points = []
    for start, end, omega in measurement.sines.T:
        rows = slice(round(start / measurement.step), round(end / measurement.step))
        signals = np.array([measurement.input[rows], measurement.output[rows]])
        count = signals.shape[1]
        if count < 8:
            continue
        angle = omega * measurement.step * np.arange(count)
        basis = np.array([np.cos(angle), np.sin(angle), np.ones(count), np.linspace(-1, 1, count)])
        weights = np.linalg.lstsq(basis @ basis.T, basis @ signals.T)[0]
        u, y = weights[0] - 1j * weights[1]
        if u and y:
            noise = float(np.var(signals[1] - weights[:, 1] @ basis))
            points.append(
                (
                    omega,
                    y / u,
                    np.sqrt(2 * noise / count) / abs(y),
                    1 / (1 + 2 * noise / abs(y) ** 2),
                )
            )
    return points


def _by_spectra(measurement: Measurement) -> list[tuple[Any, ...]]:
    """Welch's cross-spectra with the excitation, where it is known, so that feedback cannot bias them."""
    from scipy.signal import spectrogram

    length = max(16, len(measurement.input) // _SEGMENTS)

    def spectra(values: Values) -> Any:
        return spectrogram(
            values, window="hann", nperseg=length, noverlap=3 * length // 4, mode="complex"
        )[2]

    # The output is differenced, because it may ramp, and would then leak into every bin.
    U, before, V = map(
        spectra, (measurement.input[1:], measurement.input[:-1], np.diff(measurement.output))
    )
    R = U if measurement.excitation is None else spectra(measurement.excitation[1:])
    density = np.mean(np.abs(R) ** 2, axis=1)
    weakest = density[2:].max() * (_WEAKEST if measurement.excitation is None else _WEAKEST**2)
    spacing = 2 * np.pi / (length * measurement.step)
    bands = round(_BANDS_PER_DECADE * np.log10(len(U) / 2)) + 2
    edges = np.unique(np.geomspace(2, len(U) - 1, bands).astype(int))

    points = []
    for first, end in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
        r, u, v = R[first:end], U[first:end], V[first:end]
        ru, rv = np.vdot(r, u), np.vdot(r, v)
        if density[first:end].mean() <= weakest or not ru or not rv:
            continue
        # The frequency that the band's content really has. One outside the band is only leakage into it.
        omega = -np.angle(np.vdot(r, before[first:end]) / ru) / measurement.step
        rr, uu, vv = (np.vdot(x, x).real for x in (r, u, v))
        if not first - 0.6 <= omega / spacing <= end - 0.4 or abs(ru) ** 2 < 0.3 * rr * uu:
            continue
        misfit = np.abs(v - rv / ru * u) ** 2
        variance = _CORRELATED * max(misfit.mean() * rr, np.sum(misfit * np.abs(r) ** 2)) / 2
        gain = rv / ru / (1 - np.exp(-1j * omega * measurement.step))
        points.append((omega, gain, np.sqrt(variance) / abs(rv), abs(rv) ** 2 / (rr * vv)))
    return sorted(points, key=lambda point: point[0])
