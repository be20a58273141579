"""What the `design` and `sensitivity` commands find. All values are in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rtctl.analysis.paper_rules import Chattering
from rtctl.linear.loop import Margins
from rtctl.linear.loop_shaping import LoopAnalysis, Specification
from rtctl.linear.pid import Pid
from rtctl.model.task import ControlLaw
from rtctl.numerics.arrays import Values
from rtctl.units.quantities import AxisUnits

PidRule = Literal["paper", "loop"]
ChatteringMethod = Literal["published", "as_printed", "plant", "plant_with_delay"]


class StepResponse(NamedTuple):
    """A simulated step of the reference. The errors are the true ones, without sensor noise."""

    size: float
    duration: float
    trip: str | None = None  # the cause, if a guard ended it
    settles: bool = False  # to the noise, or to 2 % of its size
    # Until the error's peaks stay within that, or within those that it ends with.
    settling_time: float | None = None
    overshoot: float | None = None  # as a fraction of the size
    # These three are taken over the last quarter.
    rms_error: float | None = None
    omega: float | None = None  # of the error's strongest component
    output_rms: float | None = None


class SineResponse(NamedTuple):
    """A simulated sine disturbance. All is None if it could not be simulated."""

    amplitude: float | None  # of the error's first harmonic
    rest: float | None = None  # the rms of the rest of the error, less an offset and a steady drift
    trip: str | None = None  # the cause, if a guard ended it


@dataclass(frozen=True)
class DesignedAxis:
    units: AxisUnits
    operating_point: float | None  # the position, on a shared plant
    coupled_with: tuple[str, ...]
    feedforward: float | None  # holds a shared plant at that point, where no approach finds it


@dataclass(frozen=True)
class Refusal:
    """Why a design gives no gains."""

    reason: str
    suggestion: str | None = None  # options with which the design has been tried, and works


@dataclass(frozen=True)
class PidCandidate:
    rule: PidRule
    pid: Pid
    analysis: LoopAnalysis
    step: StepResponse | None  # None if linear theory has already ruled it out
    flaw: str  # empty if it works


@dataclass(frozen=True)
class PidDesign:
    axis: DesignedAxis
    specification: Specification
    outcome: PidCandidate | Refusal
    paper: PidCandidate | None = None  # what the paper's rule gives, whether that is used or not
    integral_time: float | None = None  # by that rule
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ChosmGains:
    scale: float | None  # L, if the gains were given by it
    law: ControlLaw
    new_cutoff: float | None  # of a low-pass that replaces the experiment's differentiator
    step: StepResponse
    chattering: Mapping[ChatteringMethod, Chattering | None]


@dataclass(frozen=True)
class ChosmDesign:
    axis: DesignedAxis
    outcome: ChosmGains | Refusal
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class RedChoice:
    """The best r for a recorded position. Errors are of the velocity, against `reference`."""

    r: float
    rms_error: float
    lowpass_rms_error: float  # of the paper's baseline differentiator
    rms_velocity: float
    tried: Values  # a row of r, and a row of rms errors
    reference: Values  # the derivative of the position, smoothed without lag
    red: Values  # RED's estimate with this r
    lowpass: Values
    flaw: str  # empty if RED follows this motion


@dataclass(frozen=True)
class RedDesign:
    choice: RedChoice
    rows: int
    step: float  # the record's sampling period
    position_unit: str
    wraps: float | None  # the modulus of a position that was unwrapped
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class SensitivityCurve:
    """The error's amplitude over the frequency of a sine disturbance, for one experiment."""

    name: str  # of the experiment
    disturbance: float  # its amplitude
    margins: Margins | None  # if the loop is linear
    omega: list[float]
    whole_loop: list[float | None]  # 0 where the disturbance is rejected; None without a theory
    roots: list[list[float]] | None  # the amplitudes by the paper's formulas, each list rising
    simulated: list[tuple[float, SineResponse]] | None  # each with its frequency

    @property
    def by_the_paper(self) -> list[float | None]:
        """The largest root at each frequency, or 0 where the disturbance is rejected."""
        if self.roots is None:
            return [None] * len(self.omega)
        return [max(roots, default=0.0) for roots in self.roots]


class Crossing(NamedTuple):
    """Where two experiments' curves cross, by the paper's formulas."""

    between: tuple[str, str]
    omega: float


@dataclass(frozen=True)
class Sensitivity:
    units: AxisUnits
    curves: list[SensitivityCurve]
    crossings: list[Crossing]
    warnings: list[str]
