"""Designs as YAML to paste, with all else as comments."""

import math
from typing import Any

from rich.text import Text

from rtctl.contract.units import AxisUnits
from rtctl.errors import printable
from rtctl.views.summary import quantity

_CHATTERING = {
    "published": "the paper's formula, for 1/(s² (μ s + 1)²)",
    "as_printed": "the same, with its misprint",
    "plant": "solved for this mass, damping and coil",
    "plant_with_delay": "the same, with the delay",
}


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    return repr(value).removesuffix(".0") if isinstance(value, float) else printable(str(value))


def _yaml(keys: dict[str, Any], *comments: str) -> Text:
    lines = [f"{key}: {_flow(value)}" for key, value in keys.items() if value]
    return Text("\n".join([*lines, *(f"# {comment}" for comment in comments)]), no_wrap=True, overflow="ignore")


def _loop(facts: dict[str, Any], kind: str, gains: tuple[str, ...]) -> dict[str, Any]:
    controller = {"type": kind} | {name: float(f"{facts[name]:.7g}") for name in gains}
    return {"controller": controller, "differentiator": facts["differentiator"], "filters": facts["filters"]}


def margins_text(margins: dict[str, Any]) -> str:
    if not margins["stable"]:
        return "UNSTABLE, with no margins"
    phase = "no crossover"
    if margins["crossover"] is not None:
        phase = f"phase margin {margins['phase_margin']:.1f}° at {margins['crossover']:.4g} rad/s"
    gain = f"{20 * math.log10(margins['gain_margin']):.1f} dB" if margins["gain_margin"] < math.inf else "unlimited"
    return f"{phase}, gain margin {gain}, sensitivity peak {margins['sensitivity_peak']:.2f}"


def _step_lines(step: dict[str, Any], facts: dict[str, Any]) -> list[str]:
    def rough(value: float, unit: str) -> str:
        return quantity(float(f"{value:.2g}"), unit)

    unit = facts["position_unit"]
    begun = f"  a step of {quantity(step['size'], unit)}, SIMULATED on the model:"
    if step["trip"]:
        return [f"{begun} trips ({step['trip']})"]
    settles = f"settles in {rough(step['settling_time'], 's')}" if step["settles"] else "does not settle"
    return [
        f"{begun} {step['overshoot']:.0%} overshoot, {settles}",
        f"  after {step['duration']:g} s: rms error {rough(step['rms_error'], unit)}, mostly near {step['omega']:.3g} "
        f"rad/s; the output swings by {rough(step['output_rms'], facts['output_unit'])} rms",
    ]


def pid_text(facts: dict[str, Any]) -> Text:
    units, paper = AxisUnits(facts["position_unit"], facts["output_unit"]), facts["paper"]
    comments = [f"the whole loop: {margins_text(facts)}"]
    if facts["stable"]:
        smax = f"{quantity(facts['smax'], units.position)}/{units.output}"
        comments += [f"  a sine leaves at most {smax}, without friction", *_step_lines(facts["step"], facts)]
    if paper:
        rule = f"gamma {facts['gamma']:.5g} {units.of('V/m')}, Ti {quantity(facts['ti'], 's')}"
        comments.append(f"the paper's rule: {rule}, for {facts['asked']['phase_margin']:g}° on mass and damping alone")
    if paper and facts["rule"] != "paper":
        comments.append("  it gives kp {kp:.4g}, ki {ki:.4g} and kd {kd:.4g}, NOT used above".format(**paper))
        comments.append(f"  their whole loop: {margins_text(paper)}")
        comments += _step_lines(paper["step"], facts)[:1] if paper["step"] else []
    return _yaml(_loop(facts, "pid", ("kp", "ki", "kd")), *comments)


def chosm_text(facts: dict[str, Any]) -> Text:
    def predicted(each: dict[str, float] | None) -> str:
        return f"{quantity(each['amplitude'], facts['position_unit'])} at {each['omega']:.4g} rad/s" if each else "none"

    return _yaml(
        _loop(facts, "chosm", ("k1", "k2", "k3")),
        *([f"from L = {facts['L']:g}"] if facts["L"] else []),
        "the whole loop:",
        *_step_lines(facts["step"], facts),
        "chattering by the paper's method, with an ideal derivative and no noise, filter, spring, mode or friction:",
        *(f"  {predicted(facts['chattering'][key])}: {words}" for key, words in _CHATTERING.items()),
    )


def red_text(facts: dict[str, Any]) -> Text:
    red, lowpass = (
        f"{facts[key]:.3g} ({facts[key] / facts['rms_velocity']:.1%})" for key in ("rms_error", "lowpass_rms_error")
    )
    return _yaml(
        {"differentiator": {"type": "red", "r": facts["r"]}},
        f"rms error of the velocity, in {facts['position_unit']}/s: RED {red}; 100 Hz low-pass {lowpass}",
        "against the derivative of the position, smoothed without lag",
    )
