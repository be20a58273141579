"""Finds the titles, the units and the settings among the lines above a table's rows."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from rtctl.errors import InputError, printable
from rtctl.importers.metadata import OFFSET_NAME, is_factor_name
from rtctl.importers.sheet import AmbiguityError, Sheet
from rtctl.importers.text import numbers
from rtctl.importers.text.rows import (
    COMMENT_MARK,
    DELIMITERS,
    RowLayout,
    cell_at,
    find_value_columns,
    split_cells,
    trim_cells,
)
from rtctl.importers.text.settings import SOURCE_KEY, TIME_UNIT_KEY, UNIT_KEY, Settings
from rtctl.importers.text.stamps import is_stamp
from rtctl.importers.titles import TIME_NAME, split_title
from rtctl.units.records import GARBLED_UNIT, parse_record_unit, parse_unit_word

NUMERIC_TITLE = re.compile("[0-9]{1,3}")

_SEARCHED_LINES = 300  # empirical
_MAX_SMALL_UNIT = 0.1  # in SI: a smaller unit that the preamble mentions is worth a note
_RULE_LINE = re.compile(r"[-=_*+~|:#\s,;]*+")
_UNCONVERTED_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|[-–1]|counts?|sequence|samples?|ticks?|(?-i:TS|RN)|°?C|a\.?u\.?"
)
_ONE_LETTER_UNITS = frozenset("smVAN-")  # where a, v and d are titles
# A word that is not part of "5 mm" or "hh:mm"
_LONE_WORD = re.compile(r"(?<![0-9:/])(?<![0-9][ ,;\t])\b[^\W\d_]{2,}\b(?![:/-])")
_NAMES_KEY = re.compile(r"(?i)((trace|channel|signal)[-_ ]?)?names?:?|path")
_UNIT_WITH_QUANTITY = re.compile(r"(.+?) +\([^\W\d_][\w ]*\)")  # as in "mm (Length)"
_NUMERIC_SETTING = re.compile(r'"?(?P<key>[^\W\d][\w -]*?)"? *[:=,;\t ] *(?P<value>[-+"0-9.].*)')
# As in "units: s, V, mm"
_LIST_KEY = re.compile(r"(?i)(units?|columns?|fields?|names|format) *[:=] *(?=[^\s,;])")
_TITLE_WORD = re.compile(r'"[^"]*+"|[\[(][^\])]*+[\])]|\S++')


@dataclass
class Heading:
    """What the lines above the rows say. Columns count from 0."""

    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=Settings)
    # Both are by column, and then by the name of the setting.
    factors: dict[int, dict[str, float]] = field(default_factory=dict)
    offsets: dict[int, dict[str, float]] = field(default_factory=dict)
    lost_rows: list[str] = field(default_factory=list)  # see `RawColumn.lost_rows`


class _Split(NamedTuple):
    """One way to split a line."""

    cells: list[str]
    is_like_rows: bool  # it uses the rows' own delimiter


@dataclass(frozen=True)
class _Candidate:
    """A line with a cell for each column, which may hold the titles or the units."""

    number: int  # from 1
    cells: list[str]
    is_comment: bool
    is_like_rows: bool


class _TitleScore(NamedTuple):
    """How much a line looks like the titles. An earlier field outweighs all later ones."""

    is_over_units_or_names_time: bool
    has_title_key: bool
    is_over_units: bool
    states_several_units: bool
    has_distinct_cells: bool
    is_like_rows: bool
    is_no_comment: bool
    line_number: int  # of equals, the nearest to the rows wins


def read_heading(lines: dict[int, str], layout: RowLayout, sheet: Sheet) -> Heading:
    """Reads the lines above the rows, which are keyed by their number and are not blank.

    Raises `InputError` if the titles cannot be matched to the columns.
    """
    texts = {
        number: _remove_comment_mark(line)
        for number, line in lines.items()
        if not _RULE_LINE.fullmatch(line)
    }
    comments = {number for number, text in texts.items() if text != lines[number]}
    chosen_line = sheet.choices.titles
    candidates = _list_candidates(texts, comments, layout, chosen_line)
    unit_row = _find_unit_row(candidates, layout, chosen_line)
    if chosen_line is None:
        title_row = _find_title_row(candidates, unit_row, layout)
        if not title_row and texts:
            _refuse_too_few_titles(texts[max(texts)], layout, sheet)
    else:
        title_row = next((row for row in candidates if row.number == chosen_line), None)
        if chosen_line and not title_row:
            raise InputError(
                f"{sheet.name}: line {chosen_line} holds no title for each of the "
                f"{layout.width} columns: name another"
            )

    heading = Heading(settings=Settings(_possible_decimal_marks(layout)))
    if title_row:
        heading.titles = _remove_title_keys(title_row.cells)
    if unit_row:
        heading.units = list(map(_unit_in_cell, unit_row.cells))
        if not heading.titles and chosen_line != 0 and not _has_unit_key(unit_row):
            heading.titles = unit_row.cells
    _take_settings_beside_titles(heading, layout)

    used = {row.number for row in (title_row, unit_row) if row}
    skipped = {number: text for number, text in texts.items() if number not in used}
    unused = {}
    scaling_lines = set()
    for number, text in list(skipped.items())[:_SEARCHED_LINES]:
        if not heading.settings.take(text, layout.delimiter):
            unused[number] = text
            if _take_scaling(heading, text, layout):
                scaling_lines.add(number)
    _note_skipped_lines(skipped, sheet)
    _note_unapplied_unit(unused, sheet)
    if title_row:
        under_titles = {
            number: text
            for number, text in unused.items()
            if number > title_row.number and number not in comments
        }
        lost_rows = _find_lost_rows(under_titles, scaling_lines, layout, sheet)
        # Under titles that have a key, every line has one, and so is a setting.
        if not is_title_key(title_row.cells[0]):
            heading.lost_rows = lost_rows
    return heading


def describe_lost_row(number: int, line: str) -> str:
    """Returns the entry of `RawColumn.lost_rows` for a damaged line."""
    return f'line {number}, "{line.strip()[:40]}", is no whole row of numbers: correct or remove it'


def is_title_key(cell: str) -> bool:
    """Returns whether the cell, such as "Name", says that the cells after it are titles."""
    return bool(_NAMES_KEY.fullmatch(cell) or SOURCE_KEY.fullmatch(cell))


def _remove_comment_mark(line: str) -> str:
    mark = COMMENT_MARK.match(line)
    return line[mark.end() :].lstrip(" ") if mark else line


def _possible_decimal_marks(layout: RowLayout) -> set[str]:
    marks = set[str]().union(*map(numbers.proven_marks, layout.sample))
    if marks:
        return marks
    return {"."} if layout.delimiter == "," else {".", ","}


# Splitting a line into a cell for each column


def _list_candidates(
    texts: dict[int, str], comments: set[int], layout: RowLayout, chosen_line: int | None
) -> list[_Candidate]:
    line_numbers = set(list(texts)[-_SEARCHED_LINES:])
    if chosen_line is not None and chosen_line in texts:
        line_numbers.add(chosen_line)
    candidates = []
    for number in sorted(line_numbers):
        text = texts[number]
        split = _fit_keyed_list(text, layout) or _fit_to_columns(text, layout)
        if not split:
            continue
        candidate = _Candidate(number, split.cells, number in comments, split.is_like_rows)
        if _has_unit_key(candidate):
            candidate = replace(candidate, cells=list(map(_remove_quantity, candidate.cells)))
        candidates.append(candidate)
    return candidates


def _remove_quantity(cell: str) -> str:
    match = _UNIT_WITH_QUANTITY.fullmatch(cell)
    return match[1] if match and parse_record_unit(match[1]) else cell


def _fit_keyed_list(line: str, layout: RowLayout) -> _Split | None:
    key = _LIST_KEY.match(line)
    if not key or layout.width <= 1:
        return None
    return _fit_to_columns(line[key.end() :], layout)


def _fit_to_columns(line: str, layout: RowLayout) -> _Split | None:
    """Returns a cell for each column, by the first way of splitting the line that gives those."""
    cells = layout.split(line)
    if (
        layout.delimiter != " "
        and len(cells) >= layout.width
        and not _is_tab_aligned(cells, layout)
    ):
        return _Split(cells, is_like_rows=True)
    splits = _list_splits(line, layout)
    titled_column_sets = _list_titled_columns(layout)
    for split in splits:
        if len(split.cells) <= 1 and layout.width != 1:
            continue
        for columns in titled_column_sets:
            if len(split.cells) == len(columns):
                by_column = dict(zip(columns, split.cells, strict=True))
                cells = [by_column.get(index, "") for index in range(layout.width)]
                return _Split(cells, split.is_like_rows)
    for split in splits:  # R writes no title over its row numbers
        if len(split.cells) == layout.width - 1 > 1 and _first_column_counts_rows(layout):
            return _Split(["", *split.cells], split.is_like_rows)
    return None


def _is_tab_aligned(cells: list[str], layout: RowLayout) -> bool:
    """Returns whether the line has extra tabs that only line its titles up."""
    if layout.delimiter != "\t" or len(cells) <= layout.width:
        return False
    has_title_for_each = len(cells) - cells.count("") == len(layout.value_columns)
    return has_title_for_each and not all(cells[index] for index in layout.value_columns)


def _list_splits(line: str, layout: RowLayout) -> list[_Split]:
    """Returns the ways to split a line that has not one plain cell for each column, best first."""
    rows_use_spaces = layout.delimiter == " "
    between_wide_spaces = [cell.strip('"') for cell in re.split(r"\s{2,}", line.strip())]
    if rows_use_spaces:
        splits = [_Split(between_wide_spaces, is_like_rows=True)]
    else:
        splits = [_Split(list(filter(None, layout.split(line))), is_like_rows=True)]
    for delimiter in DELIMITERS:
        if delimiter != " " and delimiter in line:
            cells = list(filter(None, split_cells(line, delimiter)))
            splits.append(_Split(cells, is_like_rows=False))
    splits.append(_Split(between_wide_spaces, is_like_rows=False))
    if rows_use_spaces or any(map(TIME_NAME.fullmatch, line.split()[:2])):
        splits.append(_Split(_split_titles_at_spaces(line), rows_use_spaces))
        splits.append(_Split(split_cells(line, " "), rows_use_spaces))
    return splits


def _list_titled_columns(layout: RowLayout) -> list[list[int]]:
    """Returns the sets of columns that may have titles, largest first.

    A column of words may have none: a unit, or the date and the PM of a time between spaces.
    """
    row = layout.sample[0]
    without_stamp_parts = []
    for index in range(layout.width):
        with_next = f"{cell_at(row, index)} {cell_at(row, index + 1)}"
        with_previous = f"{cell_at(row, index - 1)} {cell_at(row, index)}"
        if index in layout.value_columns or not (is_stamp(with_next) or is_stamp(with_previous)):
            without_stamp_parts.append(index)
    return [list(range(layout.width)), without_stamp_parts, sorted(layout.value_columns)]


def _split_titles_at_spaces(line: str) -> list[str]:
    """Splits at spaces, but keeps "time [s]" and "Position mm" as one title each."""
    titles: list[str] = []
    for word in _TITLE_WORD.findall(line):
        is_unit = word[0] in "[(" or word in ("s", "V") or (len(word) > 1 and parse_unit_word(word))
        continues_title = is_unit or word in ("in", "/")
        if (
            titles
            and continues_title
            and titles[-1][0] not in "[("
            and not parse_record_unit(titles[-1])
        ):
            titles[-1] += f" {word}"
        else:
            titles.append(word.strip('"') or "-")
    return titles


def _first_column_counts_rows(layout: RowLayout) -> bool:
    """Returns whether it holds rising whole numbers, in rows that have a decimal point too."""
    cells = [row[0] for row in layout.sample]
    if len(cells) < 3 or not all(re.fullmatch("[0-9]{1,11}", cell) for cell in cells):
        return False
    rises = all(earlier < later for earlier, later in pairwise(map(int, cells)))
    return rises and any("." in cell for cell in layout.sample[0])


# The row of units


def _has_unit_key(row: _Candidate) -> bool:
    return bool(UNIT_KEY.fullmatch(row.cells[0]))


def _unit_in_cell(cell: str) -> str:
    return "" if UNIT_KEY.fullmatch(cell) or cell == "(None)" else cell


def _find_unit_row(
    candidates: list[_Candidate], layout: RowLayout, chosen_line: int | None
) -> _Candidate | None:
    for row in reversed(candidates):
        if row.number != chosen_line and _holds_units(row, layout):
            return row
    return None


def _holds_units(row: _Candidate, layout: RowLayout) -> bool:
    if TIME_UNIT_KEY.fullmatch(row.cells[0]) or row.cells[0].lower() in ("t", "time"):
        return False
    cells = [row.cells[index] for index in layout.value_columns]
    contents = [cell.strip("[]()") for cell in cells if cell and not UNIT_KEY.fullmatch(cell)]
    units = [text for text in contents if _is_bare_unit(text)]
    if not units:
        return False
    if _has_unit_key(row):
        return len(contents) > 1 or len(cells) <= 2
    if all(len(text) == 1 for text in contents) and not _ONE_LETTER_UNITS.issuperset(contents):
        return False
    unconverted = [
        cell
        for cell in cells
        if _UNCONVERTED_UNIT.fullmatch(cell) and not parse_record_unit(cell.strip("[]()"))
    ]
    return len(units) + len(unconverted) > len(contents) / 2


def _is_bare_unit(text: str) -> bool:
    """A garbled unit counts, so that its column is refused rather than read without a unit."""
    return bool(parse_record_unit(text) or GARBLED_UNIT.match(text)) and not text[:1].isdigit()


# The row of titles


def _find_title_row(
    candidates: list[_Candidate], unit_row: _Candidate | None, layout: RowLayout
) -> _Candidate | None:
    row_over_units = next((row for row, below in pairwise(candidates) if below is unit_row), None)
    # Units that have a key are one setting of many, and the row above them is just another.
    units_have_key = unit_row is not None and _has_unit_key(unit_row)

    def score(row: _Candidate) -> _TitleScore:
        cells = [row.cells[index] for index in layout.value_columns]
        titles = list(map(split_title, cells))
        names_time = any(TIME_NAME.fullmatch(title.name) for title in titles)
        is_over_units = row is row_over_units
        has_source_key = units_have_key and SOURCE_KEY.fullmatch(row.cells[0])
        return _TitleScore(
            is_over_units_or_names_time=(is_over_units and not units_have_key) or names_time,
            has_title_key=bool(_NAMES_KEY.fullmatch(row.cells[0]) or has_source_key),
            is_over_units=is_over_units,
            states_several_units=sum(1 for title in titles if parse_record_unit(title.unit)) > 1,
            has_distinct_cells=len(set(cells)) > 1,
            is_like_rows=row.is_like_rows,
            is_no_comment=not row.is_comment,
            line_number=row.number,
        )

    possible = [row for row in candidates if row is not unit_row and _may_be_titles(row, layout)]
    return max(possible, key=score, default=None)


def _may_be_titles(row: _Candidate, layout: RowLayout) -> bool:
    if TIME_UNIT_KEY.fullmatch(row.cells[0]) or _has_unit_key(row):
        return False
    cells = [row.cells[index] for index in sorted(layout.value_columns)]
    if cells.count("") > len(cells) / 2 or (len(cells) > 1 and not any(cells[1:])):
        return False
    if is_stamp(cells[0]):  # the time of the start may stand over the time
        cells = cells[1:]
    values = list(filter(numbers.is_value, cells))
    if not values:
        return True
    is_setting = Settings().take(layout.delimiter.join(row.cells), layout.delimiter)
    return all(map(NUMERIC_TITLE.fullmatch, values)) and not is_setting


def _remove_title_keys(cells: list[str]) -> list[str]:
    """Removes the word "Name", which stands before all titles, or over each signal's own time."""
    titles = list(cells)
    if len(cells) > 3 and all(map(is_title_key, trim_cells(cells)[::2])):
        titles[::2] = ["time" if cell else "" for cell in cells[::2]]
        return titles
    if _NAMES_KEY.fullmatch(titles[0]):
        titles[0] = ""
    return ["" if is_stamp(title) else title for title in titles]


def _refuse_too_few_titles(line: str, layout: RowLayout, sheet: Sheet) -> None:
    """Raises `AmbiguityError` if the line over the rows looks like titles, but for fewer
    columns.
    """
    cells = trim_cells(layout.split(line))
    if layout.delimiter == " " or not 1 < len(cells) < layout.width:
        return
    if find_value_columns(cells) or Settings().take(line, layout.delimiter):
        return
    message = (
        f"{sheet.name}: has {len(cells)} titles ({', '.join(cells)[:200]}) "
        f"over {layout.width} columns."
    )
    if layout.delimiter == ",":
        message += " If commas also mark decimals, export with semicolons."
    flag = sheet.choices.flag("titles", 0)
    raise AmbiguityError(
        printable(f"{message} Otherwise title them all, or give {flag} to go by their numbers")
    )


# The other lines


def _take_settings_beside_titles(heading: Heading, layout: RowLayout) -> None:
    """Reads the settings that some oscilloscopes put right of the titles, with values below."""
    for index in range(layout.width, len(heading.titles)):
        heading.settings.take(f"{heading.titles[index]}\t{cell_at(heading.units, index)}", "\t")


def _take_scaling(heading: Heading, line: str, layout: RowLayout) -> bool:
    """Stores a factor or an offset, for all signals or for each. Returns whether there is one."""
    setting = _NUMERIC_SETTING.match(line[:2000].strip())
    if not setting:
        return False
    key = setting["key"]
    if OFFSET_NAME.fullmatch(key):
        by_column = heading.offsets
        neutral_value = 0
    elif is_factor_name(key.replace("_", " ")):
        by_column = heading.factors
        neutral_value = 1
    else:
        return False
    cells = trim_cells(layout.split(line))
    if len(cells) != layout.width or layout.width <= 2:
        first_word = layout.split(setting["value"])[0].split(" ")[0]
        cells = [first_word] * layout.width
    for index, cell in enumerate(cells):
        value = numbers.parse_ungrouped_number(numbers.split_unit(cell).number)
        if value and value != neutral_value:
            by_column.setdefault(index, {})[key] = value
    return True


def _find_lost_rows(
    lines: dict[int, str], scaling_lines: set[int], layout: RowLayout, sheet: Sheet
) -> list[str]:
    """Describes the lines between the titles and the rows that look like damaged rows."""
    lost_rows = []
    partial_rows = []
    for number, line in lines.items():
        cells = layout.split(line)
        value_columns = find_value_columns(cells)
        is_setting = cells[0] and layout.begins_with_empty_cell
        is_partial_row = layout.first_value_column in value_columns and not is_setting
        is_full_width = len(trim_cells(cells)) == layout.width and not layout.begins_with_empty_cell
        is_damaged_row = is_full_width and value_columns and number not in scaling_lines
        if is_partial_row:
            partial_rows.append(number)
        if is_partial_row or is_damaged_row:
            lost_rows.append(describe_lost_row(number, line))
    if partial_rows:
        number = partial_rows[0]
        sheet.note(
            f'line {number} is no whole row, and is left out: "{lines[number].strip()[:40]}"'
        )
    return lost_rows


def _note_skipped_lines(lines: dict[int, str], sheet: Sheet) -> None:
    if not lines:
        return
    first = min(lines)
    if len(lines) == 1:
        note = f'line {first} is skipped: "{lines[first].strip()[:60]}"'
    else:
        note = f"{len(lines):,} lines above the rows are skipped, from line {first} to {max(lines)}"
    sheet.note(note, routine=True)


def _note_unapplied_unit(lines: dict[int, str], sheet: Sheet) -> None:
    """Notes the first line that mentions a small unit, as "All positions are in mm" does."""
    for number, line in lines.items():
        for word in _LONE_WORD.findall(line[:300]):
            unit = parse_unit_word(word)
            if unit and unit.factor < _MAX_SMALL_UNIT and word.lower() not in ("in", "pm"):
                sheet.note(
                    f"line {number} speaks of {word}, "
                    f'which is not applied ("{line.strip()[:60]}"): '
                    f"if a column is in it, give {sheet.choices.unit_flag('COLUMN', word)}"
                )
                return
