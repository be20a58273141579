"""Continuous higher-order sliding mode control (CHOSM), in its PID-like form.

[x]^p stands for |x|^p sign(x). One number L can scale all three gains:

    k1 = λ1 L^(2/3)    k2 = λ2 L^(1/2)    k3 = λ3 L
"""

import math
from typing import Self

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

PAPER_LAMBDA = (2.7, 5.345, 1.1)  # λ1, λ2 and λ3
_EXPLICIT_GAINS = ("k1", "k2", "k3")


class ChosmOptions(KernelOptions):
    """Either `L`, with an optional `lambda`, or the three gains themselves."""

    L: Gain | None = None
    lambdas: tuple[Gain, Gain, Gain] | None = Field(None, alias="lambda")
    k1: Gain | None = None
    k2: Gain | None = None
    k3: Gain | None = None

    @field_validator("lambdas", mode="before")
    @classmethod
    def _complete_lambdas(cls, value: object) -> object:
        """Fills in the paper's values around an override of one element, which is a mapping."""
        if isinstance(value, dict) and value and value.keys() <= {0, 1, 2}:
            return [value.get(index, default) for index, default in enumerate(PAPER_LAMBDA)]
        return value

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        has_L = self.L is not None
        for key in _EXPLICIT_GAINS:
            if has_L and getattr(self, key) is not None:
                raise FieldError(key, "cannot stand beside L: give either L, or k1, k2 and k3")
            if not has_L and getattr(self, key) is None:
                raise FieldError(key, "is missing: give either L, or k1, k2 and k3")
        if self.lambdas and not has_L:
            raise FieldError(
                "lambda", "only scales L: remove it, or give L instead of k1, k2 and k3"
            )
        return self

    def gains(self) -> dict[str, float]:
        if self.L is None:
            return {key: getattr(self, key) for key in _EXPLICIT_GAINS}
        lambda1, lambda2, lambda3 = self.lambdas or PAPER_LAMBDA
        return {
            "k1": lambda1 * self.L ** (2 / 3),
            "k2": lambda2 * math.sqrt(self.L),
            "k3": lambda3 * self.L,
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
