"""Finds which terms the evidence needs: it fits the rigid plant, adds modes one by one, and drops what is idle."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from rtctl.identification.estimation.candidate import (
    FINE_BANDS,
    MOST_MODES,
    Candidate,
    Evidence,
    mode_shape,
)
from rtctl.identification.estimation.solver import (
    LEAST_RATIO,
    MOST_RATIO,
    Spread,
    cost,
    gain_in_cost,
    refined,
    spread,
)

EXACT = 0.2  # the excess of a model that leaves only noise
_FAIR = 0.1
SURE = 4.0  # standard deviations
_STARTS, _ROUNDS = 3, 6
_RATIOS = (0.004, 0.015, 0.06, 0.4)
_TRIED = 3  # peaks of the scan, at a time
_APART = 15  # of its frequencies
_WORTH = 12.0  # variances of the noise that each further value must gain
_USUAL_RATIOS = (1e-3, 0.3)
_NEARBY = 1.5
_HIGHEST = 2.5  # radians a sample: a mode beyond is a compliance
_VISIBLE = 0.05  # of the rigid response, by which a mode or the compliance must change it somewhere
_CLEARLY = 1.05  # times the cost
_FELT = 0.003  # of the forces, for the spring and for friction


def fit(
    evidence: Evidence, candidate: Candidate, steps: int = 25, tolerance: float = 1e-4
) -> Candidate:
    """A better model needs less pull, and less pull shows more."""
    for _ in range(_ROUNDS):
        fitted = refined(evidence, candidate, steps, tolerance)
        candidate = evidence.settled(fitted)
        if math.isclose(candidate.pull, fitted.pull, rel_tol=0.3) and cost(
            evidence, candidate
        ) > 0.99 * cost(evidence, fitted):
            break
    return candidate


def fit_widely(evidence: Evidence, candidate: Candidate) -> Candidate:
    """A model that is slightly wrong prefers a strong pull, which then hides what is wrong. So a weak one is tried."""
    candidate = fit(evidence, candidate, tolerance=1e-3)
    for _ in range(3):
        if not (eased := evidence.eased(candidate)):
            break
        eased = evidence.settled(refined(evidence, eased, 8, 1e-2))
        if cost(evidence, eased) >= cost(evidence, candidate):
            break
        candidate = fit(evidence, eased, tolerance=1e-3)
    return candidate


def rigid(evidence: Evidence, prior: Candidate | None) -> Candidate | None:
    """The best of several starts. None if nothing can be simulated."""
    guesses = [evidence.settled(guess) for guess in evidence.guesses()]
    ranked = sorted(guesses, key=lambda guess: cost(evidence, guess))[:_STARTS]
    if prior and ranked:
        ranked.append(evidence.settled(replace(ranked[0].changed(**prior.values), sign=1.0)))
    tried = [evidence.settled(refined(evidence, guess, 6, 1e-2)) for guess in ranked]
    best = min(tried, key=lambda own: cost(evidence, own), default=None)
    return fit_widely(evidence, best) if best and math.isfinite(cost(evidence, best)) else None


def _additions(evidence: Evidence, candidate: Candidate) -> Iterator[Candidate]:
    """A mode is linear in its gain, so every frequency can be tried at once."""
    omega, left, drive = evidence.unexplained(candidate)
    edges = np.unique(np.geomspace(1, len(omega), FINE_BANDS).astype(int) - 1)
    power, cross = (
        np.add.reduceat(own, edges) for own in (np.abs(drive) ** 2, np.conj(drive) * left)
    )
    centres = np.add.reduceat(np.abs(drive) ** 2 * omega, edges) / (power + 1e-300)
    noise = float(np.median(np.abs(left) ** 2)) + 1e-300
    if "compliance" not in candidate.free and abs(cross.sum()) ** 2 > _WORTH * noise * power.sum():
        yield candidate.freed(compliance=float(cross.sum().real / power.sum()))
    if not (unused := sorted(set(range(MOST_MODES)) - set(candidate.modes))):
        return
    lowest, highest = max(evidence.band[0], omega[0]), omega[-1] * (0.7 if evidence.timed else 1.3)
    frequencies = np.geomspace(
        lowest, highest, max(2, int(math.log(highest / lowest) / _RATIOS[0] / 2))
    )
    scores, gains = np.zeros((2, len(_RATIOS), len(frequencies)))
    for index, ratio in enumerate(_RATIOS):
        shapes = mode_shape(centres, frequencies[:, None], ratio) / candidate["mass"]
        along, size = np.conj(shapes) @ cross, np.abs(shapes) ** 2 @ power + 1e-300
        scores[index], gains[index] = along.real**2 / size, along.real / size
    best = scores.max(axis=0)
    peaks, _ = find_peaks(best, _WORTH * noise, distance=_APART)
    for place in peaks[np.argsort(-best[peaks])][:_TRIED]:
        index = int(scores[:, place].argmax())
        values = {
            "frequency": frequencies[place],
            "ratio": _RATIOS[index],
            "gain": gains[index, place],
            "skew": 0.0,
        }
        values |= {"bend": 0.0, "swing": 0.0} if "speed" in candidate.free else {}
        yield candidate.freed(
            **{f"{name}{unused[0]}": float(value) for name, value in values.items()}
        )


def _visibility(evidence: Evidence, candidate: Candidate, number: int) -> float:
    """The rms share by which a mode changes the rigid response, where the input tries it nearby."""
    (omega, power), (frequency, ratio, gain) = evidence.input_power, candidate.mode(number)
    # Where nothing else is left, a mode that a step has set ringing counts, however far above the band it is.
    rings = evidence.timed and frequency > evidence.band[1] and evidence.excess(candidate) < EXACT
    centre = frequency if rings else min(frequency, evidence.band[1] / _NEARBY)
    near = np.abs(np.log(omega / centre)) <= math.log(_NEARBY)
    shares = np.abs(
        gain * mode_shape(omega, frequency, ratio) / candidate["mass"] * candidate.impedance(omega)
    )
    return math.sqrt(np.average(shares[near] ** 2, weights=power[near])) if near.any() else 0.0


def _is_idle(evidence: Evidence, candidate: Candidate, deviations: Spread, number: int) -> bool:
    frequency, ratio, gain = candidate.mode(number)
    strength = deviations.of(**{f"gain{number}": 1.0, "mass": -gain / candidate["mass"]})
    vague = abs(gain) < SURE * strength or deviations[f"frequency{number}"] > 0.05 * frequency
    inside = _NEARBY * evidence.band[0] < frequency < _HIGHEST / evidence.shortest
    return bool(
        vague
        or not inside
        or not 2 * LEAST_RATIO < ratio < 0.99 * MOST_RATIO
        or _visibility(evidence, candidate, number) < _VISIBLE
        or evidence.is_artefact(candidate, number)
    )


def _is_unproven(evidence: Evidence, candidate: Candidate, number: int) -> bool:
    """Above the band, on top of another or oddly damped, a mode can stand in for any fault of an inexact model."""
    frequency, ratio, gain = candidate.mode(number)
    stronger = [own for own in map(candidate.mode, candidate.modes) if abs(own[2]) > abs(gain)]
    crowded = any(
        abs(math.log(frequency / other)) < 0.02 + ratio + wide for other, wide, _ in stronger
    )
    return (
        crowded or frequency > evidence.band[1] or not _USUAL_RATIOS[0] < ratio < _USUAL_RATIOS[1]
    ) and evidence.excess(candidate) > EXACT


def _without_idle(evidence: Evidence, candidate: Candidate, *, last: bool) -> Candidate | None:
    """Without one mode, or the compliance, that the evidence does not need. None if it needs them all."""
    if not candidate.modes and "compliance" not in candidate.free:
        return None
    thorough = last and evidence.excess(candidate) > EXACT
    deviations = spread(
        evidence, candidate.fixed(lag=candidate["lag"]), thorough=thorough
    )  # the delay stands in for it
    compliance = abs(candidate["compliance"])
    hidden = compliance * abs(candidate.impedance(evidence.band[1])) < _VISIBLE
    if "compliance" in candidate.free and (compliance < SURE * deviations["compliance"] or hidden):
        return candidate.fixed(compliance=0.0)
    idle = [
        _without_mode(evidence, candidate, number)
        for number in candidate.modes
        if _is_idle(evidence, candidate, deviations, number)
        or (last and _is_unproven(evidence, candidate, number))
    ]
    return min(idle, key=lambda own: cost(evidence, own), default=None)


def _without_mode(evidence: Evidence, candidate: Candidate, number: int) -> Candidate:
    frequency, _, gain = candidate.mode(number)
    bend = {"compliance": candidate["compliance"] + gain / (candidate["mass"] * frequency**2)}
    return candidate.without_mode(number).freed(**bend if frequency > evidence.band[1] else {})


def lean(evidence: Evidence, candidate: Candidate, *, last: bool = False) -> Candidate:
    while leaner := _without_idle(evidence, candidate, last=last):
        candidate = fit(evidence, leaner, tolerance=1e-3)
    return candidate


def is_better(evidence: Evidence, rival: Candidate, usual: Candidate) -> bool:
    """By more than noise explains, and by a fair share of what the rival still gets wrong."""
    gained = gain_in_cost(evidence, rival, usual)
    more = max(1, len(rival.free) - len(usual.free))
    return gained > _WORTH * more / int(evidence.fitted.sum()) and gained > _FAIR * evidence.excess(
        rival
    )


def with_modes(evidence: Evidence, candidate: Candidate) -> Candidate:
    """Also without those that it has and does not need."""
    for _ in range(MOST_MODES + 1):
        trials = [
            evidence.settled(refined(evidence, trial, 8, 1e-2))
            for trial in _additions(evidence, candidate)
        ]
        trials.sort(key=lambda trial: cost(evidence, trial))
        hopeful = (trial for trial in trials if is_better(evidence, trial, candidate))
        fitted = (lean(evidence, fit_widely(evidence, trial)) for trial in hopeful)
        new = (
            own
            for own in fitted
            if set(own.free) != set(candidate.free) and is_better(evidence, own, candidate)
        )
        if not (better := next(new, None)):
            break
        candidate = better
    candidate = lean(evidence, candidate, last=True)
    # What was added while a stronger mode was still missing may have become needless.
    for number in (
        [None, *candidate.modes]
        if len(candidate.modes) + ("compliance" in candidate.free) > 1
        else ()
    ):
        leaner = (
            candidate.fixed(compliance=0.0) if number is None else candidate.without_mode(number)
        )
        if leaner.free != candidate.free and cost(evidence, leaner) < 30 * cost(
            evidence, candidate
        ):
            leaner = fit(evidence, leaner, 8, 3e-3)
            candidate = candidate if is_better(evidence, candidate, leaner) else leaner
    return candidate


def _plainer(evidence: Evidence, candidate: Candidate, plain: Candidate) -> Candidate:
    """A skew or a compliance adds zeros, which more lag and delay can cancel. So it must gain clearly."""
    needed = is_better(evidence, candidate, plain) and cost(evidence, plain) > _CLEARLY * cost(
        evidence, candidate
    )
    return candidate if needed else plain


def pruned(evidence: Evidence, candidate: Candidate) -> Candidate:
    """Without a skew, the spring, the friction or the damping, if the evidence cannot tell it from none."""
    for number in candidate.modes:
        bare = candidate.fixed(**{f"skew{number}": 0.0})
        sooner = bare.changed(delay=max(0.0, candidate["delay"] + candidate.lead(number)))
        upright = min(
            (refined(evidence, own, 10) for own in (bare, sooner)),
            key=lambda own: cost(evidence, own),
        )
        candidate = _plainer(evidence, candidate, upright)
    if len(candidate.modes) > 1:  # a faint one may have lived on its skew
        candidate = lean(evidence, candidate)
    if "compliance" in candidate.free and not candidate.modes and (afresh := rigid(evidence, None)):
        values = {name: afresh[name] for name in ("mass", "damping", "lag", "delay")}
        candidate = _plainer(
            evidence, candidate, fit(evidence, candidate.fixed(compliance=0.0).changed(**values))
        )
    deviations = spread(evidence, candidate, thorough=True)
    for name, size in evidence.sizes().items():
        if name not in candidate.free:
            continue
        leaner = candidate.fixed(**{name: 0.0})
        felt = candidate[name] > _FELT * size
        if (
            not felt
            or candidate[name] < 3 * SURE * deviations[name]
            or evidence.excess(candidate) > EXACT
        ):
            leaner = fit(evidence, leaner, tolerance=1e-5)
            if not felt or not is_better(evidence, candidate, leaner):
                candidate = leaner
    damping, deviation = candidate["damping"], deviations["damping"]
    if (
        damping < 3 * deviation
        and damping + 2 * deviation
        < 0.1 * abs(candidate.impedance(evidence.band[0])) / evidence.band[0]
    ):
        return fit(evidence, candidate.fixed(damping=0.0), tolerance=1e-6)
    return candidate
