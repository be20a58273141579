"""Continuous higher-order sliding mode control, in its PID-like form."""

import math
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from rtctl.contract import (
    FieldError,
    Gain,
    KernelOptions,
    Record,
    Sample,
    Volts,
    kernel,
    sign,
    signed_cbrt,
    signed_sqrt,
    winding_up,
)

PAPER_LAMBDA = (2.7, 5.345, 1.1)


class ChosmOptions(KernelOptions):
    L: Gain | None = None
    lambdas: tuple[Gain, Gain, Gain] | None = Field(None, alias="lambda")
    k1: Gain | None = None
    k2: Gain | None = None
    k3: Gain | None = None

    @field_validator("lambdas", mode="before")
    @classmethod
    def _over_the_papers(cls, value: Any) -> Any:
        """An override of one element, where the file gives none, comes as a mapping from its index."""
        if isinstance(value, dict) and value and value.keys() <= {0, 1, 2}:
            return [value.get(index, paper) for index, paper in enumerate(PAPER_LAMBDA)]
        return value

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        scaled = self.L is not None
        for key in ("k1", "k2", "k3"):
            if scaled and getattr(self, key) is not None:
                raise FieldError(key, "cannot stand beside L: give either L, or k1, k2 and k3")
            if not scaled and getattr(self, key) is None:
                raise FieldError(key, "is missing: give either L, or k1, k2 and k3")
        if self.lambdas and not scaled:
            raise FieldError(
                "lambda", "only scales L: remove it, or give L instead of k1, k2 and k3"
            )
        return self

    def gains(self) -> dict[str, float]:
        if self.L is None:
            return {key: getattr(self, key) for key in ("k1", "k2", "k3")}
        first, second, third = self.lambdas or PAPER_LAMBDA
        return {
            "k1": first * self.L ** (2 / 3),
            "k2": second * math.sqrt(self.L),
            "k3": third * self.L,
        }


class Gains(Record):
    k1: float
    k2: float
    k3: float


class State(Record):
    integral: Volts  # holds k3 already, so that a new k3 causes no bump


@kernel(Gains, State, options=ChosmOptions)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """v = -k1 [e]^(1/3) - k2 [e']^(1/2) - k3 ∫sign(e) dt."""
    sample.control = (
        -gains.k1 * signed_cbrt(sample.error)
        - gains.k2 * signed_sqrt(sample.error_rate)
        - state.integral
    )
    if not winding_up(sample):
        state.integral += gains.k3 * sign(sample.error) * sample.dt
