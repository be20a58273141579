"""The rig's model: m y'' + σ y' + Fc sign(y') = (Ψ/R) u - m g, with μ u' + u = the delayed output."""

import re
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from rtctl.contract.options import ASCENDING, Options
from rtctl.contract.units import Delay, Metres, Unit, Volts, parse_quantity
from rtctl.errors import FieldError

LONGEST_DELAY = 1000  # samples


def _time_or_samples(value: Any) -> float | str:
    counted = re.fullmatch(r"(.*?)\s*(?:samples?|ticks?)", value.strip()) if isinstance(value, str) else None
    number = parse_quantity(counted[1], "") if counted else parse_quantity(value, "s")
    if number < 0:
        raise ValueError('cannot be negative: write a time, or a count such as "1 sample"')
    return f"{number!r} samples" if counted else number


class Plant(Options):
    """The defaults are the paper's rig; its delay and the absence of friction are our assumptions."""

    mass: Annotated[float, Field(ge=1e-6, le=1e6), Unit("kg")] = 0.538
    damping: Annotated[float, Field(ge=1e-6, le=1e9), Unit("N s/m")] = 80.49
    force_constant: Annotated[float, Field(ge=1e-6, le=1e6), Unit("N/A")] = 17.16
    resistance: Annotated[float, Field(ge=1e-6, le=1e6), Unit("ohm")] = 5.23
    coil_time_constant: Annotated[Delay, Field(le=100)] = 1.2e-3
    stroke: Annotated[tuple[Metres, Metres], ASCENDING] = (0.0, 0.018)
    delay: Annotated[float | str, PlainValidator(_time_or_samples)] = "1.0 samples"
    friction: Annotated[float, Field(ge=0), Unit("N")] = 0.0
    gravity: Annotated[float, Field(ge=0, le=100), Unit("m/s^2")] = 9.81
    hold_voltage: Volts | None = None

    @property
    def newtons_per_volt(self) -> float:
        return self.force_constant / self.resistance

    @property
    def K(self) -> float:
        """Steady speed per volt, m/(V s)."""
        return self.newtons_per_volt / self.damping

    @property
    def tau(self) -> float:
        return self.mass / self.damping

    @property
    def hold(self) -> float:
        """The voltage that carries the weight: as measured if given, else m g R/Ψ."""
        if self.hold_voltage is not None:
            return self.hold_voltage
        return self.mass * self.gravity / self.newtons_per_volt

    def delay_samples(self, rate: float) -> float:
        samples = float(self.delay.split()[0]) if isinstance(self.delay, str) else self.delay * rate
        if samples > LONGEST_DELAY:
            raise FieldError(
                "delay",
                f"is {samples:g} samples, and at most {LONGEST_DELAY} are possible. "
                'A bare number is seconds: write "0.2 ms" or "1 sample"',
            )
        return round(samples, 9)
