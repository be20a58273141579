"""Measures the coupling with the other axes from runs alone. The rig file need not know of it.

The result is the radius of `linear/coupling.py`. An axis that responds to the tuned axis's probe is
probed in turn, which gives the pair's whole matrix of responses.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_opening, convolve1d

from rtctl.commissioning.autotune.excitations import Excitation, first_probe
from rtctl.commissioning.autotune.headroom import headroom_of
from rtctl.commissioning.autotune.runs import TuningRuns
from rtctl.commissioning.series import experiment_signals
from rtctl.linear.coupling import UNCOUPLED, Coupling, pair_radius
from rtctl.linear.perturbations import data_sheet_plants
from rtctl.linear.pid import Pid
from rtctl.model.axis import Axis
from rtctl.numerics.arrays import Mask, Spectrum, Values
from rtctl.runner.engine.result import Result

# All of these are empirical. An axis responds where it stands above its noise, or is coherent with
# the probed axis, at several lines in a row. Noise seldom does that.
_LINES_IN_A_ROW = 3
_ABOVE_NOISE = 5.0  # times the rms of the empty lines nearby
_LEAST_COHERENCE = 0.8
_COHERENCE_LINES = 9
_WORTH_A_PROBE = 0.02  # a smaller radius costs the design next to nothing, so its estimate will do
_PROBE_PERIODS = 5

PLANT_GRID_STEPS = 7  # of the data sheet's tolerance, on which a first probe is sized


@dataclass(frozen=True)
class _Spectra:
    """One axis's signals during a probe, at the probe's lines."""

    output: Spectrum
    position: Spectrum
    noise: Values  # of the position

    @property
    def above_noise(self) -> Mask:
        return np.asarray(np.abs(self.position) > _ABOVE_NOISE * self.noise)


def measure_coupling(runs: TuningRuns, pid: Pid, probe: Excitation, result: Result) -> Coupling:
    """`result` is a run of the `probe` on the tuned axis, which `pid` held."""
    rig = runs.rig
    omega = probe.lines.omega
    tuned = _spectra(probe, result, rig.axis_name)
    radii = {}
    for name in rig.other_axes:
        other = _spectra(probe, result, name)
        is_coherent = _phase_coherence(tuned.position, other.position) > _LEAST_COHERENCE
        responds = binary_opening(other.above_noise | is_coherent, np.ones(_LINES_IN_A_ROW))
        if not responds.any():
            continue
        motion_ratio = np.abs(other.position) / np.maximum(np.abs(tuned.position), tuned.noise)
        radius = motion_ratio * _reciprocity_factor(rig.axis, rig.rig.axes[name], omega)
        if radius[responds].max() > _WORTH_A_PROBE and name in rig.holding_pids:
            runs.say(f"{name} moves too, so it is probed in turn")
            tuned_in_turn, other_in_turn = _probe_other_axis(runs, pid, name)
            responses = _response_matrix([[tuned, tuned_in_turn], [other, other_in_turn]])
            is_measured = tuned.above_noise & other_in_turn.above_noise
            radius = np.where(is_measured, pair_radius(responses), radius)
        radii[name] = np.where(responds, radius, 0.0)
    if not radii:
        return UNCOUPLED
    return Coupling(tuple(radii), omega, np.sum(list(radii.values()), axis=0))


def _spectra(probe: Excitation, result: Result, axis: str) -> _Spectra:
    lines = probe.lines
    ticks = probe.periods * lines.ticks
    output, position = experiment_signals(result, axis, ticks, "output", "position")
    U = lines.spectrum(_steady_part(output, lines.ticks))
    Y = lines.spectrum(_steady_part(position, lines.ticks))
    noise = np.maximum(lines.rms_nearby(Y[lines.empty]), 1e-300)
    return _Spectra(U[lines.excited], Y[lines.excited], noise)


def _steady_part(signal: Values, period: int) -> Values:
    """Drops the first period, which fades in, and the last, which fades out.

    A soft hold PID may still be settling. Its drift would leak into every line, so the ramp is
    removed by which the rest fails to end where it began.
    """
    steady = signal[period:-period]
    drift = signal[-period] - signal[period]
    return steady - np.linspace(0, drift, len(steady), endpoint=False)


def _phase_coherence(first: Spectrum, second: Spectrum) -> Values:
    """Returns how steady the phase between the two is over neighbouring lines, from 0 to 1.

    Friction fills the empty lines of both axes, and so hides a response from the test against the
    noise. Only the phase counts, so that one strong line cannot make its neighbours seem coherent.
    """
    phasors = np.where(second != 0, np.exp(1j * np.angle(second * first.conj())), 0)
    sums = convolve1d(phasors, np.ones(_COHERENCE_LINES), mode="mirror")
    return np.asarray(np.abs(sums / _COHERENCE_LINES) ** 2)


def _reciprocity_factor(axis: Axis, other: Axis, omega: Values) -> float | Values:
    """Returns the radius per unit of |G_ji/G_ii|, where the way back is not measured.

    A mechanism is reciprocal: G_ij = G_ji, in forces. So the radius is |G_ji/G_ii| sqrt|G_ii/G_jj|.
    """
    if not other.plant.has_model:
        return headroom_of(axis).travel / headroom_of(other).travel
    return np.asarray(np.sqrt(_impedance(other, omega) / _impedance(axis, omega)))


def _impedance(axis: Axis, omega: Values) -> Values:
    """Returns a bound on force over position that has no resonance."""
    plant = axis.plant
    return plant.stiffness + omega * plant.damping + omega**2 * plant.mass


def _probe_other_axis(runs: TuningRuns, pid: Pid, name: str) -> tuple[_Spectra, _Spectra]:
    """Returns the spectra of the tuned axis, which `pid` holds meanwhile, and of the probed one."""
    tuned_name = runs.rig.axis_name
    rig = replace(runs.rig.with_holding_pid(tuned_name, pid), axis_name=name)
    plants = data_sheet_plants(rig.axis.plant, PLANT_GRID_STEPS)
    probe = first_probe(rig.axis, plants, rig.holding_pids[name], rig.rate, _PROBE_PERIODS)
    probe, result = TuningRuns(rig, runs.series).excite(f"probe_{name}", probe)
    return _spectra(probe, result, tuned_name), _spectra(probe, result, name)


def _response_matrix(spectra: list[list[_Spectra]]) -> Spectrum:
    """Returns G = Y U⁻¹, with the shape (lines, 2, 2), from spectra by axis and then by probe."""
    U = np.array([[in_probe.output for in_probe in of_axis] for of_axis in spectra])
    Y = np.array([[in_probe.position for in_probe in of_axis] for of_axis in spectra])
    return np.asarray(np.moveaxis(Y, -1, 0) @ np.linalg.pinv(np.moveaxis(U, -1, 0)))
