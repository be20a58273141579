"""Turns a linear system of python-control or SciPy into the keys that a file would give.

Their attributes tell them apart, so neither library is imported.
"""

from typing import Any

import numpy as np

from rtctl.errors import InputError
from rtctl.kernels.filters.realisation import zpk_to_sections


def keys_of_system(value: Any) -> dict[str, object] | None:
    """Returns the keys of a linear system, or None if the value is not one."""
    if not hasattr(value, "dt"):
        return None
    keys: dict[str, object] = {"type": "transfer_function"}
    if all(hasattr(value, name) for name in "ABCD"):
        keys["type"] = "state_space"
        keys |= {name: np.asarray(getattr(value, name)).tolist() for name in "ABCD"}
    elif hasattr(value, "num") and hasattr(value, "den"):
        keys["numerator"] = _siso_coefficients(value.num)
        keys["denominator"] = _siso_coefficients(value.den)
    elif all(hasattr(value, name) for name in ("zeros", "poles", "gain")):
        if len(value.zeros) > len(value.poles):
            return keys_of_system(value.to_tf())
        try:  # Polynomials would lose the roots of a high order.
            keys["sections"] = zpk_to_sections(value.zeros, value.poles, value.gain)
        except (ValueError, TypeError):
            problem = "a system must be real: give each complex root its conjugate"
            raise InputError(problem) from None
    else:
        return None
    if value.dt is True:  # discrete, with no period stated
        keys["period"] = "any"
    elif value.dt:
        keys["period"] = float(value.dt)
    return keys


def _siso_coefficients(polynomials: Any) -> list[float]:
    """Returns the only polynomial. python-control nests it by output and by input."""
    while isinstance(polynomials[0], list | np.ndarray):
        if len(polynomials) != 1:
            raise InputError(
                "a transfer function may have one input and one output: "
                "give this one in state space"
            )
        polynomials = polynomials[0]
    return list(np.asarray(polynomials).tolist())
