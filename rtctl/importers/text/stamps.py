"""Converts time stamps, which are times of day with or without a date, to seconds."""

import re
import warnings
from contextlib import suppress
from datetime import datetime

import numpy as np
from dateutil.parser import parse
from numpy.typing import NDArray

from rtctl.numerics.arrays import Values

_HOUR = 3600  # s
_DAY = 24 * _HOUR
_EPOCH = datetime(2020, 1, 1)  # so recent that a float64 resolves 30 ns
_MAX_LENGTH = 59  # characters
_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = (
    rf"(?:[A-Za-z]{{3,9}},? )?(?:[0-9]{{1,4}}[-./ ](?:[0-9]{{1,2}}|{_MONTH})[-./ ][0-9]{{1,4}}"
    rf"|{_MONTH} +[0-9]{{1,2}}(?:,? [0-9]{{4}})?|[0-9]{{8}}|[0-9]{{1,4}} days?)"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[T_-]|,? +))?"
    r"(?:(?P<hours>[0-9]{1,3}):)?(?P<minutes>[0-9]{1,2}):(?P<seconds>[0-9]{1,2})"
    r"(?:[.,](?P<fraction>[0-9]{1,12})|:(?P<fraction_after_colon>[0-9]{3}|[0-9]{6}))?"
    r"(?:\s?(?P<am_or_pm>[AaPp])\.?[Mm]\.?)?"
    r" ?(?:Z|UTC|GMT|[A-Z]{1,3}[SDE]T)?"
    r"(?:(?P<zone_sign>[-+])(?P<zone_hours>[0-9]{2}):?(?P<zone_minutes>[0-9]{2})?)?"
)
# Where stamps without a date start again, and by how much they then fall, in s: minutes and
# seconds at the hour, a 12-hour clock at one o'clock, and a 24-hour clock at midnight.
_ROLLOVERS = {_HOUR: _HOUR, 13 * _HOUR: 12 * _HOUR, _DAY: _DAY}
_ROLLOVER_TOLERANCE = 60  # s (empirical)


def _match_stamp(cell: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(cell) if len(cell) <= _MAX_LENGTH else None
    if not match or int(match["seconds"]) > 60:
        return None
    # 03:07 could be hours and minutes, but 03:07.5 has seconds.
    return match if match["hours"] or match["fraction"] else None


def is_stamp(cell: str) -> bool:
    return ":" in cell and _match_stamp(cell) is not None


def datetimes_to_seconds(stamps: NDArray[np.datetime64]) -> Values:
    """Returns the seconds since the start of 2020, as `parse_stamps` does."""
    return np.asarray((stamps - np.datetime64(_EPOCH, "s")) / np.timedelta64(1, "s"))


def parse_stamps(cells: list[str]) -> Values:
    """Returns the seconds since the start of 2020, or since midnight if there are no dates.

    A cell that is no stamp gives NaN. Day and month are taken in whichever order reads more of the
    dates, and then in that which makes the record shorter.
    """
    dates: dict[str, int] = {}  # each is parsed only once
    date_indices = np.zeros(len(cells), int)
    times_of_day = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        match = _match_stamp(cell)
        if match:
            date_indices[row] = dates.setdefault(match["date"] or "", len(dates))
            times_of_day[row] = _seconds_since_midnight(match)
    if not any(dates):
        return _unwrap_rollovers(times_of_day)
    readings = []
    for day_first in (True, False):
        days = np.array([_days_since_epoch(date, day_first) for date in dates])
        readings.append(times_of_day + _DAY * days[date_indices])
    best = min(readings, key=lambda time: (np.isnan(time).sum(), np.nansum(np.abs(np.diff(time)))))
    return np.asarray(best)


def _seconds_since_midnight(stamp: re.Match[str]) -> float:
    """Returns the time of day, in UTC if the stamp has an offset."""
    hours = int(stamp["hours"] or 0)
    if stamp["am_or_pm"]:
        hours %= 12
        if stamp["am_or_pm"] in "Pp":
            hours += 12
    minutes = 60 * hours + int(stamp["minutes"])
    if stamp["zone_sign"]:
        offset = 60 * int(stamp["zone_hours"]) + int(stamp["zone_minutes"] or 0)
        minutes -= offset if stamp["zone_sign"] == "+" else -offset
    fraction = stamp["fraction"] or stamp["fraction_after_colon"] or "0"
    return 60 * minutes + float(f"{stamp['seconds']}.{fraction}")


def _days_since_epoch(date: str, day_first: bool) -> float:
    """Returns NaN for what is no date. A duration such as "3 days" counts from the epoch."""
    duration = re.fullmatch("([0-9]+) days?", date)
    if duration:
        return int(duration[1])
    year_first = date[:4].isdigit()
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        return (parse(date, default=_EPOCH, dayfirst=day_first and not year_first) - _EPOCH).days
    return np.nan


def _unwrap_rollovers(times: Values) -> Values:
    steps = np.nan_to_num(np.diff(times))
    corrections = np.zeros(len(times))
    for limit, period in _ROLLOVERS.items():
        is_at_limit = np.abs(times[:-1] - limit) < _ROLLOVER_TOLERANCE
        falls_by_period = np.abs(steps + period) < _ROLLOVER_TOLERANCE
        corrections[1:][is_at_limit & falls_by_period] += period
    return times + np.cumsum(corrections)
