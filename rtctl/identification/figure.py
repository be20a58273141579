"""The figure of `rtctl identify`: a Bode plot, and free simulations of rows that were not fitted.

The Bode plot runs from the input to what the sensor measures.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from rtctl.analysis.measured_response import Response
from rtctl.analysis.measurement import OutputKind
from rtctl.identification.fit import Identification
from rtctl.identification.identify import Identifier
from rtctl.log.display_units import choose_display_unit
from rtctl.numerics.arrays import Values
from rtctl.units.quantities import AxisUnits
from rtctl.views.figures import COLOURS, add_page_legend, new_page
from rtctl.views.formatting import format_quantity

_BODE_WIDTH = 6.8  # inches
_FULL_WIDTH = 11
_HEIGHT = 5.6
_PANEL_HEIGHTS = (3, 2.2, 1)  # of magnitude, phase and coherence
_DATA_COLOUR = COLOURS[0]
_MODEL_COLOUR = COLOURS[1]
_UNFITTED_COLOUR = "0.65"
_CURVE_POINTS = 2000
_CURVE_MARGINS = (0.85, 1.18)  # times the lowest and the highest frequency
_FEW_POINTS = 4  # with fewer, the model's curve spans the band as well
_CROWDED_POINTS = 60  # from so many on, the markers are small


def plot_identification(identifier: Identifier, path: Path) -> None:
    result = identifier.identification
    simulated = bool(identifier.log and identifier.log.simulated)
    units = identifier.units if identifier.log else None  # another program's are not known
    width = _FULL_WIDTH if result.predictions else _BODE_WIDTH
    with new_page(path, width, _HEIGHT) as page:
        halves = page.subfigures(1, 2 if result.predictions else 1, squeeze=False)[0]
        bode = _BodePlot(halves[0], result.response, result.measures)
        phases = bode.draw_model(result)
        bode.draw_points(result.fitted, phases, "data (simulated)" if simulated else "data")
        bode.add_labels(units)
        if result.predictions:
            _draw_predictions(halves[1], result, units, simulated=simulated)


def plot_response(response: Response, fitted: Response, measures: OutputKind, path: Path) -> None:
    """Draws data that gave no model. `fitted` are the points that are well measured."""
    with new_page(path, _BODE_WIDTH, _HEIGHT) as page:
        bode = _BodePlot(page, response, measures)
        # From -270° to 90°, which suits a plant with an integrator
        phases = np.angle(1j * response.differentiated(measures).gain, deg=True) - 90
        bode.draw_points(fitted, phases, "data")
        bode.add_labels(None)


class _BodePlot:
    """Panels for magnitude and phase, and for the coherence if the response has one."""

    def __init__(self, page: Figure | SubFigure, response: Response, measures: OutputKind) -> None:
        self._page = page
        self._response = response
        self._measures = measures
        has_coherence = np.isfinite(response.coherence).any()
        heights = _PANEL_HEIGHTS if has_coherence else _PANEL_HEIGHTS[:2]
        panels = page.subplots(len(heights), 1, sharex=True, height_ratios=heights, squeeze=False)
        self._panels: list[Axes] = list(panels[:, 0])
        self._magnitude = self._panels[0]
        self._phase = self._panels[1]
        self._coherence = self._panels[2] if has_coherence else None

    def draw_model(self, result: Identification) -> Values:
        """Returns the measured phases in degrees, each on the turn that is nearest the model's."""
        measured = self._response
        ends = list(measured.omega)
        if len(ends) < _FEW_POINTS:
            ends += result.band
        omega = np.geomspace(
            _CURVE_MARGINS[0] * min(ends), _CURVE_MARGINS[1] * max(ends), _CURVE_POINTS
        )
        gain = result.model.response(omega)
        decibels = 20 * np.log10(abs(gain) * omega ** int(self._measures))
        phase = np.degrees(np.unwrap(np.angle(1j * gain))) - 90 + 90 * self._measures
        label = "model"
        if result.model.coulomb:
            label += ", without its friction"
        if result.doubts:
            label += " (doubtful)"
        self._magnitude.semilogx(omega, decibels, color=_MODEL_COLOUR, label=label, zorder=3)
        self._phase.plot(omega, phase, color=_MODEL_COLOUR, zorder=3)
        phase_errors = np.angle(measured.gain / result.model.response(measured.omega), deg=True)
        return np.asarray(np.interp(measured.omega, omega, phase) + phase_errors)

    def draw_points(self, fitted: Response, phases: Values, label: str) -> None:
        data = self._response.differentiated(self._measures)
        is_fitted = np.isin(data.omega, fitted.omega)
        size = 4 if len(data.omega) < _CROWDED_POINTS else 2.2
        groups = (
            (is_fitted, _DATA_COLOUR, label),
            (~is_fitted, _UNFITTED_COLOUR, "noisy, or out of band"),
        )
        for members, colour, name in groups:
            if not members.any():
                continue
            omega = data.omega[members]
            decibels = 20 * np.log10(abs(data.gain[members]))
            self._magnitude.semilogx(
                omega, decibels, "o", label=name, color=colour, markersize=size
            )
            self._phase.plot(omega, phases[members], "o", color=colour, markersize=size)
            if self._coherence:
                coherence = data.coherence[members]
                self._coherence.plot(omega, coherence, "o", color=colour, markersize=size)

    def add_labels(self, units: AxisUnits | None) -> None:
        if units:
            self._magnitude.set_ylabel(f"magnitude (dB re 1 {units.of('m/V')})")
        elif self._measures is OutputKind.POSITION:
            self._magnitude.set_ylabel("magnitude (dB)")
        else:
            self._magnitude.set_ylabel(f"magnitude of the {self._measures.word} (dB)")
        self._phase.set_ylabel("phase (°)")
        if self._coherence:
            self._coherence.set(ylabel="coherence", ylim=(-0.05, 1.1))
        self._panels[-1].set_xlabel(r"frequency $\omega$ (rad/s)")
        add_page_legend(self._page, self._magnitude)  # type: ignore[arg-type]


def _draw_predictions(
    page: SubFigure, result: Identification, units: AxisUnits | None, *, simulated: bool
) -> None:
    factor = 1.0
    axis_label = result.measures.word
    error_unit = ""
    if units:
        largest = max(float(np.nanmax(np.abs(stretch.measured))) for stretch in result.predictions)
        factor, shown_unit = choose_display_unit(units.position, largest)
        axis_label = f"position ({shown_unit})"
        error_unit = units.position
    label = "measured (simulated rig), not fitted" if simulated else "measured, not fitted"
    panels = page.subplots(len(result.predictions), 1, squeeze=False)[:, 0]
    for panel, (time, measured, modelled) in zip(panels, result.predictions, strict=True):
        panel.plot(time, factor * measured, color=_DATA_COLOUR, linewidth=1.8, label=label)
        panel.plot(
            time, factor * modelled, color=_MODEL_COLOUR, linewidth=0.8, label="model, running free"
        )
        panel.set_ylabel(axis_label)
        error = float(np.sqrt(np.nanmean((measured - modelled) ** 2)))
        panel.set_title(
            f"rms difference {format_quantity(error, error_unit)}", loc="right", fontsize=8
        )
        panel.ticklabel_format(useOffset=False)
    panels[-1].set_xlabel("time (s)")
    add_page_legend(page, panels[0])  # type: ignore[arg-type]
