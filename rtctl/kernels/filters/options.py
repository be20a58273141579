"""The base of every linear system's keys, and the numbers that `stepping` runs on."""

import hashlib
import math
from typing import Any

import numpy as np

from rtctl.contract import FieldError, KernelOptions
from rtctl.contract.kernel import Site
from rtctl.jit.record import fields_of
from rtctl.kernels.filters.anti_windup import anti_windup_numbers
from rtctl.kernels.filters.realisation import Linear
from rtctl.kernels.filters.stepping import MOST_INPUTS, MOST_ORDER, MOST_OUTPUTS, System


class LinearOptions(KernelOptions):
    def system(self, period: float) -> Linear:
        """In discrete time. Raises `FieldError` for what does not suit that period."""
        raise NotImplementedError

    def doubts(self) -> list[str]:
        return []

    def gains_at(self, site: Site) -> dict[str, Any]:
        return numbers_of(siso(self, site.period), site.period)


def discrete(options: LinearOptions, period: float) -> Linear:
    try:
        with np.errstate(all="ignore"):
            system = options.system(period)
    except FieldError:
        raise
    except ValueError:  # how NumPy and SciPy refuse a singular or an infinite matrix
        system = None
    if system is None or not all(np.isfinite(matrix).all() for matrix in system):
        raise FieldError(
            "", "overflows, or has an unstable pole at twice the rate: check its numbers"
        )
    return system


def siso(options: LinearOptions, period: float) -> Linear:
    system = discrete(options, period)
    if system.D.shape != (1, 1):
        raise FieldError(
            "",
            "may have only one input and one output here: make it a block, which may have several",
        )
    return system


def prewarped(key: str, omega: float, period: float) -> float:
    """The step for which Tustin's rule is exact at `omega`."""
    if omega * period >= math.pi:
        raise FieldError(key, f"is not below the Nyquist frequency, {0.5 / period:g} Hz: lower it")
    return 2 * math.tan(0.5 * omega * period) / omega


def numbers_of(system: Linear, period: float) -> dict[str, Any]:
    """The fields of a `System`."""
    sizes = {"order": len(system.F), "inputs": system.D.shape[1], "outputs": system.D.shape[0]}
    for name, size, most in zip(
        ("states", "inputs", "outputs"),
        sizes.values(),
        (MOST_ORDER, MOST_INPUTS, MOST_OUTPUTS),
        strict=True,
    ):
        if size > most:
            raise FieldError(
                "",
                f"has {size} {name}, and the limit is {most}: reduce it, or split it into blocks",
            )
    try:
        with np.errstate(all="ignore"):
            F, G, C, D = system.balanced()
            matrices = {"F": F, "G": G.T, "C": C, "D": D}
            if len(F):
                matrices |= anti_windup_numbers(F, G, C[0], period)
    except ValueError:
        raise FieldError(
            "", "has poles that cannot be worked out: check its numbers, or split it into blocks"
        ) from None
    digest = hashlib.sha256(b"".join(matrix.tobytes() for matrix in (F, G, C, D))).digest()
    numbers: dict[str, Any] = sizes | {"period": period, "stamp": 1.0 + int.from_bytes(digest[:6])}
    for name, matrix in matrices.items():
        numbers[name] = np.zeros(fields_of(System)[name].dtype.shape)
        numbers[name][tuple(map(slice, matrix.shape))] = matrix
    return numbers
