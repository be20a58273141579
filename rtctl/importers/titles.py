"""Splits a column's title into its name and its unit: "y [mm]", "Position, mm", "pos_MM"."""

import re
from functools import lru_cache
from typing import NamedTuple

from rtctl.units.records import parse_record_unit, parse_unit_word

MAX_TITLE_LENGTH = 200  # characters

TIME_NAME = re.compile(
    r"t|times?|tout|zeit|temps|tiempo|tempo|tijd|czas|time[ _]?stamps?|x_value|seconds?"
    r"|时间|時間|время",
    re.I,
)
FREQUENCY_NAME = re.compile(r"f|w|ω|.*freq.*|omega|hz", re.I)
_TIME_WORD = re.compile(
    r"time|times|timestamp|datetime|uptime|elapsed|zeit|zeitstempel|время|clock|millis|micros|t|ts",
    re.I,
)
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|<([^<>]*)>")
_NOT_A_UNIT = re.compile(r"[-–\s]*|[0-9,:]+|[tkn]")  # as in y [-], x(1) and y(t)
_SPICE_PROBE = re.compile(r"(?P<kind>[VI])\((?P<node>(?![tkn]\))[a-zA-Z]\w*)\)")  # V(out)
_SPICE_UNITS = {"V": "V", "I": "A"}
_NODES_LIKE_UNITS = "abcdhmns"  # V(a) is the voltage of the node a
_REST_OF_PATH = re.compile(r"(?i)\^|[^./]*[./](?!(signals\.)?(data|values?)\b)[^\W\d]")
_AFTER_AMOUNT = re.compile(r"(?i)\b(at|to|for|of)[ _][0-9.]+[ _]$")  # as in "force at 5 mm"
_WORD = re.compile(r"°[CF]?|[^\W_]+")
_BEFORE_CAMEL_CASE_UNIT = re.compile(  # posMm, currentmA
    r"(?<=[a-z0-9])(?=(?:M[mMsSvV]|U[mMsS]|Cm|Deg|Rad|Sec|Milli|Micro)[a-z]*$)"
    r"|(?<=[a-z]{3})(?=m[VA]$)"
)
_DENOMINATOR = re.compile(r"(?:/|_|[ _]per[ _])(?P<unit>s|sec|min|V|A)(?:\^?(?P<power>[23²]))?$")

# Without brackets, the first of these are always units, and the second too often something else.
_ALWAYS_UNITS = ("Nm", "mNm", "rpm", "RPM", "Hz", "°C")
_NEVER_UNITS = ("in", "mil", "rev", "turns", "pm", "d")
_UNITS_THAT_MAY_BE_TITLES = ("mm", "ms", "mV", "µm", "µs")
# A single letter is a unit only after a name that fits it: not in theta_m, Channel A or Phase V.
_NAMES_THAT_FIT = {
    "m": re.compile(r"(?i)(pos|dis|height|travel|stroke|weg|[xyz]$)"),
    "A": re.compile(r"(?i)(curr|strom|i$|i[dq_])"),
    "N": re.compile(r"(?i)(force|load|kraft|f$)"),
    "V": re.compile(r"(?i)(?!phase)."),
}


class TitleParts(NamedTuple):
    name: str
    unit: str  # as it is written, and perhaps unknown; "" for none


def has_time_word(name: str) -> bool:
    """Returns whether a word of the name means a time, as in "elapsedTime" or "uptime_ms"."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    return any(map(_TIME_WORD.fullmatch, _WORD.findall(spaced)))


@lru_cache(maxsize=8192)
def split_title(title: str) -> TitleParts:
    """Finds the unit: a known one in brackets, else one among the words, else the last brackets."""
    title = title[:MAX_TITLE_LENGTH].translate(_FULL_WIDTH_BRACKETS).strip()
    if title.startswith("in ") and parse_unit_word(title):  # a plot's axis that has no name
        return TitleParts(title, title.removeprefix("in "))
    probe = _SPICE_PROBE.fullmatch(title)
    if probe and (not parse_record_unit(probe["node"]) or probe["node"] in _NODES_LIKE_UNITS):
        return TitleParts(title, _SPICE_UNITS[probe["kind"]])

    brackets = list(_BRACKETS.finditer(title))
    for bracket in reversed(brackets):
        content = _content_of(bracket)
        if not _NOT_A_UNIT.fullmatch(content) and parse_record_unit(content):
            return TitleParts(_remove_unit(title, *bracket.span()), content)

    # No word of "(hh:mm)" or "[counts/mm]" is the unit.
    if not any(re.search(r"[/:^*]", _content_of(bracket)) for bracket in brackets):
        parts = _find_unit_among_words(title)
        if parts:
            return parts

    if brackets and brackets[-1].end() == len(title):
        content = _content_of(brackets[-1])
        if not content[:1].isdigit():
            unit = "" if _NOT_A_UNIT.fullmatch(content) else content
            return TitleParts(_remove_unit(title, *brackets[-1].span()), unit)
    return TitleParts(title, "")


def _content_of(bracket: re.Match[str]) -> str:
    return bracket[0][1:-1].strip()


def _remove_unit(title: str, start: int, end: int) -> str:
    """Returns the title without that span and the separators around it, unless nothing is left."""
    before = re.sub(r"(?:[ _]in)?[-\s_/,.:;(\[]*$", "", title[:start])
    after = title[end:].strip(" _-,)]")
    return " ".join(f"{before} {after}".split()) or title


def _find_unit_among_words(title: str) -> TitleParts | None:
    title = _BEFORE_CAMEL_CASE_UNIT.sub(" ", title, count=1)
    words = list(_WORD.finditer(title))
    quotient = _find_quotient(title, words)
    if quotient:
        return quotient
    for word in reversed(words):
        if _is_unit(word, title, is_last=word is words[-1]):
            return TitleParts(_remove_unit(title, *word.span()), word[0])
    return None


def _find_quotient(title: str, words: list[re.Match[str]]) -> TitleParts | None:
    """Finds a unit such as that of "speed_mm_s" or "gain mm per V" at the end of the title."""
    denominator = _DENOMINATOR.search(title)
    if not denominator or len(words) <= 2:
        return None
    numerator = next((word for word in words[1:] if word.end() == denominator.start()), None)
    if not numerator or numerator[0] == "in":
        return None
    numerator_unit = parse_unit_word(numerator[0])
    if not numerator_unit or numerator_unit.si == "s":
        return None
    unit = f"{numerator[0]}/{denominator['unit']}"
    if denominator["power"]:
        unit += "^" + denominator["power"].replace("²", "2")
    return TitleParts(_remove_unit(title, numerator.start(), len(title)), unit)


def _is_unit(word: re.Match[str], title: str, *, is_last: bool) -> bool:
    """Returns whether a word of the title that has no brackets is the column's unit."""
    text = word[0]
    preceding = title[: word.start()]
    name = preceding.strip(" _-/,.:")
    names_a_struct = _REST_OF_PATH.match(title, word.end())
    if names_a_struct or _AFTER_AMOUNT.search(preceding):
        return False
    if text in _ALWAYS_UNITS:
        return bool(name)
    unit = parse_unit_word(text)
    if not unit or text.lower() in _NEVER_UNITS or (unit.factor == 1 and not is_last):
        return False
    follows_in = re.search(r"[ _]in[ _]$", preceding)
    if is_last and follows_in and (len(text) > 1 or text in "msV"):
        return True
    is_whole_name = text == title or (is_last and preceding.endswith("."))
    if is_whole_name:  # "Volts" is a unit, but "ma" and "um" are variables
        return (len(text) > 3 and unit.factor <= 1) or text in _UNITS_THAT_MAY_BE_TITLES
    if unit.si == "s" and unit.factor >= 1:  # not in x_min
        return is_last and has_time_word(name)
    is_ambiguous = len(text) == 1 or text.lower() in ("amp", "meter") or text in ("ma", "MA")
    if is_ambiguous and text != "°":
        field_name = re.split("[./]", name)[-1]
        return is_last and bool(_NAMES_THAT_FIT[unit.si].match(field_name))
    return True
