"""What `rtctl identify` finds, with what it read."""

from dataclasses import dataclass

from rtctl.analysis.measurement import Measured
from rtctl.identification.fit import Identification
from rtctl.units.quantities import AxisUnits


@dataclass(frozen=True)
class IdentifiedFile:
    identification: Identification
    name: str
    axis: str
    units: AxisUnits
    simulated: bool | None  # None for another program's file, whose units may be unknown
    rows: int
    step: float | None  # s. None for a frequency response
    fit: str  # full, paper or friction
    in_newtons: bool  # or else forces are in the unit of the input

    @property
    def hold(self) -> float | None:
        return None if self.step is None else self.identification.hold

    @property
    def hold_position(self) -> float | None:
        """Where a spring takes that hold. Only a record of positions says so."""
        identification = self.identification
        if (
            self.step is None
            or identification.measures is not Measured.POSITION
            or not identification.model.stiffness
        ):
            return None
        return identification.hold_position
