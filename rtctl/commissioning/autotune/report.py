"""The report: a page of figures and margins, and a page of the test moves and the reasoning."""

import math
import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np

from rtctl.commissioning.autotune.findings import Autotuned, Findings
from rtctl.commissioning.autotune.summary import controller_rows, margin_rows, status_rows
from rtctl.commissioning.series import experiment_signals
from rtctl.contract import Plant
from rtctl.linear.loop import loop_of
from rtctl.views.figures import COLOURS, pages, rescale
from rtctl.views.formatting import quantity

_A4 = (8.27, 11.69)
_WIDTH = 100  # characters
_MEASURED: dict[str, Any] = {
    "marker": "o",
    "linestyle": "",
    "markersize": 2,
    "color": COLOURS[0],
    "label": "measured",
}
_MODEL: dict[str, Any] = {"color": COLOURS[1], "label": "model"}


def write_report(
    outcome: Autotuned, findings: Findings, given: Plant, rate: float, peak: float
) -> None:
    assert outcome.report and findings.agreement and findings.plant
    facts = asdict(outcome)
    agreement = findings.agreement
    title = f"Autotuning of {outcome.axis}" if outcome.axis else "Autotuning"
    if outcome.simulated:
        title += ", SIMULATED"
    rows = status_rows(facts) + margin_rows(
        agreement.measured, agreement.predicted, agreement.lower_gain_margin
    )
    rows += controller_rows(facts) + _model_rows(findings, given)
    with pages(outcome.report, *_A4, 2) as (first, second):
        first.suptitle(title, fontsize=13)
        _loop(_under_text(first, rows), findings, given, rate, peak)
        steps = [(str(number), text) for number, text in enumerate(outcome.reasoning, 1)]
        rest = _under_text(second, steps + [("warning", text) for text in outcome.warnings])
        if findings.pid:
            _test_moves(rest, findings, outcome)


def _model_rows(findings: Findings, given: Plant) -> list[tuple[str, str]]:
    plant = findings.plant
    assert plant and findings.identified
    names = {"mass": "kg", "damping": "N s/m", "stiffness": "N/m", "coulomb": "N"}
    labels = {"coulomb": "friction", "mass": "mass" if plant.inertia is None else "inertia"}
    values = [
        f"{labels.get(name, name)} {quantity(getattr(plant, name), plant.units.of(unit))} ({getattr(given, name):.3g})"
        for name, unit in names.items()
        if getattr(plant, name) or getattr(given, name)
    ]
    model = findings.identified.model
    values.append(f"lag plus delay {quantity(model.mu + model.delay, 's')}")
    rows = [("model (rig file's)", ", ".join(values))]
    rows += [
        (
            "mode",
            f"{mode.frequency / math.tau:.4g} Hz, damping ratio {mode.damping_ratio:.1%}, gain {mode.gain:.2g}",
        )
        for mode in plant.modes
    ]
    return [
        *rows,
        ("sensor noise", f"{quantity(float(f'{findings.noise:.2g}'), plant.units.position)} rms"),
    ]


def _under_text(page: Any, rows: list[tuple[str, str]]) -> Any:
    """Writes the rows at the top, and gives the rest of the page."""
    lines = [
        (name * (not n), line)
        for name, text in rows
        for n, line in enumerate(textwrap.wrap(text, _WIDTH))
    ]
    height, indent = 0.17 * len(lines), 0.05 + 0.008 * max(len(name) for name, _ in lines)
    top, rest = page.subfigures(2, 1, height_ratios=(height, max(_A4[1] - height - 0.6, 3)))
    for number, (name, line) in enumerate(lines):
        place = 1 - (number + 0.8) / len(lines)
        top.text(0.03, place, name, color="0.4", fontsize=8)
        top.text(indent, place, line.replace("$", r"\$"), fontsize=8)
    return rest


def _loop(page: Any, findings: Findings, given: Plant, rate: float, peak: float) -> None:
    assert findings.plant and findings.tried and findings.agreement
    law, found, measured = (
        findings.tried.controller(rate),
        findings.agreement,
        findings.responses[-1],
    )
    loop, rough = loop_of(findings.plant, rate, law.poles), loop_of(given, rate)
    shown = (loop.omega >= measured.omega[0] / 1.2) & (loop.omega <= measured.omega[-1] * 1.2)
    hertz, plant, predicted = (
        loop.omega[shown] / math.tau,
        loop.plant[shown],
        (loop.plant * law.response(loop.s))[shown],
    )
    points, kept = found.omega / math.tau, np.isin(measured.omega, found.omega)
    panels = page.subplot_mosaic([["plant", "open"], ["phase", "turn"], ["sensitivity", "nyquist"]])
    for size, angle, data, model in (
        ("plant", "phase", measured.gain[kept], plant),
        ("open", "turn", found.loop, predicted),
    ):
        panels[size].semilogx(points, _decibels(data), **_MEASURED)
        panels[size].semilogx(hertz, _decibels(model), **_MODEL)
        turned = np.degrees(np.unwrap(np.angle(-model))) - 180
        turned -= 360 * (turned[0] > 0)
        near = np.interp(points, hertz, turned)
        panels[angle].semilogx(
            points, near + (np.angle(data, deg=True) - near + 180) % 360 - 180, **_MEASURED
        )
        panels[angle].semilogx(hertz, turned, **_MODEL)
        panels[angle].set(ylabel="phase (°)", ylim=(max(turned.min() - 10, -730), None))
    sheet = np.interp(hertz, rough.omega / math.tau, _decibels(rough.plant))
    panels["plant"].semilogx(hertz, sheet, color="0.55", linestyle="--", label="rig file")
    panels["plant"].set(title="plant", ylabel=f"magnitude (dB re 1 {given.units.of('m/V')})")
    panels["plant"].legend()
    panels["open"].set(title="open loop", ylabel="magnitude (dB)", ylim=(-50, 50))
    panels["open"].axhline(0, color="0.4", linewidth=0.6)
    panels["turn"].axhline(-180, color="0.4", linewidth=0.6)
    panels["sensitivity"].semilogx(points, 1 / np.abs(1 + found.loop), **_MEASURED)
    panels["sensitivity"].semilogx(hertz, 1 / np.abs(1 + predicted), **_MODEL)
    panels["sensitivity"].axhline(peak, color="0.4", linestyle=":")
    panels["sensitivity"].set(title="sensitivity, and its bound", ylabel="1/|1 + L|")
    for name in ("phase", "turn", "sensitivity"):
        panels[name].set_xlabel("frequency (Hz)")
    nyquist, circle = panels["nyquist"], np.exp(1j * np.linspace(0, math.tau, 200)) / peak - 1
    nyquist.plot(found.loop.real, found.loop.imag, **_MEASURED)
    nyquist.plot(predicted.real, predicted.imag, **_MODEL)
    nyquist.plot(circle.real, circle.imag, color="0.4", linestyle=":")
    nyquist.plot(-1, 0, "+", color="0.2")
    nyquist.set(
        title="Nyquist",
        xlim=(-2.6, 1.4),
        ylim=(-1.6, 1.2),
        aspect="equal",
        xlabel="Re L",
        ylabel="Im L",
    )


def _decibels(response: Any) -> Any:
    return 20 * np.log10(np.abs(response))


def _test_moves(page: Any, findings: Findings, outcome: Autotuned) -> None:
    assert findings.test_move
    position, error, output = page.subplots(3, 1, sharex=True, height_ratios=(1, 2, 2))
    for name, tested, colour in (
        ("CHOSM", findings.chosm, COLOURS[1]),
        ("PID", findings.pid, COLOURS[0]),
    ):
        if tested:
            ticks = round(findings.test_move.duration * tested.result.rate)
            time = np.arange(ticks) / tested.result.rate
            signals = experiment_signals(
                tested.result, outcome.axis or "", ticks, "position", "error", "output"
            )
            for axes, values in zip((position, error, output), signals, strict=True):
                axes.plot(
                    time,
                    values,
                    color=colour,
                    linewidth=0.6,
                    alpha=0.85,
                    label=name,
                    rasterized=True,
                )
    for name, axes in (("position", position), ("error", error)):
        axes.set_ylabel(f"{name} ({rescale(axes, outcome.position_unit)[1]})")
    position.set_title("the test: a move out and back, a step of load, and a rest")
    error.legend(ncols=2)
    output.set(ylabel=f"output ({outcome.output_unit})", xlabel="time (s)")
