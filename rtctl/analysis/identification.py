"""From a measurement to a model, with a verdict on how far to trust it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rtctl.analysis.fitting import Model, fit_damping, fit_model, misfit, resonances, swapped
from rtctl.analysis.measurement import Measurement, Values
from rtctl.analysis.response import Response, frequency_response
from rtctl.contract import Plant
from rtctl.errors import InputError

PAPER_BAND = (4.0, 380.0)
_FEWEST_POINTS = 4
_NOISIEST = 0.2  # the relative uncertainty of a point that is still fitted
_LEAST_COHERENCE = 0.75  # without a known excitation, noise in the input biases a point
_WORST_MISFIT = 0.1
_VAGUEST = 0.1  # the relative uncertainty of a value that still counts as determined


@dataclass
class Identification:
    model: Model  # K, tau, mu, delay, their `uncertainty`, and `response(omega)`
    response: Response  # the measured `omega`, `gain`, `uncertainty` and `coherence`
    fitted: Response  # the points that the fit used
    quality: float  # 1 for a model that explains all but the noise
    hold: float  # the input that keeps the axis still
    friction: dict[str, float] = field(default_factory=dict)  # inertia, viscous, coulomb, offset
    warnings: list[str] = field(default_factory=list)  # reasons not to use the model
    notes: list[str] = field(default_factory=list)


def identify_measurement(
    measurement: Measurement, prior: Plant, band: tuple[float, float] | None, fit: str
) -> Identification:
    """`fit` is full, paper or friction."""
    for name, values in (("input", measurement.input), ("position", measurement.position)):
        if not np.ptp(values):
            raise InputError(f"the {name} never changes, so it tells nothing about the plant")
    response = frequency_response(measurement)
    low, high = band or (PAPER_BAND if fit == "paper" else (0.0, math.inf))
    wanted = (response.omega >= low) & (response.omega <= high)
    if measurement.sines is None and measurement.excitation is None:
        wanted &= response.coherence > _LEAST_COHERENCE
    data = response.where(wanted & (response.uncertainty < _NOISIEST))
    if fit == "friction":
        found = _with_friction(measurement, prior, response, data)
    elif len(data.omega) < _FEWEST_POINTS:
        raise InputError(
            f"the data do not excite the plant: the position follows the input at {len(data.omega)} frequencies, and a "
            f"fit needs {_FEWEST_POINTS}. Record a sweep such as configs/identify.yaml, widen --band, or try --friction"
        )
    else:
        notes: list[str] = []
        model = fit_damping(data, prior) if fit == "paper" else _determinable(data, measurement, prior, notes)
        distance = misfit(data, model, magnitude_only=fit == "paper")
        drift = (measurement.position[-1] - measurement.position[0]) / (len(measurement.position) * measurement.step)
        hold = float(np.mean(measurement.input) - drift / model.K)
        found = Identification(model, response, data, max(0.0, 1 - distance), hold, notes=notes)
        if distance > _WORST_MISFIT:
            mend = "try --friction, or a narrower --band"
            found.warnings.append(f"the model does not describe the data, which lie {distance:.0%} from it: {mend}")
        _check_values(found, {"K": model.K, "tau": model.tau})
    _check_shape(found, data)
    found.notes[:0] = measurement.notes
    return found


def _determinable(data: Response, measurement: Measurement, prior: Plant, notes: list[str]) -> Model:
    """Holds the coil lag, and then the delay, where the data do not reach far enough up to show them."""
    model, has_prior = fit_model(data), measurement.from_log and prior.modelled
    if model.uncertainty["mu"] < 0.25 * model.mu and model.uncertainty["tau"] < _VAGUEST * model.tau:
        # Only the rig's model can say that the coil is the slower of the two.
        return swapped(model) if has_prior and prior.coil_time_constant > prior.tau else model
    fixed = {"mu": prior.coil_time_constant if has_prior else 0.0}
    model = fit_model(data, fixed)
    kept = "it stays as in the rig file" if has_prior else "it counts as delay"
    notes.append(f"the data do not show the coil lag apart from the delay: {kept}")
    if has_prior and model.uncertainty["delay"] > max(measurement.step / 4, _VAGUEST * model.delay):
        model = fit_model(data, fixed | {"delay": _delay(prior, measurement)})
        notes.append("nor do they show the delay: it stays as in the rig file, and any error in the two goes into tau")
    return model


def _delay(plant: Plant, measurement: Measurement) -> float:
    return plant.delay_samples(1 / measurement.step) * measurement.step


def _with_friction(measurement: Measurement, prior: Plant, response: Response, data: Response) -> Identification:
    from rtctl.analysis.friction import fit_friction

    scale = prior.newtons_per_volt if measurement.from_log else 1.0
    force = scale * (_coil(measurement, prior) if measurement.from_log else measurement.input)
    fit = fit_friction(measurement.position, force, measurement.step)
    if fit is None or not fit.values["viscous"]:
        raise InputError("the data do not excite the plant: the position hardly moves. Record a larger motion")
    inertia, viscous, _, offset = fit.values.values()
    shares = {name: fit.uncertainty[name] / max(abs(value), 1e-300) for name, value in fit.values.items()}
    model = Model(scale / viscous, inertia / viscous, 0.0, 0.0, {})
    deviations = {
        "K": abs(model.K) * shares["viscous"],
        "tau": abs(model.tau) * math.hypot(shares["viscous"], shares["inertia"]),
    }
    model = replace(model, uncertainty=deviations | fit.uncertainty)
    notes = []
    if measurement.from_log:
        model = replace(model, mu=prior.coil_time_constant, delay=_delay(prior, measurement))
        constant = "force" if prior.inertia is None else "torque"
        notes.append(f"{constant} constant, resistance, coil lag and delay are taken from the rig file")
    found = Identification(model, response, data, max(0.0, fit.explained), offset / scale, fit.values, notes=notes)
    if fit.explained < 0.9:
        found.warnings.append(
            f"the model does not describe the data: it explains {max(0, fit.explained):.0%} of the force"
        )
    if not fit.reverses:
        found.warnings.append(
            "the data do not excite the model: the motion never reverses, so coulomb and offset are one"
        )
    _check_values(found, {"inertia": inertia, "viscous": viscous})
    return found


def _coil(measurement: Measurement, plant: Plant) -> Values:
    """The voltage that the coil's current stands for, at the instants of the samples."""
    from scipy.signal import lfilter

    samples = np.arange(len(measurement.input))
    held = np.interp(samples - plant.delay_samples(1 / measurement.step), samples, measurement.input)
    decay = math.exp(-measurement.step / max(plant.coil_time_constant, 1e-9))
    return np.asarray(held[0] + lfilter([0, 1 - decay], [1, -decay], held - held[0]))


def _check_values(found: Identification, values: dict[str, float]) -> None:
    if vague := [name for name, value in values.items() if found.model.uncertainty[name] > _VAGUEST * abs(value)]:
        found.warnings.append(
            f"the data do not excite the model enough to determine {' and '.join(vague)}: "
            "sweep from well below 1/tau to well above it"
        )
    elif negative := [name for name, value in values.items() if value < 0]:
        found.warnings.append(f"{negative[0]} is negative: check the sign of the input, or give --input-scale -1")


def _check_shape(found: Identification, data: Response) -> None:
    if len(data.omega) < _FEWEST_POINTS:
        return
    peaks, dips = resonances(data, found.model)
    if peaks and not (found.friction and found.quality > 0.98):
        named = [("an antiresonance", dips[: min(3, len(peaks))]), ("a resonance", peaks[:3])]
        listed = " and ".join(f"{what} at {w / (2 * math.pi):.4g} Hz" for what, omegas in named for w in sorted(omegas))
        found.warnings.insert(0, f"the data show {listed}, which a rigid model does not fit")
