"""Rounds a design's numbers as a file will state them.

A design is judged after the rounding, so that the file gives the very loop that was judged.
"""

import math
from decimal import Decimal


def rounded(value: float, digits: int = 3) -> float:
    """Returns the value to that many significant digits."""
    return float(f"{value:.{digits}g}")


def from_hertz(hertz: float, digits: int = 6) -> float:
    """Returns rad/s: to the last bit what a file gives that states `hertz` to that many digits."""
    return float(Decimal(f"{hertz:.{digits}g}") * Decimal(repr(math.tau)))


def from_decibels(decibels: float) -> float:
    return float(10 ** (decibels / 20))
