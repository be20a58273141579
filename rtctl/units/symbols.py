"""The table of unit symbols and prefixes, from which every conversion factor is derived.

To add a unit, add it to `SYMBOLS`. To let the keys of a file take it, also list it in
`rtctl.units.quantities.ACCEPTED_SPELLINGS`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

TURN = 2 * math.pi  # rad
_DEGREE = TURN / 360  # rad

# Every unit is a product of powers of these. They are in the order in which they are written.
SI_SYMBOLS = ("V", "A", "N", "kg", "ohm", "Hz", "m", "rad", "s")


class Prefix(NamedTuple):
    name: str
    factor: float


PREFIXES = {
    "p": Prefix("pico", 1e-12),
    "n": Prefix("nano", 1e-9),
    "u": Prefix("micro", 1e-6),
    "m": Prefix("milli", 1e-3),
    "c": Prefix("centi", 1e-2),
    "k": Prefix("kilo", 1e3),
    "M": Prefix("mega", 1e6),
}


@dataclass(frozen=True)
class Symbol:
    """A unit without a prefix, and the ways in which it may be written.

    Attributes:
        powers: The powers of `SI_SYMBOLS` that it measures.
        factor: Its size in SI.
        prefixes: The letters of the prefixes that it takes in the strict mode.
        names: A regular expression for its name in words, in the strict mode.
        record_prefixes: The letters of the prefixes that it takes in the lenient mode.
        record_names: Its names in the lenient mode, between spaces. Without any, a record may
            still write it as the strict mode does.
        records_only: Whether the strict mode does not know it.
    """

    powers: Mapping[str, int]
    factor: float = 1.0
    prefixes: str = ""
    names: str = ""
    record_prefixes: str = ""
    record_names: str = ""
    records_only: bool = False


SYMBOLS = {
    # Length
    "m": Symbol(
        {"m": 1},
        prefixes="cmun",
        names="metres?|meters?",
        record_prefixes="cmunp",
        record_names="meter metre",
    ),
    "in": Symbol({"m": 1}, 0.0254, record_names="inch inches", records_only=True),
    "mil": Symbol({"m": 1}, 25.4e-6, record_names="mils thou", records_only=True),
    # Time
    "s": Symbol(
        {"s": 1},
        prefixes="mun",
        names="seconds?|secs?",
        record_prefixes="munp",
        record_names="sec second sek sekunde sekunden seconde segundo",
    ),
    "min": Symbol({"s": 1}, 60.0, names="minutes?|mins", record_names="mins minute minutes"),
    "h": Symbol({"s": 1}, 3600.0, names="hours?|hrs?", record_names="hr hrs hour hours"),
    "day": Symbol({"s": 1}, 86400.0, names="days"),
    "days": Symbol({"s": 1}, 86400.0, record_names="d day", records_only=True),
    # Angle
    "rad": Symbol(
        {"rad": 1},
        prefixes="mu",
        names="radians?|rads?",
        record_prefixes="mu",
        record_names="radian",
    ),
    "deg": Symbol({"rad": 1}, _DEGREE, names="degrees?|degs", record_names="degs degree degrees °"),
    "rev": Symbol(
        {"rad": 1}, TURN, names="revolutions?|revs|turns?", record_names="revs revolutions turns"
    ),
    "arcsec": Symbol({"rad": 1}, _DEGREE / 3600, record_names="arcsec", records_only=True),
    # Frequency and angular speed
    "Hz": Symbol({"Hz": 1}, prefixes="kMm", names="hertz"),
    "rpm": Symbol({"rad": 1, "s": -1}, TURN / 60, names="rpms"),
    "rps": Symbol({"rad": 1, "s": -1}, TURN),
    # Electricity
    "V": Symbol(
        {"V": 1}, prefixes="mu", names="volts?", record_prefixes="kmu", record_names="volt vdc"
    ),
    "A": Symbol(
        {"A": 1},
        prefixes="mu",
        names="amp[eè]res?|amps?",
        record_prefixes="mu",
        record_names="amp ampere",
    ),
    "ohm": Symbol({"ohm": 1}, names="ohms?"),
    # Force and mass
    "N": Symbol(
        {"N": 1}, prefixes="mk", names="newtons?", record_prefixes="km", record_names="newton"
    ),
    "g": Symbol({"kg": 1}, 1e-3, prefixes="k", names="grammes?|grams?"),
    # No dimension
    "%": Symbol({}, 1e-2, names="percent"),
}

# The strict mode's other symbols for a unit.
SYNONYMS = {"sec": "s", "Ohm": "ohm", "Ω": "ohm", "°": "deg", "cps": "Hz"}

# The strict mode's words for what is not one symbol of the table, as regular expressions.
COMPOUND_NAMES = {
    "N m": "newtonmetres?|newtonmeters?",
    "um": "microns?",
    "kg": "kilos?|kgs",
    "/": "per",
}

# The units whose names may follow a prefix, as in "millivolts".
PREFIXED_IN_WORDS = ("m", "s", "V", "A", "N", "N m", "g", "ohm", "Hz", "rad")

# The lenient mode's irregular names, and its Russian, Chinese and Japanese ones.
RECORD_SYNONYMS = {
    "s": "с сек 秒",
    "ms": "millis мс 毫秒 ミリ秒",
    "us": "micros мкс 微秒",
    "ns": "nanos",
    "m": "м 米",
    "cm": "см 厘米",
    "mm": "мм 毫米",
    "um": "micron microns mikrometer мкм 微米",
    "V": "в 伏",
    "mV": "мв 毫伏",
    "A": "а",
    "mA": "ма 毫安",
    "N": "н",
    "rad": "рад",
    "deg": "град 度",
}


class PrefixedSymbol(NamedTuple):
    """What one word of a unit means."""

    symbol: str  # such as "mm"
    powers: Mapping[str, int]
    factor: float  # to SI


def _with_prefix(letter: str, symbol: str) -> PrefixedSymbol:
    entry = SYMBOLS[symbol]
    if not letter:
        return PrefixedSymbol(symbol, entry.powers, entry.factor)
    return PrefixedSymbol(letter + symbol, entry.powers, PREFIXES[letter].factor * entry.factor)


def _list_strict_words() -> dict[str, PrefixedSymbol]:
    words = {}
    for symbol, entry in SYMBOLS.items():
        if entry.records_only:
            continue
        for letter in ("", *entry.prefixes):
            words[letter + symbol] = _with_prefix(letter, symbol)
    for synonym, symbol in SYNONYMS.items():
        words[synonym] = words[symbol]
    return words


def _list_record_names(letter: str, entry: Symbol) -> list[str]:
    """Returns the names of a unit with one prefix, or with none.

    The names of a unit that takes prefixes are regular: "msec", "millisec", "msecs", "millisecs".
    """
    names = entry.record_names.split()
    if not entry.record_prefixes:
        return names
    names += [name + "s" for name in names]
    if not letter:
        return names
    return [letter + name for name in names] + [PREFIXES[letter].name + name for name in names]


def _list_lenient_words() -> dict[str, PrefixedSymbol]:
    words = {}
    for symbol, entry in SYMBOLS.items():
        if not entry.record_names:
            continue
        for letter in ("", *entry.record_prefixes):
            meaning = _with_prefix(letter, symbol)
            for word in (meaning.symbol.lower(), *_list_record_names(letter, entry)):
                words[word] = meaning
    for symbol, synonyms in RECORD_SYNONYMS.items():
        for synonym in synonyms.split():
            words[synonym] = words[symbol.lower()]
    return words


STRICT_WORDS = _list_strict_words()  # by symbol, in its proper case
LENIENT_WORDS = _list_lenient_words()  # by symbol or name, in lower case
