"""python-control's and SciPy's linear systems as the keys of a file. Their attributes tell them apart."""

from typing import Any

import numpy as np

from rtctl.errors import InputError
from rtctl.kernels.filters.realisation import zpk_to_sections


def keys_of_system(value: Any) -> dict[str, Any] | None:
    """None if it is no such system."""
    if not hasattr(value, "dt"):
        return None
    keys: dict[str, Any]
    if all(hasattr(value, name) for name in "ABCD"):
        keys = {"type": "state_space"} | {
            name: np.asarray(getattr(value, name)).tolist() for name in "ABCD"
        }
    elif hasattr(value, "num") and hasattr(value, "den"):
        keys = {
            "type": "transfer_function",
            "numerator": _only(value.num),
            "denominator": _only(value.den),
        }
    elif all(hasattr(value, name) for name in ("zeros", "poles", "gain")):
        if len(value.zeros) > len(value.poles):
            return keys_of_system(value.to_tf())
        try:  # polynomials would lose a high order's roots
            keys = {
                "type": "transfer_function",
                "sections": zpk_to_sections(value.zeros, value.poles, value.gain),
            }
        except (ValueError, TypeError):
            raise InputError(
                "a system must be real: give each complex root its conjugate"
            ) from None
    else:
        return None
    return keys | ({"period": "any" if value.dt is True else float(value.dt)} if value.dt else {})


def _only(polynomials: Any) -> list[Any]:
    """python-control nests one in a list of outputs and a list of inputs."""
    while isinstance(polynomials[0], list | np.ndarray):
        if len(polynomials) != 1:
            raise InputError(
                "a transfer function may have one input and one output: give this one in state space"
            )
        polynomials = polynomials[0]
    return list(np.asarray(polynomials).tolist())
