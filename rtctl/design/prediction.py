"""The predicted amplitude of a logged run's error over time, which `rtctl plot` draws."""

import numpy as np

from rtctl.analysis.harmonic import PREDICTABLE
from rtctl.design.harmonic_balance import (
    DifferentiatorGain,
    HarmonicBalance,
    controller_gain,
    exact_differentiator,
    gain_of_linear,
)
from rtctl.kernels.signals.options import build_signal
from rtctl.kernels.signals.sines import Chirp, Sine
from rtctl.kernels.signals.steps import Constant
from rtctl.linear.controllers import lowpass_derivative, series_controller
from rtctl.log.contents import Recording
from rtctl.log.layout import qualified_name
from rtctl.numerics.arrays import Values
from rtctl.runner.replay.logged_experiment import logged_plant, logged_rig, logged_signals

_POINTS = 400


def predicted_envelope(log: Recording, axis: str | None = None) -> tuple[Values, Values] | None:
    """Returns times, and the error's amplitude at each, for a run against a sine or a chirp.

    A chirp is taken to be so slow that the loop is in a steady state at each frequency.
    Returns None where there is no theory.
    """
    axis = log.header.layout.axis(axis).name
    signals = logged_signals(log, axis)
    if signals is None:
        return None
    reference, disturbance = signals
    if not isinstance(reference, Constant) or not isinstance(disturbance, Sine | Chirp):
        return None
    balance = _logged_balance(log, axis)
    if balance is None:
        return None

    schedule = log.header.revisions[0].records[qualified_name(axis, "schedule")]
    duration = schedule["experiment_ticks"][0] / log.rate
    sine = build_signal([disturbance], duration).terms[0]
    time = np.linspace(0, duration, _POINTS)[1:]
    frequencies = sine.omega + 2 * sine.alpha * time
    strengths = np.full(len(time), abs(sine.amplitude))
    if sine.fade_in:
        strengths *= np.minimum(1, time / sine.fade_in)
    return time, np.array(list(map(balance.amplitude, frequencies, strengths)))


def _logged_balance(log: Recording, axis: str) -> HarmonicBalance | None:
    """Returns None unless a rigid axis ran with fixed gains, and no filter or feed-forward."""
    role = qualified_name(axis, "controller")
    controller = log.header.kernel(role).type
    was_changed_live = len(log.header.revisions) > 1
    has_filters = qualified_name(axis, "filters") in log.header.kernels
    if controller is None or controller not in PREDICTABLE or was_changed_live or has_filters:
        return None
    if _has_feedforward(log, axis):
        return None
    plant = logged_plant(log, axis)
    has_shared_plant = "type" in (logged_rig(log).data.get("plant") or ())
    if not plant.has_model or plant.stiffness or plant.modes or has_shared_plant:
        return None

    record = log.header.revisions[0].records[role]
    gains = {name: float(record[name][0]) for name in record.dtype.names or ()}
    gain = controller_gain(controller, gains, log.rate, filters=series_controller((), log.rate))
    return HarmonicBalance(plant, log.rate, gain, _logged_differentiator(log, axis))


def _has_feedforward(log: Recording, axis: str) -> bool:
    name = qualified_name(axis, "added_feedforward")
    return name in log.signals and any(batch[name].any() for batch in log.signals.batches(name))


def _logged_differentiator(log: Recording, axis: str) -> DifferentiatorGain:
    """Only the low-pass's gain is known without the sensor's noise. The others count as exact."""
    role = qualified_name(axis, "differentiator")
    if log.header.kernel(role).type != "lowpass":
        return exact_differentiator
    cutoff = float(log.header.revisions[0].records[role]["cutoff"][0])
    return gain_of_linear(lowpass_derivative(cutoff, log.rate))
