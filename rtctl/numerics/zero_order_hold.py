"""Exact discretisation of x' = A x + B u, for an input that is held between samples.

Over a step T, in which a delay lets the older input act for the first `fraction` f:

    x[k+1] = Φ x[k] + Γ₀ u[k] + Γ₁ u[k-1]

    Φ = exp(A T)    Γ(t) = ∫ exp(A τ) dτ B, from 0 to t    Γ₀ = Γ((1 - f) T)    Γ₁ = Γ(T) - Γ₀

Φ and Γ are the upper blocks of exp([[A, B], [0, 0]] t), so A may be singular or stiff. No BLAS is
called, and the result has the same bits on any PC. Whole samples of delay are left to the caller.
"""

from typing import NamedTuple

import numpy as np

from rtctl.numerics.arrays import Values
from rtctl.numerics.matrices import expm


class SampledSystem(NamedTuple):
    """The matrices of one step. Φ has shape (states, states), and the others (states, inputs)."""

    transition: Values  # Φ
    held_input: Values  # Γ(T), for an input that is constant over the whole step
    newer_input: Values  # Γ₀
    older_input: Values  # Γ₁


def zero_order_hold(A: Values, B: Values, step: float, fraction: float = 0.0) -> SampledSystem:
    """Discretises over `step` seconds, with the input delayed by `fraction` (0 to 1) of a step.

    A system that overflows gives entries that are not finite, without a warning.
    """
    states, inputs = B.shape
    augmented = np.zeros((states + inputs, states + inputs))
    augmented[:states, :states] = A
    augmented[:states, states:] = B
    with np.errstate(all="ignore"):
        exponential = expm(augmented * step)
        held_input = exponential[:states, states:]
        newer_input = held_input
        if fraction:
            newer_input = expm(augmented * step * (1 - fraction))[:states, states:]
        older_input = held_input - newer_input
    return SampledSystem(exponential[:states, :states], held_input, newer_input, older_input)
