"""A record of input and output over time, as evidence."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.integrate import cumulative_trapezoid
from scipy.signal import butter, detrend, sosfilt

from rtctl.analysis.measurement import Measured, noise_floor
from rtctl.identification.estimation import encoder, simulation
from rtctl.identification.estimation.candidate import FINE_BANDS, Candidate, Spectrum, kind_of
from rtctl.identification.estimation.regression import guesses_from_motion
from rtctl.numerics.arrays import Values

_SEARCHED = 48_000  # rows of a long record, in which its terms are looked for
_CONFIRMED = 240_000  # and those in which they are confirmed
_STRETCHES = 6
_BLOCKS = 48
_KEPT_BACK = 4  # one block in this many is for validation
_WARMING = 0.12  # of a stretch that is cut from a longer record: its state is unknown at first
_UNKNOWN_START = 0.01  # of a record (empirical)
_STRONGEST_PULL = 0.4  # times the sampling rate
_SHAKEN = 0.03  # of the input
_WEAKEST_INPUT = 2e-3  # of the strongest band's power
_BANDS_PER_DECADE = 6
_WIDER = (0.05, 0.15, 0.45)
_AVERAGED = 6  # cosines (empirical)
_ABOVE_NOISE = 4.0  # times its power (empirical)
_ROUNDING = 1.5  # times its variance (empirical)
_CLIFF = 50  # times by which the input's density falls where its band ends


class Motion:
    """`outputs` is NaN where a sample was missed. `starts` are those of its stretches.

    `times` are counted from the middle of the whole record.
    """

    timed = True

    def __init__(
        self,
        step: float,
        inputs: Values,
        outputs: Values,
        *,
        measures: Measured,
        excitation: Values | None,
        held: bool | None,
        wanted: tuple[float, float] | None,
        starts: tuple[int, ...] = (0,),
        times: Values | None = None,
    ) -> None:
        self.shortest, self.held, self.wanted, self.starts = step, held, wanted, list(starts)
        self.measures = measures
        self.excitation = excitation
        self.inputs, self.outputs = (
            np.ascontiguousarray(own, dtype=float) for own in (inputs, outputs)
        )
        rows, seen = np.arange(len(inputs)), ~np.isnan(outputs)
        self.filled = self.outputs if seen.all() else np.interp(rows, rows[seen], outputs[seen])
        self.positions, followed = _integrated(self.filled, measures, step)
        self.times = step * (rows - len(rows) / 2) if times is None else times
        self.recording = simulation.Recording(
            step,
            self.inputs,
            self.outputs,
            np.where(seen, followed, np.nan),
            measures,
            starts,
            times=self.times,
        )
        self._noise = noise_floor(followed[: min(len(inputs) // len(starts), 1 << 16)])
        self.stretch = len(inputs) // len(starts)
        self.blocks = np.unique(
            np.linspace(0, len(inputs), _BLOCKS, endpoint=False).astype(np.intp)
        )
        self.usable = seen & (rows % self.stretch >= _WARMING * self.stretch * (len(starts) > 1))
        # A speed or an acceleration shows at once that the input before the first row is unknown.
        self._first_known = (
            0 if measures is Measured.POSITION else int(_UNKNOWN_START * len(inputs))
        )
        self.usable[: self._first_known] = False
        changes = np.add.reduceat(np.diff(self.inputs, prepend=self.inputs[0]) ** 2, self.blocks)
        spared = (
            2 if changes[2::_KEPT_BACK].sum() < 0.6 * changes.sum() else 3
        )  # the fit cannot spare a single step
        self.kept_back = list(pairwise([*self.blocks.tolist(), len(inputs)]))[spared::_KEPT_BACK]
        self.fitted = self.usable.copy()
        for first, end in self.kept_back:
            self.fitted[first:end] = False
        self._force, self._travel = float(np.std(inputs)), float(np.std(self.positions))
        self._most_pull = _STRONGEST_PULL / step
        self._filter = _band_pass(wanted, step)

    def searched_part(self) -> "Motion":
        return self._part(_SEARCHED, _STRETCHES)

    def confirming_part(self) -> "Motion":
        return self._part(_CONFIRMED, _STRETCHES)

    def _part(self, rows: int, count: int) -> "Motion":
        """That many rows of a far longer record, in stretches that differ most in how fast the input changes."""
        if len(self.inputs) <= 1.5 * rows:
            return self
        length = rows // count
        firsts = np.unique(
            np.linspace(0, len(self.inputs) - length, 2 * len(self.inputs) // length).astype(int)
        )
        pieces = [self.inputs[first : first + length] for first in firsts]
        pace = np.log(
            [
                (np.std(np.diff(own)) + 1e-9 * self._force) / (np.std(own) + 0.03 * self._force)
                for own in pieces
            ]
        )
        chosen: list[int] = []
        for level in np.linspace(pace.max(), pace.min(), count):
            free = [not any(abs(first - other) < length for other in chosen) for first in firsts]
            chosen += [int(firsts[np.argmin(np.where(free, np.abs(pace - level), np.inf))])] * any(
                free
            )
        taken = np.concatenate([np.arange(first, first + length) for first in sorted(chosen)])
        starts = tuple(range(0, len(taken), length))
        return Motion(
            self.shortest,
            self.inputs[taken],
            self.outputs[taken],
            measures=self.measures,
            excitation=None if self.excitation is None else self.excitation[taken],
            held=self.held,
            wanted=self.wanted,
            starts=starts,
            times=self.times[taken],
        )

    def whole(self) -> "Motion":
        whole = copy(self)
        whole.fitted = self.usable
        return whole

    def under(self, loads: Values | None) -> "Motion":
        loaded = copy(self)
        loaded.recording = replace(self.recording, loads=loads)
        return loaded

    def gentle(self) -> "Motion":
        """With a weak pull only."""
        most = min(self._most_pull, math.sqrt(self.band[0] * self.band[1]) / 8)
        gentle = copy(self)
        gentle._most_pull = most
        return gentle

    def slow(self) -> "Motion":
        """Only the lower part of the band counts, so that a resonance cannot distort the rigid part."""
        low, high = self.band
        cutoff = high * math.sqrt(max(low / high, 1 / 300))
        slow = self.gentle()
        slow._filter = _band_pass((self.wanted[0] if self.wanted else 0.0, cutoff), self.shortest)
        return slow

    def adopted(self, candidate: Candidate) -> Candidate:
        """With the state at the first sample among its values, where there is one stretch."""
        names = [
            "start",
            "speed",
            *(f"{name}{number}" for number in candidate.modes for name in ("bend", "swing")),
        ]
        own = candidate.fixed(**dict.fromkeys(names, 0.0))
        if self.measures is Measured.ACCELERATION:
            own = own.freed(bias=own["bias"])
        if self.measures is not Measured.POSITION:
            names.remove("start")
        return own if self.starts[1:] else own.freed(**dict.fromkeys(names, 0.0))

    @property
    def weakest_pull(self) -> float:
        return (
            min((12 if len(self.starts) == 1 else 60) / self.stretch, _STRONGEST_PULL)
            / self.shortest
        )

    def strongest_pull(self, candidate: Candidate) -> float:
        """The pull passes noise on as a force, and a shaken plant seems to have less friction."""
        shaking = _SHAKEN * self._force / (candidate["mass"] * self._noise + 1e-300)
        if self.measures is Measured.POSITION:
            shaking = math.sqrt(shaking)
        return max(self.weakest_pull, min(shaking, self._most_pull))

    @cached_property
    def omega(self) -> Values:
        return np.asarray(
            2 * np.pi * fft.rfftfreq(fft.next_fast_len(len(self.inputs), real=True), self.shortest)
        )

    def spectrum(self, values: Values) -> Spectrum:
        return np.asarray(fft.rfft(values, fft.next_fast_len(len(self.inputs), real=True)))

    @cached_property
    def bands(self) -> NDArray[np.intp]:
        """Edges, as places in `omega`."""
        count = round(_BANDS_PER_DECADE * math.log10(len(self.omega))) + 2
        return np.unique(np.r_[1, np.geomspace(4, len(self.omega), count).astype(np.intp)])

    def power(self, values: Values) -> Values:
        """In each band."""
        return np.asarray(np.add.reduceat(np.abs(self.spectrum(values)) ** 2, self.bands[:-1]))

    def window(self, kept: NDArray[np.bool_], edge: int) -> Values:
        """Rises and falls over `edge` rows inside each run of `kept` ones, so that slow signals do not leak."""
        from scipy.ndimage import minimum_filter1d, uniform_filter1d

        window = minimum_filter1d(kept.astype(float), 3 * edge + 1, mode="constant")
        for _ in range(3):
            window = uniform_filter1d(window, max(1, edge), mode="constant")
        return np.asarray(window)

    @cached_property
    def whole_window(self) -> Values:
        rows = np.arange(len(self.inputs))
        return self.window(
            (rows % self.stretch > 0) & (rows >= self._first_known),
            max(1, min(self.stretch // 100, 300)),
        )

    @cached_property
    def excited(self) -> NDArray[np.bool_]:
        """By band."""
        power = self.power((self.inputs - self.inputs.mean()) * self.whole_window)
        low, high = self.wanted or (0, math.inf)
        inside = (self.omega[self.bands[1:] - 1] >= low) & (self.omega[self.bands[:-1]] <= high)
        strong, density = power >= _WEAKEST_INPUT * power.max(), power / np.diff(self.bands)
        # Beyond the end of what was injected, feedback adds noise, which is weak but wide.
        ends = [
            n + 2
            for n in range(len(power) - 2)
            if strong[n] and density[n + 2 :].max() < density[n] / _CLIFF
        ]
        end = next(
            (
                own
                for own in ends
                if power[own:].sum() < 0.03 * power.sum() and own > np.argmax(power)
            ),
            len(power),
        )
        return np.asarray(strong & inside & (np.arange(len(power)) < end))

    @cached_property
    def band(self) -> tuple[float, float]:
        low, high = self.wanted or (0, math.inf)
        places = (
            np.flatnonzero(self.excited)
            if self.excited.any()
            else np.array([0, len(self.excited) - 1])
        )
        first, end = self.bands[max(places[0], places[-1] - 1)], self.bands[places[-1] + 1]
        lines = (
            np.abs(self.spectrum((self.inputs - self.inputs.mean()) * self.whole_window)[first:end])
            ** 2
        )
        last = first + np.flatnonzero(lines >= lines.max() / 20)[-1]
        return max(low, self.omega[self.bands[places[0]]]), min(high, self.omega[last])

    @cached_property
    def input_power(self) -> tuple[Values, Values]:
        power = np.abs(self.spectrum((self.inputs - self.inputs.mean()) * self.whole_window)) ** 2
        edges = np.unique(np.geomspace(1, len(power) - 1, FINE_BANDS).astype(int))
        each = np.add.reduceat(power, edges) + 1e-300
        return np.add.reduceat(power * self.omega, edges) / each, each

    def way(self, candidate: Candidate) -> int:
        """1 if the candidate only ever moves up, -1 if down, and 0 if it reverses."""
        trace = self.trace(candidate)
        stride = max(1, len(self.inputs) // 20_000)
        if self.measures is Measured.POSITION:
            path = trace.outputs[::stride]
            noise = float(np.nanstd(self.outputs - trace.outputs))
        else:
            path = trace.positions[::stride]
            noise = 0.0
        fall, rise = (float(np.max(np.maximum.accumulate(own) - own)) for own in (path, -path))
        if min(fall, rise) > 0.003 * max(fall, rise) + 3 * noise:
            return 0
        return 1 if rise > fall else -1

    def sizes(self) -> dict[str, float]:
        return {"stiffness": self._force / self._travel, "coulomb": self._force}

    def errors(self, candidate: Candidate) -> Values:
        return simulation.errors(candidate, self.recording)

    def trace(self, candidate: Candidate) -> simulation.Trace:
        return simulation.trace(candidate, self.recording)

    def residuals(self, candidate: Candidate) -> Values:
        errors = self._unrung(self.errors(candidate), candidate)
        return errors if self._filter is None else np.asarray(sosfilt(self._filter, errors))

    def scale(self, name: str, candidate: Candidate) -> float:
        kind, mass, omega = kind_of(name), candidate["mass"], math.sqrt(self.band[0] * self.band[1])
        impedance = abs(candidate.impedance(omega)) + mass * omega**2
        usual = {
            "damping": impedance / omega,
            "stiffness": impedance,
            "compliance": 0.1 / impedance,
            "ratio": 0.01,
        }
        usual |= dict.fromkeys(("coulomb", "hold"), self._force) | dict.fromkeys(
            ("lag", "delay"), 10 * self.shortest
        )
        usual |= dict.fromkeys(("start", "bend"), self._travel) | dict.fromkeys(
            ("speed", "swing"), self._travel * omega
        )
        usual["drift"] = self._force / float(np.ptp(self.times))
        usual["bias"] = self._force / mass
        return usual.get(kind) or (1.0 if kind in ("gain", "skew") else candidate[name])

    def guesses(self) -> Iterator[Candidate]:
        pieces = [slice(first, first + self.stretch) for first in self.starts]
        for guess in guesses_from_motion(
            self.shortest, [(self.inputs[own], self.positions[own]) for own in pieces]
        ):
            yield self.adopted(replace(guess, held=bool(self.held)))

    def settled(self, candidate: Candidate) -> Candidate:
        strongest = self.strongest_pull(candidate)
        pulls = np.geomspace(
            self.weakest_pull, strongest, 2 + int(math.log(strongest / self.weakest_pull, 3))
        )

        if self.measures is not Measured.POSITION:  # damping alone may keep a speed from drifting
            pulls = np.r_[0.0, pulls]

        def badness(errors: Values, trial: Candidate) -> float:
            left = self._unrung(errors, trial)[self.fitted]
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(left @ left, nan=math.inf))

        trials = (replace(candidate, pull=float(pull)) for pull in pulls)
        best = replace(
            min(trials, key=lambda trial: badness(self.errors(trial), trial)), ringing=()
        )
        errors = self.errors(best)
        for frequency, ratio, _ in map(best.mode, best.modes):
            wider = [
                replace(best, ringing=(*best.ringing, (frequency, ratio, own)))
                for own in _WIDER
                if own > 2 * ratio
            ]
            best = min(
                [best, *wider],
                key=lambda trial: badness(errors, trial) * (1.02 if trial is not best else 1),
            )
        return best

    def eased(self, candidate: Candidate) -> Candidate | None:
        return (
            replace(candidate, pull=max(candidate.pull / 8, self.weakest_pull))
            if candidate.pull > 2 * self.weakest_pull
            else None
        )

    def _unrung(self, errors: Values, candidate: Candidate) -> Values:
        """Without what can be foreseen from the errors before: a notch for each mode that rings."""
        sections = []
        for frequency, *ratios in candidate.ringing:
            angle = frequency * self.shortest
            terms = (
                (math.exp(-own * angle), math.cos(angle * math.sqrt(1 - own * own)))
                for own in ratios
            )
            sections.append(
                [
                    term
                    for radius, turn in terms
                    for term in (1, -2 * radius * turn, radius * radius)
                ]
            )
        return np.asarray(sosfilt(sections, errors)) if sections else errors

    def seen_through(self, candidate: Candidate) -> Spectrum:
        """The share of a difference in the output that the pull leaves in the error, at each of `omega`."""
        s = (np.exp(1j * self.omega * self.shortest) - 1) / self.shortest
        numerator, denominator = simulation.sensitivity(candidate, self.measures, s)
        return np.asarray(numerator / (denominator + 1e-300))

    def error_per_position(self, candidate: Candidate) -> Spectrum:
        """The error that a difference in the position makes, at each of `omega`."""
        return np.asarray(self.seen_through(candidate) * (1j * self.omega) ** int(self.measures))

    def unexplained(self, candidate: Candidate) -> tuple[Values, Spectrum, Spectrum]:
        trace = self.trace(candidate)
        errors = self._unrung(trace.errors, candidate) * self.usable * self.whole_window
        forces = self._unrung(trace.forces - trace.forces.mean(), candidate)
        drive = self.spectrum(forces * self.whole_window) * self.error_per_position(candidate)
        low, high = self.wanted or (0, math.inf)
        kept = (self.omega > low) & (self.omega <= high)
        return self.omega[kept], self.spectrum(errors)[kept], drive[kept]

    def is_artefact(self, candidate: Candidate, number: int) -> bool:
        """So is a mode that moves by less than an encoder's step, at the tone that its counts make."""
        if not self.sensor_step:
            return False
        trace = self.trace(candidate)
        forces = self.spectrum((trace.forces - trace.forces.mean()) * self.whole_window)
        frequency = candidate.mode(number)[0]
        near = np.abs(self.omega / frequency - 1) < 0.3
        ringing = np.linalg.norm(forces[near] * candidate.of_mode(number, self.omega[near]))
        rms = math.sqrt(2) * ringing / len(self.inputs)
        tone = frequency * self.shortest / math.tau
        return bool(rms < self.sensor_step / 3) and encoder.dwells_at(
            tone, trace.positions, self.sensor_step
        )

    def leaves_only_rounding(self, candidate: Candidate) -> bool:
        """An error that is spread evenly over a step has a twelfth of its square as its variance."""
        return bool(
            np.mean(self.errors(candidate)[self.usable] ** 2) < _ROUNDING * self.sensor_step**2 / 12
        )

    @cached_property
    def sensor_step(self) -> float:
        return (
            encoder.step_of(self.filled[: self.stretch])
            if self.measures is Measured.POSITION
            else 0.0
        )

    def excess(self, candidate: Candidate) -> float:
        power = (
            np.abs(self.spectrum(self._unrung(self.errors(candidate), candidate) * self.usable)[1:])
            ** 2
        )
        low, high = self.wanted or (0, math.inf)
        power = power[(self.omega[1:] >= low) & (self.omega[1:] <= high)]
        # The periodogram of white noise has a median of ln 2 times its mean.
        return (
            float(np.clip(1 - np.median(power) / (math.log(2) * power.mean() + 1e-300), 0, 1))
            if len(power)
            else 1.0
        )

    def other_views(self, candidate: Candidate) -> Iterator[tuple[Candidate, NDArray[np.bool_]]]:
        """Quick and slow motion apart, which friction's shape would tell from each other; and other pulls."""
        from scipy.ndimage import uniform_filter1d

        speed = np.abs(
            uniform_filter1d(
                np.gradient(self.positions), max(3, int(1 / (self.band[1] * self.shortest)), 9)
            )
        )
        quick = speed > np.median(speed)
        yield from ((candidate, quick), (candidate, ~quick))
        for pull in (
            candidate.pull / 5,
            min(5 * max(candidate.pull, self.band[0]), self.strongest_pull(candidate)),
        ):
            if pull >= self.weakest_pull and pull != candidate.pull:
                yield replace(candidate, pull=pull), self.fitted


def _integrated(outputs: Values, measures: Measured, step: float) -> tuple[Values, Values]:
    """The positions, and what a simulation is pulled towards.

    An accelerometer does not show a steady speed, and its bias adds a growing one. So the axis is given neither.
    """
    if measures is Measured.POSITION:
        return outputs, outputs
    speeds = outputs
    if measures is Measured.ACCELERATION:
        speeds = detrend(cumulative_trapezoid(outputs, dx=step, initial=0))
        speeds = _without_wander(speeds, step * noise_floor(outputs[: 1 << 16]))
    return cumulative_trapezoid(speeds, dx=step, initial=0), speeds


def _without_wander(speeds: Values, noise_per_sample: float) -> Values:
    """Without the slowest cosines, as far as they are only the random walk of integrated noise."""
    cosines = fft.dct(speeds, norm="ortho")
    changes = (cosines * np.pi * np.arange(len(speeds)) / len(speeds)) ** 2
    changes = np.convolve(changes, np.ones(_AVERAGED) / _AVERAGED)[: len(speeds)]
    cosines[: max(0, int(np.argmax(changes > _ABOVE_NOISE * noise_per_sample**2)) - 1)] = 0
    return np.asarray(fft.idct(cosines, norm="ortho"))


def _band_pass(wanted: tuple[float, float] | None, step: float) -> Values | None:
    """Causal, so that feedback cannot bias the fit."""
    sides = zip(wanted or (), ("highpass", "lowpass"), strict=False)
    parts = [
        butter(4, omega * step / np.pi, kind, output="sos")
        for omega, kind in sides
        if 0 < omega * step < 3
    ]
    return np.vstack(parts) if parts else None
