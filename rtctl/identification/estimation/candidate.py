"""A plant under trial: the values of its parameters, and which of them the solver may change."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rtctl.identification.estimation.parameters import (
    MAX_MODES,
    PARAMETERS,
    PLANT_PARAMETERS,
    Role,
    mode_key,
    mode_keys,
)
from rtctl.linear.plant_model import Mode, PlantModel
from rtctl.numerics.arrays import Spectrum

_MODE_KEYS = [[mode_key(number, name) for name in Mode._fields] for number in range(MAX_MODES)]
_FREQUENCY_KEYS = [mode_key(number, "frequency") for number in range(MAX_MODES)]


class ErrorNotch(NamedTuple):
    """A filter that takes from the prediction error a mode that disturbances keep oscillating.

    Its zeros are the mode's poles. Its poles have the same frequency, and more damping.
    """

    frequency: float  # rad/s
    zero_damping_ratio: float
    pole_damping_ratio: float


@dataclass(frozen=True)
class ObserverSettings:
    """How the predictor of `observer.py` corrects itself. The solver does not change these."""

    bandwidth: float = 0.0  # rad/s. At 0 the simulation runs free
    integral_ratio: float = 0.0  # the corner of its integral action, over the bandwidth
    notches: tuple[ErrorNotch, ...] = ()


@dataclass(frozen=True)
class Candidate:
    """Values for the table in `parameters.py`. A parameter that has none is 0.

    `model` is the plant that they describe. The others are nuisance parameters of one record.
    """

    values: Mapping[str, float]
    free: tuple[str, ...]  # the keys of the parameters that are fitted
    sign: float = 1.0  # of the force for a positive input
    input_held: bool = True  # between samples: a zero-order hold, or else straight lines
    # Keeps the coil's time constant below mass over damping. Without that, the two may trade
    # places while a mode is still missing.
    fast_coil: bool = True
    observer: ObserverSettings = field(default_factory=ObserverSettings)

    def __getitem__(self, key: str) -> float:
        if key not in PARAMETERS:
            raise KeyError(key)
        return self.values.get(key, 0.0)

    # The plant

    @cached_property
    def model(self) -> PlantModel:
        """The plant, with forces in the unit of the input."""
        terms = {parameter.name: self[parameter.name] for parameter in PLANT_PARAMETERS}
        modes = tuple(self.mode(number) for number in self.mode_numbers)
        return PlantModel(modes=modes, force_per_input=self.sign, **terms)

    @cached_property
    def mode_numbers(self) -> list[int]:
        """A mode keeps its number when another is removed, so these may have gaps."""
        return [number for number, key in enumerate(_FREQUENCY_KEYS) if self[key]]

    def mode(self, number: int) -> Mode:
        return Mode(*(self[key] for key in _MODE_KEYS[number]))

    @property
    def lag_and_delay(self) -> float:
        """The coil's time constant plus the delay, which data fix far better than either."""
        return self["coil_time_constant"] + self["delay"]

    def dynamic_stiffness(self, omega: ArrayLike) -> Spectrum:
        """Returns force over position, of the rigid body alone."""
        rigid_body = self.model.mechanics()[0]
        return np.asarray(np.polyval(rigid_body.denominator, 1j * np.asarray(omega)))

    def mode_response(self, number: int, omega: ArrayLike) -> Spectrum:
        """Returns what that mode adds to position over force."""
        s = 1j * np.asarray(omega)
        rigid = self.model.rigid()
        with_mode = replace(rigid, modes=(self.mode(number),))
        return with_mode.mechanics_response(s) - rigid.mechanics_response(s)

    def mode_lead(self, number: int) -> float:
        """Returns the time, in s, by which a skew multiplies that mode's speed in the position."""
        mode = self.mode(number)
        return mode.gain * mode.skew / mode.frequency

    # Variants

    def with_values(self, **values: float) -> Self:
        return replace(self, values={**self.values, **values})

    def with_free(self, **values: float) -> Self:
        """Returns the candidate with those parameters set, and fitted from here on."""
        free = tuple(dict.fromkeys((*self.free, *values)))
        return replace(self, values={**self.values, **values}, free=free)

    def with_fixed(self, **values: float) -> Self:
        """Returns the candidate with those parameters set, and not fitted."""
        free = tuple(key for key in self.free if key not in values)
        return replace(self, values={**self.values, **values}, free=free)

    def without_mode(self, number: int) -> Self:
        return self.with_fixed(**dict.fromkeys(mode_keys(number, Role.MODE, Role.MODE_STATE), 0.0))

    def with_bandwidth(self, bandwidth: float) -> Self:
        """Returns the candidate with that bandwidth of its observer, in rad/s."""
        return replace(self, observer=replace(self.observer, bandwidth=bandwidth))

    def with_integral_ratio(self, ratio: float) -> Self:
        return replace(self, observer=replace(self.observer, integral_ratio=ratio))

    def with_notches(self, *notches: ErrorNotch) -> Self:
        return replace(self, observer=replace(self.observer, notches=notches))

    def enforce_fast_coil(self) -> Self:
        """Returns a candidate that obeys `fast_coil`. The sum of the two time constants stays."""
        if not self.fast_coil or not self["damping"] or "coil_time_constant" not in self.free:
            return self
        surplus = self["coil_time_constant"] - self["mass"] / self["damping"]
        if surplus <= 0:
            return self
        return self.with_values(
            coil_time_constant=self["coil_time_constant"] - surplus / 2,
            mass=self["mass"] + self["damping"] * surplus / 2,
        )
