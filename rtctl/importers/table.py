"""Columns by name or number, whatever file they came from."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError, printable
from rtctl.importers.choices import Choices
from rtctl.importers.gaps import bridged, short_gaps
from rtctl.importers.sample_rate_hints import says_conversion
from rtctl.importers.titles import name_and_unit
from rtctl.importers.units import Known, known

Values = NDArray[np.float64]
Wanted = str | int | None

LARGEST = (
    1e30  # instruments write 9.9e37 for an overload, and programs the largest float for no value
)
_STAND_INS = (-99999, -9999, -999, 9999, 99999)


class Unusable(InputError):
    """One column cannot be read. The others may be."""


class Words(Unusable):
    """The column holds no numbers at all, so it is no damaged signal."""


class Doubt(InputError):
    """Two readings are possible, and the user must choose."""


@dataclass(eq=False)
class RawColumn:
    title: str
    load: Callable[[], Values]  # NaN where it has no value; raises `Unusable` or `Doubt`
    stated_unit: str = ""  # beside the title
    step: float | None = None  # s, where the format states it
    start: float = 0.0  # s, with that step
    scope: tuple[str, ...] = ()  # the file, sheet, group or structs that hold it
    aliases: tuple[str, ...] = ()
    filler: bool = False  # no signal, but it keeps the others' numbers as they are in the file
    dated: bool = False  # it holds times of day, as seconds
    is_time: bool = False  # the format says so
    first_untitled: bool = False  # the place in which a time would stand
    time: "RawColumn | None" = None  # where the format says which is its own
    said_steps: Mapping[str, float] = field(
        default_factory=dict
    )  # s, by the setting or scalar beside it that says so
    said_factors: Mapping[str, float] = field(
        default_factory=dict
    )  # a gain or the like, which may be applied already
    said_offsets: Mapping[str, float] = field(default_factory=dict)  # likewise
    from_preamble: bool = (
        False  # those are lines above a whole table, and may concern the instrument
    )
    lost_rows: list[str] = field(
        default_factory=list
    )  # each row that was left out or filled in, with its remedy
    may_be_bridged: bool = (
        False  # a signal may, across a few failed reads of its own. A time may not
    )
    blank_line: int = 0  # the first stray one between its rows, which may stand for a sample
    given_unit: str = ""  # by the user
    notes: list[str] = field(default_factory=list)  # that matter only if it is used

    @property
    def name(self) -> str:
        """The title without its unit."""
        return name_and_unit(self.title)[0]

    @property
    def own_unit(self) -> str:
        stated = re.sub(r"^[\[({](.*)[\])}]$", r"\1", self.stated_unit.strip()).strip(" -–")
        return "s" if self.dated else stated or name_and_unit(self.title)[1]

    @property
    def unit(self) -> str:
        return self.given_unit or self.own_unit

    @cached_property
    def loaded(self) -> Values | InputError:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.load(), dtype=float)
        except (Unusable, Doubt) as error:
            return error

    @property
    def rows(self) -> int:
        """0 if it cannot be read."""
        return 0 if isinstance(self.loaded, InputError) else len(self.loaded)


@dataclass
class Sheet:
    name: str  # of its file or files
    channels: list[RawColumn]
    choices: Choices = field(default_factory=Choices)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    routine: set[str] = field(default_factory=set)  # the notes that cast no doubt on any number
    advice: str = ""  # for a column that is not found

    def note(self, text: str, *, routine: bool = False) -> None:
        if (text := printable(text)) not in self.notes:
            self.notes.append(text)
        if routine:
            self.routine.add(text)

    def error(self, message: str, kind: type[InputError] = InputError) -> InputError:
        titles = (
            c.title[:40] if not c.title.isdigit() else f'"{c.title[:40]}"'
            for c in self.channels[:60]
        )
        listed = ", ".join(
            f"{number} {title}".strip() for number, title in enumerate(titles, start=1)
        )
        more = " and more" if self.channels[60:] else ""
        return kind(printable(f"{self.name}: {message}. Columns found: {listed or 'none'}{more}"))

    def label(self, series: RawColumn) -> str:
        """For messages."""
        return (
            series.name
            if series.name and not series.name.isdigit()
            else f"column {self.number(series)}"
        )

    def number(self, series: RawColumn) -> int:
        return self.channels.index(series) + 1 if series in self.channels else 0

    def handle(self, series: RawColumn) -> str:
        """What finds it again."""
        if (
            not series.name.isdigit()
            and self._called(series.name) == [series]
            and not set(series.name) & set("\"'=$`")
        ):
            return series.name
        return f"{'#' if any(c.name.isdigit() for c in self.channels) else ''}{self.number(series)}"

    def _called(self, text: str) -> list[RawColumn]:
        for spelling in (_titles, _names, _other_names):
            for fold in (str, str.casefold):
                if text and (
                    found := [c for c in self.channels if fold(text) in map(fold, spelling(c))]
                ):
                    return found
        return []

    def _numbered(self, text: str) -> RawColumn | None:
        number = re.fullmatch("#?([0-9]{1,6})", text)
        return (
            self.channels[int(number[1]) - 1]
            if number and 1 <= int(number[1]) <= len(self.channels)
            else None
        )

    def find(self, wanted: Wanted, flag: str) -> RawColumn:
        """By title, else by name in any case, else by number from 1. #2 is always a number."""
        if wanted is None:
            raise self.error(f"name a column with {flag}")
        text = str(wanted).strip()
        if len(found := self._called(text)) > 1:
            raise self.error(f'{flag}: several columns are called "{text}": give its number')
        if series := next(iter(found), None) or self._numbered(text):
            return series
        if text.lower().endswith((".png", ".pdf", ".svg")):
            raise self.error(f"{flag}: names the position's column here: name the figure with -o")
        mend = ". ".join(filter(None, ("give a name, or a number from 1", self.advice)))
        raise self.error(f'{flag}: there is no column "{text[:40]}": {mend}')

    def require(self, wanted: Mapping[str, Wanted]) -> None:
        """Asks at once for all the flags that name no column."""
        missing = [flag for flag, column in wanted.items() if column is None]
        if len(missing) > 1:
            raise self.error(f"name a column with each of {' and '.join(missing)}")
        for flag in missing:
            self.find(None, flag)

    def unambiguous(
        self, wanted: Mapping[str, Wanted], is_time: Callable[[RawColumn], bool]
    ) -> dict[str, Wanted]:
        """Where titles are numbers, "2" may mean a title or a place. One meaning must suit all the flags, by name."""
        digits = {
            flag: str(own).strip() for flag, own in wanted.items() if str(own).strip().isdigit()
        }
        titled = {flag: next(iter(self._called(text)), None) for flag, text in digits.items()}
        placed = {flag: self._numbered(text) for flag, text in digits.items()}
        if all(titled[flag] in (None, placed[flag]) for flag in digits):
            return dict(wanted)
        readings = [
            {flag: f"#{self.number(series)}" for flag, series in reading.items() if series}
            for reading in (titled, placed)
            if all(
                series and (flag == "time" or not is_time(series))
                for flag, series in reading.items()
            )
        ]
        if len(readings) == 2:
            by_title, by_place = (
                " ".join(self.choices.flag(f, f"'{n}'") for f, n in own.items()) for own in readings
            )
            raise self.error(
                f"its titles are numbers: give {by_title} by title, or {by_place} by place"
            )
        return {**wanted, **next(iter(readings), {})}

    def give_units(self) -> None:
        for wanted, unit in self.choices.units.items():
            series = self.find(wanted, self.choices.flag("units"))
            if series.dated:
                raise self.error(
                    f"{self.choices.flag('units')}: {self.label(series)} holds times of day: drop it"
                )
            if series.own_unit and known(series.own_unit) != known(unit):
                self.note(
                    f"{self.label(series)} is taken in {unit} as given, though the file says {series.own_unit}"
                )
            series.given_unit = unit

    def known_unit(self, series: RawColumn) -> Known | None:
        unit, titled = known(series.unit), known(name_and_unit(series.title)[1])
        if unit and titled and titled.si == unit.si and titled != unit and not series.given_unit:
            if not series.dated:
                flags = " or ".join(
                    self.choices.unit_flag(self.handle(series), own.symbol)
                    for own in (titled, unit)
                )
                raise self.error(
                    f'"{series.title}" is also said to be in {unit.symbol}: give {flags}', Doubt
                )
            self.note(f'"{series.title}" holds times of day, so its unit is not used')
        if series.said_factors and not series.given_unit:
            self._doubt_factor(series, unit)
        return unit

    def _doubt_factor(self, series: RawColumn, unit: Known | None) -> None:
        """Whole numbers under a unit may well be a converter's counts. A mere gain may be an amplifier's setting."""
        name, factor = next(iter(series.said_factors.items()))
        are_counts = unit and series.rows and not np.nansum(np.asarray(series.loaded) % 1)
        if (are_counts and not series.from_preamble) or says_conversion(name):
            raise self.factor_doubt(series)
        scaled = self.choices.unit_flag(
            self.handle(series), f"{abs(factor):.10g} {unit.symbol if unit else 'UNIT'}"
        )
        finding = f"{self.label(series)} has a {name} of {factor:g}"
        self.note(f"{finding}, which is not applied: to multiply by it, give {scaled}")

    def factor_doubt(self, series: RawColumn) -> InputError:
        name, factor = next(iter(series.said_factors.items()))
        symbol = getattr(known(series.unit), "symbol", "UNIT")
        scaled = self.choices.unit_flag(self.handle(series), f"{abs(factor):.10g} {symbol}")
        unscaled = self.choices.unit_flag(self.handle(series), symbol)
        finding = f"{self.label(series)} has a {name} of {factor:g}"
        for offset_name, offset in series.said_offsets.items():
            finding += f" (its {offset_name} of {offset:g} is not added either way)"
        return self.error(
            f"{finding}: give {scaled} to multiply by it, or {unscaled} if that is done", Doubt
        )

    def padded(self, series: RawColumn) -> Values:
        """With NaN before its first value and after its last."""
        if series.may_be_bridged:
            self._bridge_failed_reads(series)
        if isinstance(values := series.loaded, InputError):
            raise self.error(str(values), type(values))
        if not (present := ~np.isnan(values)).any():
            raise self.error(f"{self.label(series)} is empty: choose another column", Unusable)
        first, end = int(present.argmax()), len(values) - int(present[::-1].argmax())
        if (bad := np.flatnonzero(~(np.abs(values[first:end]) < LARGEST))).size:
            finding = (
                f"{self.label(series)}: sample {first + bad[0] + 1} is {values[first + bad[0]]}"
            )
            raise self.error(f"{finding}: cut the record there, or fill it in", Unusable)
        for note in series.notes:
            self.note(note)
        self._warn_of_stand_in(series, values)
        return values

    def note_empty_rows(self, series: RawColumn) -> None:
        """Of a column that begins late or ends early."""
        present = ~np.isnan(self.padded(series))
        if not present.all():
            name = series.name or self.label(series)
            self.note(f"{name} has a value in only {present.sum():,} of its {len(present):,} rows")

    def note_unstated_units(self, names: list[str]) -> None:
        example = self.choices.unit_flag("COLUMN", "UNIT")
        self.note(
            f"no unit is stated for {listed(names)}, so SI is assumed: if it is another, give {example}"
        )

    def _bridge_failed_reads(self, series: RawColumn) -> None:
        values = series.loaded
        if isinstance(values, InputError):
            return
        rows = short_gaps(np.isnan(values))
        if not rows.size:
            return
        series.loaded = bridged(values, rows)
        first = f"sample {rows[0] + 1}"
        series.lost_rows.append(f"{self.label(series)}: {first} is nan: fill it in, or remove it")
        self.note(
            f"{self.label(series)}: the samples that are nan are interpolated: {len(rows):,}, from {first}"
        )

    def _warn_of_stand_in(self, series: RawColumn, values: Values) -> None:
        for odd in {np.nanmin(values), np.nanmax(values)}.intersection(_STAND_INS):
            rest = values[(values != odd) & ~np.isnan(values)]
            if len(rest) > len(values) / 2 and 0 < np.abs(rest).max() < abs(odd) / 5:
                finding = f"{self.label(series)}: sample {np.argmax(values == odd) + 1} is {odd:g}"
                warning = f"{finding}, which may stand for no value: if so, cut the record there, or fill it in"
                if warning not in self.warnings:
                    self.warnings.append(warning)

    def together(self, channels: list[RawColumn]) -> tuple[int, list[Values]]:
        """The rows in which all have a value, after the number of those before."""
        columns = [self.padded(series) for series in channels]
        if len(lengths := {len(values) for values in columns}) > 1:
            raise self.error(
                f"the chosen columns differ in length ({sorted(lengths)}): choose ones that belong together"
            )
        rows = np.flatnonzero(~np.isnan(sum(columns[1:], columns[0])))
        if not rows.size:
            raise self.error(
                "no row has a value in all the chosen columns: choose ones that belong together"
            )
        for count, where, row in (
            (rows[0], "first", 0),
            (len(columns[0]) - 1 - rows[-1], "last", -1),
        ):
            if count:
                empty = [
                    series
                    for series, own in zip(channels, columns, strict=True)
                    if np.isnan(own[row])
                ]
                lacking = " and ".join(map(self.label, empty))
                rest = "row, which is" if count == 1 else f"{count:,} rows, which are"
                self.note(f"there is no value of {lacking} in the {where} {rest} left out")
        return int(rows[0]), [values[rows[0] : rows[-1] + 1] for values in columns]


def _titles(series: RawColumn) -> set[str]:
    return {series.title}


def _names(series: RawColumn) -> set[str]:
    return {series.name, series.name.rpartition("/")[2]}


def _other_names(series: RawColumn) -> set[str]:
    whole = {series.title, series.name, *series.aliases}
    return whole | {re.split("[./]", own)[-1] for own in whole} | {series.title.rpartition("/")[2]}


def listed(names: list[str], most: int = 8) -> str:
    shown = ", ".join(name[:60] for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if names[most:] else shown
