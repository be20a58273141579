"""The parser of units, which turns text such as "V/(mm s)" into a factor and powers of SI units.

    unit    = { factor | "/" | "1/" }
    factor  = ( word | "(" unit ")" ) [ [ "^" ] exponent ]

Factors are separated by a space, "*", a dot or a hyphen. All that follows a slash divides, up to
the bracket that closes it. A word that is not in `rtctl.units.symbols` stands for itself.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from decimal import Decimal
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from rtctl.errors import printable
from rtctl.units.errors import QuantityError, QuantityFault
from rtctl.units.symbols import (
    COMPOUND_NAMES,
    LENIENT_WORDS,
    PREFIXED_IN_WORDS,
    PREFIXES,
    STRICT_WORDS,
    SYMBOLS,
    PrefixedSymbol,
)

MAX_WRITTEN_LENGTH = 100  # characters: a longer text is not searched for the names of units
_MAX_SYMBOLIC_LENGTH = 40  # characters, once the names are replaced by symbols
_MAX_DECIMAL_EXPONENT = 300  # of a factor: powers of powers would soon overflow a float

_WORD = re.compile(r"[^\W\d_]+")
_TOKEN = re.compile(
    r"[\s*·⋅]*(?:(?P<operator>[/(]|1(?=\s*/))"
    r"|(?P<operand>[^\W\d_]+|°[CF]?|%|\))(?:\^?(?P<exponent>-?[1-9]))?)"
)
_SEPARATOR_BETWEEN_LETTERS = re.compile(r"(?<=[A-Za-z])[-.](?=[A-Za-z])")
_PRODUCT_WITHOUT_SPACES = re.compile(r"(m?[NVA])(m?)(s?)")  # Nm is no nanometre
_TORQUE = re.compile("m?N[mM]")
_TEMPERATURE = re.compile(r"degrees?\s+(c|f|k|celsius|centigrade|fahrenheit|kelvin)\b", re.I)

_NAMES = {symbol: entry.names for symbol, entry in SYMBOLS.items() if entry.names} | COMPOUND_NAMES
_NAMES_THAT_ARE_SYMBOLS = ("sec", "ohm", "rad", "mrad", "urad", "μrad")
# No unit takes pico in the strict mode.
_PREFIX_LETTERS = {prefix.name: letter for letter, prefix in PREFIXES.items() if letter != "p"}
_PREFIX_NAME = "|".join(_PREFIX_LETTERS)
# A prefix of one letter keeps its case, which tells milli from mega.
_PREFIXED_NAME = re.compile(
    rf"(?:(?P<prefix>(?ai:{_PREFIX_NAME}))|(?P<letter>[μ{''.join(_PREFIX_LETTERS.values())}]))"
    r"(?P<name>.+)"
)
_OTHER_UNITS_IN_CAPITALS = ("S", "G", "H")  # siemens, gauss and henry are not s, g and h


class Mode(Enum):
    """How far the case and the spelling of a unit are trusted."""

    # For experiment and rig files. Case tells milli from mega.
    STRICT = auto()
    # For records. Case is ignored: instruments write MS and MM, and no rig has megavolts.
    LENIENT = auto()


class ParsedUnit(NamedTuple):
    """A factor to SI, times a product of powers of SI symbols and of unknown words.

    The factor is a decimal, so that "9 mm" gives the same float as 0.009.
    """

    factor: Decimal
    powers: Mapping[str, int]

    def times(self, other: "ParsedUnit", exponent: int = 1) -> "ParsedUnit":
        """Returns `self * other ** exponent`."""
        powers = Counter(self.powers)
        for symbol, power in other.powers.items():
            powers[symbol] += exponent * power
        nonzero_powers = {symbol: power for symbol, power in powers.items() if power}
        return ParsedUnit(self.factor * other.factor**exponent, nonzero_powers)


DIMENSIONLESS = ParsedUnit(Decimal(1), {})


def opaque_unit(word: str) -> ParsedUnit:
    """Returns the unit that stands for itself, and so equals no other."""
    return ParsedUnit(Decimal(1), {word: 1})


@lru_cache(maxsize=256)
def parse_unit(written: str, mode: Mode = Mode.STRICT) -> ParsedUnit:
    """Parses a unit. Raises `ValueError` if the text does not follow the grammar."""
    text = written
    if mode is Mode.LENIENT:
        text = _WORD.sub(_lenient_symbol, text)
    text = names_to_symbols(normalise_characters(text))
    unit = _parse_symbols(_SEPARATOR_BETWEEN_LETTERS.sub(" ", text))
    if unit is None:
        raise QuantityError(
            f'"{printable(written[:40])}" is not a unit: write one like "V/m" or "V s/rad"',
            QuantityFault.WRONG_UNIT,
        )
    return unit


def _parse_symbols(text: str) -> ParsedUnit | None:
    """Multiplies the factors from left to right. Returns None for a syntax error."""
    if len(text) > _MAX_SYMBOLIC_LENGTH or text.endswith("/"):
        return None
    unit = DIMENSIONLESS
    sign = 1  # -1 after a slash
    outside_brackets: list[tuple[ParsedUnit, int]] = []  # the unit and sign at each open bracket
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if not token:
            return None
        exponent = int(token["exponent"] or 1)
        if token["operator"] == "/":
            sign = -1
        elif token["operator"] == "(":
            outside_brackets.append((unit, sign))
            unit = DIMENSIONLESS
            sign = 1
        elif token["operand"] == ")":
            if not outside_brackets:
                return None
            outer_unit, sign = outside_brackets.pop()
            unit = outer_unit.times(unit, sign * exponent)
        elif token["operand"]:
            unit = unit.times(_parse_word(token["operand"]), sign * exponent)
        if abs(unit.factor.adjusted()) > _MAX_DECIMAL_EXPONENT:
            return None
        position = token.end()
    return None if outside_brackets else unit


def _parse_word(word: str) -> ParsedUnit:
    product = _PRODUCT_WITHOUT_SPACES.fullmatch(word)
    if product and (product[2] or product[3]):
        return parse_unit(" ".join(product.groups()))
    meaning = look_up_word(word, Mode.STRICT)
    if meaning is None:
        return opaque_unit(word)
    return ParsedUnit(Decimal(repr(meaning.factor)), meaning.powers)


def look_up_word(word: str, mode: Mode) -> PrefixedSymbol | None:
    """Returns the meaning of one word, such as "mm" or "Volts", or None if it has none."""
    if mode is Mode.LENIENT:
        if _TORQUE.fullmatch(word):  # in lower case, it would pass for a nanometre
            return None
        return LENIENT_WORDS.get(word.lower())
    symbol = match_spelling(names_to_symbols(word).replace("μ", "u"), STRICT_WORDS)
    return None if symbol is None else STRICT_WORDS[symbol]


def _lenient_symbol(word: re.Match[str]) -> str:
    meaning = look_up_word(word[0], Mode.LENIENT)
    return meaning.symbol if meaning else word[0]


def match_spelling(text: str, spellings: Collection[str]) -> str | None:
    """Returns the one of `spellings` that `text` is in the strict mode, or None.

    A wrong case is forgiven only where it cannot confuse milli with mega.
    """
    if text in spellings:
        return text
    if text in _OTHER_UNITS_IN_CAPITALS:
        return None
    for spelling in spellings:
        case_matters = spelling[:1] in "mM" and spelling != "min"
        if not case_matters and spelling.lower() == text.lower():
            return spelling
    return None


def normalise_characters(text: str) -> str:
    """Replaces typographic characters, such as ² and the long minus, by plain ones."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip()


@lru_cache(maxsize=256)
def names_to_symbols(written: str) -> str:
    """Turns "millimetres per second" into "mm/s". Words that name no unit stay as they are."""
    if len(written) > MAX_WRITTEN_LENGTH or _TEMPERATURE.search(written):
        return written
    text = re.sub(r"(?i)\bper cent\b", "percent", written)
    text = re.sub(rf"(?i)\b({_PREFIX_NAME})[- ](?=[a-z]{{3}})(?!per\b)", r"\1", text)
    text = _WORD.sub(lambda word: _name_to_symbol(word[0]), text)
    text = re.sub(r"(?i)\bsquare (\w+)", r"\1^2", text)
    text = re.sub(r"(?i)[- ]squared\b", "^2", text)
    text = re.sub(r"(?i)[- ]cubed\b", "^3", text)
    if text == written:
        return written
    return re.sub(r"[- ]*/[- ]*", "/", text)


def _name_to_symbol(word: str) -> str:
    if word.lower() in _NAMES_THAT_ARE_SYMBOLS:
        return word
    for symbol, names in _NAMES.items():
        if re.fullmatch(names, word, re.I):
            return symbol
    prefixed = _PREFIXED_NAME.fullmatch(word)
    if not prefixed:
        return word
    letter = prefixed["letter"] or _PREFIX_LETTERS[prefixed["prefix"].lower()]
    for symbol in PREFIXED_IN_WORDS:
        if re.fullmatch(_NAMES[symbol], prefixed["name"], re.I):
            return letter + symbol
    return word
