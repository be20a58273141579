"""Units that are written in words, such as "millimetres per second", put into symbols."""

import re
from functools import lru_cache

_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k", "mega": "M"}
_SCALABLE = {
    "m": "metres?|meters?",
    "s": "seconds?|secs?",
    "V": "volts?",
    "A": "amp[eè]res?|amps?",
    "N": "newtons?",
    "N m": "newtonmetres?|newtonmeters?",
    "g": "grammes?|grams?",
    "ohm": "ohms?",
    "Hz": "hertz",
    "rad": "radians?|rads?",
}
_OTHERS = {
    "um": "microns?",
    "kg": "kilos?|kgs",
    "min": "minutes?|mins",
    "h": "hours?|hrs?",
    "day": "days",
    "deg": "degrees?|degs",
    "rev": "revolutions?|revs|turns?",
    "rpm": "rpms",
    "%": "percent",
    "/": "per",
}
_SYMBOLS_ALREADY = ("sec", "ohm", "rad", "mrad", "urad", "μrad")
_TEMPERATURE = re.compile(r"degrees?\s+(c|f|k|celsius|centigrade|fahrenheit|kelvin)\b", re.I)
# A prefix of one letter keeps its case, which tells milli from mega.
_SCALED = re.compile(rf"(?:((?ai:{'|'.join(_PREFIXES)}))|([nuμmckM]))(.+)")

LONGEST_UNIT = 100  # characters


@lru_cache(maxsize=256)
def in_symbols(written: str) -> str:
    """What is no unit's word stays as it is."""
    if len(written) > LONGEST_UNIT or _TEMPERATURE.search(written):
        return written
    text = re.sub(r"(?i)\bper cent\b", "percent", written)
    text = re.sub(rf"(?i)\b({'|'.join(_PREFIXES)})[- ](?=[a-z]{{3}})(?!per\b)", r"\1", text)
    text = re.sub(r"[^\W\d_]+", lambda word: _symbol(word[0]), text)
    text = re.sub(r"(?i)\bsquare (\w+)", r"\1^2", text)
    text = re.sub(r"(?i)[- ]squared\b", "^2", text)
    text = re.sub(r"(?i)[- ]cubed\b", "^3", text)
    return written if text == written else re.sub(r"[- ]*/[- ]*", "/", text)


def _symbol(word: str) -> str:
    if word.lower() in _SYMBOLS_ALREADY:
        return word
    if symbol := _among(_SCALABLE | _OTHERS, word):
        return symbol
    parts = _SCALED.fullmatch(word)
    if parts and (symbol := _among(_SCALABLE, parts[3])):
        return (parts[2] or _PREFIXES[parts[1].lower()]) + symbol
    return word


def _among(spellings: dict[str, str], word: str) -> str | None:
    return next(
        (symbol for symbol, words in spellings.items() if re.fullmatch(words, word, re.I)), None
    )
