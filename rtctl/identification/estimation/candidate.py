"""A plant under trial, and what any evidence for it can do.

Forces are in the unit of the input: mass x'' + damping x' + stiffness x = F, where F is the input after its delay and
its lag, less the hold and Coulomb friction. Each mode, and the compliance, adds its answer to F to the position.
Unless a mode is damped in proportion to the rest, its speed shows as well, by its `skew`; see `Model`.
A `drift` makes the hold rise by that much a second.
Real friction does not turn at once: its `tardiness`, from 0 to 1, moves each turn towards the end of its sample.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from rtctl.numerics.arrays import Values

MOST_MODES = 5
FINE_BANDS = 3000
OF_A_MODE = (
    "frequency",
    "ratio",
    "gain",
    "skew",
    "bend",
    "swing",
)  # the last two are its state at the first sample

Spectrum = NDArray[np.complex128]


@dataclass(frozen=True)
class Candidate:
    values: Mapping[str, float]  # a mode's have its number after their name
    free: tuple[str, ...]  # those that are fitted
    sign: float = 1.0  # of the input
    held: bool = True  # the input is held between samples, and not joined by straight lines
    quick_coil: bool = True  # its lag is at most mass over damping: else the two may trade places while a mode is missing
    pull: float = 0.0  # rad/s: how quickly a simulation is drawn to the measured motion
    load_pull: float = (
        0.0  # the corner of its integral action, which takes up a slow load, as a share of `pull`
    )
    ringing: tuple[
        tuple[float, float, float], ...
    ] = ()  # modes that disturbances ring: frequency, ratio, and a wider one

    def __getitem__(self, name: str) -> float:
        return self.values.get(name, 0.0)

    def changed(self, **values: float) -> "Candidate":
        return replace(self, values={**self.values, **values})

    def allowed(self) -> "Candidate":
        surplus = (
            self["lag"] - self["mass"] / self["damping"]
            if self.quick_coil and self["damping"]
            else 0.0
        )
        if surplus <= 0 or "lag" not in self.free:
            return self
        return self.changed(
            lag=self["lag"] - surplus / 2, mass=self["mass"] + self["damping"] * surplus / 2
        )

    def freed(self, **values: float) -> "Candidate":
        return replace(self.changed(**values), free=tuple(dict.fromkeys((*self.free, *values))))

    def fixed(self, **values: float) -> "Candidate":
        return replace(
            self.changed(**values), free=tuple(name for name in self.free if name not in values)
        )

    @property
    def modes(self) -> list[int]:
        return [number for number in range(MOST_MODES) if self[f"frequency{number}"]]

    def mode(self, number: int) -> tuple[float, float, float]:
        return self[f"frequency{number}"], self[f"ratio{number}"], self[f"gain{number}"]

    def without_mode(self, number: int) -> "Candidate":
        return self.fixed(**{f"{name}{number}": 0.0 for name in OF_A_MODE})

    def impedance(self, omega: Any) -> Any:
        """Of the rigid part."""
        return self["stiffness"] + 1j * omega * self["damping"] - omega * omega * self["mass"]

    def actuator(self, omega: Any) -> Any:
        return self.sign * np.exp(-1j * omega * self["delay"]) / (1 + 1j * omega * self["lag"])

    def response(self, omega: Any) -> Any:
        """Without friction."""
        modes = sum(self.of_mode(number, omega) for number in self.modes)
        return self.actuator(omega) * (1 / self.impedance(omega) + modes + self["compliance"])

    def lead(self, number: int) -> float:
        """By how many seconds of its speed a mode adds to the position, and the rigid body takes from it."""
        return self[f"gain{number}"] * self[f"skew{number}"] / self[f"frequency{number}"]

    def of_mode(self, number: int, omega: Any) -> Any:
        """What it adds to the position for each unit of F."""
        frequency, ratio, gain = self.mode(number)
        shape, lead = (
            mode_shape(omega, frequency, ratio) / self["mass"],
            1j * omega * self.lead(number),
        )
        return gain * shape + lead * (shape - 1 / self.impedance(omega))


def mode_shape(omega: Any, frequency: Any, ratio: Any) -> Any:
    return 1 / (frequency * frequency - omega * omega + 2j * ratio * frequency * omega)


def kind_of(name: str) -> str:
    return name.rstrip("0123456789")


class Evidence(Protocol):
    """A record, or a table."""

    fitted: NDArray[np.bool_]  # by residual: the others are kept for validation
    blocks: NDArray[
        np.intp
    ]  # where each stretch of residuals begins whose errors are independent of the others'
    shortest: float  # s: a time that it resolves easily
    timed: bool  # it has a state at its beginning, and can show friction
    held: (
        bool | None
    )  # whether its input is held between samples. None if the fit must find that out

    @property
    def band(self) -> tuple[float, float]:
        """What the input excites, in rad/s."""
        ...

    @property
    def input_power(self) -> tuple[Values, Values]:
        """Frequencies, and how strongly the input tries each."""
        ...

    def whole(self) -> Self:
        """With nothing kept for validation."""
        ...

    def sizes(self) -> dict[str, float]:
        """For each term that a plant may lack, the value at which it would take all of the input."""
        ...

    def residuals(self, candidate: Candidate) -> Values: ...

    def scale(self, name: str, candidate: Candidate) -> float:
        """A change of that value that would matter."""
        ...

    def guesses(self) -> Iterator[Candidate]: ...

    def settled(self, candidate: Candidate) -> Candidate:
        """With the pull and the ringing that predict best."""
        ...

    def eased(self, candidate: Candidate) -> Candidate | None:
        """With a far weaker pull, if there is one."""
        ...

    def unexplained(self, candidate: Candidate) -> tuple[Values, Spectrum, Spectrum]:
        """Frequencies; the residuals there; and by how much they would fall per metre of position per unit of F."""
        ...

    def is_artefact(self, candidate: Candidate, number: int) -> bool:
        """Whether the sensor may have made that mode."""
        ...

    def excess(self, candidate: Candidate) -> float:
        """The share of the cost that is not white noise."""
        ...

    def other_views(self, candidate: Candidate) -> Iterator[tuple[Candidate, NDArray[np.bool_]]]:
        """Ways to weigh the evidence, on which a right model agrees with itself: a candidate, and its residuals."""
        ...
