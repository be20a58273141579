"""What an autotuning has found so far, and its outcome."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtctl.analysis.measured_response import Response
from rtctl.commissioning.autotune.agreement import Agreement
from rtctl.commissioning.autotune.test_move import Score, TestMove
from rtctl.contract import Plant
from rtctl.identification.fit import Identification
from rtctl.linear.coupling import UNCOUPLED, Coupling
from rtctl.linear.pid import Pid
from rtctl.model.task import ControlLaw
from rtctl.runner.engine.result import Result


@dataclass
class Tested:
    """A run of the test move on the rig."""

    law: ControlLaw
    score: Score
    result: Result


@dataclass
class Findings:
    reasoning: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    identified: Identification | None = None
    plant: Plant | None = None
    noise: float = 0.0  # the sensor's rms
    coupling: Coupling = UNCOUPLED
    responses: list[Response] = field(default_factory=list)  # of the plant, measured on the move
    tried: Pid | None = None  # the latest, which `agreement` is of
    agreement: Agreement | None = None
    test_move: TestMove | None = None
    pid: Tested | None = None
    chosm: Tested | None = None


@dataclass(frozen=True)
class Autotuned:
    """`status` is `completed`; `failed`, `tripped` or `fault`, with a `reason` and no gains; or `stopped`."""

    status: str
    reason: str
    simulated: bool
    axis: str | None
    position_unit: str
    output_unit: str
    rig: Path | None
    experiment: Path | None  # the PID's
    chosm_experiment: Path | None
    report: Path | None
    logs: list[Path]
    rig_time: float
    sensitivity_peak: float | None  # these four as measured
    crossover: float | None
    phase_margin: float | None
    gain_margin: float | None
    predicted: dict[str, Any] | None  # the same four, and `lower_gain_margin`
    pid: (
        dict[str, Any] | None
    )  # `controller`, `differentiator` and `filters`, and in `test` what its run gave
    chosm: dict[str, Any] | None
    reasoning: list[str]
    warnings: list[str]
