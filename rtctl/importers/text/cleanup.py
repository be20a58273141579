"""Rewrites the lines that programs print as plain rows of decimal numbers.

It converts other notations (0x1F, (0.5), 2.5m), and takes off quotes, brackets, a terminal's time
stamps, and labels as in "t:1 u:2". Every line keeps its place, so that messages can give its
number. A form is looked for in all the lines only if the sampled rows show it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from rtctl.errors import InputError
from rtctl.importers.sheet import Sheet
from rtctl.importers.text.numbers import is_value, possible_marks
from rtctl.importers.text.rows import find_delimiter, has_content, sample_rows, split_cells
from rtctl.importers.text.stamps import is_stamp

# Notations
_CELL_START = r'(?<![^\s,;|"=:])'
_CELL_END = r'(?![^\s,;|"])'
_PREFIX_EXPONENTS = {"p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "k": 3}
_PREFIXED = re.compile(
    rf"{_CELL_START}(?P<number>[-+]?[0-9]++(?:[.,][0-9]++)?)"
    rf"(?P<prefix>[{''.join(_PREFIX_EXPONENTS)}]){_CELL_END}"
)
_HEXADECIMAL = re.compile(rf"{_CELL_START}0[xX]([0-9a-fA-F]{{1,16}}){_CELL_END}")
_ACCOUNTING_NEGATIVE = re.compile(rf"{_CELL_START}\(([0-9]++[.,][0-9]++)\){_CELL_END}")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|u?int)[0-9]{1,2}\(([^()]{1,40})\)")
_STARTS_WITH_NUMBER = re.compile(r'[\s"(]*+[-+0-9]')
_OPENING_LINES = 200  # in which a time passes from 0 to 2m
_MIN_PREFIXED_CELLS = 4  # empirical

# Quotes and brackets
_NUMBERS = r"(?:[-+0-9.eE\s,;]|[nN]a[nN])++"
_BRACKETED_ROW = re.compile(rf"\s*+(?:\w++ *+= *+)?[\[({{]*+({_NUMBERS})[\])}}]*+[,;\s]*+")
_ONLY_BRACKETS = re.compile(r"\s*+(?:\w++ *+= *+)?[\[\](){};\s]*+")
_MATLAB_ROW = re.compile(r"\s*+[-+0-9.eE]++,?[ \t][-+0-9.eE \t,]++;\s*+")
_QUOTED_ROW = re.compile(r""""(?P<text>[^"]*+)"[,;\t]*+|b'(?P<bytes>[^'\\]*+)(?:\\[rn])*+\'""")
_UNCLOSED_QUOTE = re.compile(r'(?:"[^"]*+"|[^"])*?(?<![^,;\t])"[^"]*+')
_TITLE_LINES = 100  # in which a title with a line break is looked for

# What terminals and loggers put before a line
_ESCAPE_SEQUENCE = re.compile(r"\x1b\[")
_TERMINAL_LINE = re.compile(r"\[([^\]]{5,40})\] ?(.*)|(.{5,40}?) -> ?(.*)")
_LOGGER_LINE = re.compile(
    r"\[?(?P<stamp>.{5,30}?[0-9])\]?[-| ]++(?:[\w.]++ [-|] )?\[?(?:DEBUG|INFO)\b\]?[-|: ]++"
    r"(?:[\w.]++(?: -|:) (?=[^\W\d]))?(?P<rest>.*)"
)
_ESP32_LINE = re.compile(r"[IDV] \((?P<uptime_ms>[0-9]{1,9})\) [^:]{1,30}: (?P<rest>.*)")

# Labels
_LABELLED_VALUE = re.compile(
    r"""[\s,;|{>]*+"?(?P<label>[^\W\d][^:=,;|\t"]{0,40}+)"?\s*+[:=]\s*+"""
    r"(?P<number>[-+]?[0-9.]++(?:[eE][-+]?[0-9]++)?|nan)"
    r"(?P<unit> ?[^\s\d:=,;|}]++(?![^\s,;|}])(?!\s*+[:=]))?"
)
_CONSECUTIVE_LINES = 200  # that show whether a row takes several lines
_COUNT_TOLERANCE = 2  # the lines of a row occur equally often, but for the ends of that stretch


class PlainLines(NamedTuple):
    lines: list[str]
    labels: list[str]  # if there are any, they are the titles, and tabs divide the rows


class _StampedLine(NamedTuple):
    stamp: str  # "" for none
    rest: str


def clean_lines(lines: list[str], sheet: Sheet) -> PlainLines:
    """Returns the lines as plain rows, and notes in the sheet what that assumes."""
    lines = _convert_notations(lines, sheet)
    lines = _join_broken_titles(lines)
    if _holds_for_most(lines, _ESCAPE_SEQUENCE.search):
        raise InputError(
            f"{sheet.name}: its rows hold a terminal's colour codes: save it without colours"
        )
    if _holds_for_most(lines, _is_one_quoted_row):
        lines = list(map(_unquote_row, lines))
    stamps = []
    if _holds_for_most(lines, lambda line: _split_stamp(line).stamp):
        stamped_lines = list(map(_split_stamp, lines))
        stamps = [line.stamp for line in stamped_lines]
        lines = [line.rest for line in stamped_lines]
    lines = _gather_rows(lines, sheet)
    labels = _find_common_labels(lines)
    if labels:
        lines = [_remove_labels(line, labels) for line in lines]
        if stamps:
            return PlainLines(_prepend_stamps(stamps, lines, "\t"), ["clock", *labels])
        return PlainLines(lines, list(labels))
    lines = _remove_brackets(lines)
    if stamps:
        lines = _prepend_stamps(stamps, lines, find_delimiter(sample_rows(lines)))
    return PlainLines(lines, [])


def _holds_for_most(lines: list[str], test: Callable[[str], object]) -> bool:
    sample = sample_rows(lines)
    return len(list(filter(test, sample))) > len(sample) / 2


# Notations


def _convert_notations(lines: list[str], sheet: Sheet) -> list[str]:
    sample = sample_rows(lines)
    if any(map(_NUMPY_SCALAR.search, sample)):
        lines = [_NUMPY_SCALAR.sub(r"\1", line) for line in lines]

    # Most rows must have one, since a message between the rows may hold an address.
    examples = _find_examples(_HEXADECIMAL, sample)
    if len(examples) > len(sample) / 2:
        sheet.note(f'"{examples[0]}" and the like are taken for hexadecimal numbers without a sign')
        lines = [_HEXADECIMAL.sub(lambda match: str(int(match[1], 16)), line) for line in lines]

    examples = _find_examples(_ACCOUNTING_NEGATIVE, sample)
    if examples and _mixes_with_plain_numbers(_ACCOUNTING_NEGATIVE, sample, allow_minus=False):
        sheet.note(f'"{examples[0]}" and the like are taken for negative numbers')
        lines = _substitute_in_rows(_ACCOUNTING_NEGATIVE, lambda match: f"-{match[1]}", lines)

    rows = list(filter(_STARTS_WITH_NUMBER.match, lines[:_OPENING_LINES] + sample))
    examples = _find_examples(_PREFIXED, rows)
    if examples and _letters_are_prefixes(rows):
        sheet.note(f'the letter of "{examples[0]}" and the like is taken for an SI prefix')
        lines = _substitute_in_rows(_PREFIXED, _prefix_to_exponent, lines)
    return lines


def _find_examples(notation: re.Pattern[str], lines: list[str]) -> list[str]:
    """Returns the first number in that notation of each line that has one."""
    return [match[0] for match in map(notation.search, lines) if match]


def _substitute_in_rows(
    notation: re.Pattern[str], convert: Callable[[re.Match[str]], str], lines: list[str]
) -> list[str]:
    return [
        notation.sub(convert, line) if _STARTS_WITH_NUMBER.match(line) else line for line in lines
    ]


def _prefix_to_exponent(match: re.Match[str]) -> str:
    return f"{match['number']}e{_PREFIX_EXPONENTS[match['prefix']]}"


def _letters_are_prefixes(rows: list[str]) -> bool:
    """Tells milli from metres: an m is a prefix beside a u or a k, or beside plain numbers."""
    letters = [match["prefix"] for match in _PREFIXED.finditer("\n".join(rows))]
    if len(letters) < _MIN_PREFIXED_CELLS:
        return False
    if len(letters) - letters.count("m") >= _MIN_PREFIXED_CELLS:
        return True
    return _mixes_with_plain_numbers(_PREFIXED, rows, allow_minus=True)


def _mixes_with_plain_numbers(
    notation: re.Pattern[str], rows: list[str], *, allow_minus: bool
) -> bool:
    """Returns whether some column has both the notation and plain numbers."""
    delimiter = find_delimiter(rows)
    columns = defaultdict(list)
    for row in rows:
        for index, cell in enumerate(split_cells(row, delimiter)):
            columns[index].append(cell)
    for cells in columns.values():
        plain = list(filter(possible_marks, cells))
        if not allow_minus and any(cell.startswith("-") for cell in plain):
            continue
        if plain and any(map(notation.fullmatch, cells)):
            return True
    return False


# Quotes and brackets


def _join_broken_titles(lines: list[str]) -> list[str]:
    """Joins the lines of a spreadsheet's title that has a line break inside its quotes."""
    head = lines[:_TITLE_LINES]
    start = None  # the line with the opening quote
    for index, line in enumerate(head):
        has_odd_quotes = line.count('"') % 2 == 1
        if start is None:
            if has_odd_quotes and _UNCLOSED_QUOTE.fullmatch(line[:2000]):
                start = index
        elif has_odd_quotes:
            head[start] = " ".join(head[start : index + 1])
            head[start + 1 : index + 1] = [""] * (index - start)
            start = None
        elif '"' not in line and any(map(is_value, re.split("[,;\t]", line))):
            start = None  # the rows have begun, so the quote was a stray one
    return head + lines[_TITLE_LINES:]


def _is_one_quoted_row(line: str) -> bool:
    """Recognises a CSV line that a spreadsheet saved unsplit, or that Python printed as bytes."""
    match = _QUOTED_ROW.fullmatch(line)
    if not match:
        return False
    if match["text"]:
        return not is_value(match["text"])  # "1,234.5" is one number
    return bool(match["bytes"])


def _unquote_row(line: str) -> str:
    match = _QUOTED_ROW.fullmatch(line)
    if not match:
        return line
    return match["text"] or match["bytes"] or ""


def _remove_brackets(lines: list[str]) -> list[str]:
    """Removes the brackets of a printed matrix or list, or those of each row."""
    last = next((line for line in reversed(lines) if line.strip()), "").rstrip(" \t,;")
    is_bracketed = _BRACKETED_ROW.fullmatch(last) or _ONLY_BRACKETS.fullmatch(last)
    is_closed = is_bracketed and last.endswith(("]", ")", "}"))
    if is_closed or _holds_for_most(lines, _MATLAB_ROW.fullmatch):
        return list(map(_unbracket_line, lines))
    return lines


def _unbracket_line(line: str) -> str:
    if _ONLY_BRACKETS.fullmatch(line):
        return ""
    match = _BRACKETED_ROW.fullmatch(line)
    return match[1].strip(" ,;") if match else line


# Time stamps


def _split_stamp(line: str) -> _StampedLine:
    """Splits off the time stamp that a serial terminal or a logging library put before a line."""
    match = _ESP32_LINE.fullmatch(line)
    if match:
        minutes, seconds = divmod(int(match["uptime_ms"]) / 1000, 60)
        stamp = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return _StampedLine(stamp, match["rest"])
    match = _LOGGER_LINE.fullmatch(line)
    if match and is_stamp(match["stamp"]):
        return _StampedLine(match["stamp"], match["rest"])
    match = _TERMINAL_LINE.fullmatch(line)
    if match:
        stamp, rest = (group for group in match.groups() if group is not None)
        if is_stamp(stamp):
            return _StampedLine(stamp, rest)
    return _StampedLine("", line)


def _prepend_stamps(stamps: list[str], lines: list[str], delimiter: str) -> list[str]:
    """Puts the stamps back as the first column."""
    return [
        f'"{stamp}"{delimiter}{line}' if stamp and line else line
        for stamp, line in zip(stamps, lines, strict=True)
    ]


# Labels


def _match_labelled_values(line: str) -> list[re.Match[str]]:
    """Returns a match for each "label: value", or none if the line holds anything else."""
    matches = []
    position = 0
    while match := _LABELLED_VALUE.match(line, position):
        matches.append(match)
        position = match.end()
    if line[position:].strip(" \t,;|}"):
        return []
    return matches


def _labels_of(line: str) -> tuple[str, ...]:
    return tuple(match["label"].strip() for match in _match_labelled_values(line))


def _find_common_labels(lines: list[str]) -> tuple[str, ...]:
    """Returns the labels that most rows have, if there are any."""
    sample = sample_rows(lines)
    for labels, count in Counter(map(_labels_of, sample)).items():
        if count > len(sample) / 2:
            return labels
    return ()


def _remove_labels(line: str, labels: tuple[str, ...]) -> str:
    """Returns the values between tabs. Any line with other labels becomes a single cell."""
    matches = _match_labelled_values(line)
    if tuple(match["label"].strip() for match in matches) != labels:
        return line.replace("\t", " ")
    return "\t".join(match["number"] + (match["unit"] or "") for match in matches)


def _gather_rows(lines: list[str], sheet: Sheet) -> list[str]:
    """Where each row's labelled values take several lines, gathers them on the first."""
    parts_of_row = _find_parts_of_row(lines)
    if not parts_of_row:
        return lines
    lines = list(lines)
    first_part = None
    row_start = 0
    for index, line in enumerate(lines):
        labels = _labels_of(line)
        if labels not in parts_of_row:
            continue
        if first_part is None:
            first_part = labels
            sheet.note(
                f"each row is gathered from {len(parts_of_row)} lines, and is taken to begin "
                f"with {labels[0]}: if it does not, remove line {index + 1}"
            )
        if labels == first_part:
            row_start = index
        else:
            lines[row_start] += f", {line}"
            lines[index] = ""
    return lines


def _find_parts_of_row(lines: list[str]) -> set[tuple[str, ...]]:
    """Returns the labels of each kind of line that takes its turn, if there are several kinds."""
    middle = len(lines) // 2
    stretch = list(filter(has_content, lines[middle : middle + _CONSECUTIVE_LINES]))
    counts = Counter(filter(None, map(_labels_of, stretch)))
    min_count = max(2, max(counts.values(), default=0) - _COUNT_TOLERANCE)
    parts = {labels for labels, count in counts.items() if count >= min_count}
    have_distinct_labels = len(set[str]().union(*parts)) == sum(map(len, parts))
    are_most_lines = sum(counts[labels] for labels in parts) > len(stretch) / 2
    if len(parts) > 1 and have_distinct_labels and are_most_lines:
        return parts
    return set()
