"""Reads a table of a measured frequency response."""

import math
import re
from itertools import product

import numpy as np

from rtctl.analysis.measured_response import Response, ResponseTable
from rtctl.analysis.measurement import Measured
from rtctl.identification.sensor_kind import output_unit, stated_measures
from rtctl.importers.table import RawColumn, Sheet, Wanted
from rtctl.importers.titles import FREQUENCY_NAME
from rtctl.importers.units import Known, known
from rtctl.numerics.arrays import Values
from rtctl.units.dimensions import quantity
from rtctl.units.quantities import AxisUnits

_NAMES = {
    "frequency": FREQUENCY_NAME.pattern,
    "phase": r"ph|phi|φ|arg|deg|.*phas.*|.*angle.*",
    "magnitude": r"abs.*|db|.*mag.*|.*gain.*|.*ampl.*|.*betrag.*|.*modul.*|\|.*\|",
    "real": r"re|re[ _(].*|.*real.*",
    "imaginary": r"im|im[ _(].*|.*imag.*",
    "coherence": r".*coh.*|gamma.?2",
}
_HERTZ = {"hz": math.tau, "khz": 1e3 * math.tau, "rad/s": 1.0, "rad/sec": 1.0}
_BY_SYMBOL = {"f": "Hz", "w": "rad/s", "ω": "rad/s", "omega": "rad/s"}  # as every textbook has them
_IN_NAME = re.compile(r"(?<![a-z])(db|k?hz|rad/s(?:ec)?|deg|rad)(?![a-z])")
_DRIVES = ("V", "A", "N", "N m")
_LEAST_COHERENCE = 0.5


def _unit(series: RawColumn) -> str:
    found = _IN_NAME.search(series.title.lower())
    return series.unit or (found[1] if found else "")


def _field_name(series: RawColumn) -> str:
    """Without the structs that hold it."""
    return series.name.rpartition(".")[2].lower()


def _role(series: RawColumn) -> str | None:
    unit = _unit(series).lower()
    if unit in _HERTZ or unit.startswith("db"):
        return "frequency" if unit in _HERTZ else "magnitude"
    names = (series.name.lower(), _field_name(series))
    named = [
        role
        for role, pattern in _NAMES.items()
        if any(re.fullmatch(pattern, name) for name in names)
    ]
    si = getattr(known(series.unit), "si", "")
    return named[-1] if named else "phase" if si == "rad" else "magnitude" if "/" in si else None


def is_response(sheet: Sheet) -> bool:
    roles = set(map(_role, sheet.channels))
    return "frequency" in roles and bool(roles & {"magnitude", "real"})


def read_response(
    sheet: Sheet, wanted: Wanted, scale: float, units: AxisUnits, measures: Measured | None = None
) -> ResponseTable:
    """`wanted` chooses among several magnitudes, or real parts. `scale` multiplies the gain."""
    roles = {series: _role(series) for series in sheet.channels}
    firsts = [series for series, role in roles.items() if role == "magnitude"]
    firsts = firsts or [series for series, role in roles.items() if role == "real"]
    if wanted is None and firsts[1:]:
        raise sheet.error(
            "it holds several responses: name the magnitude of the plant's with --output"
        )
    first = firsts[0] if wanted is None else sheet.find(wanted, "--output")
    polar = roles[first] != "real"

    def nearest(role: str) -> RawColumn | None:
        """A frequency stands before its magnitude, and all else after."""
        side = -1 if role == "frequency" else 1
        places = {
            own: side * (sheet.number(own) - sheet.number(first))
            for own in roles
            if roles[own] == role
        }
        return min(places, key=lambda own: (places[own] < 0, abs(places[own])), default=None)

    frequency, second, coherence = map(
        nearest, ("frequency", "phase" if polar else "imaginary", "coherence")
    )
    if not frequency or not second:
        raise sheet.error(
            "a frequency response needs its phase too: add it, or mark its column with --unit COLUMN=deg"
        )
    _, (omega, one, other, *trust) = sheet.together(
        [frequency, first, second, *filter(None, [coherence])]
    )
    omega = omega * _per_radian(sheet, frequency)
    if polar:
        magnitude, unit = _magnitude(sheet, first, one, units)
        gain = magnitude * np.exp(1j * _radians(sheet, second, other))
    else:
        gain = one + 1j * other
        unit = first.unit
    by_unit, per_position = _gain_unit(unit)
    stated = stated_measures(sheet, first, by_unit, measures)
    gain = gain * scale * _to_si(sheet, first, unit, units, stated or Measured.POSITION)
    sheet.note(
        "it is read as a frequency response: "
        + ", ".join(map(sheet.label, (frequency, first, second)))
    )
    response = _ordered(
        sheet, omega, gain, trust[0] / (100 if np.median(trust[0]) > 1.5 else 1) if trust else None
    )
    measures = stated or Measured.POSITION
    other_units = (
        per_position is not None
        and scale == 1
        and per_position.si != quantity(f"1 {units.of('m/V')}").unit
    )
    if per_position is not None:
        units = units._replace(position=per_position.si.partition("/")[0])
    return ResponseTable(
        response.differentiated(-measures), measures, stated is None, units, other_units
    )


def _gain_unit(written: str) -> tuple[Measured | None, Known | None]:
    """What a gain in that unit measures, and the unit of its integral: (mm/s)/V is a speed, and gives mm/V."""
    motion, _, drive = written.rpartition("/")
    unit = output_unit(motion.strip("() "))
    if unit and unit.position_unit and getattr(known(drive.strip("() ")), "si", None) in _DRIVES:
        integral = known(f"{unit.position_unit}/{drive}")
        return unit.measures, integral and integral._replace(factor=integral.factor * unit.factor)
    gain = known(written)
    for measures, position, drive in product(Measured, ("m", "rad"), _DRIVES):
        if gain and gain.si == quantity(f"1 {measures.unit(position)}/({drive})").unit:
            return measures, Known(written, quantity(f"1 {position}/({drive})").unit, gain.factor)
    return (unit.measures if unit else None), None


def _ordered(sheet: Sheet, omega: Values, gain: Values, coherence: Values | None) -> Response:
    kept = (
        (omega > 0)
        & (np.abs(gain) > 0)
        & np.isfinite(gain)
        & (coherence is None or coherence > _LEAST_COHERENCE)
    )
    if left := int(np.sum(~kept)):
        sheet.note(
            f"{left:,} rows are left out, whose frequency or gain is 0, or whose coherence is below one half"
        )
    rows = np.flatnonzero(kept)[np.unique(omega[kept], return_index=True)[1]]
    if len(rows) < kept.sum():
        sheet.note("of rows with the same frequency, only the first is used")
    shares = np.ones(len(rows)) if coherence is None else coherence[rows].clip(max=1)
    # As for one estimate from ten averages.
    uncertainty = np.sqrt((1 - shares) / (20 * shares))
    stated = np.full(len(rows), np.nan) if coherence is None else shares
    return Response(omega[rows], gain[rows].astype(complex), uncertainty, stated)


def _either(sheet: Sheet, series: RawColumn, *units: str) -> Exception:
    flags = " or ".join(sheet.choices.unit_flag(sheet.handle(series), unit) for unit in units)
    return sheet.error(f"{sheet.label(series)} may be in {' or in '.join(units)}: give {flags}")


def _per_radian(sheet: Sheet, series: RawColumn) -> float:
    unit = _unit(series)
    if not unit and (unit := _BY_SYMBOL.get(_field_name(series), "")):
        flag = sheet.choices.unit_flag(sheet.handle(series), "UNIT")
        sheet.note(
            f"{sheet.label(series)} states no unit, and by its name is in {unit}: if it is not, give {flag}"
        )
    if not (factor := _HERTZ.get(unit.lower())):
        raise _either(sheet, series, "Hz", "rad/s")
    return factor


def _radians(sheet: Sheet, series: RawColumn, values: Values) -> Values:
    if (unit := known(_unit(series))) and unit.si == "rad":
        return values * unit.factor
    if series.unit or np.abs(values).max() < 60:
        raise _either(sheet, series, "deg", "rad")
    sheet.note(f"{sheet.label(series)} states no unit, and its values can only be degrees")
    return np.radians(values)


def _magnitude(
    sheet: Sheet, series: RawColumn, values: Values, units: AxisUnits
) -> tuple[Values, str]:
    """Not in dB, and with its unit."""
    unit = _unit(series)
    if not unit and values.min() >= 0:
        raise _either(sheet, series, "dB", units.of("m/V"))
    if not unit:
        sheet.note(f"{sheet.label(series)} states no unit, and its negative values can only be dB")
    elif not unit.lower().startswith("db"):
        return values, unit
    reference = re.sub(r"(?i)^db[ ,(]*(ref?\.?)? *(1 +)?|\)$", "", unit)
    with np.errstate(over="ignore"):
        return np.asarray(10 ** (values / 20)), reference


def _to_si(
    sheet: Sheet, series: RawColumn, written: str, units: AxisUnits, measures: Measured
) -> float:
    expected = units.of("m/V")
    _, unit = _gain_unit(written)
    if unit and unit.si == quantity(f"1 {expected}").unit:
        return unit.factor
    if unit and re.fullmatch(r"(m|rad)/(V|A|N|\(N m\))", unit.si):
        position, _, drive = unit.si.partition("/")
        sheet.note(f"{sheet.label(series)} is taken in {measures.unit(position)} for each {drive}")
        return unit.factor
    stated = f"is in {written}, which is not converted" if written else "states no unit of gain"
    if measures is not Measured.POSITION:
        expected = f"({measures.unit(units.position)})/{units.output}"
    sheet.note(
        f"{sheet.label(series)} {stated}: it is taken in {expected}. If it is not, give --output-scale"
    )
    return 1.0
