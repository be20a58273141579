"""What an identification says of itself: why not to trust it, what is only rough, and what it assumed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import fft

from rtctl.contract import Plant
from rtctl.identification.estimation.estimate import VAGUEST, Estimate
from rtctl.identification.estimation.validation import Misfit
from rtctl.identification.record_fit import WORST_MISFIT
from rtctl.linear.identified_model import IdentifiedModel
from rtctl.numerics.arrays import Values

_FULL_FIT = "drop --fit paper"
_WORST_OF_THE_PAPERS = 0.1
_ROUGH = {
    "mass": 0.015,
    "damping": 0.015,
    "stiffness": 0.05,
    "coulomb": 0.05,
}  # relative standard deviations
_ROUGH_MODE, _ROUGH_DELAY = 0.01, 1e-4


class Code(Enum):
    MISFIT = auto()
    UNDETERMINED = auto()
    NEGATIVE_SPRING = auto()
    NEGATIVE_GAIN = auto()
    READING = auto()  # of the record's columns and units
    ROUGH = auto()
    MODES_ABOVE_BAND = auto()
    ONE_WAY = auto()
    UNLIKE_FULL_FIT = auto()


@dataclass(frozen=True)
class Finding:
    code: Code
    text: str
    remedy: str = ""  # for a user of `identify`

    def __str__(self) -> str:
        return f"{self.text}: {self.remedy}" if self.remedy else self.text

    @property
    def says_wrong(self) -> bool:
        """That the figures are not the plant's."""
        return self.code in (Code.MISFIT, Code.UNDETERMINED, Code.NEGATIVE_SPRING)

    @property
    def forbids_use(self) -> bool:
        return self.says_wrong or self.code in (Code.NEGATIVE_GAIN, Code.READING)


def doubts_of_the_sign(model: IdentifiedModel) -> list[Finding]:
    negative = Finding(
        Code.NEGATIVE_GAIN, "K is negative", "check the sign of the input, or give --input-scale -1"
    )
    return [negative] if model.force_per_input < 0 else []


def doubts_of_the_reading(warnings: Sequence[str]) -> list[Finding]:
    return [Finding(Code.READING, warning) for warning in warnings]


def rests_on_one_sine(excitation: Values | None, model: IdentifiedModel) -> bool:
    """One frequency gives two numbers. Only friction's harmonics give more."""
    if excitation is None or model.coulomb:
        return False
    power = np.abs(fft.rfft((excitation - excitation.mean()) * np.hanning(len(excitation)))) ** 2
    line = int(power.argmax())
    return line > 3 and power[line - 3 : line + 4].sum() > 0.999 * power.sum()


def doubts(estimate: Estimate, misfit: Misfit, remedies: Sequence[str]) -> list[Finding]:
    """Why the model is likely to be wrong. `remedies` are further sentences for one that mispredicts."""
    findings = []
    if not misfit.share <= WORST_MISFIT:
        text = (
            f"the model does not describe the data: it mispredicts {misfit.share:.0%} of the motion"
        )
        usual = (
            "check that the input is the plant's whole input and that the axis met no stop, excite it more strongly, "
            "or leave those frequencies out with --band"
        )
        findings.append(
            Finding(
                Code.MISFIT,
                f"{text}, most near {misfit.worst:.3g} rad/s",
                ". ".join([usual, *remedies]),
            )
        )
    if estimate.vague:
        text = "the data do not excite the model enough to determine tau and the mass"
        findings.append(
            Finding(Code.UNDETERMINED, text, "excite it from well below 1/tau to well above it")
        )
    if estimate.toppling:
        text = (
            "the data ask for a negative spring, as of an inverted pendulum, and the model has none"
        )
        findings.append(Finding(Code.NEGATIVE_SPRING, text, "trust no figure"))
    return findings


def cautions(
    model: IdentifiedModel, lowest: float, step: float, *, exact: bool, timed: bool = True
) -> list[Finding]:
    """Of a model that may be used. Unless it is `exact`, the shape of friction blurs damping and friction.

    `lowest` is the frequency at which the band begins.
    """
    limits = _ROUGH if exact else _ROUGH | {"damping": VAGUEST, "coulomb": VAGUEST}
    if model.damping and not exact:  # what counts is its share of the response
        limits["damping"] *= math.hypot(1, model.tau * lowest)
    shares = {
        name: model.uncertainty[name] / getattr(model, name)
        for name in limits
        if getattr(model, name)
    }
    rough = [
        f"the {name} to ±{share:.1%}" for name, share in shares.items() if share > limits[name]
    ]
    for mode, deviation in zip(model.modes, model.mode_uncertainty, strict=True):
        if (share := deviation.frequency / mode.frequency) > _ROUGH_MODE:
            rough.append(f"the mode at {mode.frequency / math.tau:.4g} Hz to ±{share:.1%}")
    if (late := model.uncertainty["lag_and_delay"]) > max(_ROUGH_DELAY, step / 3):
        rough.append(f"lag plus delay to ±{1e3 * late:.2g} ms")
    findings = []
    if rough:
        remedy = (
            "for closer figures, excite the axis more strongly, for longer, and over a wider band"
        )
        findings.append(Finding(Code.ROUGH, f"the data give only {', '.join(rough)}", remedy))
    if abs(model.compliance) > 2 * model.uncertainty.get("compliance", 0.0):
        text = (
            "there are modes above the band that was excited, of which only their compliance shows"
        )
        findings.append(
            Finding(
                Code.MODES_ABOVE_BAND,
                text,
                "excite higher frequencies before you design a quick loop",
            )
        )
    if timed and (
        unknown := next((name for name in ("coulomb", "hold") if name in model.assumed), None)
    ):
        text = (
            f"the motion never reverses, so {unknown} is assumed to be 0, and what there is of it has gone into "
            f"{'the hold or K' if unknown == 'coulomb' else 'coulomb'}"
        )
        findings.append(
            Finding(Code.ONE_WAY, text, "to find it, record a motion in both directions")
        )
    return findings


def notes(model: IdentifiedModel) -> list[str]:
    found = []
    if "mu" in model.assumed:
        kept = "it stays as in the rig file" if model.mu else "it counts as delay"
        found.append(f"the data do not show the coil lag apart from the delay: {kept}")
    if {"coulomb", "hold"} <= set(model.assumed):
        found.append(
            "a frequency response cannot show friction: any that there was has gone into the damping"
        )
    return found


def doubts_of_the_papers_fit(
    model: IdentifiedModel, distance: float, prior: Plant
) -> list[Finding]:
    findings = []
    if distance > _WORST_OF_THE_PAPERS:
        text = f"the model does not describe the data, which lie {distance:.0%} from it"
        findings.append(Finding(Code.MISFIT, text, _FULL_FIT))
    if model.uncertainty["K"] > VAGUEST * model.K:
        text = "the data do not excite the model enough to determine K and tau"
        findings.append(Finding(Code.UNDETERMINED, text, "sweep below 1/tau"))
    if prior.stiffness:
        findings.append(
            Finding(Code.MISFIT, "the rig's model has a spring, and this fit has none", _FULL_FIT)
        )
    return findings


def beside_the_full_fit(model: IdentifiedModel, full: IdentifiedModel) -> list[Finding]:
    """The paper's fit cannot see from its own residuals that friction, or a wrong mass, has misled it."""
    for name in ("K", "tau"):
        papers = getattr(model, name)
        fulls = getattr(full, name)
        deviation = math.hypot(model.uncertainty[name], full.uncertainty.get(name, 0))
        if abs(papers - fulls) > max(3 * deviation, 0.02 * papers):
            text = f"the paper's fit gives {name} = {papers:.4g}, and the full fit {fulls:.4g}"
            return [Finding(Code.UNLIKE_FULL_FIT, text, _FULL_FIT)]
    return []
