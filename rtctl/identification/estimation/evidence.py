"""What the solver and model selection need of the data, whichever kind they are.

There are three kinds: `TimeRecord`, `InstrumentedRecord` and `FrequencyPoints`. Each turns a
candidate into a vector of residuals r, and every fit minimises the cost V = Σ r².
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.parameters import Extent, Scales
from rtctl.numerics.arrays import Mask, Spectrum, Values

Indices = NDArray[np.intp]
Band = tuple[float, float]  # the lowest and the highest frequency, in rad/s

ALL_FREQUENCIES: Band = (0.0, math.inf)
TINY = 1e-300  # keeps a quotient or a logarithm finite
FINE_BANDS = 3000  # a long spectrum is summed into at most this many bands, for speed
VALIDATION_PERIOD = 4  # one block or point in this many is kept for validation
VALIDATION_OFFSET = 2  # which of them
RESOLUTIONS_PER_TIME_SCALE = 10  # gives `Scales.time`


class InputPower(NamedTuple):
    """How strongly the input excites each frequency, on any scale."""

    omega: Values
    power: Values


class ResidualSpectrum(NamedTuple):
    """The residuals by frequency. Adding G to position over force lowers them by `regressor` G."""

    omega: Values
    residuals: Spectrum
    regressor: Spectrum


class View(NamedTuple):
    """Another way to weigh the data: through another observer, or by a part of the residuals."""

    candidate: Candidate
    counted: Mask


class Evidence(Protocol):
    """Data against which a candidate can be tried."""

    fitted: Mask  # which residuals count in the cost. The others are kept for validation
    block_starts: Indices  # of runs of residuals whose errors are independent of each other
    resolution: float  # s: the sampling period, or a time that the data resolve as easily
    in_time_domain: bool  # then they have an initial state, and can show friction
    input_held: bool | None  # between samples. None if the fit must find that out

    @property
    def band(self) -> Band:
        """The frequencies that the input excites."""

    @property
    def input_power(self) -> InputPower: ...

    @property
    def extent(self) -> Extent: ...

    def without_validation(self) -> Self:
        """Returns the same data with nothing kept for validation."""

    def residuals(self, candidate: Candidate) -> Values:
        """Returns all residuals, whether they are fitted or not."""

    def scales(self, candidate: Candidate) -> Scales: ...

    def initial_guesses(self) -> Iterator[Candidate]:
        """Yields rigid plants from which a fit can start."""

    def tune_observer(self, candidate: Candidate) -> Candidate:
        """Returns the candidate with the observer's settings that predict best."""

    def slow_observer(self, candidate: Candidate) -> Candidate | None:
        """Returns the candidate with a far slower observer, or None if there is none."""

    def residual_spectrum(self, candidate: Candidate) -> ResidualSpectrum: ...

    def is_artefact(self, candidate: Candidate, mode_number: int) -> bool:
        """Tells whether the sensor may have made that mode."""

    def excess_fraction(self, candidate: Candidate) -> float:
        """Returns the fraction of the cost that noise does not explain, from 0 to 1."""

    def alternative_views(self, candidate: Candidate) -> Iterator[View]:
        """Yields views that would all give the same values, if the model's structure is right."""


def cost(evidence: Evidence, candidate: Candidate) -> float:
    """Returns the sum of the squares of the fitted residuals, or infinity if it diverges."""
    residuals = evidence.residuals(candidate)[evidence.fitted]
    with np.errstate(all="ignore"):
        total = float(residuals @ residuals)
    return total if math.isfinite(total) else math.inf


def log_cost_ratio(evidence: Evidence, rival: Candidate, incumbent: Candidate) -> float:
    """Returns ln(V(incumbent) / V(rival)): positive if the rival is better, NaN if both diverge."""
    return math.log(cost(evidence, incumbent) + TINY) - math.log(cost(evidence, rival) + TINY)


def lowest_cost(evidence: Evidence, candidates: Iterable[Candidate]) -> Candidate:
    """Returns the first of the candidates that has the lowest cost. There must be one."""
    return min(candidates, key=lambda candidate: cost(evidence, candidate))


def fitted_count(evidence: Evidence) -> int:
    return int(evidence.fitted.sum())


def even_block_starts(length: int, blocks: int) -> Indices:
    """Returns where each of at most that many equal blocks begins."""
    return np.unique(np.linspace(0, length, blocks, endpoint=False).astype(np.intp))


def views_without_band_ends(candidate: Candidate, count: int) -> Iterator[View]:
    """Yields two views of residuals that rise in frequency: without the top and bottom quarter."""
    position = np.arange(count) / count
    yield View(candidate, position < 0.75)
    yield View(candidate, position > 0.25)
