"""Rewrites numbers that are not in decimal notation: 0x1F, (0.5), 2.5m, np.float64(0.5)."""

import re
from collections import defaultdict

from rtctl.importers.table import Sheet
from rtctl.importers.text import numbers
from rtctl.importers.text.rows import delimiter_of, sample_of, split

_OPENING = 200  # lines in which a time passes from 0 to 2m
_POWERS = {"p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "k": 3}
_BEFORE, _AFTER = r'(?<![^\s,;|"=:])', r'(?![^\s,;|"])'
_HEXADECIMAL = re.compile(rf"{_BEFORE}0[xX]([0-9a-fA-F]{{1,16}}){_AFTER}")
_PREFIXED = re.compile(rf"{_BEFORE}([-+]?[0-9]++(?:[.,][0-9]++)?)([{''.join(_POWERS)}]){_AFTER}")
_ACCOUNTED = re.compile(rf"{_BEFORE}\(([0-9]++[.,][0-9]++)\){_AFTER}")
_NUMPY = re.compile(r"np\.(?:float|u?int)[0-9]{1,2}\(([^()]{1,40})\)")
_CHECKSUM = re.compile(r"(?<=[0-9,])\*[0-9A-F]{2}$")
_ROW = re.compile(r'[\s"(]*+[-+0-9]')


def in_decimals(lines: list[str], sheet: Sheet) -> list[str]:
    """Only a notation that the sampled rows show is looked for in the others."""
    sample = sample_of(lines)
    if any(map(_NUMPY.search, sample)):
        lines = [_NUMPY.sub(r"\1", line) for line in lines]
    if (
        sample
        and all(line.startswith("$") for line in sample)
        and any(map(_CHECKSUM.search, sample))
    ):
        lines = [_CHECKSUM.sub("", line) for line in lines]
    # A message between the rows may hold an address.
    if (found := _first(_HEXADECIMAL, sample)) and sum(
        map(bool, map(_HEXADECIMAL.search, sample))
    ) > len(sample) / 2:
        sheet.note(f'"{found}" and the like are taken for hexadecimal numbers without a sign')
        lines = [_HEXADECIMAL.sub(lambda own: str(int(own[1], 16)), line) for line in lines]
    if (found := _first(_ACCOUNTED, sample)) and _shares_a_column(_ACCOUNTED, sample, signed=False):
        sheet.note(f'"{found}" and the like are taken for negative numbers')
        lines = [_ACCOUNTED.sub(r"-\1", line) if _ROW.match(line) else line for line in lines]
    rows = [line for line in (*lines[:_OPENING], *sample) if _ROW.match(line)]
    if (found := _first(_PREFIXED, rows)) and _has_prefixes(rows):
        sheet.note(f'the letter of "{found}" and the like is taken for an SI prefix')
        lines = [
            _PREFIXED.sub(_with_exponent, line) if _ROW.match(line) else line for line in lines
        ]
    return lines


def _first(notation: re.Pattern[str], lines: list[str]) -> str:
    return next((match[0] for match in map(notation.search, lines) if match), "")


def _with_exponent(match: re.Match[str]) -> str:
    return f"{match[1]}e{_POWERS[match[2]]}"


def _has_prefixes(rows: list[str]) -> bool:
    """An m may be metres, but not beside a u or a k, nor if some numbers of its column go without."""
    letters = [match[2] for row in rows for match in _PREFIXED.finditer(row)]
    others = len(letters) - letters.count("m")
    return len(letters) > 3 and (others > 3 or _shares_a_column(_PREFIXED, rows, signed=True))


def _shares_a_column(notation: re.Pattern[str], rows: list[str], *, signed: bool) -> bool:
    """With plain numbers. Those may have a minus only if `signed`."""
    delimiter, columns = delimiter_of(rows), defaultdict(list)
    for row in rows:
        for index, cell in enumerate(split(row, delimiter)):
            columns[index].append(cell)
    for cells in columns.values():
        plain = [cell for cell in cells if numbers.marks(cell)]
        if (
            plain
            and any(map(notation.fullmatch, cells))
            and (signed or not any(own[0] == "-" for own in plain))
        ):
            return True
    return False
