"""Times of day, with or without a date, as seconds."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
from dateutil.parser import parse
from numpy.typing import NDArray

_DAY = 86400
_ORIGIN = datetime(2020, 1, 1)  # so near that a float64 resolves 30 ns
_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = (
    rf"(?:[A-Za-z]{{3,9}},? )?(?:[0-9]{{1,4}}[-./ ](?:[0-9]{{1,2}}|{_MONTH})[-./ ][0-9]{{1,4}}"
    rf"|{_MONTH} +[0-9]{{1,2}}(?:,? [0-9]{{4}})?|[0-9]{{8}}|[0-9]{{1,4}} days?)"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[T_-]|,? +))?"
    r"(?:(?P<hours>[0-9]{1,3}):)?(?P<minutes>[0-9]{1,2}):(?P<seconds>[0-9]{1,2})"
    r"(?:[.,](?P<fraction>[0-9]{1,12})|:(?P<thousandths>[0-9]{3}|[0-9]{6}))?(?:\s?(?P<half>[AaPp])\.?[Mm]\.?)?"
    r" ?(?:Z|UTC|GMT|[A-Z]{1,3}[SDE]T)?(?:(?P<zone>[-+][0-9]{2}):?(?P<zone_minutes>[0-9]{2})?)?"
)


def _match(cell: str) -> re.Match[str] | None:
    """03:07 could be hours or minutes, but 03:07.5 has seconds."""
    match = _STAMP.fullmatch(cell) if len(cell) < 60 else None
    return (
        match
        if match and (match["hours"] or match["fraction"]) and int(match["seconds"]) <= 60
        else None
    )


def is_stamp(cell: str) -> bool:
    return ":" in cell and _match(cell) is not None


def since_2020(stamps: NDArray[Any]) -> NDArray[np.float64]:
    return np.asarray((stamps - np.datetime64(_ORIGIN, "s")) / np.timedelta64(1, "s"))


def seconds(cells: list[str]) -> NDArray[np.float64]:
    """NaN for a cell that is no stamp. Day and month stand in whichever order leaves the record shorter."""
    dates: dict[str, int] = {}
    which, times = np.zeros(len(cells), int), np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if match := _match(cell):
            which[row], times[row] = (
                dates.setdefault(match["date"] or "", len(dates)),
                _of_day(match),
            )
    if not any(dates):
        return _unwrapped(times)
    readings = [
        times + _DAY * np.array([_day(date, first) for date in dates])[which]
        for first in (True, False)
    ]
    return np.asarray(
        min(readings, key=lambda own: (np.isnan(own).sum(), np.nansum(np.abs(np.diff(own)))))
    )


def _of_day(match: re.Match[str]) -> float:
    hours = int(match["hours"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] in "Pp")
    minutes = 60 * hours + int(match["minutes"])
    if zone := match["zone"]:
        minutes -= 60 * int(zone) + int(zone[0] + (match["zone_minutes"] or "0"))
    return 60 * minutes + float(
        f"{match['seconds']}.{match['fraction'] or match['thousandths'] or 0}"
    )


def _day(date: str, day_first: bool) -> float:
    if counted := re.fullmatch("([0-9]+) days?", date):
        return int(counted[1])
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        return (
            parse(date, default=_ORIGIN, dayfirst=day_first and not date[:4].isdigit()) - _ORIGIN
        ).days
    return np.nan


def _unwrapped(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Past midnight; or past the hour, or one o'clock, where the stamps do not say more."""
    steps, turns = np.nan_to_num(np.diff(times)), np.zeros(len(times))
    for period, top in ((3600, 3600), (_DAY // 2, _DAY // 2 + 3600), (_DAY, _DAY)):
        turns[1:] += period * ((np.abs(steps + period) < 60) & (np.abs(times[:-1] - top) < 60))
    return times + np.cumsum(turns)
