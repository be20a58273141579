"""What `rtctl sensitivity` reports: the error's amplitude by the whole loop, by the paper, and in simulation."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np

from rtctl.analysis.harmonic import PREDICTABLE, amplitudes, roots
from rtctl.design.chosm import modelled_axis
from rtctl.design.experiment_loop import balance_of, converters_of, law_of, plant_of, sensor_noise
from rtctl.design.operating_point import behind_shared_plant
from rtctl.design.sensitivity_result import Crossing, Sensitivity, SensitivityCurve, SineResponse
from rtctl.design.trials import sine_duration, try_sine
from rtctl.errors import InputError
from rtctl.kernels.signals.sines import Chirp, Sine, SteppedSine
from rtctl.linear.controllers import lowpass_derivative
from rtctl.linear.loop import Margins
from rtctl.model.experiment import Experiment
from rtctl.model.keys import dotted
from rtctl.views.formatting import quantity

_WHOLE_RANGE = tuple(np.geomspace(0.1, 1000, 321).tolist())
_TABULATED = (0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 50.0, 100.0, 200.0, 500.0)
_TOLERANCE = 0.1  # of the simulated amplitude, beside the sensor's noise
_TOO_LOW = 1.5  # times the paper's amplitude
_MOST_TICKS = 2e6  # of a simulation that was not asked for


class Curve:
    """One experiment's axis."""

    def __init__(self, experiment: Experiment, axis: str | None, *, simulated: bool) -> None:
        self.experiment, self._simulated = experiment, simulated
        simulable = simulated and experiment.rig.modelled
        self.task = task = experiment.task(
            axis if simulable else modelled_axis(experiment.rig, axis).name
        )
        self.plant = task.axis.plant
        self._axis_plant = plant_of(experiment, task)
        self._balance = self._axis_plant and balance_of(experiment, task, self._axis_plant)
        # The paper's formulas know only the axis's own model, and take the loop to be stable.
        on_its_own = self.plant.modelled and not behind_shared_plant(experiment.rig, task.axis.name)
        self.by_the_paper = (
            on_its_own
            and task.controller.name in PREDICTABLE
            and not (task.filters or self.unstable)
        )
        signal = task.disturbance.options
        low, high = (
            signal.swing(experiment.duration)
            if isinstance(signal, Sine | Chirp | SteppedSine)
            else (0, 0)
        )
        if low == high:
            raise self._refusal(
                "disturbance", "has no amplitude to predict for: make it a sine or a chirp"
            )
        if not (self._balance or self.by_the_paper or simulated):
            why = (
                ""
                if self._axis_plant
                else ", as the shared plant has no linear loop that rests at the reference"
            )
            raise self._refusal("controller", f"has no theory here{why}: add --simulate")
        self.disturbance = (high - low) / 2
        self.swing, self.whole = cache(self._swing), cache(self._whole)

    def _refusal(self, key: str, message: str) -> InputError:
        return InputError(f"{self.experiment.name}: {dotted((*self.task.key, key))}: {message}")

    def roots(self, omega: float) -> list[float]:
        """By the paper's formulas."""
        controller = self.task.controller
        if not self.by_the_paper:
            return []
        return amplitudes(
            controller.name, self.plant, controller.options.gains(), omega, self.disturbance
        )

    def largest(self, omega: Any) -> Any:
        return np.vectorize(lambda w: max(self.roots(w), default=0.0))(omega)

    @cached_property
    def margins(self) -> Margins | None:
        """Of a linear loop."""
        law = law_of(self.task, self.experiment.rate)
        return self._axis_plant.margins(law) if law and self._axis_plant else None

    @property
    def unstable(self) -> bool:
        return self.margins is not None and not self.margins.stable

    def _whole(self, omega: float) -> float | None:
        if not self._balance or omega >= math.pi * self.experiment.rate or self.unstable:
            return None
        return self._balance.amplitude(omega, self.disturbance)

    def _swing(self, omega: float) -> SineResponse:
        return try_sine(self.experiment, self.task, self.disturbance, omega)

    def result(self, omegas: Sequence[float], points: Sequence[float]) -> SensitivityCurve:
        """It is simulated at `points`, if that was asked for."""
        return SensitivityCurve(
            name=self.experiment.name,
            disturbance=self.disturbance,
            margins=self.margins,
            omega=list(omegas),
            whole_loop=[self.whole(omega) for omega in omegas],
            roots=[self.roots(omega) for omega in omegas] if self.by_the_paper else None,
            simulated=[(omega, self.swing(omega)) for omega in points] if self._simulated else None,
        )

    def warnings(self, points: Sequence[float]) -> list[str]:
        """The theory is held against a simulation at `points`, whether that is shown or not."""
        if self.unstable:
            return [
                "the whole loop is unstable, so it has no curve: find gains with `rtctl design pid` or `rtctl tune`"
            ]
        rate = self.experiment.rate
        tried = [w for w in points if self._simulated or sine_duration(w) * rate <= _MOST_TICKS]
        swings = (
            {omega: self.swing(omega) for omega in tried} if self.experiment.rig.modelled else {}
        )
        warnings = [
            *self._unstable_at_best(),
            *self._trips(swings),
            *self._departures(swings),
            *self._too_low(points),
        ]
        if not swings and (not self.margins or self.plant.breakaway):
            warnings.append(
                "the loop is not linear, and no simulation has checked its curve: add --simulate"
            )
        return warnings

    def _unstable_at_best(self) -> list[str]:
        """Of a PID whose differentiator is not linear."""
        rate = self.experiment.rate
        law = (
            None
            if self.margins
            else law_of(self.task, rate, lowpass_derivative(math.pi * rate, rate))
        )
        if not (law and self._axis_plant) or self._axis_plant.margins(law).stable:
            return []
        return [
            "the loop is unstable if its differentiator is exact, so its curve may mean nothing: change the gains"
        ]

    def _trips(self, swings: dict[float, SineResponse]) -> list[str]:
        tripped = {omega: swing.trip for omega, swing in swings.items() if swing.trip}
        causes, mend = (
            ", ".join(dict.fromkeys(tripped.values())),
            "lower the disturbance, or change the gains",
        )
        return (
            [f"the model trips at {_listed(list(tripped))} ({causes}): {mend}"] if tripped else []
        )

    def _departures(self, swings: dict[float, SineResponse]) -> list[str]:
        noise, unit = (
            sensor_noise(converters_of(self.experiment, self.task)),
            self.plant.units.position,
        )
        off, restless, warnings = [], {}, []
        for omega, (amplitude, rest, _) in swings.items():
            if amplitude is None or rest is None:
                continue
            if (whole := self.whole(omega)) is not None and abs(
                whole - amplitude
            ) > _TOLERANCE * amplitude + noise:
                off.append(omega)
            if rest > max(amplitude, 5 * noise):
                restless[omega] = rest
        if off:
            mend = (
                "go by the simulated points"
                if self._simulated
                else "add --simulate, and go by that"
            )
            warnings.append(
                f"the theory is over {_TOLERANCE:.0%} off a simulation at {_listed(off)}: {mend}"
            )
        if restless:
            warnings.append(
                f"at {_listed(list(restless))} most of the error, up to {quantity(max(restless.values()), unit)} rms, "
                "is not at the disturbance's frequency: the loop oscillates or sticks. Look at `rtctl run --fast`"
            )
        return warnings

    def _too_low(self, points: Sequence[float]) -> list[str]:
        papers = {omega: max(self.roots(omega), default=0.0) for omega in points}
        ratios = {
            omega: (self.whole(omega) or 0.0) / paper for omega, paper in papers.items() if paper
        }
        if max(ratios.values(), default=0.0) <= _TOO_LOW:
            return []
        omega = max(ratios, key=ratios.__getitem__)
        return [
            f"the paper's formula is {ratios[omega]:.2g} times too low at {omega:.4g} rad/s: go by the whole loop"
        ]


def _listed(omegas: Sequence[float]) -> str:
    return f"{', '.join(f'{omega:.4g}' for omega in omegas)} rad/s"


def curves_of(
    experiments: Sequence[Experiment], axis: str | None, *, simulated: bool
) -> list[Curve]:
    curves = [Curve(each, axis, simulated=simulated) for each in experiments]
    units = curves[0].plant.units
    for other in (curve.experiment.name for curve in curves if curve.plant.units != units):
        problem = f"is not in {units.position} and {units.output}, as {experiments[0].name} is"
        raise InputError(f"{other}: {problem}, so they cannot be compared: give one at a time")
    return curves


def usual_points(curves: Sequence[Curve]) -> list[float]:
    """With the modes, which a notch hides from the feedback but not from a disturbance."""
    return sorted(
        {*_TABULATED, *(mode.frequency for curve in curves for mode in curve.plant.modes)}
    )


def whole_range(curves: Sequence[Curve]) -> list[float]:
    """On beyond the highest mode."""
    modes = {mode.frequency for curve in curves for mode in curve.plant.modes}
    further = [
        omega
        for omega in 1000 * 10 ** (np.arange(1, 321) / 80)
        if omega < 2 * max(modes, default=0.0)
    ]
    return sorted({*_WHOLE_RANGE, *map(float, further), *modes})


def sensitivity(
    curves: Sequence[Curve], omegas: Sequence[float], points: Sequence[float]
) -> Sensitivity:
    crossings = [
        Crossing((first.experiment.name, second.experiment.name), omega)
        for first, second in combinations([curve for curve in curves if curve.by_the_paper], 2)
        for omega in _crossovers(first, second)
    ]
    results = [curve.result(omegas, points) for curve in curves]
    warnings = [
        f"{curve.experiment.name}: {warning}"
        for curve in curves
        for warning in curve.warnings(points)
    ]
    return Sensitivity(curves[0].plant.units, results, crossings, warnings)


def _crossovers(first: Curve, second: Curve) -> list[float]:
    def gap(omega: Any) -> Any:
        return np.where(
            (difference := first.largest(omega) - second.largest(omega)) == 0, 1e-300, difference
        )

    # Where a branch of roots begins, the curves swap places without meeting.
    return [
        omega
        for omega in roots(gap, np.array(_WHOLE_RANGE[::8]))
        if abs(gap(omega)) < 1e-6 * first.largest(omega)
    ]
