"""An identification as JSON and as a table, for `rtctl identify`."""

import math

from rich.table import Table
from rich.text import Text

from rtctl.analysis.measurement import Measurement, OutputKind
from rtctl.identification.estimation.parameters import PLANT_PARAMETERS
from rtctl.identification.fit import Identification
from rtctl.identification.identify import FRICTION_NAMES, FitKind, Identifier
from rtctl.linear.plant_model import Mode
from rtctl.units.quantities import AxisUnits
from rtctl.views.formatting import format_quantity, name_value_table

_ANTIRESONANCE_MARGIN = 1.1  # times the top of the band, up to which they are listed (empirical)
_PRINTED_DIGITS = 4  # by `quantity`
_ZERO_DIVISOR = 100  # a value below its standard deviation over this is printed as 0

# The table's rows, in order, with their units on a linear axis
_FORCE_ROWS = {
    **{term.reported_as: term.unit for term in PLANT_PARAMETERS if term.force_exponent},
    "offset": "N",
}
_OTHER_ROWS = {
    "K": "m/(V s)",
    "tau": "s",
    **{term.reported_as: term.unit for term in PLANT_PARAMETERS if not term.force_exponent},
    "lag_and_delay": "s",
    "hold": "V",
}


def identification_json(identifier: Identifier) -> dict[str, object]:
    """A term that the data do not need is 0, and one that this kind of fit lacks is None."""
    result = identifier.identification
    model = result.model
    data = identifier.data
    modes = [
        mode._asdict() | {"uncertainty": deviations._asdict()}
        for mode, deviations in zip(model.modes, model.mode_uncertainty, strict=True)
    ]
    return {
        "file": identifier.name,
        "axis": identifier.axis.name or None,
        "position_unit": identifier.axis.position_unit,
        "output_unit": identifier.axis.output_unit,
        "simulated": identifier.log.simulated if identifier.log else None,
        "rows": len(data.output) if isinstance(data, Measurement) else len(data.response.omega),
        "step": data.step if isinstance(data, Measurement) else None,
        "fit": identifier.fit.value,
        "measures": result.measures.word,
        "instrumented": result.instrumented,
        "force_per_input": abs(model.force_per_input) if identifier.in_newtons else None,
        **_terms(identifier),
        "modes": modes,
        "resonances": model.resonances(),
        "antiresonances": _antiresonances_in_band(result),
        "hold_position": _hold_position(identifier),
        "uncertainty": model.uncertainty,
        "assumed": list(model.assumed),
        "quality": result.quality,
        "band": [float(omega) for omega in result.band],
        "warnings": result.warnings,
        "notes": result.notes,
    }


def identification_table(identifier: Identifier) -> Table:
    result = identifier.identification
    model = result.model
    rows: list[tuple[str, str | Text]] = [("file", _describe_data(identifier))]
    if identifier.axis.name:
        rows.append(("axis", identifier.axis.name))
    if result.measures is not OutputKind.POSITION:
        rows.append(("output", result.measures.word))
    rows += _term_rows(identifier)
    for mode, deviations in zip(model.modes, model.mode_uncertainty, strict=True):
        rows.append(("mode", _format_mode(mode, deviations)))
    lists = {"resonances": model.resonances(), "antiresonances": _antiresonances_in_band(result)}
    for label, frequencies in lists.items():
        if frequencies:
            rows.append((label, ", ".join(f"{omega / math.tau:.4g} Hz" for omega in frequencies)))
    low, high = result.band
    rows.append(("fit quality", f"{result.quality:.1%} from {low:.3g} to {high:.4g} rad/s"))
    rows += [("note", note) for note in result.notes]
    return name_value_table(rows)


def _describe_data(identifier: Identifier) -> str:
    name = identifier.name
    if identifier.log and identifier.log.simulated:
        name += ", SIMULATED"
    data = identifier.data
    if isinstance(data, Measurement):
        return f"{name}: {len(data.output):,} samples, {format_quantity(data.step, 's')} apart"
    return f"{name}: {len(data.response.omega):,} frequencies"


def _terms(identifier: Identifier) -> dict[str, float | None]:
    result = identifier.identification
    terms: dict[str, float | None] = {"K": result.model.K, "tau": result.model.tau}
    for parameter in PLANT_PARAMETERS:
        terms[parameter.reported_as] = None
        if identifier.fit is not FitKind.PAPER or parameter.name in ("mass", "damping"):
            terms[parameter.reported_as] = getattr(result.model, parameter.name)
    terms["hold"] = result.hold if isinstance(identifier.data, Measurement) else None
    terms.update(result.friction)
    return terms


def _hold_position(identifier: Identifier) -> float | None:
    """Returns where a spring needs the hold. Only a record of positions shows that."""
    result = identifier.identification
    has_positions = (
        isinstance(identifier.data, Measurement) and result.measures is OutputKind.POSITION
    )
    return result.hold_position if has_positions and result.model.stiffness else None


def _antiresonances_in_band(result: Identification) -> list[float]:
    highest = _ANTIRESONANCE_MARGIN * result.band[1]
    return [omega for omega in result.model.antiresonances() if omega < highest]


def _term_rows(identifier: Identifier) -> list[tuple[str, str]]:
    model = identifier.identification.model
    units = AxisUnits(identifier.axis.position_unit, identifier.axis.output_unit)
    labels = {"lag_and_delay": "mu + delay"}
    if units.position == "rad":
        labels["mass"] = "inertia"
    if identifier.fit is FitKind.FRICTION:
        labels |= FRICTION_NAMES
    values = _terms(identifier)
    if identifier.fit is not FitKind.PAPER:
        values["lag_and_delay"] = model.mu + model.delay
    if not values["compliance"]:
        del values["compliance"]
    hold_position = _hold_position(identifier)

    rows = []
    for name, linear_unit in (_FORCE_ROWS | _OTHER_ROWS).items():
        value = values.get(name)
        if value is None or not math.isfinite(value):
            continue
        unit = units.of(linear_unit) if _is_unit_known(identifier, name) else ""
        if name in model.assumed:
            text = f"{format_quantity(value, unit)}, ASSUMED"
        else:
            text = _format_estimate(value, model.uncertainty.get(name), unit)
        if name == "hold" and hold_position is not None:
            text += f" at {format_quantity(hold_position, units.position)}"
        rows.append((labels.get(name, name), text))
    return rows


def _is_unit_known(identifier: Identifier, row: str) -> bool:
    """Without a rig's model, a log lacks the unit of force, and another file all but the second."""
    if identifier.in_newtons:
        return True
    if identifier.log:
        return row in _OTHER_ROWS
    return _OTHER_ROWS.get(row) == "s"


def _format_estimate(value: float, deviation: float | None, unit: str) -> str:
    if not deviation:
        return format_quantity(value, unit) if value else "none found"
    if abs(value) > deviation / _ZERO_DIVISOR:
        # The standard deviation also covers the rounding of what is printed.
        last_digit = 10.0 ** (math.floor(math.log10(abs(value))) - _PRINTED_DIGITS + 1)
        deviation = max(deviation, last_digit / 2)
    else:  # such as a delay that the fit has pressed against its bound
        value = 0.0
    return f"{format_quantity(value, unit)} ± {format_quantity(float(f'{deviation:.2g}'), unit)}"


def _format_mode(mode: Mode, deviations: Mode) -> str:
    frequency = _format_estimate(mode.frequency / math.tau, deviations.frequency / math.tau, "Hz")
    ratio = _format_estimate(100 * mode.damping_ratio, 100 * deviations.damping_ratio, "%")
    gain = _format_estimate(mode.gain, deviations.gain, "")
    text = f"{frequency}, damping ratio {ratio}, gain {gain}"
    if mode.skew:
        text += f", skew {mode.skew:.2g}"
    return text
