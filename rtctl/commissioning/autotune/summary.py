"""What `rtctl autotune` has found, in words."""

import math
from collections.abc import Callable
from typing import Any

from rich.table import Table

from rtctl.linear.loop import Margins
from rtctl.views.formatting import hertz, pairs, quantity

_SCORES = {
    "move_error": "rms error in the move",
    "load_error": "peak error under the load",
    "rest_error": "rms error at rest",
    "output_noise": "output's noise at rest",
    "output_swing": "with its slow swing",
}


def _decibels(gain: float) -> str:
    return f"{20 * math.log10(gain):.1f} dB"


_MARGIN_FORMS: dict[str, Callable[[float], str]] = {
    "sensitivity_peak": lambda value: f"{value:.2f}",
    "crossover": hertz,
    "phase_margin": lambda value: f"{value:.0f}°",
    "gain_margin": _decibels,
}


def _words(keys: dict[str, Any]) -> str:
    values = (
        f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in keys.items()
    )
    return ", ".join(text.removeprefix("type ") for text in values)


def margin_rows(
    measured: Margins, predicted: Margins, lower_gain_margin: float | None
) -> list[tuple[str, str]]:
    rows = []
    for name in _MARGIN_FORMS:
        text = f"{_margin_text(measured, name)} measured, {_margin_text(predicted, name)} predicted"
        rows.append((name.replace("_", " "), text))
    if lower_gain_margin:
        rows.append(
            ("downward", f"{_decibels(lower_gain_margin)} predicted; a payload uses this up")
        )
    return rows


def _margin_text(margins: Margins, name: str) -> str:
    value = getattr(margins, name) or 0
    return _MARGIN_FORMS[name](value) if 0 < value < math.inf else "none"


def _verified_margins(facts: dict[str, Any]) -> Margins:
    return Margins(stable=True, **{name: facts[name] for name in _MARGIN_FORMS})


def controller_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    tested = {name.upper(): facts[name] for name in ("pid", "chosm") if facts[name]}
    rows = []
    for name, keys in tested.items():
        gains = {key: value for key, value in keys["controller"].items() if key != "type"}
        rows.append((name, f"{_words(gains)}; differentiator {_words(keys['differentiator'])}"))
    if not tested:
        return rows
    rows += [("filter", _words(keys)) for keys in facts["pid"]["filters"]]
    for key, label in _SCORES.items():
        unit = facts["output_unit" if key.startswith("output") else "position_unit"]
        values = {name: float(f"{keys['test'][key]:.2g}") for name, keys in tested.items()}
        rows.append(
            (label, ", ".join(f"{name} {quantity(value, unit)}" for name, value in values.items()))
        )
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
        predicted = facts["predicted"]
        rows += margin_rows(
            _verified_margins(facts), _verified_margins(predicted), predicted["lower_gain_margin"]
        )
        rows += controller_rows(facts)
    files = ("rig", "experiment", "chosm_experiment", "report")
    return pairs(rows + [("wrote", facts[name]) for name in files if facts[name]])
