"""A table of a frequency response, as evidence."""

import math
from collections.abc import Iterator
from copy import copy

import numpy as np
from numpy.typing import NDArray

from rtctl.analysis.measured_response import Response
from rtctl.identification.estimation.candidate import Candidate, Spectrum, kind_of
from rtctl.identification.estimation.regression import guesses_from_response
from rtctl.numerics.arrays import Values

_BLOCKS = 16
_STAGES = 9
_FLOOR = 0.02  # no point is trusted more than one of this relative uncertainty
_FEWEST_TO_SPARE = 16  # points, of which every fourth is then kept for validation


class Points:
    """Each point gives two residuals: of the magnitude's logarithm, and of the phase."""

    timed = False
    held: bool | None = False

    def __init__(self, data: Response) -> None:
        self.data, count = data, len(data.omega)
        self.band = float(data.omega[0]), float(data.omega[-1])
        self.shortest = 0.3 / self.band[1]
        self.fitted = np.repeat((np.arange(count) % 4 != 2) | (count < _FEWEST_TO_SPARE), 2)
        self.blocks = 2 * np.unique(np.linspace(0, count, _BLOCKS, endpoint=False).astype(np.intp))
        self.noise = data.uncertainty
        self._weights = _FLOOR / np.hypot(data.uncertainty, _FLOOR)
        self.input_power = data.omega, self._weights**2

    def whole(self) -> "Points":
        whole = copy(self)
        whole.fitted = np.ones_like(self.fitted)
        return whole

    def growing(self) -> list["Points"]:
        """Ever more of the band, so that each mode is met before the phase that the next one adds."""
        counts = np.unique(np.linspace(0.5, 1, _STAGES) * len(self.data.omega)).astype(int)
        rows = np.arange(len(self.data.omega))
        return [
            Points(self.data.where(rows < count)) for count in counts if count >= _FEWEST_TO_SPARE
        ]

    def sizes(self) -> dict[str, float]:
        return {"stiffness": float(1 / abs(self.data.gain[0]))}

    def distance(self, candidate: Candidate) -> Spectrum:
        with np.errstate(all="ignore"):
            return np.asarray(np.log(self.data.gain / candidate.response(self.data.omega)))

    def residuals(self, candidate: Candidate) -> Values:
        return np.asarray((self._weights * self.distance(candidate)).view(float))

    def scale(self, name: str, candidate: Candidate) -> float:
        omega = math.sqrt(self.band[0] * self.band[1])
        impedance = abs(candidate.impedance(omega)) + candidate["mass"] * omega**2
        usual = {
            "damping": impedance / omega,
            "stiffness": abs(candidate.impedance(self.band[0])),
            "gain": 1.0,
        }
        usual |= {
            "compliance": 1 / abs(candidate.impedance(self.band[1])),
            "ratio": 0.01,
            "skew": 1.0,
        }
        return (usual | dict.fromkeys(("lag", "delay"), 10 * self.shortest)).get(
            kind_of(name)
        ) or candidate[name]

    def guesses(self) -> Iterator[Candidate]:
        return guesses_from_response(self.data.omega, self.data.gain)

    def settled(self, candidate: Candidate) -> Candidate:
        return candidate

    def eased(self, candidate: Candidate) -> None:
        return None

    def unexplained(self, candidate: Candidate) -> tuple[Values, Spectrum, Spectrum]:
        omega, gain = self.data.omega, self.data.gain
        model = candidate.response(omega)
        weights = self._weights / np.sqrt(np.abs(gain * model))
        return omega, weights * (gain - model), weights * candidate.actuator(omega)

    def is_artefact(self, candidate: Candidate, number: int) -> bool:
        return False

    def excess(self, candidate: Candidate) -> float:
        left = self._weights * self.distance(candidate)
        return float(
            np.clip(np.vdot(left[1:], left[:-1]).real / (np.vdot(left, left).real + 1e-300), 0, 1)
        )

    def other_views(self, candidate: Candidate) -> Iterator[tuple[Candidate, NDArray[np.bool_]]]:
        places = np.arange(len(self.fitted)) / len(self.fitted)
        yield from ((candidate, places < 0.75), (candidate, places > 0.25))
