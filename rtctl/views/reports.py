"""The results of identification and design, as text. Gains come out as YAML, with all else as comments."""

import math
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from rtctl.analysis.metrics import UNITS
from rtctl.contract.units import AxisUnits
from rtctl.errors import printable
from rtctl.views.summary import metric_cells, pairs, quantity

_CHATTERING = {
    "published": "the paper's formula, for 1/(s² (μ s + 1)²)",
    "as_printed": "the same, with its misprint",
    "plant": "solved for this plant",
    "plant_with_delay": "solved for this plant and its delay",
}


def _yaml(line: str, *comments: str) -> Text:
    return Text("\n".join([line, *(f"# {comment}" for comment in comments)]), no_wrap=True, overflow="ignore")


def _unit(facts: dict[str, Any], unit: str) -> str:
    """A unit that is written in metres and volts, on the axis that the facts are about."""
    return AxisUnits(facts["position_unit"], facts["output_unit"]).of(unit)


def pid_text(facts: dict[str, Any]) -> Text:
    return _yaml(
        "controller: {{type: pid, kp: {kp:.7g}, ki: {ki:.7g}, kd: {kd:.4g}}}".format(**facts),
        f"gamma {facts['gamma']:.5g} {_unit(facts, 'V/m')}, Ti {quantity(facts['ti'], 's')}",
        f"with coil lag and delay: phase margin {facts['phase_margin']:.1f}° at {facts['crossover']:.4g} rad/s, "
        f"gain margin {20 * math.log10(facts['gain_margin']):.1f} dB",
    )


def chosm_text(facts: dict[str, Any]) -> Text:
    def predicted(each: dict[str, float] | None) -> str:
        return f"{quantity(each['amplitude'], facts['position_unit'])} at {each['omega']:.4g} rad/s" if each else "none"

    return _yaml(
        "controller: {{type: chosm, k1: {k1:.5g}, k2: {k2:.5g}, k3: {k3:.5g}}}".format(**facts),
        *([f"from L = {facts['L']:g}"] if facts["L"] else []),
        "chattering, with an ideal derivative and no noise:",
        *(f"  {predicted(facts['chattering'][key])}: {words}" for key, words in _CHATTERING.items()),
    )


def red_text(facts: dict[str, Any]) -> Text:
    red, lowpass = (
        f"{facts[key]:.3g} ({facts[key] / facts['rms_velocity']:.1%})" for key in ("rms_error", "lowpass_rms_error")
    )
    return _yaml(
        f"differentiator: {{type: red, r: {facts['r']:g}}}",
        f"rms error of the velocity, in {facts['position_unit']}/s: RED {red}; 100 Hz low-pass {lowpass}",
        "against the derivative of the position, smoothed without lag",
    )


def identification_table(facts: dict[str, Any]) -> Table:
    ours = facts["simulated"] is not None  # then the units are known
    units = {"K": "m/(V s)", "tau": "s", "mu": "s", "delay": "s", "hold": "V"}
    units |= {"inertia": "kg", "viscous": "N s/m", "coulomb": "N", "offset": "N"}
    label = ", SIMULATED" if facts["simulated"] else ""
    rows: list[tuple[str, str | Text]] = [
        ("file", f"{facts['file']}{label}: {facts['rows']:,} samples, {quantity(facts['step'], 's')} apart")
    ]
    rows += [("axis", facts["axis"])] if facts["axis"] else []
    for name, unit in units.items():
        if facts.get(name) is not None:
            unit = _unit(facts, unit) if ours or unit == "s" else ""
            deviation = facts["uncertainty"].get(name)
            spread = "" if deviation is None else f" ± {quantity(float(f'{deviation:.2g}'), unit)}"
            rows.append((name, quantity(facts[name], unit) + spread))
    band = " from {:.3g} to {:.4g} rad/s".format(*facts["band"]) if facts["fit"] != "friction" else ""
    rows.append(("fit quality", f"{facts['quality']:.1%}{band}"))
    return pairs(rows + [("note", note) for note in facts["notes"]])


def grid(titles: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for index, title in enumerate(titles):
        table.add_column(Text(printable(title)), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def sensitivity_text(facts: dict[str, Any]) -> Group:
    unit = facts["position_unit"]
    titles, columns = ["ω (rad/s)"], [[f"{omega:.4g}" for omega in facts["curves"][0]["omega"]]]
    for curve in facts["curves"]:
        titles.append(f"{curve['name']} ({curve['disturbance']:g} {facts['output_unit']})")
        columns.append([" or ".join(quantity(root, unit) for root in each) or "rejected" for each in curve["roots"]])
        if "simulated" in curve:
            titles.append("simulated")
            columns.append([quantity(a, unit) if a else "trips" for a in curve["simulated"]["amplitude"]])
    crossings = (f"{' and '.join(c['between'])} cross at {c['omega']:.3g} rad/s" for c in facts["crossovers"])
    return Group(
        grid(titles, [list(row) for row in zip(*columns, strict=True)]), *(Text(printable(c)) for c in crossings)
    )


def comparison_table(summaries: list[dict[str, Any]]) -> Table:
    rows = [
        ["run", *(summary["name"] for summary in summaries)],
        ["rig", *("SIMULATED" if summary["simulated"] else "HARDWARE" for summary in summaries)],
        ["status", *(summary["status"] for summary in summaries)],
    ]
    if any(summary["trip_source"] for summary in summaries):
        rows.append(["tripped on", *(summary["trip_source"] or "-" for summary in summaries)])
    columns = [{axis["name"]: metric_cells(summary, axis) for axis in summary["axes"]} for summary in summaries]
    for axis in dict.fromkeys(name for column in columns for name in column):
        for title in (metric.replace("_", " ") for metric in UNITS):
            cells = [column.get(axis, {}).get(title) for column in columns]
            if any(cells):
                rows.append([f"{axis} {title}".strip(), *(cell or "-" for cell in cells)])
    return grid(["log", *(summary["log"] for summary in summaries)], rows)


def metric_title(name: str) -> str:
    """The names of axes and signals stay as they are."""
    axis, dot, metric = name.rpartition(".")
    return name if name.endswith(")") else axis + dot + metric.replace("_", " ")


def sweep_table(facts: dict[str, Any]) -> Table:
    counts = ", ".join(f"{facts[status]:,} {status}" for status in ("completed", "tripped", "refused") if facts[status])
    rows: list[tuple[str, str | Text]] = [("runs", f"{facts['runs']:,} SIMULATED: {counts}")]
    if facts["resumed"]:
        rows.append(("resumed", f"{facts['resumed']:,} were done already"))
    if best := facts["best"]:
        values = {key: f"{value:.4g}" if isinstance(value, float) else value for key, value in best["point"].items()}
        point = ", ".join(f"{key}={value}{best['units'].get(key, '')}" for key, value in values.items())
        rows += [("best point", point)] if point else []
        rows.append((f"worst {facts['metric']}", quantity(best["worst"], facts["unit"])))
    return pairs([*rows, ("wrote", ", ".join(facts[kind] for kind in ("h5", "csv", "png")))])
