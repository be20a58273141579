"""Products and quotients of units, for the numbers of a block, whose units follow from what it is wired to.

A signal's unit is text, and "" means that none is stated. A word that rtctl does not know stands for itself.
"""

import math
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

from pydantic import PlainSerializer, PlainValidator

from rtctl.errors import printable
from rtctl.units.quantities import AxisUnits, in_units, parse_quantity
from rtctl.units.spelled_out import in_symbols

_SYMBOLS = (
    "V",
    "A",
    "N",
    "kg",
    "ohm",
    "Hz",
    "m",
    "rad",
    "s",
)  # in the order in which they are written
_MEANINGS = {"V": "kg m^2/(A s^3)", "N": "kg m/s^2", "ohm": "kg m^2/(A^2 s^3)", "rad": ""}
_USUAL = ("V", "A", "N", "N m", "m", "m/s", "m/s^2")
_GLUED = re.compile(r"(m?[NVA])(m?)(s?)")  # Nm is no nanometre
_TOKEN = re.compile(r"[\s*·⋅]*(?:([/(]|1(?=\s*/))|([^\W\d_]+|°[CF]?|%|\))(?:\^?(-?[1-9]))?)")
_NUMBER_AND_UNIT = re.compile(
    r"([+-]?[0-9._]+(?:[eE][+-]?[0-9]+)?)\s*((?:[^\W\d]|[°%(/]|(?<=\s)1\s*/).*)", re.S
)


class _Unit(NamedTuple):
    factor: Decimal  # to SI
    powers: dict[str, int]

    def times(self, other: "_Unit", power: int = 1) -> "_Unit":
        powers = Counter(self.powers)
        powers.update({symbol: power * own for symbol, own in other.powers.items()})
        return _Unit(
            self.factor * other.factor**power,
            {symbol: own for symbol, own in powers.items() if own},
        )


_ONE = _Unit(Decimal(1), {})


def _word(word: str) -> _Unit:
    if (glued := _GLUED.fullmatch(word)) and (glued[2] or glued[3]):
        return _parse(" ".join(glued.groups()))
    if (
        word == "mHz"
    ):  # which no rate may have, so that below it would become rad/s, unlike Hz and kHz
        return _Unit(Decimal("0.001"), {"Hz": 1})
    with in_units(AxisUnits()):
        for unit in (*_SYMBOLS, "rad/s", "%"):
            with suppress(ValueError):
                powers = {"rad/s": {"rad": 1, "s": -1}, "%": {}}.get(unit, {unit: 1})
                return _Unit(Decimal(repr(parse_quantity(f"1 {word}", unit))), powers)
    return _Unit(Decimal(1), {word: 1})


@lru_cache(maxsize=256)
def _parse(written: str) -> _Unit:
    """All that follows a slash divides, up to the bracket that closes it."""
    text = in_symbols(unicodedata.normalize("NFKC", written).replace("−", "-").strip())
    text = re.sub(r"(?<=[A-Za-z])[-.](?=[A-Za-z])", " ", text)
    unit, side, outer, at = _ONE, 1, [], 0
    while len(text) <= 40 and (token := _TOKEN.match(text, at)):
        mark, word, power = token.groups()
        if mark == "/":
            side = -1
        elif mark == "(":
            outer.append((unit, side))
            unit, side = _ONE, 1
        elif word == ")":
            if not outer:
                break
            inner, (unit, side) = unit, outer.pop()
            unit = unit.times(inner, side * int(power or 1))
        elif word:
            unit = unit.times(_word(word), side * int(power or 1))
        if abs(unit.factor.adjusted()) > 300:  # powers of powers, which would soon overflow
            break
        at = token.end()
    if at < len(text) or outer or text.endswith("/"):
        raise ValueError(
            f'"{printable(written[:40])}" is not a unit: write one like "V/m" or "V s/rad"'
        )
    return unit


def _of_signal(unit: str) -> _Unit:
    """A channel's unit may be anything, such as l/min. Its values are not scaled, so it cannot be taken apart."""
    with suppress(ValueError):
        if (parsed := _parse(unit)).factor == 1 or unit == "%":
            return parsed
    return _Unit(Decimal(1), {unit: 1})


def _dimension(unit: _Unit) -> dict[str, int]:
    """A radian counts as 1, so that an inertia times an acceleration is a torque."""
    base = _ONE
    for symbol, power in unit.powers.items():
        base = base.times(
            _parse(_MEANINGS[symbol]) if symbol in _MEANINGS else _Unit(Decimal(1), {symbol: 1}),
            power,
        )
    return base.powers


def _name(unit: _Unit) -> str:
    if usual := [name for name in _USUAL if _dimension(_parse(name)) == _dimension(unit)]:
        return usual[0]
    order = [*sorted(unit.powers.keys() - set(_SYMBOLS)), *_SYMBOLS]
    above, below = (
        [
            symbol if power == 1 else f"{symbol}^{power}"
            for symbol in order
            if (power := side * unit.powers.get(symbol, 0)) > 0
        ]
        for side in (1, -1)
    )
    if not below:
        return " ".join(above)
    return (
        f"{' '.join(above) or '1'}/{below[0] if len(below) == 1 else '(' + ' '.join(below) + ')'}"
    )


def fits(one: str, other: str) -> bool:
    """Whether a signal in one unit may stand where the other is wanted."""
    return not one or not other or _dimension(_of_signal(one)) == _dimension(_of_signal(other))


def product(*units: str) -> str:
    """It is stated only if they all are."""
    result = _ONE
    for unit in units:
        result = result.times(_of_signal(unit))
    return _name(result) if all(units) else ""


def unknown_words(unit: str) -> set[str]:
    return _of_signal(unit).powers.keys() - set(_SYMBOLS)


def stated_unit(written: str) -> str:
    """The unit of a signal, in its one spelling. Raises `ValueError` for a scaled one."""
    unit = _parse(written)
    if unit.powers.keys() - set(_SYMBOLS) or not unit.powers:
        return " ".join(written.split())
    if (
        unit.factor != 1 and in_symbols(written) != written
    ):  # "degrees" stands for itself, as on a channel
        return " ".join(written.split())
    if unit.factor != 1:
        raise ValueError(f'"{written}" is not SI, and every signal is: write "{_name(unit)}"')
    return _name(unit)


class Quantity(float):
    """A number in SI, and the unit that followed from how it was written."""

    unit: str = ""
    written: str = ""  # for messages: a radian counts as 1, and so may be missing from `unit`


def quantity(value: Any) -> Quantity:
    """From a number, or from text such as "0.4 V/mm". Raises `ValueError` with the mend."""
    match = (
        _NUMBER_AND_UNIT.fullmatch(value.replace("−", "-").strip())
        if isinstance(value, str)
        else None
    )
    if not match or re.fullmatch(r"[eE][+-]?[0-9]+|_[0-9_]*", match[2]):
        return Quantity(parse_quantity(value, ""))
    unit = _parse(match[2])
    result = Quantity(Decimal(repr(parse_quantity(match[1], ""))) * unit.factor)
    if not math.isfinite(result):
        raise ValueError(f'"{printable(value[:40])}" is too large: write a finite number')
    result.unit, result.written = _name(unit) or "%", match[2]
    return result


AnyQuantity = Annotated[Quantity, PlainValidator(quantity), PlainSerializer(float)]
