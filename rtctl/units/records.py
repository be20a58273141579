"""Reads a unit as another program's record spells it, with the lenient mode of the grammar."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from rtctl.units.dimensions import quantity, unknown_words
from rtctl.units.grammar import Mode, look_up_word

# UTF-8 that was once read as Windows-1252 has an Â before each µ, ° and ². A temperature is
# exempt, since it is never converted.
GARBLED_UNIT = re.compile("Â(?:[µμ²³]|°(?![CF]))")

_MAX_LENGTH = 60  # characters
_FRACTION_OF_UNIT = re.compile(r"1/(?P<divisor>[1-9][0-9]{0,9})\s*(?P<unit>\D.*)")  # 1/100 mm
_MULTIPLE_OF_UNIT = re.compile(  # 0.1 mm, x10^-3 m
    r"[x×*]?\s*(?:10\^\(?(?P<exponent>[+-]?[0-9]{1,2})\)?"
    r"|(?P<number>[0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]{1,2})?))\s*\*?\s*(?P<unit>\D.*)"
)


class RecordUnit(NamedTuple):
    """A record's unit that can be converted to SI."""

    symbol: str  # such as "mm"
    si: str  # such as "m"
    factor: float  # such as 0.001


def _normalise(written: str) -> str:
    """Drops what surrounds the unit in "in mm." or "seconds since 1970", and writes micro as u."""
    text = unicodedata.normalize("NFKC", written).strip().rstrip(".")
    text = re.sub(r"(?i)^in +(?=\S)| since .*", "", text)
    return text.replace("μ", "u").replace("Μ", "u")


def parse_unit_word(written: str) -> RecordUnit | None:
    """Returns the unit that one word names, such as "mm" or "Volts", or None."""
    meaning = look_up_word(_normalise(written), Mode.LENIENT)
    if meaning is None:
        return None
    (si_symbol,) = meaning.powers
    return RecordUnit(meaning.symbol, si_symbol, meaning.factor)


@lru_cache(maxsize=1024)
def parse_record_unit(written: str) -> RecordUnit | None:
    """Returns the unit of a word, a multiple such as "0.1 mm", or a product or quotient.

    Returns None for a unit that rtctl cannot convert.
    """
    if len(written) > _MAX_LENGTH:
        return None
    text = _normalise(written)
    if not text:
        return None
    return (
        parse_unit_word(text)
        or _parse_multiple(text)
        or _parse_fraction(text)
        or _parse_compound(text)
    )


def si_symbol_of(written: str) -> str | None:
    """Returns the SI unit to which a record's unit converts, or None if it is not known."""
    unit = parse_record_unit(written)
    return unit.si if unit else None


def factor_to_si(written: str) -> float:
    """Returns the size of a record's unit in SI, or 1 if it is not known."""
    unit = parse_record_unit(written)
    return unit.factor if unit else 1.0


def _parse_multiple(text: str) -> RecordUnit | None:
    match = _MULTIPLE_OF_UNIT.fullmatch(text)
    if not match:
        return None
    unit = parse_unit_word(match["unit"])
    multiple = float(match["number"] or 10.0 ** int(match["exponent"]))
    if not unit or not multiple:
        return None
    return RecordUnit(f"{multiple:g} {unit.symbol}", unit.si, multiple * unit.factor)


def _parse_fraction(text: str) -> RecordUnit | None:
    match = _FRACTION_OF_UNIT.fullmatch(text)
    if not match:
        return None
    unit = parse_unit_word(match["unit"])
    if not unit:
        return None
    divisor = int(match["divisor"])
    return RecordUnit(f"{1 / divisor:g} {unit.symbol}", unit.si, unit.factor / divisor)


def _parse_compound(text: str) -> RecordUnit | None:
    try:
        size = quantity(f"1 {text}", Mode.LENIENT)
    except (ValueError, ArithmeticError):
        return None
    if not size or not size.unit or unknown_words(size.unit):
        return None
    return RecordUnit(text, size.unit, float(size))
