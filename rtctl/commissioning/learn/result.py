"""What `rtctl.learn` returns."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Learnt:
    """What was not found is None."""

    status: str  # completed; or failed, tripped, fault or stopped, with a reason
    reason: str
    simulated: bool
    axis: str | None
    position_unit: str
    rms_errors: list[float]  # one a trial. The first has no learnt feed-forward
    best: int | None = None  # the number of that trial, from 1
    converged: bool
    noise: float | None = None  # the sensor's rms
    band: float | None = None  # rad/s: it has learnt up to here
    experiment: Path | None = None  # which runs with the best trial's table
    table: Path | None = None
    figure: Path | None = None
    logs: list[Path]
    warnings: list[str]
