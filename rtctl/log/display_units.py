"""Chooses the unit in which a value is displayed in messages, tables and figures.

Lengths and speeds are shown in mm, or in µm or nm where they are small. Everything else keeps its
SI unit.
"""

_MIN_MAGNITUDE = 0.2  # a value below this fraction of a unit is shown in the next smaller unit


def choose_display_unit(unit: str, size: float = 0.0) -> tuple[float, str]:
    """Returns the factor from the SI `unit` to the display unit, and the display unit's name.

    `size` is the largest value to be shown, in `unit`, or 0 if that is unknown.
    """
    if unit not in ("m", "m/s"):
        return 1.0, unit
    magnitude = abs(size)
    if 0 < magnitude < _MIN_MAGNITUDE * 1e-6:
        return 1e9, f"n{unit}"
    if 0 < magnitude < _MIN_MAGNITUDE * 1e-3:
        return 1e6, f"µ{unit}"
    return 1e3, f"m{unit}"


def format_value(value: float, unit: str, format_spec: str = "g", size: float | None = None) -> str:
    """Formats an SI value in its display unit, such as "1.5 mm".

    `size` chooses the unit in place of the value itself, so that several values can share one.
    """
    if size is None:
        size = value
    factor, display_unit = choose_display_unit(unit, size)
    return f"{factor * value:{format_spec}} {display_unit}".strip()


def format_range(span: tuple[float, float], unit: str) -> str:
    """Formats a range in one display unit, such as "0 mm to 15 mm", or as one value if it is."""
    low, high = span
    size = max(abs(low), abs(high))
    low_text = format_value(low, unit, size=size)
    high_text = format_value(high, unit, size=size)
    if low_text == high_text:
        return low_text
    return f"{low_text} to {high_text}"
