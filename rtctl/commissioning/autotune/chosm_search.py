"""Simulations of the test move on the identified model, and the search for CHOSM's gains by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import minimize

from rtctl.commissioning.autotune.alone import simulate_alone
from rtctl.commissioning.autotune.test_move import Score, TestMove
from rtctl.contract import Converters, Plant
from rtctl.contract.sample import Alert
from rtctl.linear.pid import Pid
from rtctl.model.axis import Axis
from rtctl.model.kernel_choice import FiltersChoice, KernelChoice
from rtctl.model.task import ControlLaw
from rtctl.numerics.arrays import Values
from rtctl.numerics.rounding import from_hertz, rounded

_TRIPPED = 1e3  # the cost of gains that cannot be run
_PENALTY = 5.0  # on the logarithm of too much noise, beside that of the error
_EVALUATIONS = 70
_LARGEST_LOGARITHM = 30  # of any parameter
_HIGHEST_R = 1e6  # that RED takes
_HIGHEST_CUTOFF = 0.4  # of the rate
_FORBIDDEN_ALERTS = 1 << Alert.SATURATION | 1 << Alert.NO_RESPONSE
# Where the search may begin. Empirical.
_SWINGS = (0.1, 0.5, 2.5, 12)  # times the PID's rms error
_DIFFERENTIATORS = (
    ("lowpass", 1),
    ("red", 1),
    ("red", 3),
    ("red", 9),
)  # each with its speed over the crossover
# Shares of a sensor's step. Off a step the error never reads 0, so the loop hunts, and mostly worst midway.
MIDWAY = 0.5
_RESTING_PLACES = (MIDWAY, 0.0, 0.2, 0.8)


@dataclass(frozen=True)
class ChosmSearch:
    """It keeps the PID's notches and low-pass, and begins where CHOSM acts as the PID does on a swing of some size.

    Its parameters are the logarithms of k1, k2, k3, and of RED's r or the low-pass differentiator's cutoff in Hz.
    """

    axis: Axis
    converters: Converters
    rate: float
    plants: Sequence[Plant]
    move: TestMove
    pid: Pid
    crossover: float

    def scores(self, law: ControlLaw, plants: Sequence[Plant]) -> list[Score] | None:
        """None if a run trips, or a guard warns."""
        task = self.move.task(self.axis, law)
        scores = []
        for plant in plants:
            result = simulate_alone(task, plant, self.converters, self.rate, self.move.duration)
            if (
                result.status != "completed"
                or result.signals["guard_alerts"][-1] & _FORBIDDEN_ALERTS
            ):
                return None
            scores.append(self.move.score(result, self.axis.name))
        return scores

    def loudest(self, law: ControlLaw) -> float:
        """The output's most noise at rest, on any of the plants and wherever it rests. 0 if all those runs trip."""
        step = self.converters.sensor_resolution
        noises = []
        for share in _RESTING_PLACES if step else (MIDWAY,):
            move = self.move.between_steps(step, share)
            noises += [
                score.output_noise
                for score in replace(self, move=move).scores(law, self.plants) or []
            ]
            if step:  # hunting over a step may be slow, and counts whole where no load has left a transient
                unloaded = replace(self, move=replace(move, load=0.0))
                noises += [score.output_swing for score in unloaded.scores(law, self.plants) or []]
        return max(noises, default=0.0)

    def best(self, most_noise: float, pid_error: float) -> ControlLaw | None:
        """The least rms error with no more noise in the output."""

        def cost(parameters: Values, differentiator: str, plants: Sequence[Plant]) -> float:
            if np.abs(parameters).max() > _LARGEST_LOGARITHM:
                return _TRIPPED
            if differentiator == "red" and parameters[3] > math.log(_HIGHEST_R):
                return _TRIPPED
            scores = self.scores(self._law(parameters, differentiator), plants)
            if scores is None:
                return _TRIPPED
            noise = max(score.output_noise for score in scores) / most_noise
            return math.log(max(score.rms_error for score in scores)) + _PENALTY * math.log(
                max(noise, 1)
            )

        starts = [
            (self._start(swing * pid_error, name, quickness), name)
            for swing, (name, quickness) in product(_SWINGS, _DIFFERENTIATORS)
        ]
        start, differentiator = min(
            starts, key=lambda candidate: cost(candidate[0], candidate[1], self.plants[:1])
        )
        simplex = [start, *(start + 0.6 * np.eye(4))]
        options = {"initial_simplex": simplex, "maxfev": _EVALUATIONS, "xatol": 0.05, "fatol": 0.01}
        optimum = minimize(
            cost, start, (differentiator, self.plants[1:]), "Nelder-Mead", options=options
        )
        law = self._law(optimum.x, differentiator)
        if self.scores(law, self.plants) and self.loudest(law) <= 1.1 * most_noise:
            return law
        return None

    def _start(self, swing: float, differentiator: str, quickness: float) -> Values:
        pid = self.pid
        speed = swing * self.crossover
        gains = [pid.kp * swing ** (2 / 3), pid.kd * math.sqrt(speed), pid.ki * swing]
        if differentiator == "red":
            return np.log([*gains, quickness * self.crossover * swing ** (1 / 3)])
        return np.log([*gains, pid.derivative_cutoff / math.tau])

    @cached_property
    def _filters(self) -> FiltersChoice | None:
        return FiltersChoice.of(self.pid.filter_options, self.rate)

    def _law(self, parameters: Values, name: str) -> ControlLaw:
        """`name` is the differentiator's."""
        k1, k2, k3, r_or_cutoff = map(rounded, np.exp(parameters))
        controller = KernelChoice.controller("chosm", self.rate, k1=k1, k2=k2, k3=k3)
        if name == "red":
            differentiator = KernelChoice.differentiator(name, self.rate, r=r_or_cutoff)
        else:
            cutoff = from_hertz(min(r_or_cutoff, _HIGHEST_CUTOFF * self.rate))
            differentiator = KernelChoice.differentiator(name, self.rate, cutoff=cutoff)
        return ControlLaw(controller, differentiator, self._filters)
