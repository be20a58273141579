"""An identification as JSON, as a table and as a figure."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.table import Table
from rich.text import Text

from rtctl.analysis.measurement import Measured
from rtctl.design.report import Json, units_json
from rtctl.identification.result import IdentifiedFile
from rtctl.linear.plant_model import Mode
from rtctl.log.display import shown_as
from rtctl.units.quantities import AxisUnits
from rtctl.views.figures import COLOURS, legend_above, sheet
from rtctl.views.formatting import pairs, quantity

if TYPE_CHECKING:
    from rtctl.analysis.measured_response import Response
    from rtctl.identification.fit import Identification

_FORCES = {
    "mass": "kg",
    "damping": "N s/m",
    "stiffness": "N/m",
    "coulomb": "N",
    "compliance": "m/N",
    "offset": "N",
}
_OTHERS = {"K": "m/(V s)", "tau": "s", "mu": "s", "delay": "s", "lag_and_delay": "s", "hold": "V"}
_ORDER = "mass damping stiffness coulomb compliance offset K tau mu delay lag_and_delay hold"


def identification_json(report: IdentifiedFile) -> Json:
    """A term that the data do not need is 0, and one that the fit lacks is None."""
    found = report.identification
    model = found.model
    modes = zip(model.modes, model.mode_uncertainty, strict=True)
    return {
        "file": report.name,
        "axis": report.axis or None,
        **units_json(report.units),
        "simulated": report.simulated,
        "rows": report.rows,
        "step": report.step,
        "fit": report.fit,
        "measures": found.measures.word,
        "instrumented": found.instrumented,
        "force_per_input": abs(model.force_per_input) if report.in_newtons else None,
        **_terms(report),
        "modes": [
            mode._asdict() | {"uncertainty": deviations._asdict()} for mode, deviations in modes
        ],
        "resonances": model.resonances(),
        "antiresonances": _antiresonances(found),
        "hold_position": report.hold_position,
        "uncertainty": model.uncertainty,
        "assumed": list(model.assumed),
        "quality": found.quality,
        "band": [float(omega) for omega in found.band],
        "warnings": found.warnings,
        "notes": found.notes,
    }


def _terms(report: IdentifiedFile) -> dict[str, float | None]:
    model = report.identification.model
    terms: dict[str, float | None] = {
        name: getattr(model, name) for name in ("K", "tau", "mass", "damping")
    }
    for name in ("stiffness", "coulomb", "compliance", "mu", "delay"):
        terms[name] = None if report.fit == "paper" else getattr(model, name)
    return terms | {"hold": report.hold} | report.identification.friction


def _antiresonances(found: "Identification") -> list[float]:
    """Those that the band shows."""
    return [omega for omega in found.model.antiresonances() if omega < 1.1 * found.band[1]]


def identification_table(report: IdentifiedFile) -> Table:
    found = report.identification
    model = found.model
    size = f"samples, {quantity(report.step, 's')} apart" if report.step else "frequencies"
    rows: list[tuple[str, str | Text]] = []
    rows.append(
        (
            "file",
            f"{report.name}{', SIMULATED' if report.simulated else ''}: {report.rows:,} {size}",
        )
    )
    if report.axis:
        rows.append(("axis", report.axis))
    if found.measures is not Measured.POSITION:
        rows.append(("output", found.measures.word))
    rows += _term_rows(report)
    rows += [
        ("mode", _mode(*mode)) for mode in zip(model.modes, model.mode_uncertainty, strict=True)
    ]
    for name, omegas in (
        ("resonances", model.resonances()),
        ("antiresonances", _antiresonances(found)),
    ):
        if omegas:
            rows.append((name, ", ".join(f"{omega / math.tau:.4g} Hz" for omega in omegas)))
    rows.append(
        (
            "fit quality",
            f"{found.quality:.1%} from {found.band[0]:.3g} to {found.band[1]:.4g} rad/s",
        )
    )
    return pairs(rows + [("note", note) for note in found.notes])


def _term_rows(report: IdentifiedFile) -> list[tuple[str, str]]:
    model = report.identification.model
    known_units = {name: unit for name, unit in _OTHERS.items() if unit == "s"}
    if report.in_newtons:
        known_units = _FORCES | _OTHERS
    elif report.simulated is not None:
        known_units = _OTHERS
    labels = {"lag_and_delay": "mu + delay"}
    if report.units.position == "rad" or report.fit == "friction":
        labels["mass"] = "inertia"
    if report.fit == "friction":
        labels["damping"] = "viscous"
    values = _terms(report)
    values["lag_and_delay"] = None if report.fit == "paper" else model.mu + model.delay
    values["compliance"] = values["compliance"] or None
    rows = []
    for name in _ORDER.split():
        value = values.get(name)
        if value is None or not math.isfinite(value):
            continue
        unit = report.units.of(known_units[name]) if name in known_units else ""
        text = _figure(value, model.uncertainty.get(name), unit, name in model.assumed)
        if name == "hold" and report.hold_position is not None:
            text += f" at {quantity(report.hold_position, report.units.position)}"
        rows.append((labels.get(name, name), text))
    return rows


def _figure(value: float, deviation: float | None, unit: str, assumed: bool) -> str:
    if assumed:
        return f"{quantity(value, unit)}, ASSUMED"
    if not deviation:
        return quantity(value, unit) if value else "none found"
    value = (
        value if abs(value) > deviation / 100 else 0.0
    )  # as of a delay that the fit has pressed against 0
    # Four digits are printed, and the deviation covers their rounding.
    rounding = 10.0 ** (math.floor(math.log10(abs(value))) - 3) if value else 0.0
    return (
        f"{quantity(value, unit)} ± {quantity(float(f'{max(deviation, rounding / 2):.2g}'), unit)}"
    )


def _mode(mode: Mode, deviations: Mode) -> str:
    frequency = _figure(mode.frequency / math.tau, deviations.frequency / math.tau, "Hz", False)
    ratio = _figure(100 * mode.damping_ratio, 100 * deviations.damping_ratio, "%", False)
    gain = _figure(mode.gain, deviations.gain, "", False)
    text = f"{frequency}, damping ratio {ratio}, gain {gain}"
    return f"{text}, skew {mode.skew:.2g}" if mode.skew else text


def plot_identification(
    found: "Identification", path: Path, *, simulated: bool | None, units: AxisUnits
) -> None:
    """`simulated` is None for another program's data, whose units we do not know."""
    with sheet(path, 11 if found.predictions else 6.8, 5.6) as page:
        left, *right = page.subfigures(1, 2 if found.predictions else 1, squeeze=False)[0]
        name = "data (simulated)" if simulated else "data"
        _bode(
            left,
            found.response,
            found.fitted,
            found.measures,
            found,
            name,
            None if simulated is None else units,
        )
        for half in right:
            _predictions(half, found, simulated, units)


def plot_response(response: "Response", fitted: "Response", measures: Measured, path: Path) -> None:
    """Of data that gave no model. `fitted` are the points that are well measured."""
    with sheet(path, 6.8, 5.6) as page:
        _bode(page, response, fitted, measures, None, "data", None)


def _bode(
    page: Any,
    response: "Response",
    fitted: "Response",
    measures: Measured,
    found: "Identification | None",
    name: str,
    units: AxisUnits | None,
) -> None:
    """From the input to what the sensor measures."""
    data = response.differentiated(measures)
    has_coherence = bool(np.isfinite(data.coherence).any())
    heights = (3, 2.2, 1) if has_coherence else (3, 2.2)
    panels = page.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    magnitude, phase = panels[:2]
    used = np.isin(data.omega, fitted.omega)
    if found:
        ends = [*data.omega, *found.band] if len(data.omega) < 4 else data.omega
        omega = np.geomspace(0.85 * min(ends), 1.18 * max(ends), 2000)
        gain = found.model.response(omega)
        angle = np.degrees(np.unwrap(np.angle(1j * gain))) - 90 + 90 * measures
        # Each point is drawn on the turn nearest the model's.
        beside = np.angle(response.gain / found.model.response(data.omega), deg=True)
        angles = np.interp(data.omega, omega, angle) + beside
        label = (
            "model"
            + ", without its friction" * bool(found.model.coulomb)
            + " (doubtful)" * bool(found.doubts)
        )
        decibels = 20 * np.log10(abs(gain) * omega ** int(measures))
        magnitude.semilogx(omega, decibels, color=COLOURS[1], label=label, zorder=3)
        phase.plot(omega, angle, color=COLOURS[1], zorder=3)
    else:
        angles = np.angle(1j * data.gain, deg=True) - 90
    for kept, colour, label in ((used, COLOURS[0], name), (~used, "0.65", "noisy, or out of band")):
        if kept.any():
            style = {"color": colour, "markersize": 4 if len(data.omega) < 60 else 2.2}
            magnitude.semilogx(
                data.omega[kept], 20 * np.log10(abs(data.gain[kept])), "o", label=label, **style
            )
            phase.plot(data.omega[kept], angles[kept], "o", **style)
            if has_coherence:
                panels[2].plot(data.omega[kept], data.coherence[kept], "o", **style)
    of = "" if measures is Measured.POSITION else f" of the {measures.word}"
    magnitude.set_ylabel(
        f"magnitude (dB re 1 {units.of('m/V')})" if units else f"magnitude{of} (dB)"
    )
    phase.set_ylabel("phase (°)")
    if has_coherence:
        panels[2].set(ylabel="coherence", ylim=(-0.05, 1.1))
    panels[-1].set_xlabel(r"frequency $\omega$ (rad/s)")
    legend_above(page, magnitude)


def _predictions(
    page: Any, found: "Identification", simulated: bool | None, units: AxisUnits
) -> None:
    size = max(float(np.nanmax(np.abs(own.measured))) for own in found.predictions)
    factor, unit = (1.0, "") if simulated is None else shown_as(units.position, size)
    panels = page.subplots(len(found.predictions), 1, squeeze=False)[:, 0]
    measured = "measured" + " (simulated rig)" * bool(simulated) + ", not fitted"
    for axes, own in zip(panels, found.predictions, strict=True):
        axes.plot(own.time, factor * own.measured, color=COLOURS[0], linewidth=1.8, label=measured)
        axes.plot(
            own.time,
            factor * own.simulated,
            color=COLOURS[1],
            linewidth=0.8,
            label="model, running free",
        )
        axes.set_ylabel(f"position ({unit})" if unit else found.measures.word)
        error = float(np.sqrt(np.nanmean((own.measured - own.simulated) ** 2)))
        axes.set_title(
            f"rms difference {quantity(error, units.position if unit else '')}",
            loc="right",
            fontsize=8,
        )
        axes.ticklabel_format(useOffset=False)
    panels[-1].set_xlabel("time (s)")
    legend_above(page, panels[0])
