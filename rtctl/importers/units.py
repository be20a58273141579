"""Units as records spell them.

Case is not trusted, as it is in rtctl's own files: instruments write MS and MM, and no rig has megavolts.
"""

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from rtctl.units.dimensions import quantity, unknown_words


class Known(NamedTuple):
    symbol: str
    si: str
    factor: float


_BASES = {
    "m": ("cmunp", "meter metre"),
    "s": ("munp", "sec second sek sekunde sekunden seconde segundo"),
    "V": ("kmu", "volt vdc"),
    "A": ("mu", "amp ampere"),
    "N": ("km", "newton"),
    "rad": ("mu", "radian"),
}
_PREFIXES = {
    "k": ("kilo", 1e3),
    "c": ("centi", 1e-2),
    "m": ("milli", 1e-3),
    "u": ("micro", 1e-6),
    "n": ("nano", 1e-9),
    "p": ("pico", 1e-12),
}
_DEGREE = float(quantity("1 deg"))
_OTHERS = {
    Known("um", "m", 1e-6): "micron microns mikrometer",
    Known("in", "m", 0.0254): "in inch inches",
    Known("mil", "m", 25.4e-6): "mil mils thou",
    Known("deg", "rad", _DEGREE): "deg degs degree degrees °",
    Known("rev", "rad", float(quantity("1 rev"))): "rev revs revolutions turns",
    Known("arcsec", "rad", _DEGREE / 3600): "arcsec",
    Known("ms", "s", 1e-3): "millis",
    Known("us", "s", 1e-6): "micros",
    Known("ns", "s", 1e-9): "nanos",
    Known("min", "s", 60.0): "min mins minute minutes",
    Known("h", "s", 3600.0): "h hr hrs hour hours",
    Known("days", "s", 86400.0): "d day days",
}
_TRANSLATED = {
    "s": "с сек 秒",
    "ms": "мс 毫秒 ミリ秒",
    "us": "мкс 微秒",
    "m": "м 米",
    "cm": "см 厘米",
    "mm": "мм 毫米",
    "um": "мкм 微米",
    "v": "в 伏",
    "mv": "мв 毫伏",
    "a": "а",
    "ma": "ма 毫安",
    "n": "н",
    "rad": "рад",
    "deg": "град 度",
}
_SHARE = re.compile(r"1/([1-9][0-9]{0,9})\s*(\D.*)")
_AMOUNT = re.compile(
    r"[x×*]?\s*(?:10\^\(?([+-]?[0-9]{1,2})\)?|([0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]{1,2})?))\s*\*?\s*(\D.*)"
)


def _spellings() -> dict[str, Known]:
    found = {word: unit for unit, words in _OTHERS.items() for word in words.split()}
    for si, (prefixes, words) in _BASES.items():
        for short, (long, factor) in {
            "": ("", 1.0),
            **{own: _PREFIXES[own] for own in prefixes},
        }.items():
            spelled = [
                start + word + end
                for start in (short, long)
                for word in words.split()
                for end in ("", "s")
            ]
            found |= dict.fromkeys([(short + si).lower(), *spelled], Known(short + si, si, factor))
    return found | {
        word: found[symbol] for symbol, words in _TRANSLATED.items() for word in words.split()
    }


_SPELLINGS = _spellings()


def _normal(written: str) -> str:
    # UTF-8 that was once read as Windows-1252 has an Â before each µ and °.
    text = unicodedata.normalize("NFKC", written.replace("Â", "")).strip().rstrip(".")
    return re.sub(r"(?i)^in +(?=\S)| since .*", "", text).replace("μ", "u").replace("Μ", "u")


def simple(written: str) -> Known | None:
    """One word, such as mm or Volts."""
    text = _normal(written)
    return (
        None if re.fullmatch("m?N[mM]", text) else _SPELLINGS.get(text.lower())
    )  # a torque is no nanometre


@lru_cache(maxsize=1024)
def known(written: str) -> Known | None:
    """Also a product or quotient, and a multiple such as "0.1 mm"."""
    if len(written) > 60 or not (text := _normal(written)):
        return None
    if unit := simple(text):
        return unit
    if (amount := _AMOUNT.fullmatch(text)) and (unit := simple(amount[3])):
        times = 10.0 ** int(amount[1]) if amount[1] else float(amount[2])
        return Known(f"{times:g} {unit.symbol}", unit.si, times * unit.factor) if times else None
    if (share := _SHARE.fullmatch(text)) and (unit := simple(share[2])):
        return Known(f"{1 / int(share[1]):g} {unit.symbol}", unit.si, unit.factor / int(share[1]))
    with suppress(ValueError, ArithmeticError):
        one = quantity(
            "1 "
            + re.sub(r"[^\W\d_]+", lambda word: getattr(simple(word[0]), "symbol", word[0]), text)
        )
        if one and one.unit and not unknown_words(one.unit):
            return Known(text, one.unit, float(one))
    return None
