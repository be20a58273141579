"""Reads another program's table of a measured frequency response.

A table has a frequency, with a magnitude and a phase or with a real and an imaginary part, and
perhaps a coherence. The columns are known by their titles and units. Where two readings are
possible the table is refused, since the wrong one would fit some plant too.
"""

import math
import re
from enum import Enum, auto
from itertools import product
from typing import NamedTuple

import numpy as np

from rtctl.analysis.measured_response import Response, ResponseTable
from rtctl.analysis.measurement import OutputKind
from rtctl.errors import InputError
from rtctl.identification.measurement_reader import INPUT_UNITS
from rtctl.identification.sensor_kind import (
    POSITION_UNITS,
    parse_motion_unit,
    si_unit_of,
    stated_measures,
    unit_option,
)
from rtctl.importers.sheet import ColumnRequest, RawColumn, Sheet
from rtctl.importers.titles import FREQUENCY_NAME
from rtctl.numerics.arrays import Spectrum, Values
from rtctl.units.dimensions import quantity
from rtctl.units.quantities import AxisUnits
from rtctl.units.records import RecordUnit, parse_record_unit


class _Role(Enum):
    FREQUENCY = auto()
    PHASE = auto()
    MAGNITUDE = auto()
    REAL = auto()
    IMAGINARY = auto()
    COHERENCE = auto()


# Where several match a name, the last counts.
_NAME_PATTERNS = {
    _Role.FREQUENCY: FREQUENCY_NAME.pattern,
    _Role.PHASE: r"ph|phi|φ|arg|deg|.*phas.*|.*angle.*",
    _Role.MAGNITUDE: r"abs.*|db|.*mag.*|.*gain.*|.*ampl.*|.*betrag.*|.*modul.*|\|.*\|",
    _Role.REAL: r"re|re[ _(].*|.*real.*",
    _Role.IMAGINARY: r"im|im[ _(].*|.*imag.*",
    _Role.COHERENCE: r".*coh.*|gamma.?2",
}
_FREQUENCY_FACTORS = {"hz": math.tau, "khz": 1e3 * math.tau, "rad/s": 1.0, "rad/sec": 1.0}
_UNITS_OF_SYMBOLS = {"f": "Hz", "w": "rad/s", "ω": "rad/s", "omega": "rad/s"}
_UNIT_IN_TITLE = re.compile(r"(?<![a-z])(db|k?hz|rad/s(?:ec)?|deg|rad)(?![a-z])")
_AROUND_DECIBEL_REFERENCE = re.compile(r"(?i)^db[ ,(]*(ref?\.?)? *(1 +)?|\)$")
_POSITION_PER_INPUT = re.compile(r"(m|rad)/(V|A|N|\(N m\))")

# These are empirical.
_MIN_COHERENCE = 0.5
_PERCENT_THRESHOLD = 1.5  # a coherence whose median is higher is in per cent
_ASSUMED_AVERAGES = 10  # behind each point: a table does not say
_MAX_PHASE_IN_RADIANS = 60  # a phase with no unit that reaches this is in degrees


class _ResponseColumns(NamedTuple):
    frequency: RawColumn
    first: RawColumn  # the magnitude, or the real part
    second: RawColumn  # the phase, or the imaginary part
    coherence: RawColumn | None
    polar: bool


class _GainUnit(NamedTuple):
    """What a gain's unit says. For (mm/s)/V, that is a speed, and mm/V."""

    measures: OutputKind | None
    of_position: RecordUnit | None  # the unit of position over input


def is_response(sheet: Sheet) -> bool:
    """Tells whether the sheet holds a frequency response, and not a time record."""
    roles = set(map(_role_of, sheet.columns))
    return _Role.FREQUENCY in roles and bool(roles & {_Role.MAGNITUDE, _Role.REAL})


def read_response(
    sheet: Sheet,
    wanted: ColumnRequest,
    scale: float,
    units: AxisUnits,
    measures: OutputKind | None = None,
) -> ResponseTable:
    """Returns the response of the position, in SI units. Raises `InputError` if it is ambiguous.

    `wanted` chooses among several magnitudes or real parts. `scale` multiplies the gain. `units`
    are those that are expected, and `measures` is the value of `--measures`.
    """
    columns = _find_columns(sheet, wanted)
    required = [columns.frequency, columns.first, columns.second]
    optional = [columns.coherence] if columns.coherence else []
    _, (frequencies, first, second, *coherences) = sheet.common_rows(required + optional)
    omega = frequencies * _frequency_factor(sheet, columns.frequency)
    if columns.polar:
        magnitude, written_unit = _linear_magnitude(sheet, columns.first, first, units)
        gain = magnitude * np.exp(1j * _phase_in_radians(sheet, columns.second, second))
    else:
        gain = first + 1j * second
        written_unit = columns.first.unit

    gain_unit = _parse_gain_unit(written_unit)
    stated = stated_measures(sheet, columns.first, gain_unit.measures, measures)
    measures = stated or OutputKind.POSITION
    gain = gain * scale * _factor_to_si(sheet, columns.first, written_unit, units, measures)
    sheet.note(f"it is read as a frequency response: {', '.join(map(sheet.label, required))}")
    response = _usable_points(sheet, omega, gain, coherences[0] if coherences else None)

    other_units = False
    if gain_unit.of_position:
        other_units = scale == 1 and gain_unit.of_position.si != _si_symbol(units.of("m/V"))
        units = units._replace(position=gain_unit.of_position.si.partition("/")[0])
    return ResponseTable(
        response.differentiated(-measures),
        measures,
        measures_assumed=stated is None,
        units=units,
        other_units=other_units,
    )


# The columns


def _unit_of(column: RawColumn) -> str:
    """Returns its stated unit, or one within a title such as "mag_db", or an empty string."""
    if column.unit:
        return column.unit
    match = _UNIT_IN_TITLE.search(column.title.lower())
    return match[1] if match else ""


def _short_name(column: RawColumn) -> str:
    """Returns its name in lower case, without the structs that hold it."""
    return column.name.rpartition(".")[2].lower()


def _role_of(column: RawColumn) -> _Role | None:
    unit = _unit_of(column).lower()
    if unit in _FREQUENCY_FACTORS:
        return _Role.FREQUENCY
    if unit.startswith("db"):
        return _Role.MAGNITUDE
    for role, pattern in reversed(_NAME_PATTERNS.items()):
        if re.fullmatch(pattern, column.name.lower()) or re.fullmatch(pattern, _short_name(column)):
            return role
    si_unit = si_unit_of(column.unit) or ""
    if si_unit == "rad":
        return _Role.PHASE
    return _Role.MAGNITUDE if "/" in si_unit else None


def _find_columns(sheet: Sheet, wanted: ColumnRequest) -> _ResponseColumns:
    roles = {column: _role_of(column) for column in sheet.columns}

    def with_role(role: _Role) -> list[RawColumn]:
        return [column for column in roles if roles[column] is role]

    if wanted is None:
        gains = with_role(_Role.MAGNITUDE) or with_role(_Role.REAL)
        if len(gains) > 1:
            raise sheet.error(
                "it holds several responses: name the magnitude of the plant's with --output"
            )
        first = gains[0]
    else:
        first = sheet.find(wanted, "--output")
    polar = roles[first] is not _Role.REAL

    def nearest(role: _Role) -> RawColumn | None:
        """Prefers a frequency that stands before the gain, and any other column after it."""
        usual_side = -1 if role is _Role.FREQUENCY else 1

        def remoteness(column: RawColumn) -> tuple[bool, int]:
            distance = usual_side * (sheet.number(column) - sheet.number(first))
            return distance < 0, abs(distance)

        return min(with_role(role), key=remoteness, default=None)

    frequency = nearest(_Role.FREQUENCY)
    second = nearest(_Role.PHASE if polar else _Role.IMAGINARY)
    if not frequency or not second:
        raise sheet.error(
            "a frequency response needs its phase too: "
            "add it, or mark its column with --unit COLUMN=deg"
        )
    return _ResponseColumns(frequency, first, second, nearest(_Role.COHERENCE), polar)


def _usable_points(
    sheet: Sheet, omega: Values, gain: Spectrum, coherence: Values | None
) -> Response:
    """Returns the points in rising order, with the uncertainty that their coherence γ² implies.

    For n averages, that is √((1 - γ²) / (2 n γ²)).
    """
    kept = (omega > 0) & (np.abs(gain) > 0) & np.isfinite(gain)
    if coherence is not None:
        if np.median(coherence) > _PERCENT_THRESHOLD:
            coherence = coherence / 100
        kept &= coherence > _MIN_COHERENCE
    if not kept.all():
        sheet.note(
            f"{np.sum(~kept):,} rows are left out, whose frequency or gain is 0, "
            "or whose coherence is below one half"
        )
    rows = np.flatnonzero(kept)[np.unique(omega[kept], return_index=True)[1]]
    if len(rows) < kept.sum():
        sheet.note("of rows with the same frequency, only the first is used")
    if coherence is None:
        coherence = np.full(len(rows), np.nan)
        uncertainty = np.zeros(len(rows))
    else:
        coherence = coherence[rows].clip(max=1)
        uncertainty = np.sqrt((1 - coherence) / (2 * _ASSUMED_AVERAGES * coherence))
    return Response(omega[rows], gain[rows].astype(complex), uncertainty, coherence)


# Their units


def _si_symbol(unit: str) -> str:
    """Returns the unit as `RecordUnit.si` spells it."""
    return quantity(f"1 {unit}").unit


def _ambiguous_unit(sheet: Sheet, column: RawColumn, *units: str) -> InputError:
    options = " or ".join(unit_option(sheet, column, unit) for unit in units)
    return sheet.error(f"{sheet.label(column)} may be in {' or in '.join(units)}: give {options}")


def _frequency_factor(sheet: Sheet, column: RawColumn) -> float:
    """Returns the factor to rad/s."""
    unit = _unit_of(column)
    if not unit and _short_name(column) in _UNITS_OF_SYMBOLS:
        unit = _UNITS_OF_SYMBOLS[_short_name(column)]
        sheet.note(
            f"{sheet.label(column)} states no unit, and by its name is in {unit}: "
            f"if it is not, give {unit_option(sheet, column)}"
        )
    if unit.lower() not in _FREQUENCY_FACTORS:
        raise _ambiguous_unit(sheet, column, "Hz", "rad/s")
    return _FREQUENCY_FACTORS[unit.lower()]


def _phase_in_radians(sheet: Sheet, column: RawColumn, values: Values) -> Values:
    unit = parse_record_unit(_unit_of(column))
    if unit and unit.si == "rad":
        return values * unit.factor
    if column.unit or np.abs(values).max() < _MAX_PHASE_IN_RADIANS:
        raise _ambiguous_unit(sheet, column, "deg", "rad")
    sheet.note(f"{sheet.label(column)} states no unit, and its values can only be degrees")
    return np.radians(values)


def _linear_magnitude(
    sheet: Sheet, column: RawColumn, values: Values, units: AxisUnits
) -> tuple[Values, str]:
    """Returns the magnitudes, not in dB, and their unit. For "dB re mm/V" that is mm/V."""
    unit = _unit_of(column)
    if unit and not unit.lower().startswith("db"):
        return values, unit
    if not unit:
        if values.min() >= 0:
            raise _ambiguous_unit(sheet, column, "dB", units.of("m/V"))
        sheet.note(f"{sheet.label(column)} states no unit, and its negative values can only be dB")
    with np.errstate(over="ignore"):
        return np.asarray(10 ** (values / 20)), _AROUND_DECIBEL_REFERENCE.sub("", unit)


def _parse_gain_unit(written: str) -> _GainUnit:
    # First as a motion over an input, which allows rpm/V and g/N.
    numerator, _, denominator = written.rpartition("/")
    motion = parse_motion_unit(numerator.strip("() "))
    if motion and motion.position_unit and si_unit_of(denominator.strip("() ")) in INPUT_UNITS:
        of_position = parse_record_unit(f"{motion.position_unit}/{denominator}")
        if of_position:
            of_position = of_position._replace(factor=of_position.factor * motion.factor)
        return _GainUnit(motion.measures, of_position)

    # Then as a whole, which allows rad/(V s).
    whole = parse_record_unit(written)
    if whole:
        for measures, position_unit, input_unit in product(OutputKind, POSITION_UNITS, INPUT_UNITS):
            if whole.si == _si_symbol(f"{measures.unit(position_unit)}/({input_unit})"):
                si_unit = _si_symbol(f"{position_unit}/({input_unit})")
                return _GainUnit(measures, RecordUnit(written, si_unit, whole.factor))
    return _GainUnit(motion.measures if motion else None, None)


def _factor_to_si(
    sheet: Sheet, column: RawColumn, written: str, units: AxisUnits, measures: OutputKind
) -> float:
    """Returns the gain's factor, or 1 for an unknown unit. It notes any but the expected unit."""
    label = sheet.label(column)
    expected = units.of("m/V")
    unit = _parse_gain_unit(written).of_position
    if unit and unit.si == _si_symbol(expected):
        return unit.factor
    if unit and _POSITION_PER_INPUT.fullmatch(unit.si):
        position_unit, _, input_unit = unit.si.partition("/")
        sheet.note(f"{label} is taken in {measures.unit(position_unit)} for each {input_unit}")
        return unit.factor
    problem = f"is in {written}, which is not converted" if written else "states no unit of gain"
    if measures is not OutputKind.POSITION:
        expected = f"({measures.unit(units.position)})/{units.output}"
    sheet.note(f"{label} {problem}: it is taken in {expected}. If it is not, give --output-scale")
    return 1.0
