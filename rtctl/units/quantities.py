"""Reads the value of a key whose unit is fixed, such as "9 mm" for a length, into SI.

Each key takes a short list of spellings, so that a refusal can name them all. Their factors come
from `rtctl.units.grammar`. The `Unit` annotation applies all this to the fields of options.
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
from typing import Annotated, NamedTuple

from pydantic import Field, GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from rtctl.errors import printable
from rtctl.units.errors import QuantityError, QuantityFault
from rtctl.units.grammar import (
    MAX_WRITTEN_LENGTH,
    match_spelling,
    names_to_symbols,
    normalise_characters,
    parse_unit,
)
from rtctl.units.symbols import TURN

# By the unit of a key, the other units in which its value may be written.
ACCEPTED_SPELLINGS: dict[str, tuple[str, ...]] = {
    "": (),
    "m": ("cm", "mm", "um", "nm"),
    "s": ("sec", "ms", "us", "ns", "min", "h", "day"),
    "V": ("mV", "uV"),
    "A": ("mA", "uA"),
    "N": ("mN", "kN"),
    "kg": ("g",),
    "ohm": ("Ohm", "Ω", "V/A"),
    "Hz": ("kHz", "MHz"),
    "1/s": ("/s", "rad/s"),
    "rad": ("mrad", "urad", "deg", "°", "rev"),
    "rad/s": ("Hz", "kHz", "MHz", "mHz", "rpm", "deg/s", "rev/s"),
    "rad/s^2": ("deg/s^2", "rev/s^2", "rpm/s"),
    "rad/V": ("mrad/V", "deg/V", "rev/V"),
    "rad/A": ("mrad/A", "deg/A", "rev/A"),
    "m/A": ("mm/A", "um/A"),
    "V/rad": ("V/deg", "V/rev"),
    "A/rad": ("A/deg", "A/rev"),
    "A/m": ("A/mm", "A/um"),
    "A/s": ("A/ms",),
    "A^2": ("mA^2",),
    "kg m^2": ("g m^2", "kg cm^2", "g cm^2"),
    "N m": ("mN m", "N cm", "N mm"),
    "N m/A": ("mN m/A", "V s/rad"),
    "N m s/rad": ("N m s", "mN m s/rad"),
    "m/s": ("mm/s", "um/s"),
    "m/s^2": ("mm/s^2", "um/s^2"),
    "m/s^3": ("mm/s^3", "um/s^3"),
    "rad/s^3": ("deg/s^3", "rev/s^3"),
    "V/s": ("V/ms",),
    "V/m": ("V/mm", "V/um"),
    "V/(m s)": ("V/m/s", "V/(mm s)", "V/mm/s", "V/(um s)", "V/um/s"),
    "m/V": ("mm/V", "um/V", "nm/V"),
    "N s/m": ("kg/s", "N s/mm"),
    "N/m": ("N/mm", "N/um", "kN/m"),
    "N m/rad": ("mN m/rad", "N m/deg"),
    "N/A": ("V s/m",),
    "N/V": ("mN/V", "kN/V"),
    "N m/V": ("mN m/V",),
    "V^2": ("mV^2",),
    "%": ("%",),
    "deg": ("°", "rad"),
}
# Rewrites other ways to write those units, in this order.
_REWRITE_RULES = (
    (r"(?i)(?<![a-z])sec(?![a-z])", "s"),
    (r"(?<=[A-Za-z])[-.⋅](?=[A-Za-z])", " "),  # N-m, N.m
    (r"^([^/]*?)\bs\^?-1$", r"\1/s"),  # m s^-1
    (r"^([^/]*?)\bs\^?-([23])$", r"\1/s^\2"),  # m s^-2
    (r"/s/s$", "/s^2"),
    (r"^°(?=/)|(?<=/)°$", "deg"),
    (r"(?i)^r(ev)?/min\b", "rpm"),
    (r"(?i)^rps$", "rev/s"),
    (r"(?i)^(cycles?/s|cps)$", "Hz"),
)
_NUMBER_AND_REST = re.compile(
    r"([+-]?(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(.*)", re.S
)
_BEFORE_SUPERSCRIPT = re.compile(r"(?<=[0-9.])(?=[²³¹⁰⁴-⁹½¼¾])")
_NO_LIMIT_WORDS = {"inf", "+inf", ".inf", "+.inf", "infinity", "none", "off", "unlimited"}
_TICK_WORDS = {"sample", "samples", "tick", "ticks"}


class AxisUnits(NamedTuple):
    """What the metres and volts of kernels, limits and signals stand for on one axis."""

    position: str = "m"
    output: str = "V"
    pins: bool = False  # set for a driver, whose volts are those at its pins

    @property
    def at_pins(self) -> "AxisUnits":
        """The same units for a driver's options, in which V always means volts."""
        return self._replace(pins=True)

    def of(self, unit: str) -> str:
        """Translates a unit, written for a linear axis on a voltage amplifier, to this axis.

        "V/m" becomes "A/rad" on a rotary axis with a current amplifier. U is always the output.
        """
        return _translate_unit(self, unit)


@cache
def _translate_unit(units: AxisUnits, unit: str) -> str:
    meanings = {"m": units.position, "U": units.output}
    if not units.pins:
        meanings["V"] = units.output
    if units.position == "rad":
        meanings |= {"N": "N m", "kg": "kg m^2"}
    return re.sub(r"[A-Za-z]+", lambda word: meanings.get(word[0], word[0]), unit)


_axis_units = ContextVar("axis_units", default=AxisUnits())  # noqa: B039  (it is immutable)


@contextmanager
def in_units(units: AxisUnits) -> Iterator[None]:
    """Makes the options that are validated inside the block be read in an axis's units."""
    token = _axis_units.set(units)
    try:
        yield
    finally:
        _axis_units.reset(token)


def current_axis_units() -> AxisUnits:
    """Returns the units of the innermost `in_units` block, or else metres and volts."""
    return _axis_units.get()


def means_no_limit(value: object) -> bool:
    """Returns whether the value is a word such as "none" or "inf"."""
    return isinstance(value, str) and value.strip().lower() in _NO_LIMIT_WORDS


def parse_quantity(value: object, unit: str, *, unbounded: bool = False) -> float:
    """Returns a number, or text such as "9 mm", in `unit` as translated to the current axis.

    A bare number is taken in that unit, except for a frequency, which could be in Hz or in rad/s.
    With `unbounded`, a word such as "none" gives infinity. Raises `ValueError` with a hint.
    """
    is_frequency = unit == "rad/s"
    axis_unit = current_axis_units().of(unit)
    if isinstance(value, bool) or not isinstance(value, str | Real):
        example = f"2 {axis_unit}".strip()
        raise QuantityError(f'needs one number, such as "{example}"', QuantityFault.NOT_A_SCALAR)
    text = str(value) if isinstance(value, str | int) else repr(float(value))
    return _parse_text(text, axis_unit, is_frequency, unbounded)


@lru_cache(1024)  # a study reads the same texts for each case
def _parse_text(text: str, unit: str, is_frequency: bool, unbounded: bool) -> float:
    # Without the caret, normalising would turn 10² into 102.
    text = normalise_characters(_BEFORE_SUPERSCRIPT.sub("^", text))
    if unbounded and means_no_limit(text):
        return math.inf
    shown = printable(text[:40])
    match = _NUMBER_AND_REST.fullmatch(text)
    if not match:
        example = f"0.5 {unit}".strip()
        raise QuantityError(
            f'"{shown}" is not a finite number: write one, such as "{example}"',
            QuantityFault.NOT_FINITE,
        )
    number, written_unit = match.groups()
    _refuse_more_digits(written_unit, shown)
    if is_frequency and not written_unit:
        raise QuantityError(
            f'{shown} needs a unit: write "{shown} rad/s" or "{shown} Hz"',
            QuantityFault.MISSING_UNIT,
        )
    factor = _find_factor(written_unit, unit) if written_unit else 1.0
    # The product is decimal, so that "9 mm" is the same float as 0.009.
    result = float(Decimal(number) * Decimal(repr(factor)))
    if not math.isfinite(result):
        raise QuantityError(
            f'"{shown}" is too large: write a finite number', QuantityFault.OVERFLOW
        )
    return result


def _refuse_more_digits(rest: str, shown: str) -> None:
    """Raises `ValueError` if what follows the number continues it, as in 1,5 or 1:30."""
    if re.match(r",\s*[0-9]", rest):
        raise QuantityError(explain_ambiguous_comma(shown), QuantityFault.AMBIGUOUS)
    if re.match(r":[0-9]", rest):
        raise QuantityError(
            f'"{shown}" is ambiguous: write one number and its unit, such as "90 s"',
            QuantityFault.AMBIGUOUS,
        )
    if re.match(r"[0-9.'^]", rest) and not rest.startswith("1/s"):
        raise QuantityError(
            f'"{shown}" is not one number: write it in plain digits, with at most one point',
            QuantityFault.MALFORMED_NUMBER,
        )


def _compact(unit: str) -> str:
    """Removes the separators, so that "N m", "N*m" and "Nm" compare equal."""
    return re.sub(r"[\s*·^]", "", unit).replace("μ", "u")


def _rewrite_and_compact(written: str) -> str:
    """Returns a unit as `ACCEPTED_SPELLINGS` would have it, without separators."""
    text = names_to_symbols(written)
    if len(text) <= MAX_WRITTEN_LENGTH:
        for pattern, replacement in _REWRITE_RULES:
            text = re.sub(pattern, replacement, text)
    return _compact(text)


@cache
def _conversion_factor(spelling: str, unit: str) -> float:
    """Returns the size of one of a key's accepted spellings in the key's unit."""
    if unit == "%":  # such a key is a fraction
        return float(parse_unit(spelling).factor)
    if spelling == unit:  # a channel's unit may be any text
        return 1.0
    parsed = parse_unit(spelling)
    factor = float(parsed.factor) / float(parse_unit(unit).factor)
    if unit == "rad/s" and "Hz" in parsed.powers:  # a cycle is a turn
        return factor * TURN
    return factor


def _find_factor(written: str, unit: str) -> float:
    """Returns the size of `written` in `unit`. Raises `ValueError` if the key does not take it."""
    spellings = dict.fromkeys((unit, *ACCEPTED_SPELLINGS.get(unit, ())))
    by_compact_form = {_compact(spelling): spelling for spelling in spellings}
    # The text is first tried as it stands, since a channel's unit may be any word.
    match = match_spelling(_compact(written), by_compact_form)
    if match is None:
        match = match_spelling(_rewrite_and_compact(written), by_compact_form)
    if match is None:
        hint = f"use {', '.join(spellings)}" if unit else "write a bare number"
        raise QuantityError(
            f'"{printable(written[:40])}" is not a unit that fits here: {hint}',
            QuantityFault.WRONG_UNIT,
        )
    return _conversion_factor(by_compact_form[match], unit)


def refuse_mixed_units(values: Iterable[object], unit: str | None = None) -> None:
    """Raises `ValueError` if bare numbers stand beside scaled ones, as in "[1, 2, 5 mV]".

    The bare numbers are SI, but may well be meant as millivolts too. All the values are of one
    quantity, and `unit` is its unit if that is known.
    """
    axis_unit = None if unit is None else current_axis_units().of(unit)
    _check_one_meaning(tuple(map(str, values)), axis_unit)


@lru_cache
def _check_one_meaning(values: tuple[str, ...], unit: str | None) -> None:
    bare_numbers = []
    written_units = []
    for value in values:
        match = _NUMBER_AND_REST.fullmatch(normalise_characters(value))
        if not match:
            continue
        number, written_unit = match.groups()
        if written_unit:
            written_units.append(written_unit)
        elif float(number):  # zero is the same in any unit
            bare_numbers.append(number)
    if not bare_numbers:
        return
    bare = bare_numbers[0]
    for written_unit in written_units:
        if _rewrite_and_compact(written_unit).lower() in _scaled_spellings(unit):
            raise QuantityError(
                f"{bare} is ambiguous beside a value in {written_unit}: "
                f'give each its unit, such as "{bare} {written_unit}"',
                QuantityFault.MIXED_UNITS,
            )


@cache
def _scaled_spellings(unit: str | None) -> set[str]:
    """Returns the compact, lower-case spellings that are not SI: of one unit, or of all."""
    key_units = list(ACCEPTED_SPELLINGS) if unit is None else [unit]
    scaled = set(_TICK_WORDS)
    for key_unit in key_units:
        for spelling in ACCEPTED_SPELLINGS.get(key_unit, ()):
            if _conversion_factor(spelling, key_unit) != 1:
                scaled.add(_compact(spelling).lower())
    return scaled - {"hz"}  # a bare frequency is either refused or in Hz


def si_unit(written: str, *, has_driver: bool = True) -> str:
    """Returns the canonical spelling of a channel's or a port's unit.

    Raises `ValueError` for a scaled symbol, such as "mm", since every signal is SI. An unknown
    unit stands for itself, and so does a scaled unit in words, such as "degrees". `has_driver` says
    whether the hint may point to a driver that could scale the signal.
    """
    text = unicodedata.normalize("NFKC", written).strip()
    compact = _compact(text)
    if compact == "%":
        raise QuantityError(
            '"%" is not SI, and every signal is: leave the unit out, and let 1 be the whole',
            QuantityFault.NOT_SI,
        )
    for unit, spellings in ACCEPTED_SPELLINGS.items():
        if compact == _compact(unit) and unit != "deg":
            return unit
        for spelling in spellings:
            if _compact(spelling) != compact:
                continue
            if _conversion_factor(spelling, unit) == 1:
                return unit
            problem = f'"{written}" is not SI, and every signal is: write "{unit}"'
            if has_driver:
                problem += ", and scale it in the driver"
            raise QuantityError(problem, QuantityFault.NOT_SI)
    si_units = {_compact(unit): unit for unit in ACCEPTED_SPELLINGS if unit not in ("", "%", "deg")}
    return si_units.get(_rewrite_and_compact(text), " ".join(written.split()))


def explain_ambiguous_comma(text: str) -> str:
    """Returns the refusal of a number with a comma, which names each number that it may mean."""
    as_decimal = text.replace(",", ".")
    as_thousands = text.replace(",", "")
    if re.match(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9,.])", text):  # 1,234
        hint = (
            f'write "{as_decimal}" if the comma is a decimal point, '
            f'or "{as_thousands}" if it separates thousands'
        )
    elif re.match(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(?![0-9,])", text):  # 1,234,567
        hint = f'write "{as_thousands}", with no thousands separator'
    elif re.match(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+,[0-9]+(?![0-9,.])", text):  # 1.234,5
        ungrouped = text.replace(".", "").replace(",", ".")
        hint = f'write "{ungrouped}", with a decimal point and no thousands separator'
    elif re.match(r"[+-]?[0-9]+,[0-9]+(?![0-9,.])", text):  # 0,5
        hint = f'write "{as_decimal}" for a decimal point, and no thousands separator'
    else:
        hint = "write one number, with a point for decimals and no thousands separator"
    return f'"{text}" is ambiguous: {hint}'


@dataclass(frozen=True)
class Unit:
    """Annotates a float with its unit: options parse it, and the log states it.

    On an axis, m, V, N and kg stand for its own units: see `AxisUnits`.
    `unbounded` also admits `inf` (or `none`), which is how "no limit" is written.
    """

    symbol: str
    unbounded: bool = False

    def __get_pydantic_core_schema__(
        self, source: object, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        return core_schema.no_info_before_validator_function(
            lambda value: parse_quantity(value, self.symbol, unbounded=self.unbounded),
            handler(source),
            # A frequency is written with its unit, since a bare one would be refused when read.
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda value: f"{value!r} rad/s" if self.symbol == "rad/s" else value
            ),
        )


Number = Annotated[float, Unit("")]
Gain = Annotated[float, Field(ge=0), Unit("")]
Metres = Annotated[float, Unit("m")]
Seconds = Annotated[float, Unit("s")]
Volts = Annotated[float, Unit("V")]
# The unit of an axis's or a channel's output, for a driver, whose `Volts` are those at a pin.
OutputUnits = Annotated[float, Unit("U")]
MetresPerSecond = Annotated[float, Unit("m/s")]
Frequency = Annotated[float, Field(gt=0), Unit("rad/s")]
Duration = Annotated[float, Field(gt=0), Unit("s")]
Delay = Annotated[float, Field(ge=0), Unit("s")]
