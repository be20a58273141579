"""The controller that holds an axis of which only a data sheet's model is known.

The lower the gains, the lower the unknown resonance that they tolerate. So it has the lowest gains that still make
the approach and the park on every plant within the data sheet's tolerance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from rtctl.commissioning.autotune.alone import simulate_alone
from rtctl.commissioning.autotune.headroom import headroom_of
from rtctl.contract import Converters, Plant
from rtctl.design.experiment_loop import pid_control_law
from rtctl.linear.hold_design import hold_feedback, total_lag
from rtctl.linear.loop import Loop
from rtctl.linear.perturbations import DATA_SHEET_FACTOR, data_sheet_plants
from rtctl.linear.pid import LowPass, Pid
from rtctl.linear.pid_grid import first_robust, pid_responses
from rtctl.linear.plant_model import PlantModel
from rtctl.model.axis import Axis
from rtctl.model.keys import refused_in
from rtctl.model.limits import HoldFeedback, TransferOptions
from rtctl.model.signal_choice import SignalChoice
from rtctl.model.task import Task
from rtctl.numerics.rounding import from_hertz, rounded

_MAX_SENSITIVITY = 3.5  # on all those plants
_ABOVE_THE_SPRING = 3.0  # times its frequency, which the tolerance may double (empirical)
_MODE_DAMPING = 0.01  # of an unknown resonance
_RESONANCES = (
    math.tau * 10 * 1.35 ** np.arange(14)
)  # rad/s: each gets the feedback that tolerates it, softest first
_FRICTION = 0.06  # of the output's range, where the model gives less
_LIFT_AND_PARK_TIMES = ((3.0, 3.0), (16.0, 8.0))  # s
_LEAST_SETTLING = 2.0  # s
_TRIAL_DURATION = 0.5  # s between the approach and the park
_ERROR_SHARE = 0.75  # of the following error's limit


@dataclass(frozen=True)
class InitialController:
    feedback: Pid
    lowest_resonance: float  # rad/s: the lowest that it tolerates
    lift: float
    park: float

    @property
    def pid(self) -> Pid:
        """The same feedback for the experiment phase, as a file states it."""
        return self.feedback._replace(
            derivative_cutoff=from_hertz(self.feedback.derivative_cutoff / math.tau),
            filters=(LowPass(self._lowpass.cutoff, self._lowpass.damping_ratio),),
        )

    @property
    def _lowpass(self) -> LowPass:
        (lowpass,) = self.feedback.filters
        assert isinstance(lowpass, LowPass)
        return lowpass

    def transfer(self, axis: Axis) -> TransferOptions:
        """No quicker than the axis's own."""
        given = axis.transfer or TransferOptions()
        return TransferOptions.model_construct(
            lift=max(self.lift, given.lift),
            settle=max(_LEAST_SETTLING, given.settle),
            park=max(self.park, given.park),
            feedback=HoldFeedback.model_construct(
                kp=self.feedback.kp,
                ki=self.feedback.ki,
                kd=self.feedback.kd,
                cutoff=float(self._lowpass.cutoff),
            ),
        )

    def applied_to(self, axis: Axis) -> Axis:
        """Returns the axis as this holds it, with its limits still to be completed. No stated limit changes."""
        plant = axis.plant
        if (hold := cautious_hold(plant)) is not None:
            plant = plant.changed({"hold_voltage": hold})
        limits = axis.stated_limits
        if (output := wider_transfer_output(axis)) is not None:
            limits = limits.model_copy(update={"transfer_output": output})
        return Axis.of(axis.name, plant, limits, self.transfer(axis), axis.uncertainty)


def cautious_hold(plant: Plant) -> float | None:
    """For an axis on a stop, which too much output would throw off it. None if the model's will do."""
    if plant.stop_side and plant.hold:
        return plant.hold / DATA_SHEET_FACTOR
    return None


def wider_transfer_output(axis: Axis) -> float | None:
    """Enough to lift more weight and friction than the model has. None if the axis's own limit stays."""
    usual = axis.limits.transfer_output or 0.0
    if "transfer_output" in axis.given_limits or usual == math.inf:
        return None
    output_range = np.ptp(axis.limits.output).item()
    return rounded(min(1.5 * usual + _FRICTION * output_range, output_range))


def initial_controllers(
    axis: Axis, converters: Converters, rate: float
) -> Iterator[InitialController]:
    """Yields the softest first. If none holds every plant, then the one that holds most."""
    plants = _with_friction(axis)
    by_feedback = [
        [
            InitialController(feedback, clear_of_the_spring(axis.plant, resonance), *times)
            for times in _LIFT_AND_PARK_TIMES
        ]
        for feedback, resonance in _feedbacks(axis.plant, rate)
    ]

    def holds_all(controller: InitialController) -> bool:
        for index, plant in enumerate(plants):
            if not _holds(controller, axis, plant, converters, rate):
                plants.insert(0, plants.pop(index))  # it is the likeliest to fail the next one too
                return False
        return True

    def plants_held(controller: InitialController) -> int:
        return sum(_holds(controller, axis, plant, converters, rate) for plant in plants)

    any_holds_all = False
    for controllers in by_feedback:
        if quickest := next(filter(holds_all, controllers), None):
            any_holds_all = True
            yield quickest
    if by_feedback and not any_holds_all:
        yield max((controllers[-1] for controllers in by_feedback), key=plants_held)


def clear_of_the_spring(plant: Plant, resonance: float) -> float:
    """`_feedbacks` judges a mode alone, which holds only well above the spring's own resonance."""
    return max(resonance, _ABOVE_THE_SPRING * math.sqrt(plant.stiffness / plant.mass))


def _with_friction(axis: Axis) -> list[Plant]:
    least = _FRICTION * np.ptp(axis.limits.output).item() * axis.plant.newtons_per_volt
    most = max(DATA_SHEET_FACTOR * axis.plant.breakaway, least)
    return [
        plant.changed({"friction": friction})
        for plant in data_sheet_plants(axis.plant)
        for friction in (most, 0.0)
    ]


def _holds(
    controller: InitialController, axis: Axis, plant: Plant, converters: Converters, rate: float
) -> bool:
    """Whether it makes the approach and the park on that plant, well within the following error's limit."""
    headroom = headroom_of(axis)
    reference = None
    if headroom.centre is not None:
        target = headroom.centre
        if plant.rest_position is None:  # it may stand anywhere, and friction holds it there
            target += headroom.travel / 2
        reference = SignalChoice.constant(target)
    with refused_in("the model"):
        held = controller.applied_to(axis).completed(rate, converters)
    task = Task.of(held, pid_control_law(controller.pid, rate), reference)
    result = simulate_alone(task, plant, converters, rate, _TRIAL_DURATION)
    limit = result.header.revisions[0].records["limits"]["following_error"][0]
    return result.status == "completed" and bool(
        np.abs(result.signals["error"]).max() <= _ERROR_SHARE * limit
    )


def _feedbacks(plant: Plant, rate: float) -> Iterator[tuple[Pid, float]]:
    """For each resonance, the largest integral gain that tolerates it and all above it.

    A mode is tolerated if the loop's gain stays below 1 at its peak, 1/(2 ζ m ω²), on the lightest plant.
    """
    loops = [
        Loop.of(PlantModel.of(perturbed, rate), rate, coarse=True)
        for perturbed in data_sheet_plants(plant, steps=3)
    ]
    candidates = sorted(_candidates(plant, rate), key=lambda candidate: -candidate.ki)
    omega = np.geomspace(_RESONANCES[0], math.pi * rate, 120)
    lightest = plant.mass / DATA_SHEET_FACTOR
    resonant_peak = plant.newtons_per_volt / (lightest * 2 * _MODE_DAMPING * omega**2)
    loop_gain = (
        np.abs(pid_responses(candidates, np.asarray(1j * omega, complex), rate)) * resonant_peak
    )
    highest_unsafe = np.where(loop_gain >= 1, omega, 0).max(axis=1)

    # A higher resonance admits more candidates. Only those that are new, and beat the best, are tried.
    best_index = len(candidates)
    previous_resonance = 0.0
    for resonance in _RESONANCES.tolist():
        admitted = (highest_unsafe >= previous_resonance) & (highest_unsafe < resonance)
        previous_resonance = resonance
        rivals = [candidates[index] for index in np.flatnonzero(admitted[:best_index])]
        best = first_robust(rivals, loops, _MAX_SENSITIVITY)
        if best is not None:
            best_index = candidates.index(best)
            yield best, resonance


def _candidates(plant: Plant, rate: float) -> Iterator[Pid]:
    """A grid of gains around the plant's impedance at each speed `w`. Its bounds are empirical."""
    fastest = min(0.2 / total_lag(plant, rate), 100.0)
    for w in np.geomspace(fastest / 100, fastest, 22).tolist():
        impedance = plant.spring + w * (plant.damping + w * plant.mass) / plant.newtons_per_volt
        for p, i, d, cutoff in product(
            (0.1, 0.25, 0.6), (0.02, 0.05, 0.12, 0.3), (0, 0.3, 0.6, 1.2), (2, 4, 8, 16)
        ):
            gains = (p * impedance, i * impedance * w, d * impedance / w, min(cutoff * w, rate))
            yield hold_feedback(*map(rounded, gains))
