"""Columns by name or number, whatever file they came from."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError, printable

Values = NDArray[np.float64]

_TITLE = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\)|(?:[/_ ]| in )\s*(mm|cm|[uµμn]m|[mnuµμ]s|mV|mA|deg|m?rad))")


@dataclass(frozen=True)
class Series:
    title: str
    load: Callable[[], Values]
    stated_unit: str = ""
    step: float | None = None  # s, where the file states it

    @property
    def name(self) -> str:
        """The title without its unit."""
        match = _TITLE.fullmatch(self.title)
        return match[1] if match and match[1] else self.title

    @property
    def unit(self) -> str:
        match = _TITLE.fullmatch(self.title)
        in_title = next((part for part in match.groups()[1:] if part), "") if match else ""
        return self.stated_unit.strip("[]() -") or in_title.strip(" -")


@dataclass
class Sheet:
    path: Path
    channels: list[Series]
    scalars: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        listed = ", ".join(f"{n} {c.title[:40]}".strip() for n, c in enumerate(self.channels[:60], start=1))
        return InputError(printable(f"{self.path}: {message}. Columns found: {listed or 'none'}"))

    def find(self, wanted: str | int | None, flag: str) -> Series:
        """By title, else by name in any case, else by number from 1."""
        if wanted is None:
            raise self.error(f"name a column with {flag}")
        text = str(wanted).strip()
        for spelling in (lambda c: {c.title}, lambda c: {c.name, c.name.rpartition("/")[2]}):
            for fold in (str, str.casefold):
                found = [c for c in self.channels if fold(text) in map(fold, spelling(c))]  # type: ignore[no-untyped-call]
                if len(found) > 1:
                    raise self.error(f'{flag}: several columns are called "{text}": give its number')
                if found:
                    return found[0]
        if re.fullmatch("[0-9]{1,6}", text) and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        if text.lower().endswith((".png", ".pdf", ".svg")):
            raise self.error(f"{flag}: names the position's column here: name the figure with -o")
        raise self.error(f'{flag}: there is no column "{text[:40]}": give a name, or a number from 1')

    def values(self, channel: Series) -> Values:
        values = np.asarray(channel.load(), dtype=float)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise self.error(
                f"{channel.title}: sample {bad[0] + 1} is {values[bad[0]]}: cut the record there, or fill it in"
            )
        return values
