"""Measures the coupling with the other axes, from runs alone: the rig's file need not know of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import binary_opening, convolve1d

from rtctl.commissioning.autotune.excitations import Complex, Excitation, first_probe
from rtctl.commissioning.autotune.headroom import headroom_of
from rtctl.commissioning.autotune.runs import Runs
from rtctl.commissioning.series import experiment_signals
from rtctl.linear.coupling import UNCOUPLED, Coupling, pair_radius
from rtctl.linear.perturbations import data_sheet_plants
from rtctl.linear.pid import Pid
from rtctl.model.axis import Axis
from rtctl.numerics.arrays import Values
from rtctl.runner.engine.result import Result

# An axis answers where it passes either of two tests at several lines in a row, which noise seldom does. Empirical.
_IN_A_ROW = 3
_ABOVE_NOISE = 5.0  # times the rms of the empty lines nearby
_COHERENCE = 0.8  # over
_NEIGHBOURS = 9  # lines
_WORTH_A_PROBE = 0.02  # a smaller radius costs the design next to nothing, so its estimate will do
_PERIODS = 5  # of the other axis's probe


@dataclass(frozen=True)
class _Spectra:
    """One axis's signals during a probe, at the probe's lines."""

    output: Complex
    position: Complex
    noise: Values  # of the position

    @property
    def above_noise(self) -> Any:
        return np.abs(self.position) > _ABOVE_NOISE * self.noise


def measure_coupling(runs: Runs, hold: Pid, probe: Excitation, result: Result) -> Coupling:
    """`result` is a `probe` of the axis, under the feedback `hold`. Each other axis that answers is probed in turn."""
    bench = runs.bench
    omega = probe.lines.omega
    driven = _spectra(probe, result, bench.name)
    radii = {}
    for name in bench.others:
        answer = _spectra(probe, result, name)
        answers = answer.above_noise | (_coherence(driven.position, answer.position) > _COHERENCE)
        answers = binary_opening(answers, np.ones(_IN_A_ROW))
        if not answers.any():
            continue
        ratio = np.abs(answer.position) / np.maximum(np.abs(driven.position), driven.noise)
        radius = ratio * _reciprocal_scale(bench.axis, bench.rig.axes[name], omega)
        if radius[answers].max() > _WORTH_A_PROBE and name in bench.holds:
            runs.say(f"{name} moves too, so it is probed in turn")
            back, other_driven = _probe_other(runs, hold, name)
            responses = _matrix(driven, answer, back, other_driven)
            radius = np.where(
                driven.above_noise & other_driven.above_noise, pair_radius(responses), radius
            )
        radii[name] = radius * answers
    return (
        Coupling(tuple(radii), omega, np.sum(list(radii.values()), axis=0)) if radii else UNCOUPLED
    )


def _spectra(probe: Excitation, result: Result, axis: str) -> _Spectra:
    lines = probe.lines
    signals = experiment_signals(result, axis, probe.periods * lines.ticks, "output", "position")
    # The first period fades in, and the last fades out.
    output, position = (lines.spectrum(signal[lines.ticks : -lines.ticks]) for signal in signals)
    noise = lines.rms_nearby(position[lines.empty])
    return _Spectra(output[lines.bins], position[lines.bins], np.maximum(noise, 1e-300))


def _coherence(first: Complex, second: Complex) -> Values:
    """Friction fills the empty lines of both axes, and so hides an answer from the test against the noise."""

    def summed(values: Any) -> Any:
        return convolve1d(values, np.ones(_NEIGHBOURS), mode="mirror")

    # By phase alone, so that one strong line cannot make its neighbours seem coherent.
    turns = np.exp(1j * np.angle(second * first.conj())) * (second != 0)
    return np.asarray(np.abs(summed(turns) / _NEIGHBOURS) ** 2)


def _reciprocal_scale(axis: Axis, other: Axis, omega: Values) -> Any:
    """The radius for each unit of the other axis's motion over this one's, where the way back is not measured.

    A mechanism is reciprocal: G_ij = G_ji, in forces. So the radius is |G_ji/G_ii| sqrt|G_ii/G_jj|.
    """
    if not other.plant.modelled:
        return headroom_of(axis).travel / headroom_of(other).travel
    impedance, other_impedance = (
        plant.stiffness + omega * plant.damping + omega**2 * plant.mass
        for plant in (axis.plant, other.plant)
    )
    return np.sqrt(other_impedance / impedance)


def _probe_other(runs: Runs, hold: Pid, name: str) -> tuple[_Spectra, _Spectra]:
    """The spectra of the axis that is tuned, which `hold` holds meanwhile, and those of the axis `name`."""
    tuned = runs.bench.name
    bench = replace(runs.bench, name=name, holds={**runs.bench.holds, tuned: hold})
    probe = first_probe(
        bench.axis, data_sheet_plants(bench.axis.plant, 7), bench.holds[name], bench.rate, _PERIODS
    )
    probe, result = Runs(bench, runs.series).excite(f"probe_{name}", probe)
    return _spectra(probe, result, tuned), _spectra(probe, result, name)


def _matrix(*spectra: _Spectra) -> Any:
    """G = Y U⁻¹, with the shape (lines, 2, 2). `spectra` are both axes' in one probe, and then in the other."""
    outputs = np.reshape([signals.output for signals in spectra], (2, 2, -1)).T
    positions = np.reshape([signals.position for signals in spectra], (2, 2, -1)).T
    return positions @ np.linalg.pinv(outputs)
