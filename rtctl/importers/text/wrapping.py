"""Takes off what programs print around their rows: brackets, a terminal's time stamps, a label before each value."""

import re
from collections import Counter
from collections.abc import Callable

from rtctl.importers.table import Sheet
from rtctl.importers.text.numbers import is_value
from rtctl.importers.text.rows import delimiter_of, is_row, sample_of
from rtctl.importers.text.stamps import is_stamp

_NUMBERS = r"(?:[-+0-9.eE\s,;]|[nN]a[nN])++"
_BRACKETED = re.compile(rf"\s*+(?:\w++ *+= *+)?[\[({{]*+({_NUMBERS})[\])}}]*+[,;\s]*+")
_BRACKET = re.compile(r"\s*+(?:\w++ *+= *+)?[\[\](){};\s]*+")
_MATRIX_ROW = re.compile(r"\s*+[-+0-9.eE]++,?[ \t][-+0-9.eE \t,]++;\s*+")
_QUOTED = re.compile(r""""([^"]*+)"[,;\t]*+|b'([^'\\]*+)(?:\\[rn])*+\'""")
_STAMPED = re.compile(r"\[([^\]]{5,40})\] ?(.*)|(.{5,40}?) -> ?(.*)")
_COLOUR = re.compile(r"\x1b\[[0-9;]*+[mK]")
_LOGGED = re.compile(
    r"\[?(.{5,30}?[0-9])\]?[-| ]++(?:[\w.]++ [-|] )?\[?(?:DEBUG|INFO)\b\]?[-|: ]++(?:[\w.]++(?: -|:) (?=[^\W\d]))?(.*)"
)
_ESP_LOGGED = re.compile(r"[IDV] \(([0-9]{1,9})\) [^:]{1,30}: (.*)")  # with the ms since the boot
_OPEN_QUOTE = re.compile(r'(?:"[^"]*+"|[^"])*?(?<![^,;\t])"[^"]*+')
_TITLE_LINES = 100
_CONSECUTIVE = 200  # lines that show whether a row takes several
_LABELLED = re.compile(
    r"""[\s,;|{>]*+"?([^\W\d][^:=,;|\t"]{0,40}+)"?\s*+[:=]\s*+([-+]?[0-9.]++(?:[eE][-+]?[0-9]++)?|nan)"""
    r"( ?[^\s\d:=,;|}]++(?![^\s,;|}])(?!\s*+[:=]))?"
)


def unwrapped(lines: list[str], sheet: Sheet) -> tuple[list[str], list[str]]:
    """Each line in its place, so that messages can give its number; and the labels, which are then the titles."""
    lines = _with_whole_titles(lines)
    if _most(lines, _COLOUR.search):
        lines = [_COLOUR.sub("", line) for line in lines]
    if _most(lines, _is_one_quoted_row):
        lines = [
            (own[1] or own[2] or "") if (own := _QUOTED.fullmatch(line)) else line for line in lines
        ]
    stamps: list[str] = []
    if _most(lines, lambda line: _stamp_and_rest(line)[0]):
        stamps, lines = map(list, zip(*map(_stamp_and_rest, lines), strict=True))
    lines = _with_whole_rows(lines, sheet)
    labels = next(iter(Counter(map(_labels, sample_of(lines))).most_common(1)), ((), 0))[0]
    if labels and _most(lines, lambda line: _labels(line) == labels):
        lines = [_values(line, labels) for line in lines]
    else:
        labels, lines = (), _without_brackets(lines)
    if stamps:
        delimiter = "\t" if labels else delimiter_of(sample_of(lines))
        lines = [
            f'"{own}"{delimiter}{line}' if own and line else line
            for own, line in zip(stamps, lines, strict=True)
        ]
    return lines, ["clock", *labels] if stamps and labels else list(labels)


def _with_whole_titles(lines: list[str]) -> list[str]:
    """A spreadsheet's title may have a line break inside its quotes."""
    head, start = lines[:_TITLE_LINES], None
    for index, line in enumerate(head):
        if start is None:
            start = index if line.count('"') % 2 and _OPEN_QUOTE.fullmatch(line[:2000]) else None
        elif line.count('"') % 2:
            head[start : index + 1] = [" ".join(head[start : index + 1]), *[""] * (index - start)]
            start = None
        elif '"' not in line and any(
            map(is_value, re.split("[,;\t]", line))
        ):  # the quote was a stray one
            start = None
    return head + lines[_TITLE_LINES:]


def _with_whole_rows(lines: list[str], sheet: Sheet) -> list[str]:
    """A program may print each labelled value on a line of its own. They are gathered on the first."""
    middle = len(lines) // 2
    stretch = list(filter(is_row, lines[middle : middle + _CONSECUTIVE]))
    counts = Counter(filter(None, map(_labels, stretch)))
    kinds = {
        labels for labels, count in counts.items() if count >= max(2, max(counts.values()) - 2)
    }
    names = [label for labels in kinds for label in labels]
    if (
        len(kinds) < 2
        or len(set(names)) < len(names)
        or sum(counts[own] for own in kinds) <= len(stretch) / 2
    ):
        return lines
    lines, lead, start = list(lines), None, 0
    for index, line in enumerate(lines):
        if (labels := _labels(line)) not in kinds:
            continue
        if not lead:
            lead = labels
            finding = f"each row is gathered from {len(kinds)} lines, and is taken to begin with {lead[0]}"
            sheet.note(f"{finding}: if it does not, remove line {index + 1}")
        if labels == lead:
            start = index
        else:
            lines[start], lines[index] = f"{lines[start]}, {line}", ""
    return lines


def _most(lines: list[str], test: Callable[[str], object]) -> bool:
    sample = sample_of(lines)
    return sum(bool(test(line)) for line in sample) > len(sample) / 2


def _is_one_quoted_row(line: str) -> bool:
    """As a spreadsheet saves a CSV that it did not split, or as Python prints bytes. "1,234.5" is one number."""
    match = _QUOTED.fullmatch(line)
    return bool(match and (match[2] or not is_value(match[1] or "0")))


def _without_brackets(lines: list[str]) -> list[str]:
    """Of a matrix or a list, or of each row."""
    last = next((line for line in reversed(lines) if line.strip()), "").rstrip(" \t,;")
    closed = last.endswith(("]", ")", "}")) and (
        _BRACKETED.fullmatch(last) or _BRACKET.fullmatch(last)
    )
    if not closed and not _most(lines, _MATRIX_ROW.fullmatch):
        return lines
    lines = ["" if _BRACKET.fullmatch(line) else line for line in lines]
    return [own[1].strip(" ,;") if (own := _BRACKETED.fullmatch(line)) else line for line in lines]


def _stamp_and_rest(line: str) -> tuple[str, str]:
    if booted := _ESP_LOGGED.fullmatch(line):
        minutes, seconds = divmod(int(booted[1]) / 1000, 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}", booted[2]
    if (logged := _LOGGED.fullmatch(line)) and is_stamp(logged[1]):
        return logged[1], logged[2]
    match = _STAMPED.fullmatch(line)
    stamp, rest = (match[1] or match[3], match[2] or match[4] or "") if match else ("", line)
    return (stamp, rest) if is_stamp(stamp) else ("", line)


def _pairs(line: str) -> list[tuple[str, str]]:
    """Each label and its value, if the line holds nothing else."""
    found, at = [], 0
    while match := _LABELLED.match(line, at):
        found.append((match[1].strip(), match[2] + (match[3] or "")))
        at = match.end()
    return [] if line[at:].strip(" \t,;|}") else found


def _labels(line: str) -> tuple[str, ...]:
    return tuple(label for label, _ in _pairs(line))


def _values(line: str, labels: tuple[str, ...]) -> str:
    pairs = _pairs(line)
    if tuple(label for label, _ in pairs) == labels:
        return "\t".join(value for _, value in pairs)
    return line.replace("\t", " ")
