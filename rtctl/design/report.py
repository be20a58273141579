"""Designs as JSON, and as YAML to paste with all else as comments."""

import math
from collections.abc import Iterable
from typing import Any

from rich.text import Text

from rtctl.analysis.paper_rules import Chattering
from rtctl.design.results import (
    ChatteringMethod,
    ChosmDesign,
    ChosmGains,
    DesignedAxis,
    PidCandidate,
    PidDesign,
    RedDesign,
    Refusal,
    StepResponse,
)
from rtctl.errors import printable
from rtctl.linear.loop import Margins
from rtctl.model.readable import pid_keys
from rtctl.units.quantities import AxisUnits
from rtctl.views.formatting import quantity

Json = dict[str, Any]

_CHATTERING: dict[ChatteringMethod, str] = {
    "published": "the paper's formula, for 1/(s² (μ s + 1)²)",
    "as_printed": "the same, with its misprint",
    "plant": "solved for this mass, damping and coil",
    "plant_with_delay": "the same, with the delay",
}
_PID_KEYS = ("gamma", "ti", "kp", "ki", "kd", "differentiator", "filters")
_CHOSM_KEYS = ("L", "k1", "k2", "k3", "differentiator", "filters")
_COMPLETED = {"status": "completed", "reason": ""}


def units_json(units: AxisUnits) -> Json:
    return {"position_unit": units.position, "output_unit": units.output}


def pid_json(design: PidDesign) -> Json:
    keys = {"asked": design.demand._asdict()} | _axis_json(design.axis)
    keys["paper"] = _candidate_json(design.paper) if design.paper else None
    chosen = design.outcome
    if isinstance(chosen, Refusal):
        return keys | _refusal_json(chosen, _PID_KEYS)
    keys |= _COMPLETED | {
        "gamma": 1 / design.demand.smax,
        "ti": design.integral_time,
        "rule": chosen.rule,
    }
    return keys | _candidate_json(chosen) | {"warnings": design.warnings}


def pid_text(design: PidDesign) -> Text:
    chosen = design.outcome
    paper = design.paper
    units = design.axis.units
    assert isinstance(chosen, PidCandidate)
    comments = [
        *_plant_lines(design.axis),
        f"the whole loop: {margins_text(chosen.verdict.margins)}",
    ]
    if others := " and ".join(design.axis.coupled_with):
        peak = chosen.verdict.worst_peak
        comments.append(
            f"  that is with {others} open. Closed as well, the peak is at most {peak:.2f}"
        )
    smax = f"{quantity(chosen.verdict.smax, units.position)}/{units.output}"
    comments += [
        f"  a sine leaves at most {smax}, without friction",
        *_step_lines(chosen.step, units),
    ]
    if chosen.rule == "paper":
        rule = f"gamma {1 / design.demand.smax:.5g} {units.of('V/m')}, Ti {quantity(design.integral_time, 's')}"
        comments.append(
            f"the paper's rule: {rule}, for {design.demand.phase_margin:g}° on mass and damping alone"
        )
    elif paper and paper.flaw:
        comments.append(f"the paper's rule is NOT used: with it, {paper.flaw}")
    elif paper:
        gains = f"kp {paper.pid.kp:.4g}, ki {paper.pid.ki:.4g} and kd {paper.pid.kd:.4g}"
        comments.append(f"the paper's rule gives {gains}, NOT used above")
        comments.append(f"  their whole loop: {margins_text(paper.verdict.margins)}")
        comments += _step_lines(paper.step, units)[:1]
    keys = {"controller": _controller("pid", chosen.pid.gains)} | _pid_filter_keys(chosen)
    return _yaml(keys | _feedforward_key(design.axis), comments)


def chosm_json(design: ChosmDesign) -> Json:
    keys = _axis_json(design.axis)
    gains = design.outcome
    if isinstance(gains, Refusal):
        return keys | _refusal_json(gains, _CHOSM_KEYS)
    keys |= (
        _COMPLETED
        | {"L": gains.scale}
        | gains.law.controller.options.gains()
        | _chosm_filter_keys(gains)
    )
    chattering = {
        method: cycle._asdict() if cycle else None for method, cycle in gains.chattering.items()
    }
    return keys | {
        "step": gains.step._asdict(),
        "chattering": chattering,
        "warnings": design.warnings,
    }


def chosm_text(design: ChosmDesign) -> Text:
    gains = design.outcome
    units = design.axis.units
    assert isinstance(gains, ChosmGains)

    def predicted(cycle: Chattering | None) -> str:
        return (
            f"{quantity(cycle.amplitude, units.position)} at {cycle.omega:.4g} rad/s"
            if cycle
            else "none"
        )

    comments = [f"from L = {gains.scale:g}"] if gains.scale else []
    comments += [*_plant_lines(design.axis), "the whole loop:", *_step_lines(gains.step, units)]
    comments.append(
        "chattering by the paper's method, with an ideal derivative and no noise, filter, spring, mode or friction:"
    )
    for method, words in _CHATTERING.items():
        if method in gains.chattering:
            comments.append(f"  {predicted(gains.chattering[method])}: {words}")
    keys = {
        "controller": _controller("chosm", gains.law.controller.options.gains())
    } | _chosm_filter_keys(gains)
    return _yaml(keys | _feedforward_key(design.axis), comments)


def red_json(design: RedDesign) -> Json:
    choice = design.choice
    return {
        "r": None if choice.flaw else choice.r,
        "rms_error": choice.rms_error,
        "lowpass_rms_error": choice.lowpass_rms_error,
        "rms_velocity": choice.rms_velocity,
        "rows": design.rows,
        "step": design.step,
        "notes": design.notes,
        "position_unit": design.position_unit,
        "wraps": design.wraps,
        "warnings": design.warnings,
        "status": "failed" if choice.flaw else "completed",
        "reason": choice.flaw,
    }


def red_text(design: RedDesign) -> Text:
    choice = design.choice
    red, lowpass = (
        f"{error:.3g} ({error / choice.rms_velocity:.1%})"
        for error in (choice.rms_error, choice.lowpass_rms_error)
    )
    comments = [
        f"rms error of the velocity, in {design.position_unit}/s: RED {red}; 100 Hz low-pass {lowpass}",
        "against the derivative of the position, smoothed without lag",
    ]
    return _yaml({"differentiator": {"type": "red", "r": choice.r}}, comments)


def margins_text(margins: Margins) -> str:
    if not margins.stable or margins.gain_margin is None:
        return "UNSTABLE, with no margins"
    phase = "no crossover"
    if margins.crossover is not None:
        phase = f"phase margin {margins.phase_margin:.1f}° at {margins.crossover:.4g} rad/s"
    gain = (
        f"{20 * math.log10(margins.gain_margin):.1f} dB"
        if margins.gain_margin < math.inf
        else "unlimited"
    )
    return f"{phase}, gain margin {gain}, sensitivity peak {margins.sensitivity_peak:.2f}"


def _axis_json(axis: DesignedAxis) -> Json:
    keys = {"operating_point": axis.operating_point, "coupled_with": list(axis.coupled_with)}
    return units_json(axis.units) | keys | {"feedforward": axis.feedforward}


def _refusal_json(refusal: Refusal, gain_keys: Iterable[str]) -> Json:
    keys: Json = {
        "status": "failed",
        "reason": refusal.reason,
        "suggestion": refusal.suggestion,
        "warnings": [],
    }
    return dict.fromkeys((*gain_keys, "feedforward")) | keys


def _candidate_json(candidate: PidCandidate) -> Json:
    """Gains that fail are left out."""
    gains = candidate.pid.gains | _pid_filter_keys(candidate)
    verdict = candidate.verdict
    keys = dict.fromkeys(gains) if candidate.flaw else gains
    keys |= verdict.margins._asdict() | {"smax": verdict.smax, "worst_peak": verdict.worst_peak}
    return keys | {
        "step": candidate.step._asdict() if candidate.step else None,
        "flaw": candidate.flaw or None,
    }


def _pid_filter_keys(candidate: PidCandidate) -> Json:
    keys = pid_keys(candidate.pid)
    return {"differentiator": keys["differentiator"], "filters": list(keys["filters"])}


def _chosm_filter_keys(gains: ChosmGains) -> Json:
    differentiator = gains.law.differentiator.resolved()
    if gains.new_cutoff:
        differentiator["cutoff"] = f"{gains.new_cutoff / math.tau:g} Hz"
    return {
        "differentiator": differentiator,
        "filters": gains.law.filters.listed() if gains.law.filters else [],
    }


def _controller(kind: str, gains: dict[str, float]) -> Json:
    return {"type": kind} | {name: float(f"{gain:.7g}") for name, gain in gains.items()}


def _feedforward_key(axis: DesignedAxis) -> Json:
    return {"feedforward": f"{axis.feedforward:g} {axis.units.output}"} if axis.feedforward else {}


def _step_lines(step: StepResponse | None, units: AxisUnits) -> list[str]:
    def rough(value: float | None, unit: str) -> str:
        return quantity(float(f"{value:.2g}"), unit)

    assert step is not None
    begun = f"  a step of {quantity(step.size, units.position)}, SIMULATED on the model:"
    return [
        f"{begun} {step.overshoot:.0%} overshoot, settles in {rough(step.settling_time, 's')}",
        f"  after {step.duration:g} s: rms error {rough(step.rms_error, units.position)}, mostly near {step.omega:.3g} "
        f"rad/s; the output swings by {rough(step.output_rms, units.output)} rms",
    ]


def _plant_lines(axis: DesignedAxis) -> list[str]:
    if axis.operating_point is None:
        return []
    return [f"on the rig's shared plant, at {quantity(axis.operating_point, axis.units.position)}"]


def _yaml(keys: Json, comments: list[str]) -> Text:
    lines = [f"{key}: {_flow(value)}" for key, value in keys.items() if value]
    lines += [f"# {comment}" for comment in comments]
    return Text("\n".join(lines), no_wrap=True, overflow="ignore")


def _flow(value: object) -> str:
    """In YAML's flow style."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    return repr(value).removesuffix(".0") if isinstance(value, float) else printable(str(value))
