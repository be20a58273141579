"""Reads CSV and other text tables: finds where the rows begin and end, and makes the columns."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from rtctl.errors import InputError
from rtctl.importers import formulas
from rtctl.importers.choices import ReadOptions
from rtctl.importers.errors import Defect, RecordError
from rtctl.importers.joining import find_equal_column, join_sheets
from rtctl.importers.limits import MAX_COLUMNS, MAX_LINE_LENGTH
from rtctl.importers.sheet import RawColumn, Sheet, UnusableColumnError, format_names
from rtctl.importers.text import numbers
from rtctl.importers.text.body import Body
from rtctl.importers.text.cleanup import PlainLines, clean_lines
from rtctl.importers.text.heading import (
    NUMERIC_TITLE,
    Heading,
    describe_lost_row,
    is_title_key,
    read_heading,
)
from rtctl.importers.text.multi_signal import (
    ColumnGroups,
    StackedSignals,
    find_column_groups,
    find_stacked_signals,
)
from rtctl.importers.text.rows import (
    BLANK_LINE,
    RowLayout,
    cell_at,
    find_delimiter,
    find_layout,
    find_value_columns,
    has_content,
    sample_rows,
    trim_cells,
)
from rtctl.importers.timing import Timing
from rtctl.importers.titles import MAX_TITLE_LENGTH, TIME_NAME
from rtctl.units.records import si_symbol_of

# All are empirical.
_COMPLETE_ROWS_TO_BEGIN = 4  # without words between them, show that the table has begun
_COMPARED_ROWS = 50  # after a line that is in doubt
_OPENING_ROWS = 40  # beside which an oscilloscope's settings may stand
_MIN_ROWS_FOR_FIXED_FORMAT = 10
_OUTLIER_RATIO = 10  # of a first step to the largest of the others
_MAX_COMPARED_VALUE = 1e100


class _Table(NamedTuple):
    """Where a table was found."""

    first_row: int  # the index of its line
    layout: RowLayout


def read_delimited(
    name: str,
    text: str,
    choices: ReadOptions,
    delimiter: str | None = None,
    decimal_mark: str | None = None,
) -> Sheet:
    """Returns the sheet of a text. The delimiter and the mark are found unless they are given.

    Raises `InputError` if the text holds no table.
    """
    sheet = Sheet(name, [], choices)
    lines = text.split("\n")
    _check_line_lengths(name, lines)
    plain = clean_lines(lines, sheet)
    groups = None if plain.labels else find_column_groups(plain.lines)
    if groups and choices.titles in (None, groups.title_line):
        _read_column_groups(sheet, groups)
        return sheet
    table = _read_one_table(sheet, plain, delimiter, decimal_mark)
    stacked = find_stacked_signals(sheet, plain.lines[table.first_row :], table.layout)
    if stacked:
        return _read_stacked_signals(sheet, plain, table, stacked, decimal_mark)
    return sheet


def _check_line_lengths(name: str, lines: list[str]) -> None:
    longest = max(lines, key=len)
    cell_count = max(
        len(longest.split(delimiter, MAX_COLUMNS)) for delimiter in ("\t", ";", ",", None)
    )
    if len(longest) > MAX_LINE_LENGTH or cell_count > MAX_COLUMNS:
        raise InputError(
            f"{name}: line {lines.index(longest) + 1} passes the limit of "
            f"{MAX_COLUMNS:,} columns or {MAX_LINE_LENGTH:,} characters: "
            "export it with one row per sample, and one column per signal"
        )


# Several tables in one file


def _read_column_groups(sheet: Sheet, groups: ColumnGroups) -> None:
    """Reads each group as a table whose first column is its time. Columns keep their numbers."""
    clocks: list[RawColumn] = []
    for lines in groups.lines:
        group = Sheet(sheet.name, [], replace(sheet.choices, titles=groups.title_line))
        first_column = len(sheet.columns) + 1
        _read_one_table(group, PlainLines(lines, []), "\t", groups.decimal_mark, first_column)
        time = group.columns[0]
        time.title = "time"
        time.is_time = True
        clock = find_equal_column(time, clocks)
        clocks.append(clock)
        for column in group.columns:
            column.time = clock
        sheet.columns += group.columns
        sheet.copy_notes(group)


def _read_stacked_signals(
    sheet: Sheet,
    plain: PlainLines,
    table: _Table,
    stacked: StackedSignals,
    decimal_mark: str | None,
) -> Sheet:
    """Reads each signal's rows as a table, and joins those. `sheet` is the file read as one."""
    heading_lines = plain.lines[: table.first_row]
    body_lines = plain.lines[table.first_row :]
    parts = {}
    for name in dict.fromkeys(filter(None, stacked.keys)):
        # The other signals' rows are blanked, so that each line keeps its number.
        rows = [
            line if key in (name, "") else ""
            for line, key in zip(body_lines, stacked.keys, strict=True)
        ]
        part = Sheet(sheet.name, [], sheet.choices)
        part_lines = PlainLines([*heading_lines, *rows, ""], plain.labels)
        layout = _read_one_table(part, part_lines, table.layout.delimiter, decimal_mark).layout
        part.notes.clear()  # they are given once, for the whole file
        for index, column in enumerate(part.columns):
            if index == stacked.key_column or index not in layout.value_columns:
                column.is_filler = True
        _name_only_signal(part, name)
        parts[name] = part
    joined = join_sheets(sheet.name, parts)
    key_label = sheet.label(sheet.columns[stacked.key_column])
    joined.note(f"{key_label} names the signal of each row: {format_names(list(parts))}")
    joined.copy_notes(sheet)
    return joined


def _name_only_signal(sheet: Sheet, name: str) -> None:
    timing = Timing(sheet)
    signals = [
        column for column in sheet.columns if not column.is_filler and not timing.is_time(column)
    ]
    if len(signals) == 1 and not name.isdigit():
        signals[0].rename(name)


# One table


def _read_one_table(
    sheet: Sheet,
    plain: PlainLines,
    delimiter: str | None,
    decimal_mark: str | None,
    first_column: int = 1,
) -> _Table:
    """Gives the sheet its columns. `first_column` is the first one's number in the file."""
    lines, labels = plain
    sample = sample_rows(lines)
    if labels:
        delimiter = "\t"
    layout = find_layout(sample, delimiter or find_delimiter(sample))
    opening_run = _find_opening_run(lines, layout, sheet.choices.titles) if layout else []
    if not layout or not opening_run:
        raise RecordError(
            f"{sheet.name}: holds no rows of numbers: "
            "export it as CSV in UTF-8, with one column per signal",
            Defect.NO_ROWS,
        )
    first = opening_run[0]
    lost_rows = []
    may_be_titles = not labels and sheet.choices.titles is None and len(opening_run) > 1
    if may_be_titles and _holds_numeric_titles(lines, first, layout, sheet):
        lost_rows.append(
            f"line {first + 1} may hold titles or a row: "
            f"give {sheet.choices.flag('titles', first + 1)} for titles, "
            f"or {sheet.choices.flag('titles', 0)}"
        )
        first = opening_run[1]

    heading_lines = {
        number: line
        for number, line in enumerate(lines[:first], start=1)
        if not BLANK_LINE.fullmatch(line)
    }
    heading = read_heading(heading_lines, layout, sheet)
    if labels:
        heading.titles = labels
        heading.units = []
    if not heading.titles:
        _refuse_split_decimals(sheet.name, layout)
    opening_rows = [layout.split(line) for line in lines[first : first + _OPENING_ROWS]]
    settings_width = _take_settings_beside_rows(heading, opening_rows, layout, sheet)
    end = _find_end(lines, first, layout, sheet)
    lost_rows += _find_lost_rows_in_footer(lines, end, layout)

    rows = lines[first:end]
    max_width = min(max(layout.width, len(trim_cells(heading.titles))), MAX_COLUMNS)
    body = Body(
        sheet,
        rows,
        layout,
        first_line=first + 1,
        first_column=first_column,
        max_width=max_width,
        decimal_mark=decimal_mark,
    )
    count = _count_columns(rows, opening_rows, layout, max_width)
    titles_without_values = list(filter(None, heading.titles[count:max_width]))
    if titles_without_values:
        sheet.note(f"there are no values under {format_names(titles_without_values)}")
    sheet.columns = [_make_column(index, heading, layout, body) for index in range(count)]
    _refuse_uncalculated_titles(sheet, list(heading_lines.values()), layout)
    blank_line = _find_stray_blank_line(rows, first + 1)
    for column in sheet.columns:
        column.lost_rows = heading.lost_rows + lost_rows
        column.blank_line = blank_line
    for column in sheet.columns[:settings_width]:
        column.is_filler = True
    return _Table(first, layout)


# Where the rows begin


def _find_opening_run(lines: list[str], layout: RowLayout, title_line: int | None) -> list[int]:
    """Returns the indices of the first few rows.

    A line that fits the layout is no row if a line of words soon follows: it is then a setting, or
    numeric titles over their units.
    """
    start = title_line or 0
    run: list[int] = []
    complete_count = 0
    is_interrupted = False
    titles_have_key = any(
        is_title_key(layout.split(line)[0]) for line in lines[:start][-1:] if has_content(line)
    )
    for index, line in islice(enumerate(lines), start, None):
        if not has_content(line):
            continue
        cells = layout.split(line)
        titles_have_key = titles_have_key or is_title_key(cells[0])
        # Under titles that have a key, a word in the time's place is the key of a setting.
        may_be_setting = titles_have_key and not run and 0 in layout.value_columns
        is_setting = may_be_setting and cells[0][:1].isalpha() and not numbers.is_value(cells[0])
        if is_setting or not layout.fits(line):
            if len(trim_cells(cells)) >= layout.width or len(layout.value_columns) <= 2:
                is_interrupted = True
            continue
        if is_interrupted:
            run = []
            complete_count = 0
            is_interrupted = False
        run.append(index)
        if find_value_columns(cells) >= layout.value_columns:
            complete_count += 1
        if complete_count == _COMPLETE_ROWS_TO_BEGIN or len(run) == _COMPARED_ROWS:
            break
    return run


def _holds_numeric_titles(lines: list[str], index: int, layout: RowLayout, sheet: Sheet) -> bool:
    """Decides whether a first row that counts the columns, as 0,1,2 and time,1,2 do, is titles."""
    for line in islice(filter(has_content, reversed(lines[:index])), 2):
        cells = trim_cells(layout.split(line))
        if len(cells) >= max(layout.width, 2) and not find_value_columns(cells):
            return False  # there are titles in words
    cells = layout.split(lines[index])
    counters = {
        column: int(cells[column])
        for column in sorted(layout.value_columns)
        if NUMERIC_TITLE.fullmatch(cells[column])
    }
    value_count = len(layout.value_columns & find_value_columns(cells))
    if len(counters) < max(2, value_count) or set(np.diff(list(counters.values()))) != {1}:
        return False

    following = lines[index + 1 : index + 1 + _COMPARED_ROWS]
    rows = [layout.split(line) for line in following if layout.fits(line)]
    are_titles = value_count < len(layout.value_columns)
    for column, counter in counters.items():
        are_titles = are_titles or _is_outlier(counter, [row[column] for row in rows])
    subject = f'line {index + 1}, "{lines[index].strip()[:40]}",'
    if are_titles:
        flag = sheet.choices.flag("titles", 0)
        sheet.note(f"{subject} is taken for the titles: if it is a row, give {flag}")
    else:
        flag = sheet.choices.flag("titles", index + 1)
        sheet.note(f"{subject} is taken for a row: if it holds the titles, give {flag}")
    return are_titles


def _is_outlier(number: int, cells_below: list[str]) -> bool:
    """Returns whether a whole number is unlike the cells below it, in format or in value."""
    if not cells_below:
        return True
    all_have_marks = all(re.search("[.,:]", cell) for cell in cells_below)
    decimal_counts = {len(re.split("[.,]", cell)[-1]) for cell in cells_below}
    if all_have_marks and len(decimal_counts) == 1:
        return True
    values = np.array(list(map(numbers.parse_ungrouped_number, cells_below)), dtype=float)
    values = values[np.abs(values) < _MAX_COMPARED_VALUE]
    steps = np.diff(values)
    if not steps.size:
        return False
    jumps = abs(values[0] - number) > _OUTLIER_RATIO * np.abs(steps).max()
    breaks_rise = steps.min() > 0 and number >= values[0]
    return bool(jumps or breaks_rise)


# Where the rows end


def _find_end(lines: list[str], first: int, layout: RowLayout, sheet: Sheet) -> int:
    """Returns the index after the last complete row, and notes a footer or a cut-off row."""
    end = len(lines)
    while end > first + 1 and not _is_complete_row(lines, end - 1, layout):
        end -= 1
    dropped = [index for index in range(end, len(lines)) if not BLANK_LINE.fullmatch(lines[index])]
    if dropped:
        more = f", and so are the {len(dropped) - 1:,} after it" if len(dropped) > 1 else ""
        line = lines[dropped[0]].strip()
        fault = "is no whole row" if find_value_columns(layout.split(line)) else "holds no numbers"
        sheet.note(f'line {dropped[0] + 1} {fault}, and is left out{more}: "{line[:40]}"')
    return end


def _is_complete_row(lines: list[str], index: int, layout: RowLayout) -> bool:
    if not has_content(lines[index]):
        return False
    cells = layout.split(lines[index])
    value_columns = find_value_columns(cells)
    if not value_columns or len(cells) < layout.width:
        return False
    lead = layout.first_value_column
    if lead not in value_columns and cells[lead][:1].isalpha():  # such as "Mean"
        return False
    if index < len(lines) - 1:
        return True
    # No newline follows, so 1.5e-06 may have been cut to 1.5e-0, which is a number too. That shows
    # only if the other rows have a fixed format.
    lengths = {_length_from_mark(row[-1]) for row in layout.sample[:-1]}
    if len(lengths) != 1 or len(layout.sample) < _MIN_ROWS_FOR_FIXED_FORMAT:
        return True
    return _length_from_mark(trim_cells(cells)[-1]) >= lengths.pop()


def _length_from_mark(cell: str) -> int:
    return len(re.sub("^[^.,]*", "", cell))


def _find_lost_rows_in_footer(lines: list[str], end: int, layout: RowLayout) -> list[str]:
    """Describes the dropped lines that begin as a row does."""
    return [
        describe_lost_row(number, line)
        for number, line in enumerate(lines[end:], start=end + 1)
        if has_content(line) and layout.first_value_column in find_value_columns(layout.split(line))
    ]


def _find_stray_blank_line(rows: list[str], first_line: int) -> int:
    """Returns the number of the first blank line, or 0 if there is none or all rows have one."""
    blank_lines = [
        number for number, line in enumerate(rows, start=first_line) if not line.strip(' \t,;|"')
    ]
    is_double_spaced = len(blank_lines) >= len(rows) // 2
    if is_double_spaced or not blank_lines:
        return 0
    return blank_lines[0]


# The columns


def _refuse_split_decimals(name: str, layout: RowLayout) -> None:
    """Raises for rows such as 0,001,2,05, which are two numbers but would pass for four."""
    if layout.delimiter != ",":
        return
    zero_padded = set()
    for row in layout.sample:
        for index, cell in enumerate(row):
            if not re.fullmatch("-?[0-9]+", cell):
                return
            if re.match("0[0-9]", cell):
                zero_padded.add(index)
    # Only a fraction has leading zeros, and it follows a whole part.
    if zero_padded and all(index > 0 and index - 1 not in zero_padded for index in zero_padded):
        raise RecordError(
            f"{name}: seems to have commas both between its cells and as decimal marks: "
            "export with semicolons",
            Defect.DECIMAL_MARK,
        )


def _take_settings_beside_rows(
    heading: Heading, opening_rows: list[list[str]], layout: RowLayout, sheet: Sheet
) -> int:
    """Reads the settings that some oscilloscopes put left of the first rows.

    Returns the number of columns that they take, or 0.
    """
    width = layout.first_value_column
    # Without a word there, the columns are signals that end early.
    has_words = any(cell and not numbers.is_value(cell) for cell in opening_rows[0][:width])
    if width < 2 or any(layout.sample[-1][:width]) or not has_words:
        return 0
    for row in opening_rows:
        heading.settings.take("\t".join(row[:2]), "\t")
    if not heading.titles:
        heading.titles = [""] * width
        if heading.settings.time_unit:
            heading.titles.append("time")
    sheet.note(f"the first {width} columns hold settings, not signals", routine=True)
    return width


def _count_columns(
    rows: list[str], opening_rows: list[list[str]], layout: RowLayout, max_width: int
) -> int:
    """Counts the columns with values, including titled ones that the sampled rows leave empty."""
    width = max(layout.width, *(len(trim_cells(row)) for row in opening_rows))
    if width < max_width:
        widest = max(len(trim_cells(layout.split(row))) for row in rows if has_content(row))
        width = max(width, widest)
    return max(layout.width, min(width, max_width))


def _make_column(index: int, heading: Heading, layout: RowLayout, body: Body) -> RawColumn:
    settings = heading.settings
    title = cell_at(heading.titles, index)[:MAX_TITLE_LENGTH]
    holds_values = index in layout.value_columns
    is_first = index == layout.first_value_column
    is_untitled = not title or title.isdigit()
    notes: list[str] = []
    column = RawColumn(
        title,
        load=partial(body.load_column, index, notes),
        stated_unit=body.unit_after_values(index)
        or cell_at(heading.units, index)[:MAX_TITLE_LENGTH],
        is_filler=not title and not holds_values and not body.example_cell(index),
        is_time_of_day=body.is_time_of_day(index),
        is_untitled_first=is_first and is_untitled and len(layout.value_columns) > 1,
        stated_steps=settings.steps,
        notes=notes,
    )
    is_x_axis = is_first and title.lower() == "x"
    if TIME_NAME.fullmatch(column.name) or column.is_untitled_first or is_x_axis:
        # Some oscilloscopes name the unit of their screen, and write seconds. A stated step is
        # better evidence of the unit.
        time_unit = settings.time_unit
        if settings.steps and time_unit.lower() != "s":
            time_unit = ""
        column.stated_unit = column.file_unit or time_unit
        return column
    if si_symbol_of(column.file_unit) != "s":
        column.scaled_in_preamble = True
        column.stated_factors = heading.factors.get(index, {})
        column.stated_offsets = heading.offsets.get(index, {})
    is_only_signal = holds_values and len(layout.value_columns) <= 2
    if is_only_signal:
        column.stated_unit = column.stated_unit or column.file_unit or settings.signal_unit
        column.title = title or settings.signal_name
    return column


def _refuse_uncalculated_titles(sheet: Sheet, heading_lines: list[str], layout: RowLayout) -> None:
    """Makes a column unusable if an uncalculated formula may stand for its title or its unit."""
    for line in heading_lines[-2:]:
        for column, cell in zip(sheet.columns, layout.split(line), strict=False):
            finding = formulas.describe_first_placeholder(cell)
            if finding:
                column.loaded = UnusableColumnError(f"column {sheet.number(column)}: {finding}")
