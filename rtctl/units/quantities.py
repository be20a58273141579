"""Quantities as people type them, turned into SI.

The table is our own because unit libraries hold 1 Hz and 1 rad/s to be equal.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, lru_cache
from numbers import Real
from typing import Annotated, Any, NamedTuple

from pydantic import Field, GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from rtctl.errors import printable
from rtctl.units.spelled_out import LONGEST_UNIT, in_symbols

_TURN = 2 * math.pi
_DEGREE, _RPM = _TURN / 360, _TURN / 60
_SPELLINGS: dict[str, dict[str, float]] = {
    "": {},
    "m": {"cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9},
    "s": {"sec": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "day": 86400},
    "V": {"mV": 1e-3, "uV": 1e-6},
    "A": {"mA": 1e-3, "uA": 1e-6},
    "N": {"mN": 1e-3, "kN": 1e3},
    "kg": {"g": 1e-3},
    "ohm": {"Ohm": 1, "Ω": 1, "V/A": 1},
    "Hz": {"kHz": 1e3, "MHz": 1e6},
    "1/s": {"/s": 1, "rad/s": 1},
    "rad": {"mrad": 1e-3, "urad": 1e-6, "deg": _DEGREE, "°": _DEGREE, "rev": _TURN},
    "rad/s": {
        "Hz": _TURN,
        "kHz": 1e3 * _TURN,
        "MHz": 1e6 * _TURN,
        "mHz": 1e-3 * _TURN,
        "rpm": _RPM,
        "deg/s": _DEGREE,
        "rev/s": _TURN,
    },
    "rad/s^2": {"deg/s^2": _DEGREE, "rev/s^2": _TURN, "rpm/s": _RPM},
    "rad/V": {"mrad/V": 1e-3, "deg/V": _DEGREE, "rev/V": _TURN},
    "rad/A": {"mrad/A": 1e-3, "deg/A": _DEGREE, "rev/A": _TURN},
    "m/A": {"mm/A": 1e-3, "um/A": 1e-6},
    "V/rad": {"V/deg": 1 / _DEGREE, "V/rev": 1 / _TURN},
    "A/rad": {"A/deg": 1 / _DEGREE, "A/rev": 1 / _TURN},
    "A/m": {"A/mm": 1e3, "A/um": 1e6},
    "A/s": {"A/ms": 1e3},
    "A^2": {"mA^2": 1e-6},
    "kg m^2": {"g m^2": 1e-3, "kg cm^2": 1e-4, "g cm^2": 1e-7},
    "N m": {"mN m": 1e-3, "N cm": 1e-2, "N mm": 1e-3},
    "N m/A": {"mN m/A": 1e-3, "V s/rad": 1},
    "N m s/rad": {"N m s": 1, "mN m s/rad": 1e-3},
    "m/s": {"mm/s": 1e-3, "um/s": 1e-6},
    "m/s^2": {"mm/s^2": 1e-3, "um/s^2": 1e-6},
    "m/s^3": {"mm/s^3": 1e-3, "um/s^3": 1e-6},
    "rad/s^3": {"deg/s^3": _DEGREE, "rev/s^3": _TURN},
    "V/s": {"V/ms": 1e3},
    "V/m": {"V/mm": 1e3, "V/um": 1e6},
    "V/(m s)": {"V/m/s": 1, "V/(mm s)": 1e3, "V/mm/s": 1e3, "V/(um s)": 1e6, "V/um/s": 1e6},
    "m/V": {"mm/V": 1e-3, "um/V": 1e-6, "nm/V": 1e-9},
    "N s/m": {"kg/s": 1, "N s/mm": 1e3},
    "N/m": {"N/mm": 1e3, "N/um": 1e6, "kN/m": 1e3},
    "N m/rad": {"mN m/rad": 1e-3, "N m/deg": 1 / _DEGREE},
    "N/A": {"V s/m": 1},
    "N/V": {"mN/V": 1e-3, "kN/V": 1e3},
    "N m/V": {"mN m/V": 1e-3},
    "V^2": {"mV^2": 1e-6},
    "%": {"%": 1e-2},
    "deg": {"°": 1, "rad": 360 / _TURN},
}
# Other ways to write the table's units, in the order in which they are undone.
_VARIANTS = (
    (r"(?i)(?<![a-z])sec(?![a-z])", "s"),
    (r"(?<=[A-Za-z])[-.⋅](?=[A-Za-z])", " "),
    (r"^([^/]*?)\bs\^?-1$", r"\1/s"),
    (r"^([^/]*?)\bs\^?-([23])$", r"\1/s^\2"),
    (r"/s/s$", "/s^2"),
    (r"^°(?=/)|(?<=/)°$", "deg"),
    (r"(?i)^r(ev)?/min\b", "rpm"),
    (r"(?i)^rps$", "rev/s"),
    (r"(?i)^(cycles?/s|cps)$", "Hz"),
)
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(.*)", re.S
)
_NO_LIMIT = {"inf", "+inf", ".inf", "+.inf", "infinity", "none", "off", "unlimited"}


def _squeeze(unit: str) -> str:
    return re.sub(r"[\s*·^]", "", unit).replace("μ", "u")


def _short(written: str) -> str:
    """As the table would have it, and squeezed."""
    text = in_symbols(written)
    for variant, usual in _VARIANTS if len(text) <= LONGEST_UNIT else ():
        text = re.sub(variant, usual, text)
    return _squeeze(text)


class AxisUnits(NamedTuple):
    """What the metres and volts of kernels, limits and signals stand for on one axis."""

    position: str = "m"
    output: str = "V"
    pins: bool = False  # for a driver, whose volts are those at its pins

    @property
    def at_pins(self) -> "AxisUnits":
        return self._replace(pins=True)

    def of(self, unit: str) -> str:
        """A unit as it is written for a linear axis on a voltage amplifier, on this one. U is always the output."""
        return _translated(self, unit)


@cache
def _translated(units: AxisUnits, unit: str) -> str:
    meanings = {"m": units.position, "U": units.output, "V": "V" if units.pins else units.output}
    if units.position == "rad":
        meanings |= {"N": "N m", "kg": "kg m^2"}
    return re.sub(r"[A-Za-z]+", lambda word: meanings.get(word[0], word[0]), unit)


_axis_units = ContextVar("axis_units", default=AxisUnits())  # noqa: B039  (it cannot change)


@contextmanager
def in_units(units: AxisUnits) -> Iterator[None]:
    """Options that are validated inside are read in these units."""
    token = _axis_units.set(units)
    try:
        yield
    finally:
        _axis_units.reset(token)


def present_units() -> AxisUnits:
    return _axis_units.get()


def means_no_limit(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() in _NO_LIMIT


def parse_quantity(value: object, unit: str, *, unbounded: bool = False) -> float:
    """`value` in `unit`, from a number or from text such as "9 mm". Raises ValueError with the mend."""
    is_frequency, unit = unit == "rad/s", present_units().of(unit)
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError(f'needs one number, such as "{f"2 {unit}".strip()}"')
    text = str(value) if isinstance(value, str | int) else repr(float(value))
    return _parsed(text, unit, is_frequency, unbounded)


@lru_cache(1024)  # a study reads the same ones for each case
def _parsed(text: str, unit: str, is_frequency: bool, unbounded: bool) -> float:
    # NFKC would turn 10² into 102.
    text = re.sub(r"(?<=[0-9.])(?=[²³¹⁰⁴-⁹½¼¾])", "^", text)
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if unbounded and means_no_limit(text):
        return math.inf
    shown = printable(text[:40])
    match = _NUMBER.fullmatch(text)
    if not match:
        raise ValueError(
            f'"{shown}" is not a finite number: write one, such as "{f"0.5 {unit}".strip()}"'
        )
    number, written = match.groups()
    if re.match(r",\s*[0-9]", written):
        raise ValueError(comma_mend(shown))
    if re.match(r":[0-9]", written):
        raise ValueError(f'"{shown}" is ambiguous: write one number and its unit, such as "90 s"')
    if re.match(r"[0-9.'^]", written) and not written.startswith("1/s"):
        raise ValueError(
            f'"{shown}" is not one number: write it in plain digits, with at most one point'
        )
    if is_frequency and not written:
        raise ValueError(f'{shown} needs a unit: write "{shown} rad/s" or "{shown} Hz"')
    factor = _factor(number, written, unit) if written else 1.0
    # In decimal, so that "9 mm" is the same float as 0.009.
    result = float(Decimal(number) * Decimal(repr(factor)))
    if not math.isfinite(result):
        raise ValueError(f'"{shown}" is too large: write a finite number')
    return result


def check_one_meaning(values: Iterable[object], unit: str | None = None) -> None:
    """Raises ValueError for "[1, 2, 5 mV]": the bare numbers are SI, but may well be meant as millivolts too.

    The values are of one quantity; `unit` is its own, if that is known.
    """
    _check_one_meaning(tuple(map(str, values)), None if unit is None else present_units().of(unit))


@lru_cache
def _check_one_meaning(values: tuple[str, ...], unit: str | None) -> None:
    tables = _SPELLINGS.values() if unit is None else [_SPELLINGS.get(unit, {})]
    scaled = {
        _squeeze(name).lower() for table in tables for name, factor in table.items() if factor != 1
    }
    scaled = scaled - {"hz"} | {
        "sample",
        "samples",
        "tick",
        "ticks",
    }  # a bare frequency is refused, or is in Hz
    texts = [unicodedata.normalize("NFKC", value).replace("−", "-").strip() for value in values]
    parts = [match.groups() for text in texts if (match := _NUMBER.fullmatch(text))]
    bare = next((number for number, written in parts if not written and float(number)), None)
    other = next((written for _, written in parts if _short(written).lower() in scaled), None)
    if bare and other:
        raise ValueError(
            f'{bare} is ambiguous beside a value in {other}: give each its unit, such as "{bare} {other}"'
        )


def si_unit(written: str) -> str:
    """The unit of a channel or a port, in its one spelling. Raises ValueError for a scaled one: signals are SI."""
    text = unicodedata.normalize("NFKC", written).strip()
    key = _squeeze(text)
    if key == "%":
        raise ValueError(
            '"%" is not SI, and every signal is: leave the unit out, and let 1 be the whole'
        )
    for unit, spellings in _SPELLINGS.items():
        if key == _squeeze(unit) and unit != "deg":
            return unit
        if factors := [factor for name, factor in spellings.items() if _squeeze(name) == key]:
            if factors[0] == 1:
                return unit
            raise ValueError(
                f'"{written}" is not SI, and every signal is: write "{unit}", and scale it in the driver'
            )
    # Words for a scaled unit, such as "degrees", stand for themselves, as any unit that is not in the table does.
    unscaled = {_squeeze(unit): unit for unit in _SPELLINGS if unit not in ("", "%", "deg")}
    return unscaled.get(_short(text), " ".join(written.split()))


def comma_mend(text: str) -> str:
    """Names each number that `text` may mean."""
    pointed, joined = text.replace(",", "."), text.replace(",", "")
    if re.match(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9,.])", text):
        mend = f'write "{pointed}" if the comma is a decimal point, or "{joined}" if it separates thousands'
    elif re.match(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(?![0-9,])", text):
        mend = f'write "{joined}", with no thousands separator'
    elif re.match(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+,[0-9]+(?![0-9,.])", text):
        mend = f'write "{text.replace(".", "").replace(",", ".")}", with a decimal point and no thousands separator'
    elif re.match(r"[+-]?[0-9]+,[0-9]+(?![0-9,.])", text):
        mend = f'write "{pointed}" for a decimal point, and no thousands separator'
    else:
        mend = "write one number, with a point for decimals and no thousands separator"
    return f'"{text}" is ambiguous: {mend}'


def _factor(number: str, written: str, unit: str) -> float:
    spellings = {unit: 1.0} | _SPELLINGS.get(unit, {})
    factors = {_squeeze(name): factor for name, factor in spellings.items()}
    # Case tells milli from mega, so it is forgiven only where no such prefix is in play.
    forgiven = {
        name.lower(): factor
        for name, factor in factors.items()
        if name[:1] not in "mM" or name == "min"
    }
    key = _squeeze(written)
    if key not in factors and key.lower() not in forgiven:  # a channel's own unit may be any word
        key = _short(written)
    factor = factors.get(
        key, forgiven.get(key.lower()) if key[:1] not in ("S", "G", "H") or key[1:] else None
    )
    if factor is None:
        mend = f"use {', '.join(spellings)}" if unit else "write a bare number"
        raise ValueError(f'"{printable(written[:40])}" is not a unit that fits here: {mend}')
    return factor


@dataclass(frozen=True)
class Unit:
    """Annotates a float with its unit: options parse it, and the log states it.

    On an axis, m, V, N and kg stand for its own units: see `AxisUnits`.
    `unbounded` also admits `inf` (or `none`), which is how "no limit" is written.
    """

    symbol: str
    unbounded: bool = False

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        return core_schema.no_info_before_validator_function(
            lambda value: parse_quantity(value, self.symbol, unbounded=self.unbounded),
            handler(source),
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda value: f"{value!r} rad/s" if self.symbol == "rad/s" else value
            ),
        )


Number = Annotated[float, Unit("")]
Gain = Annotated[float, Field(ge=0), Unit("")]
Metres = Annotated[float, Unit("m")]
Seconds = Annotated[float, Unit("s")]
Volts = Annotated[float, Unit("V")]
OutputUnits = Annotated[
    float, Unit("U")
]  # in a driver, whose `Volts` are those at a pin: an axis's or a channel's own
MetresPerSecond = Annotated[float, Unit("m/s")]
Frequency = Annotated[float, Field(gt=0), Unit("rad/s")]
Duration = Annotated[float, Field(gt=0), Unit("s")]
Delay = Annotated[float, Field(ge=0), Unit("s")]
