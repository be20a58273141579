"""Positions as people read them: lengths in millimetres, and all else in its SI unit."""


def shown_as(unit: str) -> tuple[float, str]:
    """The factor from `unit` to the one to show, and that one."""
    return (1e3, f"m{unit}") if unit in ("m", "m/s") else (1.0, unit)


def shown(value: float, unit: str, form: str = "g") -> str:
    factor, name = shown_as(unit)
    return f"{factor * value:{form}} {name}".strip()


def shown_span(span: tuple[float, float], unit: str) -> str:
    low, high = (shown(end, unit) for end in span)
    return low if low == high else f"{low} to {high}"
