"""What `rtctl sensitivity` finds: the error's amplitude over the frequency of a disturbance."""

from dataclasses import dataclass
from typing import NamedTuple

from rtctl.linear.loop import Margins
from rtctl.units.quantities import AxisUnits


class SineResponse(NamedTuple):
    """Of a simulation. All None if it could not be run."""

    amplitude: float | None  # of the error's first harmonic
    rest: float | None = (
        None  # the rms of all else in the error, but for an offset and a steady drift
    )
    trip: str | None = None  # its cause


@dataclass(frozen=True)
class SensitivityCurve:
    name: str  # of the experiment
    disturbance: float  # its amplitude
    margins: Margins | None  # of a linear loop
    omega: list[float]
    whole_loop: list[float | None]  # 0 where the disturbance is rejected
    roots: (
        list[list[float]] | None
    )  # the amplitudes by the paper's formulas, where they apply. The largest is last
    simulated: list[tuple[float, SineResponse]] | None  # each with its frequency

    @property
    def by_the_paper(self) -> list[float | None]:
        """The largest root, or 0 where the disturbance is rejected."""
        if self.roots is None:
            return [None] * len(self.omega)
        return [max(roots, default=0.0) for roots in self.roots]


class Crossing(NamedTuple):
    """Of two curves by the paper's formulas."""

    between: tuple[str, str]
    omega: float


@dataclass(frozen=True)
class Sensitivity:
    units: AxisUnits
    curves: list[SensitivityCurve]
    crossings: list[Crossing]
    warnings: list[str]
