"""The predicted amplitude of a logged run's error, over time."""

import numpy as np

from rtctl.analysis.harmonic import PREDICTABLE
from rtctl.design.experiment_loop import feedback_of
from rtctl.design.harmonic_balance import Balance
from rtctl.kernels.signals.options import signal_of
from rtctl.kernels.signals.sines import Chirp, Sine
from rtctl.kernels.signals.steps import Constant
from rtctl.linear.controllers import lowpass_derivative, series_controller
from rtctl.log.layout import qualified
from rtctl.log.model import Recording
from rtctl.numerics.arrays import Values
from rtctl.runner.replay.logged import logged_plant, logged_rig, logged_signals


def envelope(log: Recording, axis: str | None = None) -> tuple[Values, Values] | None:
    """Time and predicted amplitude for a run against a sine or a chirp. None where there is no theory."""
    axis = log.header.layout.axis(axis).name
    role = qualified(axis, "controller")
    controller = log.header.kernels.get(role, {}).get("type")
    signals = logged_signals(log, axis)
    if signals is None or len(log.header.revisions) > 1 or controller not in PREDICTABLE:
        return None
    batches = (
        log.signals.batches(added)
        if (added := qualified(axis, "added_feedforward")) in log.signals
        else ()
    )
    if qualified(axis, "filters") in log.header.kernels or any(
        batch[added].any() for batch in batches
    ):
        return None
    reference, disturbance = signals
    if not isinstance(reference, Constant) or not isinstance(disturbance, Sine | Chirp):
        return None
    if not (plant := logged_plant(log, axis)).modelled or plant.stiffness or plant.modes:
        return None
    if "type" in (
        logged_rig(log).data.get("plant") or ()
    ):  # a shared plant, of which `plant` is a rough copy
        return None
    records = log.header.revisions[0].records
    gains = {name: float(records[role][name][0]) for name in records[role].dtype.names or ()}
    duration = records[qualified(axis, "schedule")]["experiment_ticks"][0] / log.rate
    signal, time = signal_of([disturbance], duration).terms[0], np.linspace(0, duration, 400)[1:]
    strengths = abs(signal.amplitude) * np.minimum(1, time / max(signal.fade_in, 1e-12))
    # Only the low-pass has a response that is known without the sensor's noise. The others are taken as exact.
    own = records[qualified(axis, "differentiator")]
    lags = log.header.kernels[qualified(axis, "differentiator")]["type"] == "lowpass"
    derivative = lowpass_derivative(float(own["cutoff"][0]), log.rate) if lags else complex
    feedback = feedback_of(controller, gains, log.rate, series_controller((), log.rate))
    balance = Balance(plant, log.rate, feedback, lambda omega, _: complex(derivative(1j * omega)))
    steady = zip(signal.omega + 2 * signal.alpha * time, strengths, strict=True)
    return time, np.array([balance.amplitude(omega, strength) for omega, strength in steady])
