"""CSV and other text tables: where the rows begin and end, and what each column is called."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from rtctl.errors import InputError
from rtctl.importers import formulas
from rtctl.importers.choices import Choices
from rtctl.importers.joining import are_same, joined
from rtctl.importers.limits import MOST_CHARACTERS, MOST_COLUMNS
from rtctl.importers.table import RawColumn, Sheet, Unusable, listed
from rtctl.importers.text import numbers
from rtctl.importers.text.body import Body
from rtctl.importers.text.groups import Groups, split_groups
from rtctl.importers.text.heading import Heading, is_title_key, lost_row, read_heading
from rtctl.importers.text.notations import in_decimals
from rtctl.importers.text.rows import (
    BLANK,
    Form,
    delimiter_of,
    form_of,
    is_row,
    sample_of,
    shape_of,
    split,
    trimmed,
)
from rtctl.importers.text.stacked import key_column
from rtctl.importers.text.wrapping import unwrapped
from rtctl.importers.timing import Timing
from rtctl.importers.titles import TIME_NAME
from rtctl.importers.units import known

_COMPARED = 50  # rows beside one that is in doubt


def read_delimited(
    name: str, text: str, choices: Choices, delimiter: str | None = None, mark: str | None = None
) -> Sheet:
    sheet, lines = Sheet(name, [], choices), text.split("\n")
    _check_lengths(name, lines)
    lines, labels = unwrapped(in_decimals(lines, sheet), sheet)
    groups = None if labels else split_groups(lines)
    if groups and choices.titles in (None, groups.title_line):
        _fill_groups(sheet, groups)
        return sheet
    first, form = _fill(sheet, lines, labels, delimiter, mark)
    if not (key := key_column(sheet, lines[first:], form)):
        return sheet
    index, names = key
    parts = {own: Sheet(name, [], choices) for own in names if own}
    for own, part in parts.items():
        # The others' rows are blanked, so that each line keeps its number.
        rows = [
            line if whose in (own, "") else ""
            for line, whose in zip(lines[first:], names, strict=True)
        ]
        _, own_form = _fill(part, [*lines[:first], *rows, ""], labels, form.delimiter, mark)
        _name_part(part, own_form, index, own)
    whole = joined(name, parts)
    whole.note(
        f"{sheet.label(sheet.channels[index])} names the signal of each row: {listed(list(parts))}"
    )
    for note in sheet.notes:
        whole.note(note, routine=note in sheet.routine)
    return whole


def _fill_groups(sheet: Sheet, groups: Groups) -> None:
    """Reads each group as a table of its own, whose first column is its time. The columns keep their numbers."""
    clocks: list[RawColumn] = []
    for lines in groups.lines:
        group = Sheet(sheet.name, [], replace(sheet.choices, titles=groups.title_line))
        _fill(group, lines, [], "\t", groups.decimal_mark, len(sheet.channels))
        time, *signals = group.channels
        time.title = "time"
        time.is_time = True
        clock = next((other for other in clocks if are_same(other, time)), time)
        clocks.append(clock)
        time.time = clock
        for signal in signals:
            signal.time = clock
        sheet.channels += group.channels
        for note in group.notes:
            sheet.note(note, routine=note in group.routine)


def _name_part(part: Sheet, form: Form, key: int, name: str) -> None:
    """What is said of the whole file is not repeated for each signal."""
    part.notes.clear()
    for index, series in enumerate(part.channels):
        series.filler = series.filler or index == key or index not in form.shape
    timing = Timing(part)
    signals = [
        series for series in part.channels if not series.filler and not timing.is_time(series)
    ]
    if len(signals) == 1 and not name.isdigit():
        signals[0].stated_unit, signals[0].title = signals[0].own_unit, name


def _fill(
    sheet: Sheet,
    lines: list[str],
    labels: list[str],
    delimiter: str | None,
    mark: str | None,
    columns_before: int = 0,
) -> tuple[int, Form]:
    """Gives the sheet its columns. Returns the index of the first row, and the rows' form."""
    name = sheet.name
    sample = sample_of(lines)
    form = form_of(sample, "\t" if labels else delimiter or delimiter_of(sample))
    lost_rows: list[str] = []
    first = form and _first_row(lines, form, sheet, lost_rows, titled=bool(labels))
    if not form or first is None:
        raise InputError(
            f"{name}: holds no rows of numbers: export it as CSV in UTF-8, with one column per signal"
        )
    above = {
        number: line
        for number, line in enumerate(lines[:first], start=1)
        if not BLANK.fullmatch(line)
    }
    heading = read_heading(above, form, sheet)
    if labels:
        heading.titles, heading.units = labels, []
    if not heading.titles:
        _refuse_split_decimals(name, form)
    opening = [split(line, form.delimiter) for line in lines[first : first + 40]]
    left = _take_settings_within(heading, opening, form, sheet)
    widest = max(form.width, len(trimmed(heading.titles)))
    end = _end(lines, first, form, sheet)
    for number, line in enumerate(lines[end:], start=end + 1):
        if is_row(line) and min(form.shape) in shape_of(split(line, form.delimiter)):
            lost_rows.append(lost_row(number, line))
    body = Body(
        sheet, lines[first:end], first + 1, form, min(widest, MOST_COLUMNS), mark, columns_before
    )
    # A column that ends early is still one.
    count = max(form.width, min(widest, MOST_COLUMNS, max(len(trimmed(row)) for row in opening)))
    if count < min(widest, MOST_COLUMNS):  # a title with no value in the rows that were sampled
        filled = max(
            len(trimmed(split(line, form.delimiter))) for line in lines[first:end] if is_row(line)
        )
        count = max(count, min(widest, MOST_COLUMNS, filled))
        if empty := list(filter(None, heading.titles[count:])):
            sheet.note(f"there are no values under {listed(empty)}")
    sheet.channels = [_series(index, heading, form, body) for index in range(count)]
    blanks = [index + 1 for index in range(first, end) if not lines[index].strip(' \t,;|"')]
    _refuse_uncalculated_titles(sheet, above, form)
    is_double_spaced = len(blanks) >= (end - first) // 2
    for series in sheet.channels:
        series.lost_rows = heading.lost_rows + lost_rows
        series.blank_line = blanks[0] if blanks and not is_double_spaced else 0
    for series in sheet.channels[:left]:
        series.filler = True
    return first, form


def _refuse_uncalculated_titles(sheet: Sheet, above: dict[int, str], form: Form) -> None:
    """A formula in either of the two lines over a column may stand for its title or its unit."""
    for line in list(above.values())[-2:]:
        for column, cell in zip(sheet.channels, split(line, form.delimiter), strict=False):
            if finding := formulas.refusal(cell):
                column.loaded = Unusable(f"column {sheet.number(column)}: {finding}")


def _check_lengths(name: str, lines: list[str]) -> None:
    longest = max(lines, key=len)
    cells = (
        max(len(longest.split(own, MOST_COLUMNS)) for own in ("\t", ";", ",", None))
        if longest
        else 0
    )
    if len(longest) > MOST_CHARACTERS or cells > MOST_COLUMNS:
        limit = f"{MOST_COLUMNS:,} columns or {MOST_CHARACTERS:,} characters"
        raise InputError(
            f"{name}: line {lines.index(longest) + 1} passes the limit of {limit}: "
            "export it with one row per sample, and one column per signal"
        )


def _first_row(
    lines: list[str], form: Form, sheet: Sheet, lost_rows: list[str], *, titled: bool
) -> int | None:
    """The first that fits, unless words soon follow: then it is a setting, or titles over their units."""
    chosen = sheet.choices.titles
    run: list[int] = []
    whole, broken = 0, False
    keyed = any(
        is_title_key(split(line, form.delimiter)[0])
        for line in lines[: chosen or 0][-1:]
        if is_row(line)
    )
    for index, line in islice(enumerate(lines), chosen or 0, None):
        if not is_row(line):
            continue
        cells = split(line, form.delimiter)
        keyed = keyed or is_title_key(cells[0])
        # Under titles that have a key, a word in the time's place is the key of a setting.
        is_setting = (
            keyed
            and not run
            and 0 in form.shape
            and cells[0][:1].isalpha()
            and not numbers.is_value(cells[0])
        )
        if is_setting or not form.fits(line):
            broken = broken or len(trimmed(cells)) >= form.width or len(form.shape) <= 2
            continue
        if broken:
            run, whole, broken = [], 0, False
        run.append(index)
        whole += shape_of(cells) >= form.shape
        if whole == 4 or len(run) == _COMPARED:
            break
    if not run:
        return None
    before = [
        trimmed(split(line, form.delimiter))
        for line in islice(filter(is_row, reversed(lines[: run[0]])), 2)
    ]
    titled = titled or any(
        len(cells) >= max(form.width, 2) and not shape_of(cells) for cells in before
    )
    if chosen is None and not titled and run[1:] and _are_titles(lines, run[0], form, sheet):
        as_titles = sheet.choices.flag("titles", run[0] + 1)
        as_row = sheet.choices.flag("titles", 0)
        lost_rows.append(
            f"line {run[0] + 1} may hold titles or a row: give {as_titles} for titles, or {as_row}"
        )
        return run[1]
    return run[0]


def _are_titles(lines: list[str], index: int, form: Form, sheet: Sheet) -> bool:
    """Whether a row of numbers counts the columns, as 0,1,2 and time,1,2 do."""
    cells = split(lines[index], form.delimiter)
    whole = {
        own: int(cells[own]) for own in sorted(form.shape) if re.fullmatch("[0-9]{1,3}", cells[own])
    }
    values = [own for own in form.shape if numbers.is_value(cells[own])]
    if len(whole) < max(2, len(values)) or set(np.diff(list(whole.values()))) != {1}:
        return False
    below = [
        split(line, form.delimiter)
        for line in lines[index + 1 : index + 1 + _COMPARED]
        if form.fits(line)
    ]
    are = len(values) < len(form.shape) or any(
        _out_of_line(n, [row[own] for row in below]) for own, n in whole.items()
    )
    line, flag = f'line {index + 1}, "{lines[index].strip()[:40]}",', sheet.choices.flag
    if are:
        sheet.note(f"{line} is taken for the titles: if it is a row, give {flag('titles', 0)}")
    else:
        sheet.note(
            f"{line} is taken for a row: if it holds the titles, give {flag('titles', index + 1)}"
        )
    return are


def _out_of_line(whole: int, below: list[str]) -> bool:
    if not below or (
        all(re.search("[.,:]", cell) for cell in below)
        and len({len(re.split("[.,]", c)[-1]) for c in below}) == 1
    ):
        return True
    values = np.array([numbers.number(cell.replace(",", "."), ".") for cell in below], dtype=float)
    steps = np.diff(values := values[np.abs(values) < 1e100])
    return bool(
        steps.size
        and (
            abs(values[0] - whole) > 10 * np.abs(steps).max()
            or (steps.min() > 0 and whole >= values[0])
        )
    )


def _end(lines: list[str], first: int, form: Form, sheet: Sheet) -> int:
    """Before a footer, and before a last row that was not written to its end."""
    end, left = len(lines), []
    while end > first + 1 and not (is_row(lines[end - 1]) and _is_whole(lines, end - 1, form)):
        end -= 1
        if not BLANK.fullmatch(lines[end]):
            left.append(end)
    if left:
        more = f", and so are the {len(left) - 1:,} after it" if left[1:] else ""
        line = lines[left[-1]].strip()
        fault = "is no whole row" if shape_of(split(line, form.delimiter)) else "holds no numbers"
        sheet.note(f'line {left[-1] + 1} {fault}, and is left out{more}: "{line[:40]}"')
    return end


def _is_whole(lines: list[str], index: int, form: Form) -> bool:
    cells = split(lines[index], form.delimiter)
    found = shape_of(cells)
    lead = min(form.shape)
    if (
        not found or len(cells) < form.width or (lead not in found and cells[lead][:1].isalpha())
    ):  # such as "Mean"
        return False
    if index < len(lines) - 1:
        return True
    # No newline follows, so 1.5e-06 may have been cut to 1.5e-0, which is a number too.
    tails = {len(re.sub("^[^.,]*", "", row[-1])) for row in form.sample[:-1]}
    return (
        len(tails) != 1
        or len(form.sample) < 10
        or len(re.sub("^[^.,]*", "", trimmed(cells)[-1])) >= min(tails)
    )


def _refuse_split_decimals(name: str, form: Form) -> None:
    """0,001,2,05 is two numbers, but would pass for four."""
    whole = all(re.fullmatch("-?[0-9]+", cell) for row in form.sample for cell in row)
    padded = {
        index for row in form.sample for index, cell in enumerate(row) if re.match("0[0-9]", cell)
    }
    if (
        form.delimiter == ","
        and whole
        and padded
        and 0 not in padded
        and not any(own - 1 in padded for own in padded)
    ):
        raise InputError(
            f"{name}: seems to have commas both between its cells and as decimal marks: export with semicolons"
        )


def _take_settings_within(
    heading: Heading, opening: list[list[str]], form: Form, sheet: Sheet
) -> int:
    """Some oscilloscopes put them to the left of the first rows. Gives the number of those columns."""
    left = min(form.shape)
    # Numbers there are a signal that ends early.
    has_words = any(cell and not numbers.is_value(cell) for cell in opening[0][:left])
    if left >= 2 and not any(form.sample[-1][:left]) and has_words:
        for row in opening:
            heading.settings.take("\t".join(row[:2]), "\t")
        heading.titles = heading.titles or [
            *[""] * left,
            *(["time"] if heading.settings.time_unit else []),
        ]
        sheet.note(f"the first {left} columns hold settings, not signals", routine=True)
        return left
    return 0


def _series(index: int, heading: Heading, form: Form, body: Body) -> RawColumn:
    title, unit = ("".join(row[index : index + 1])[:200] for row in (heading.titles, heading.units))
    settings, notes = heading.settings, list[str]()
    series = RawColumn(
        title, partial(body.column, index, notes), body.unit(index) or unit, notes=notes
    )
    series.filler = not title and index not in form.shape and not body.example(index)
    series.dated, series.said_steps = body.is_dated(index), settings.steps
    # Some oscilloscopes name the unit of their screen, and write seconds. A stated step is the better witness.
    time_unit = "" if settings.steps and settings.time_unit.lower() != "s" else settings.time_unit
    first = index == min(form.shape)
    series.first_untitled = first and len(form.shape) > 1 and (not title or title.isdigit())
    if (
        TIME_NAME.fullmatch(series.name)
        or series.first_untitled
        or (first and title.lower() == "x")
    ):
        series.stated_unit = series.own_unit or time_unit
        return series
    if not series.dated and getattr(known(series.own_unit), "si", "") != "s":
        series.from_preamble = True
        series.said_factors = heading.factors.get(index, {})
        series.said_offsets = heading.offsets.get(index, {})
    if index in form.shape and len(form.shape) <= 2:
        series.title, series.stated_unit = (
            title or settings.source,
            series.stated_unit or series.own_unit or settings.unit,
        )
    return series
