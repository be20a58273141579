"""The PID, low-pass and notches with the largest integral gain that a plant bears."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from rtctl.analysis.measured_response import Response
from rtctl.contract import Plant
from rtctl.kernels.filters import lowpass, notch
from rtctl.kernels.filters.options import LinearOptions
from rtctl.linear.controllers import lowpass_derivative, pid_law
from rtctl.linear.coupling import UNCOUPLED, Coupling
from rtctl.linear.loop import Loop, sampled_response
from rtctl.linear.pid_design import Pid
from rtctl.numerics.rounding import from_hertz, rounded

_HIGHEST = 0.4  # of the rate, for any filter
_PENALTY = 30.0  # on the logarithm of a broken bound, beside that of the integral gain
_UNSTABLE = 100.0
_SLACK = 0.99  # of each bound, for rounding and for the frequencies between the grid's
_GENERATIONS = (250, 100, 100, 100, 100, 100)
_AROUND = (0.99, 1, 1.01)
_POPULATION = 70
_SIGNIFICANT = 3.0  # standard deviations
_MOST_DOUBT = (
    0.1  # the relative room that a measured point gets at most. One with more leans on the model
)
_UNEXPLAINED = (
    0.5  # a point this far from the model has a phase that nothing vouches for between the lines
)
_NEEDLESS = 0.95  # a notch is left out if the integral gain keeps this share


class Bounds(NamedTuple):
    peak: float  # of the sensitivity
    noise_gain: float  # the output's rms for each unit of the sensor's
    fast_gain: float = math.inf  # see the function


def _lags(plant: Plant, rate: float) -> float:
    return plant.coil_time_constant + (plant.delay_samples(rate) + 1) / rate


def fast_gain(kp: Any, kd: Any, plant: Plant, rate: float) -> Any:
    """A PID's gain about where its loop lags by half a turn, which is where it hunts over an encoder's step."""
    return np.hypot(kp, kd / _lags(plant, rate))


def trusted(measured: Any, usual: Any, noise: Any) -> Any:
    """What was measured where it differs from the usual by more than the noise, and else the usual."""
    difference = measured - usual
    return usual + difference * np.clip(1 - noise**2 / (np.abs(difference) ** 2 + 1e-300), 0, 1)


class Search:
    """`plants` are the model, and then the others that the loop must bear."""

    def __init__(
        self,
        plants: Sequence[Plant],
        measured: Sequence[Response],
        rate: float,
        coupling: Coupling = UNCOUPLED,
    ) -> None:
        self._coupling = coupling
        self._plants, self._rate, model = plants, rate, plants[0]
        self._fastest = min(2 / _lags(model, rate), 0.6 * rate)
        self._sample(_grid(plants, rate, self._fastest * 1e-5))
        self._measured = [self._points(each) for each in measured]
        self._modes = sorted(
            mode.frequency
            for mode in model.modes
            if mode.frequency < _HIGHEST * math.tau * rate / 1.3
        )

    def _points(self, measured: Response) -> tuple[Any, ...]:
        modelled = sampled_response(self._plants[0], self._rate, 1j * measured.omega)
        gain = trusted(
            measured.gain, modelled, _SIGNIFICANT * measured.uncertainty * np.abs(measured.gain)
        )
        room = (
            np.minimum(measured.uncertainty, _MOST_DOUBT) + self._coupling.at(measured.omega)
        ) * np.abs(gain)
        return measured.omega, gain, room, np.abs(gain - modelled) > _UNEXPLAINED * np.abs(modelled)

    def stiffest(self, bounds: Bounds) -> Pid | None:
        """None if no PID keeps the bounds."""
        modes, best = self._modes, self._evolved(bounds, self._modes)
        for mode in reversed(self._modes):
            fewer = [each for each in modes if each != mode]
            if (plainer := self._evolved(bounds, fewer)) and (
                not best or plainer.ki > _NEEDLESS * best.ki
            ):
                modes, best = fewer, plainer
        return best

    def _peaks(self, pid: Pid) -> list[tuple[float, float]]:
        """Each plant's, and its frequency: on a fine grid, and with the filters as the tick computes them."""
        law, found = pid.law(self._rate), []
        for plant in self._plants:
            loop = Loop(plant, self._rate, law.poles)
            response = loop.plant * law.response(loop.s)
            nearest = np.argmin(self._coupling.distance(loop.omega, response))
            peak = (
                self._coupling.sensitivity_peak(loop.omega, response)
                if loop.margins(law).stable
                else math.inf
            )
            found.append((peak, float(loop.omega[nearest])))
        return found

    def _evolved(self, bounds: Bounds, modes: list[float]) -> Pid | None:
        """A search hides its peak between the grid's frequencies. So that one is added, and the search goes on."""
        # The loop's speed; the PID's zeros; the derivative's cutoff; the low-pass; each notch.
        ranges = [
            (self._fastest / 1000, self._fastest),
            (0.05, 20),
            (0.05, 5),
            (1, 300),
            (1, 300),
            (0.5, 1.5),
        ]
        ranges += [(0.8, 1.25), (0.01, 1), (0.05, 2)] * len(modes)
        low, high = np.log(ranges).T
        random, aim = np.random.default_rng(0), bounds
        population = random.uniform(low, high, (_POPULATION, len(ranges)))
        for generations in _GENERATIONS:
            best = differential_evolution(
                lambda x, aim=aim: self._cost(np.exp(x), aim, modes),
                list(zip(low, high, strict=True)),
                strategy="randtobest1bin",
                init=population,
                maxiter=generations,
                seed=random,
                recombination=0.9,
                tol=0,
                atol=0.003,
                polish=False,
                vectorized=True,
                updating="deferred",
            ).x
            pid = _rounded(*self._settings(np.exp(best), modes))
            quiet = (
                Loop(self._plants[0], self._rate).noise_gain(pid.law(self._rate))
                <= bounds.noise_gain
            )
            missed = [omega for peak, omega in self._peaks(pid) if peak > bounds.peak]
            if quiet and not missed:
                return pid
            self._sample(
                np.union1d(self._omega, np.outer(missed, _AROUND).clip(*self._omega[[0, -1]]))
            )
            aim = Bounds(
                1 + (aim.peak - 1) * _SLACK,
                aim.noise_gain * (1 if quiet else _SLACK**3),
                aim.fast_gain,
            )
            population = np.clip(best + random.normal(0, 0.1, population.shape), low, high)
        return None

    def _sample(self, omega: Any) -> None:
        self._omega, self._widths = omega, np.gradient(omega) / (math.pi * self._rate)
        responses = [sampled_response(plant, self._rate, 1j * omega) for plant in self._plants]
        self._responses = np.array(responses, np.complex64)

    def _settings(self, x: Any, modes: list[float]) -> tuple[Any, ...]:
        """The gains, the derivative's cutoff, the low-pass and the notches."""
        (speed, zero, ratio, derivative, cutoff, damping), plant = x[:6], self._plants[0]
        top = _HIGHEST * math.tau * self._rate
        impedance = (
            plant.stiffness + speed * (plant.damping + speed * plant.mass)
        ) / plant.newtons_per_volt
        ki = impedance * speed / (1 + (2 * ratio + 1 / zero) / zero)
        gains = {"kp": 2 * ratio * ki / (zero * speed), "ki": ki, "kd": ki / (zero * speed) ** 2}
        notches = [
            (mode * x[6 + 3 * n], x[7 + 3 * n], x[8 + 3 * n]) for n, mode in enumerate(modes)
        ]
        return (
            gains,
            np.minimum(derivative * speed, top),
            (np.minimum(cutoff * speed, top), damping),
            notches,
        )

    def _control(self, x: Any, modes: list[float], omega: Any) -> Any:
        """A row for each candidate."""
        gains, derivative, (cutoff, damping), notches = self._settings(x[..., None], modes)
        rate, warped = self._rate, np.tan(omega / (2 * self._rate))
        control = pid_law(gains, rate, lowpass_derivative(derivative, rate)).response(1j * omega)
        w = warped / np.tan(cutoff / (2 * rate))
        above, below = 1, 1 - w * w + 2j * damping * w
        for frequency, depth, width in notches:
            w = warped / np.tan(frequency / (2 * rate))
            above, below = (
                above * (1 - w * w + 2j * depth * width * w),
                below * (1 - w * w + 2j * width * w),
            )
        return (control * above / below).astype(np.complex64)

    def _cost(self, x: Any, bounds: Bounds, modes: list[float]) -> Any:
        control = self._control(x, modes, self._omega)
        distances = 1 + control[:, None] * self._responses
        sizes = np.abs(distances)
        coupled = (
            self._coupling.distance(self._omega, distances - 1) if self._coupling.axes else sizes
        )
        nearest = coupled.min(axis=(1, 2))
        for omega, gain, room, unexplained in self._measured:
            own = self._control(x, modes, omega)
            loop = own * gain
            distance = (
                np.where(unexplained, np.abs(1 - np.abs(loop)), np.abs(1 + loop))
                - np.abs(own) * room
            )
            distance[(np.abs(loop) > 1) & unexplained & (omega > 3 * x[0][:, None])] = 0
            nearest = np.minimum(nearest, distance.min(axis=1))
        noise = np.sqrt((np.abs(control) / sizes[:, 0]) ** 2 @ self._widths)
        excess = (
            np.maximum(1 / (np.maximum(nearest, 1e-3) * bounds.peak), noise / bounds.noise_gain)
            / _SLACK
        )
        gains = self._settings(x, modes)[0]
        excess = np.maximum(
            excess,
            fast_gain(gains["kp"], gains["kd"], self._plants[0], self._rate) / bounds.fast_gain,
        )
        cost = _PENALTY * np.log(np.maximum(excess, 1)) - np.log(gains["ki"])
        return cost + _UNSTABLE * _encircles(distances).any(axis=1)


def _encircles(distances: Any) -> Any:
    """Nyquist, for a 1 + L that begins with its integrators between -270° and -90°."""
    above, left = distances.imag > 0, distances.real < 0
    crossings = np.diff(above.view(np.int8), axis=-1) * (left[..., 1:] & left[..., :-1])
    return crossings.sum(axis=-1) + (above & left)[..., 0] != 0


def _grid(plants: Sequence[Plant], rate: float, slowest: float) -> Any:
    """Dense where the loop may cross over, and across the band in which each resonance may lie."""
    top = 0.999 * math.pi * rate
    grids = [np.geomspace(slowest, 100 * slowest, 12), np.geomspace(100 * slowest, top, 170)]
    for same in zip(*map(_resonances, plants), strict=True):
        frequencies, ratio = (
            [frequency for frequency, _ in same],
            max(min(ratio for _, ratio in same), 0.002),
        )
        if ratio < 0.2:
            low, high = min(frequencies) * (1 - 3 * ratio), max(frequencies) * (1 + 3 * ratio)
            grids.append(
                np.geomspace(low, high, min(math.ceil(2.5 * math.log(high / low) / ratio), 120))
            )
    omega = np.unique(np.concatenate(grids))
    return omega[omega <= top]


def _resonances(plant: Plant) -> list[tuple[float, float]]:
    found = [(mode.frequency, mode.damping_ratio) for mode in plant.modes]
    if natural := math.sqrt(plant.stiffness / plant.mass):
        found.append((natural, plant.damping / (2 * plant.mass * natural)))
    return found


def _rounded(
    gains: dict[str, float],
    derivative: float,
    output_filter: tuple[float, float],
    notches: list[Any],
) -> Pid:
    filters: list[LinearOptions] = []
    for omega, depth, width in notches:
        frequency = from_hertz(omega / math.tau, 4)
        filters.append(
            notch.Keys.model_construct(
                frequency=frequency, depth=rounded(depth), width=rounded(width)
            )
        )
    omega, damping = output_filter
    filters.append(
        lowpass.Keys.model_construct(
            cutoff=from_hertz(omega / math.tau, 4), damping_ratio=rounded(damping)
        )
    )
    kp, ki, kd = (rounded(gain, 4) for gain in gains.values())
    return Pid(kp, ki, kd, rounded(derivative / math.tau, 4), tuple(filters))
