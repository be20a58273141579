"""A column's title, taken apart into its name and its unit."""

import re
from functools import lru_cache

from rtctl.importers.units import known, simple

TIME_NAME = re.compile(
    r"t|times?|tout|zeit|temps|tiempo|tempo|tijd|czas|time[ _]?stamps?|x_value|seconds?|时间|時間|время",
    re.I,
)
FREQUENCY_NAME = re.compile(r"f|w|ω|.*freq.*|omega|hz", re.I)
_TIME_WORD = re.compile(
    r"time|times|timestamp|datetime|uptime|elapsed|zeit|zeitstempel|время|clock|millis|micros|t|ts",
    re.I,
)
_WIDE = str.maketrans("（）［］【】", "()[][]")
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|<([^<>]*)>")
_NO_UNIT = re.compile(r"[-–\s]*|[0-9,:]+|[tkn]")  # as in y [-], x(1) and y(t)
_SPICE = re.compile(r"([VI])\(((?![tkn]\))[a-zA-Z]\w*)\)")
_MORE_PATH = re.compile(r"(?i)\^|[^./]*[./](?!(signals\.)?(data|values?)\b)[^\W\d]")
_WORD = re.compile(r"°[CF]?|[^\W_]+")
_HUMP = re.compile(
    r"(?<=[a-z0-9])(?=(?:M[mMsSvV]|U[mMsS]|Cm|Deg|Rad|Sec|Milli|Micro)[a-z]*$)|(?<=[a-z]{3})(?=m[VA]$)"
)
_PER = re.compile(r"(?:/|_|[ _]per[ _])(s|sec|min|V|A)(?:\^?([23²]))?$")
# Without brackets, these are as often something else: theta_m, Channel A, x_min, pos_ma, u_in.
_ONLY_AFTER = {
    "m": re.compile(r"(?i)(pos|dis|height|travel|stroke|weg|[xyz]$)"),
    "A": re.compile(r"(?i)(curr|strom|i$|i[dq_])"),
    "N": re.compile(r"(?i)(force|load|kraft|f$)"),
    "V": re.compile(r"(?i)(?!phase)."),
}


def says_time(name: str) -> bool:
    """Whether any word of it does."""
    return any(
        _TIME_WORD.fullmatch(word)
        for word in _WORD.findall(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    )


@lru_cache(maxsize=8192)
def name_and_unit(title: str) -> tuple[str, str]:
    """The unit is as it is written, and may be unknown."""
    title = title[:200].translate(_WIDE).strip()
    if title.startswith("in ") and simple(title):  # an axis that has no name
        return title, title.removeprefix("in ")
    if (spice := _SPICE.fullmatch(title)) and (not known(spice[2]) or spice[2] in "abcdhmns"):
        return title, {"V": "V", "I": "A"}[spice[1]]
    brackets = [(match, match[match.lastindex or 0].strip()) for match in _BRACKETS.finditer(title)]
    for match, inside in reversed(brackets):
        if not _NO_UNIT.fullmatch(inside) and known(inside):
            return _without(title, *match.span()), inside
    formula = any(
        re.search(r"[/:^*]", inside) for _, inside in brackets
    )  # no word of hh:mm or counts/mm is the unit
    if not formula and (found := _among_words(title)):
        return found
    if brackets and brackets[-1][0].end() == len(title) and not brackets[-1][1][:1].isdigit():
        match, inside = brackets[-1]
        return _without(title, *match.span()), "" if _NO_UNIT.fullmatch(inside) else inside
    return title, ""


def _without(title: str, start: int, end: int) -> str:
    before = re.sub(r"(?:[ _]in)?[-\s_/,.:;(\[]*$", "", title[:start])
    return " ".join(f"{before} {title[end:].strip(' _-,)]')}".split()) or title


def _among_words(title: str) -> tuple[str, str] | None:
    spaced = _HUMP.sub(" ", title, count=1)
    per = _PER.search(spaced)
    words = list(_WORD.finditer(spaced))
    if per and len(words) > 2:
        above = [word for word in words if word.end() == per.start() and word is not words[0]]
        if above and above[0][0] != "in" and getattr(simple(above[0][0]), "si", "s") != "s":
            power = f"^{per[2].replace('²', '2')}" if per[2] else ""
            return _without(spaced, above[0].start(), len(spaced)), f"{above[0][0]}/{per[1]}{power}"
    for word in reversed(words):
        if _is_unit(word, spaced, last=word is words[-1]):
            return _without(spaced, *word.span()), word[0]
    return None


def _is_unit(word: re.Match[str], title: str, *, last: bool) -> bool:
    text, ahead = word[0], title[: word.start()]
    before, unit = ahead.strip(" _-/,.:"), simple(text)
    # Not in a struct's or a group's name, and not in "at 5 mm".
    if _MORE_PATH.match(title, word.end()) or re.search(
        r"(?i)\b(at|to|for|of)[ _][0-9.]+[ _]$", ahead
    ):
        return False
    if text in ("Nm", "mNm", "rpm", "RPM", "Hz", "°C"):
        return bool(before)
    if (
        not unit
        or text.lower() in ("in", "mil", "rev", "turns", "pm", "d")
        or (unit.factor == 1 and not last)
    ):
        return False
    if last and re.search(r"[ _]in[ _]$", ahead) and (len(text) > 1 or text in "msV"):
        return True
    if word[0] == title or (
        last and ahead.endswith(".")
    ):  # a whole name may be a unit, but ma and um are variables
        return (len(text) > 3 and unit.factor <= 1) or text in ("mm", "ms", "mV", "µm", "µs")
    if unit.si == "s" and unit.factor >= 1:
        return last and says_time(before)
    if text != "°" and (len(text) == 1 or text.lower() in ("amp", "meter") or text in ("ma", "MA")):
        return last and bool(_ONLY_AFTER[unit.si].match(re.split("[./]", before)[-1]))
    return True
