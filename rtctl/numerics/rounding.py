"""A design's numbers are rounded before it is judged, so that the file which states them gives the very same loop."""

import math
from decimal import Decimal


def rounded(value: float, digits: int = 3) -> float:
    """To that many significant digits."""
    return float(f"{value:.{digits}g}")


def from_hertz(hertz: float, digits: int = 6) -> float:
    """Returns rad/s: to the last bit what a file gives that states `hertz` to that many significant digits."""
    return float(Decimal(f"{hertz:.{digits}g}") * Decimal(repr(math.tau)))


def from_decibels(decibels: float) -> float:
    return float(10 ** (decibels / 20))
