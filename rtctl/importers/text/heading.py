"""Finds the titles and the units among the lines above a table's rows."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from rtctl.errors import InputError, printable
from rtctl.importers.sample_rate_hints import says_factor, says_offset
from rtctl.importers.table import Doubt, Sheet
from rtctl.importers.text import numbers
from rtctl.importers.text.rows import COMMENT, DELIMITERS, Form, shape_of, split, trimmed
from rtctl.importers.text.settings import TIME_UNIT, UNITS, Settings
from rtctl.importers.text.stamps import is_stamp
from rtctl.importers.titles import TIME_NAME, name_and_unit
from rtctl.importers.units import known, simple

_SEARCHED = 300  # lines above the rows
_RULE = re.compile(r"[-=_*+~|:#\s,;]*+")
_OTHER_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|[-–1]|counts?|sequence|samples?|ticks?|(?-i:TS|RN)|°?C|a\.?u\.?"
)
_LONE_WORD = re.compile(
    r"(?<![0-9:/])(?<![0-9][ ,;\t])\b[^\W\d_]{2,}\b(?![:/-])"
)  # not of "5 mm" or "hh:mm"
_NAMES = re.compile(r"(?i)((trace|channel|signal)[-_ ]?)?names?:?|path")
_SOURCE = re.compile(r"(?i)source|channel")
_DESCRIBED_UNIT = re.compile(r"(.+?) +\([^\W\d_][\w ]*\)")  # as in "mm (Length)"
_SCALING = re.compile(r'"?([^\W\d][\w -]*?)"? *[:=,;\t ] *([-+"0-9.].*)')
_LIST_KEY = re.compile(
    r"(?i)(units?|columns?|fields?|names|format) *[:=] *(?=[^\s,;])"
)  # as in "units: s, V, mm"


@dataclass
class Heading:
    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=Settings)
    # By column, then by the name of the setting.
    factors: dict[int, dict[str, float]] = field(default_factory=dict)
    offsets: dict[int, dict[str, float]] = field(default_factory=dict)
    lost_rows: list[str] = field(default_factory=list)


class _Row(NamedTuple):
    number: int
    cells: list[str]
    commented: bool
    as_the_rows: bool  # divided as they are


def read_heading(above: dict[int, str], form: Form, sheet: Sheet) -> Heading:
    """`above` holds the lines that are not blank, by their numbers."""
    heading, chosen = Heading(), sheet.choices.titles
    marks = numbers.evidence(cell for row in form.sample for cell in row)
    heading.settings.marks = marks or ({"."} if form.delimiter == "," else {".", ","})
    texts = {
        number: _uncommented(line) for number, line in above.items() if not _RULE.fullmatch(line)
    }
    searched = {
        number: texts[number] for number in [*list(texts)[-_SEARCHED:], chosen] if number in texts
    }
    fitted = {
        number: _fitted_list(text, form) or _fitted(text, form)
        for number, text in sorted(searched.items())
    }
    rows = [
        _Row(number, own[0], texts[number] != above[number], own[1])
        for number, own in fitted.items()
        if own
    ]
    rows = [_with_bare_units(row) for row in rows]
    units = next(
        (row for row in reversed(rows) if row.number != chosen and _holds_units(row.cells, form)),
        None,
    )
    titles = (
        _titles(rows, units, form)
        if chosen is None
        else next((r for r in rows if r.number == chosen), None)
    )
    if chosen and not titles:
        raise InputError(
            f"{sheet.name}: line {chosen} holds no title for each of the {form.width} columns: name another"
        )
    if chosen is None and not titles and texts:
        _refuse_too_few(texts[max(texts)], form, sheet)
    if titles:
        heading.titles = _without_keys(titles.cells)
    if units:
        heading.units = [
            "" if UNITS.fullmatch(cell) or cell == "(None)" else cell for cell in units.cells
        ]
        heading.titles = heading.titles or (
            [] if chosen == 0 or UNITS.fullmatch(units.cells[0]) else units.cells
        )
    _take_settings_beside(heading, form)
    others = {
        number: text
        for number, text in texts.items()
        if number not in [row.number for row in (titles, units) if row]
    }
    unused = {
        n: text
        for n, text in list(others.items())[:_SEARCHED]
        if not heading.settings.take(text, form.delimiter)
    }
    scaling = [number for number, text in unused.items() if _take_scaling(heading, text, form)]
    _note_skipped(others, unused, sheet)
    below = [
        number
        for number in unused
        if titles and number > titles.number and texts[number] == above[number]
    ]
    if rowlike := [
        number for number in below if _is_part_of_a_row(split(texts[number], form.delimiter), form)
    ]:
        sheet.note(
            f'line {rowlike[0]} is no whole row, and is left out: "{texts[rowlike[0]].strip()[:40]}"'
        )
    # Under titles that have a key, every line of the heading has one.
    if titles and not is_title_key(titles.cells[0]):
        for number in below:
            cells = split(texts[number], form.delimiter)
            is_damaged_row = (
                len(trimmed(cells)) == form.width and shape_of(cells) and form.sample[-1][0]
            )
            if number in rowlike or (is_damaged_row and number not in scaling):
                heading.lost_rows.append(lost_row(number, texts[number]))
    return heading


def lost_row(number: int, line: str) -> str:
    return f'line {number}, "{line.strip()[:40]}", is no whole row of numbers: mend or remove it'


def is_title_key(cell: str) -> bool:
    """Whether it says that the cells after it are titles."""
    return bool(_NAMES.fullmatch(cell) or _SOURCE.fullmatch(cell))


def _with_bare_units(row: _Row) -> _Row:
    """A row of units that has a key may name the quantity after each."""
    if not UNITS.fullmatch(row.cells[0]):
        return row
    cells = []
    for cell in row.cells:
        described = _DESCRIBED_UNIT.fullmatch(cell)
        cells.append(described[1] if described and known(described[1]) else cell)
    return row._replace(cells=cells)


def _take_scaling(heading: Heading, line: str, form: Form) -> bool:
    """Whether the line states a factor or an offset: one for all the signals, or one above each."""
    match = _SCALING.match(line[:2000].strip())
    if not match or not (says_factor(match[1].replace("_", " ")) or says_offset(match[1])):
        return False
    cells = trimmed(split(line, form.delimiter))
    if len(cells) != form.width or form.width <= 2:
        cells = [split(match[2], form.delimiter)[0].split(" ")[0]] * form.width
    is_offset = says_offset(match[1])
    stated = heading.offsets if is_offset else heading.factors
    for index, cell in enumerate(cells):
        value = numbers.number(numbers.without_unit(cell)[0].replace(",", "."), ".")
        if value and (is_offset or value != 1):
            stated.setdefault(index, {})[match[1]] = value
    return True


def _is_part_of_a_row(cells: list[str], form: Form) -> bool:
    is_setting = bool(cells[0]) and not form.sample[-1][0]
    return min(form.shape) in shape_of(cells) and not is_setting


def _uncommented(line: str) -> str:
    return line[match.end() :].lstrip(" ") if (match := COMMENT.match(line)) else line


def _without_keys(cells: list[str]) -> list[str]:
    """The word "Name" may stand before all the titles, or before each, above its own time."""
    if len(cells) > 3 and all(map(is_title_key, trimmed(cells)[::2])):
        return [cell if index % 2 else cell and "time" for index, cell in enumerate(cells)]
    return [
        "" if is_stamp(cell) or (not index and _NAMES.fullmatch(cell)) else cell
        for index, cell in enumerate(cells)
    ]


def _fitted_list(line: str, form: Form) -> tuple[list[str], bool] | None:
    key = _LIST_KEY.match(line)
    return _fitted(line[key.end() :], form) if key and form.width > 1 else None


def _fitted(line: str, form: Form) -> tuple[list[str], bool] | None:
    """A cell for each column, and whether the rows' own delimiter gave them."""
    own = split(line, form.delimiter)
    filled = [cell for cell in own if cell]
    # Tabs that only line the titles up
    padded = (
        form.delimiter == "\t"
        and len(filled) == len(form.shape)
        and any(own[i : i + 1] == [""] for i in form.shape)
    )
    if form.delimiter != " " and len(own) >= form.width and not (padded and len(own) > form.width):
        return own, True
    aligned = [cell.strip('"') for cell in re.split(r"\s{2,}", line.strip())]
    ways = [(aligned, True)] if form.delimiter == " " else [(filled, True)]
    ways += [
        ([cell for cell in split(line, other) if cell], False)
        for other in DELIMITERS[:-1]
        if other in line
    ]
    ways += [(aligned, False)]
    if form.delimiter == " " or any(TIME_NAME.fullmatch(word) for word in line.split()[:2]):
        ways += [(_words(line), form.delimiter == " "), (split(line, " "), form.delimiter == " ")]
    # A column of words may have no title: a unit, or the date and the PM of a time between spaces.
    example = [*form.sample[0], *[""] * form.width]
    joined = [
        i
        for i in range(form.width)
        if i in form.shape
        or not (
            is_stamp(f"{example[i]} {example[i + 1]}") or is_stamp(f"{example[i - 1]} {example[i]}")
        )
    ]
    for cells, as_the_rows in ways:
        for titled in (range(form.width), joined, sorted(form.shape)):
            if len(cells) == len(titled) and (len(cells) > 1 or form.width == 1):
                places = dict(zip(titled, cells, strict=True))
                return [places.get(index, "") for index in range(form.width)], as_the_rows
    for cells, as_the_rows in ways:
        if len(cells) == form.width - 1 > 1 and _counts_rows(form):  # as R writes
            return ["", *cells], as_the_rows
    return None


def _words(line: str) -> list[str]:
    """Between spaces, "time [s]" is one title, and so is "Position mm"."""
    titles: list[str] = []
    for word in re.findall(r'"[^"]*+"|[\[(][^\])]*+[\])]|\S++', line):
        follows = (
            word[0] in "[("
            or word in ("in", "/")
            or (simple(word) and len(word) > 1)
            or word in ("s", "V")
        )
        if titles and follows and titles[-1][0] not in "[(" and not known(titles[-1]):
            titles[-1] += f" {word}"
        else:
            titles.append(word.strip('"') or "-")
    return titles


def _counts_rows(form: Form) -> bool:
    firsts = [row[0] for row in form.sample]
    if (
        not all(own.isascii() and own.isdigit() and len(own) < 12 for own in firsts)
        or len(firsts) < 3
    ):
        return False
    return all(int(one) < int(other) for one, other in pairwise(firsts)) and any(
        set(cell) & set(".") for cell in form.sample[0]
    )


def _holds_units(cells: list[str], form: Form) -> bool:
    if TIME_UNIT.fullmatch(cells[0]) or cells[0].lower() in ("t", "time"):
        return False
    filled = [
        cell.strip("[]()")
        for index in form.shape
        if (cell := cells[index]) and not UNITS.fullmatch(cell)
    ]
    units = sum(bool(known(cell)) and not cell[:1].isdigit() for cell in filled)
    others = sum(
        bool(_OTHER_UNIT.fullmatch(cells[index])) and not known(cells[index].strip("[]()"))
        for index in form.shape
    )
    if UNITS.fullmatch(cells[0]):
        return bool(units) and (len(filled) > 1 or len(form.shape) <= 2)
    letters = all(len(cell) == 1 for cell in filled) and not set(filled) <= set(
        "smVAN-"
    )  # titles such as a, v, d
    return bool(units) and units + others > len(filled) / 2 and not letters


def _titles(rows: list[_Row], units: _Row | None, form: Form) -> _Row | None:
    """The row that is most like titles; of equals, the nearest to the numbers."""

    def likeness(row: _Row) -> tuple[int, ...]:
        parts = [name_and_unit(row.cells[index]) for index in form.shape]
        over_units = bool(units) and rows[rows.index(row) + 1 :][:1] == [units]
        # Units that have a key are one setting of many, and the row above them is just another.
        keyed = bool(units and UNITS.fullmatch(units.cells[0]))
        return (
            (over_units and not keyed) or any(TIME_NAME.fullmatch(name) for name, _ in parts),
            bool(_NAMES.fullmatch(row.cells[0]) or (keyed and _SOURCE.fullmatch(row.cells[0]))),
            over_units,
            sum(bool(known(unit)) for _, unit in parts) > 1,
            len({row.cells[index] for index in form.shape}) > 1,
            row.as_the_rows,
            not row.commented,
            row.number,
        )

    return max(
        (row for row in rows if row is not units and _may_be_titles(row, form)),
        key=likeness,
        default=None,
    )


def _may_be_titles(row: _Row, form: Form) -> bool:
    cells = [row.cells[index] for index in sorted(form.shape)]
    if (
        TIME_UNIT.fullmatch(row.cells[0])
        or UNITS.fullmatch(row.cells[0])
        or sum(map(bool, cells)) < len(cells) / 2
    ):
        return False
    values = [cell for cell in cells[is_stamp(cells[0]) :] if numbers.is_value(cell)]
    if len(cells) > 1 and not any(cells[1:]):
        return False
    return all(re.fullmatch("[0-9]{1,3}", cell) for cell in values) and not (
        values and Settings().take(form.delimiter.join(row.cells), form.delimiter)
    )


def _refuse_too_few(line: str, form: Form, sheet: Sheet) -> None:
    cells = trimmed(split(line, form.delimiter))
    if (
        form.delimiter != " "
        and 1 < len(cells) < form.width
        and not shape_of(cells)
        and not Settings().take(line, form.delimiter)
    ):
        commas = (
            " If commas also mark decimals, export with semicolons."
            if form.delimiter == ","
            else ""
        )
        raise Doubt(
            printable(
                f"{sheet.name}: has {len(cells)} titles ({', '.join(cells)[:200]}) over {form.width} columns.{commas} "
                f"Otherwise title them all, or give {sheet.choices.flag('titles', 0)} to go by their numbers"
            )
        )


def _take_settings_beside(heading: Heading, form: Form) -> None:
    """Some oscilloscopes put them to the right of the titles, with their values there or below."""
    for index in range(form.width, len(heading.titles)):
        below = "".join(heading.units[index : index + 1])
        heading.settings.take(f"{heading.titles[index]}\t{below}", "\t")


def _note_skipped(skipped: dict[int, str], unused: dict[int, str], sheet: Sheet) -> None:
    if len(skipped) == 1:
        sheet.note(
            f'line {min(skipped)} is skipped: "{skipped[min(skipped)].strip()[:60]}"', routine=True
        )
    elif skipped:
        sheet.note(
            f"{len(skipped):,} lines above the rows are skipped, from line {min(skipped)} to {max(skipped)}",
            routine=True,
        )
    for number, text in unused.items():
        if word := next(filter(_is_small_unit, _LONE_WORD.findall(text[:300])), None):
            finding = (
                f'line {number} speaks of {word}, which is not applied ("{text.strip()[:60]}")'
            )
            sheet.note(
                f"{finding}: if a column is in it, give {sheet.choices.unit_flag('COLUMN', word)}"
            )
            return


def _is_small_unit(word: str) -> bool:
    return word.lower() not in ("in", "pm") and getattr(simple(word), "factor", 1.0) < 0.1
