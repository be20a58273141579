"""Signals that share their columns, with a name in each row to say whose it is: time, signal, value."""

import re
from itertools import pairwise

import numpy as np

from rtctl.importers.table import Sheet
from rtctl.importers.text.numbers import is_value
from rtctl.importers.text.rows import Form, is_row, split
from rtctl.importers.timing import Timing

_MOST_SIGNALS = 64
_KEY = re.compile(
    r"(?i)_?(signal|channel|chan|ch|variable|var|tag|sensor|topic|field|axis)?[_ ]?(name|id)?"
)


def key_column(sheet: Sheet, rows: list[str], form: Form) -> tuple[int, list[str]] | None:
    """Its index, and each line's cell of it: empty for a line that is no row."""
    sample = [
        split(line, form.delimiter) for line in rows[:_MOST_SIGNALS] if form.fits(line)
    ] + form.sample
    for index, series in enumerate(sheet.channels[: form.width]):
        titled, numbered = bool(series.name and _KEY.fullmatch(series.name)), index in form.shape
        seen = {row[index] for row in sample if index < len(row)}
        if not 1 < len(seen) <= _MOST_SIGNALS or (
            numbered and not (titled and all(map(str.isdigit, seen)))
        ):
            continue
        clock = Timing(sheet).first_time()
        repeats = bool(clock and len(np.unique(np.asarray(clock.loaded))) < 0.7 * clock.rows)
        if clock is None or not (titled or repeats):
            continue
        time = sheet.channels.index(clock)
        stamped = [_time_and_name(line, form, time, index) for line in rows]
        if _name_signals(
            [own for own in stamped if own[1]], titled=titled, numbered=numbered, repeats=repeats
        ):
            return index, [name for _, name in stamped]
    return None


def _time_and_name(line: str, form: Form, time: int, key: int) -> tuple[str, str]:
    cells = split(line, form.delimiter) if is_row(line) else []
    return (
        (cells[time], cells[key] or "-")
        if len(cells) > max(time, key) and is_value(cells[time])
        else ("", "")
    )


def _name_signals(
    stamped: list[tuple[str, str]], *, titled: bool, numbered: bool, repeats: bool
) -> bool:
    """A column of states differs: they last, and no two of them share a time."""
    names = [name for _, name in stamped]
    if not 1 < (count := len(set(names))) <= min(_MOST_SIGNALS, len(names) / 4):
        return False
    if numbered:  # "sensor" and "id" may be measurements too, which never go round in turn
        return sum(len(set(names[at : at + count])) == count for at in range(len(names))) > 0.9 * (
            len(names) - count
        )
    once_a_time = repeats and len(set(stamped)) > 0.98 * len(stamped)
    return once_a_time or (
        titled and sum(one != other for one, other in pairwise(names)) > len(names) / 3
    )
