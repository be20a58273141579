"""What the `design` commands find."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rtctl.analysis.paper_rules import Chattering
from rtctl.design.red_search import RedChoice
from rtctl.linear.loop_shaping import LoopAnalysis, Specification
from rtctl.linear.pid import Pid
from rtctl.model.task import ControlLaw
from rtctl.units.quantities import AxisUnits

PidRule = Literal["paper", "loop"]
ChatteringMethod = Literal["published", "as_printed", "plant", "plant_with_delay"]


class StepResponse(NamedTuple):
    """The errors are the true ones, without the sensor's noise."""

    size: float
    duration: float
    trip: str | None = None  # its cause
    settles: bool = False  # to the noise, or to 2 % of its size
    settling_time: float | None = (
        None  # until its peaks stay within that, or within those that it ends with
    )
    overshoot: float | None = None  # as a share
    rms_error: float | None = None  # these three over the last quarter
    omega: float | None = None  # of the error's strongest swing
    output_rms: float | None = None


@dataclass(frozen=True)
class DesignedAxis:
    units: AxisUnits
    operating_point: float | None  # the position, on a shared plant
    coupled_with: tuple[str, ...]
    feedforward: float | None  # what holds a shared plant at that point, where no approach finds it


@dataclass(frozen=True)
class Refusal:
    """Why a design gives no gains."""

    reason: str
    suggestion: str | None = None  # flags with which the design has been tried, and works


@dataclass(frozen=True)
class PidCandidate:
    rule: PidRule
    pid: Pid
    verdict: LoopAnalysis
    step: StepResponse | None  # None if theory has already ruled it out
    flaw: str  # empty if it works


@dataclass(frozen=True)
class PidDesign:
    axis: DesignedAxis
    demand: Specification
    outcome: PidCandidate | Refusal
    paper: PidCandidate | None = None  # what the paper's rule gives, whether that is used or not
    integral_time: float | None = None  # by that rule
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ChosmGains:
    scale: float | None  # L, if the gains were given by it
    law: ControlLaw
    new_cutoff: (
        float | None
    )  # rad/s: of a low-pass that takes the place of the experiment's differentiator
    step: StepResponse
    chattering: Mapping[ChatteringMethod, Chattering | None]


@dataclass(frozen=True)
class ChosmDesign:
    axis: DesignedAxis
    outcome: ChosmGains | Refusal
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class RedDesign:
    choice: RedChoice
    rows: int
    step: float  # s
    position_unit: str
    wraps: float | None  # the modulus of a position that was unwrapped
    notes: list[str]
    warnings: list[str]
