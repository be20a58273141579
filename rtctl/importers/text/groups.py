"""Groups of columns that each have a time and a heading of their own, side by side, as TwinCAT Scope saves them:

Name            Vibration   Name            Force   ActPos
SampleTime[ms]  0.5         SampleTime[ms]  2       2
0               -0.11       0               -4      0.27
"""

from dataclasses import dataclass
from itertools import pairwise

from rtctl.importers.text import numbers
from rtctl.importers.text.heading import is_title_key
from rtctl.importers.text.rows import split, trimmed

_SEARCHED = (
    300  # lines in which the titles may stand, and then lines that may show the decimal mark
)


@dataclass(frozen=True)
class Groups:
    title_line: int  # from 1
    lines: list[
        list[str]
    ]  # for each group, every line of the file, with the group's cells between tabs
    decimal_mark: str | None  # if the groups agree on one


def split_groups(lines: list[str]) -> Groups | None:
    """Returns None unless a line of titles has its key, such as "Name", above several times."""
    for index, line in enumerate(lines[:_SEARCHED]):
        for delimiter in "\t;,":
            titles = trimmed(split(line, delimiter))
            if not titles or not is_title_key(titles[0]):
                continue
            starts = [place for place, title in enumerate(titles) if title == titles[0]]
            spans = list(pairwise([*starts, len(titles)]))
            if len(spans) > 1 and all(end - start > 1 for start, end in spans):
                return _split(lines, index, delimiter, starts)
    return None


def _split(lines: list[str], title_index: int, delimiter: str, starts: list[int]) -> Groups:
    groups = [lines[:title_index] for _ in starts]
    spans = [slice(start, end) for start, end in pairwise([*starts, None])]
    marks: set[str] = set()
    for count, line in enumerate(lines[title_index:]):
        cells = split(line, delimiter)
        if count < _SEARCHED:
            marks |= numbers.evidence(cells)
        for group, span in zip(groups, spans, strict=True):
            group.append("\t".join(cells[span]))
    return Groups(title_index + 1, groups, marks.pop() if len(marks) == 1 else None)
