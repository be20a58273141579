"""What `rtctl autotune` has found, in words."""

import math
from collections.abc import Callable
from typing import Any

from rich.table import Table

from rtctl.views.summary import hertz, pairs, quantity

_SCORES = {
    "move_error": "rms error in the move",
    "load_error": "peak error under the load",
    "rest_error": "rms error at rest",
    "output_noise": "output's noise at rest",
    "output_swing": "with its slow swing",
}


def _words(keys: dict[str, Any]) -> str:
    values = (f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}" for name, value in keys.items())
    return ", ".join(text.removeprefix("type ") for text in values)


def margin_rows(measured: dict[str, Any], predicted: dict[str, Any]) -> list[tuple[str, str]]:
    forms: dict[str, Callable[[float], str]] = {
        "sensitivity_peak": lambda value: f"{value:.2f}",
        "crossover": hertz,
        "phase_margin": lambda value: f"{value:.0f}°",
        "gain_margin": lambda value: f"{20 * math.log10(value):.1f} dB",
    }
    rows = []
    for name, form in forms.items():
        own, other = (
            form(each[name]) if 0 < (each[name] or 0) < math.inf else "none" for each in (measured, predicted)
        )
        rows.append((name.replace("_", " "), f"{own} measured, {other} predicted"))
    if lower := predicted["lower_gain_margin"]:
        rows.append(("downward", f"{20 * math.log10(lower):.1f} dB predicted; a payload uses this up"))
    return rows


def controller_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    tested = {name.upper(): facts[name] for name in ("pid", "chosm") if facts[name]}
    rows = []
    for name, own in tested.items():
        gains = {key: value for key, value in own["controller"].items() if key != "type"}
        rows.append((name, f"{_words(gains)}; differentiator {_words(own['differentiator'])}"))
    rows += [("filter", _words(each)) for each in (facts["pid"]["filters"] if tested else ())]
    for key, label in _SCORES.items() if tested else ():
        unit = facts["output_unit" if key.startswith("output") else "position_unit"]
        values = {name: float(f"{own['test'][key]:.2g}") for name, own in tested.items()}
        rows.append((label, ", ".join(f"{name} {quantity(value, unit)}" for name, value in values.items())))
    return rows


def status_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    kind = "SIMULATED" if facts["simulated"] else "HARDWARE"
    return [
        ("status", f"{facts['status']}: {facts['reason'] or 'the gains are verified'}"),
        ("runs", f"{len(facts['logs'])}, {kind}, in {facts['rig_time']:.0f} s of rig time"),
    ]


def autotuning_table(facts: dict[str, Any]) -> Table:
    rows: list[Any] = status_rows(facts)
    if facts["pid"]:
        rows += margin_rows(facts, facts["predicted"]) + controller_rows(facts)
    files = ("rig", "experiment", "chosm_experiment", "report")
    return pairs(rows + [("wrote", facts[name]) for name in files if facts[name]])
