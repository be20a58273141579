"""Notices that an output is not what it is taken for: a position, a speed or an acceleration.

A wrong reading can fit perfectly. The speed of a motor, K/(τs + 1), is also the position of a spring with a damper.
"""

from collections.abc import Callable
from typing import NamedTuple

from rtctl.analysis.measurement import Measured
from rtctl.identification.estimation.estimate import Estimate
from rtctl.identification.record_fit import WORST_MISFIT

# These are empirical.
_INEXACT = 0.05
_CONVINCING = 0.1  # the most misfit with which a reading may contradict a stated unit
_FAR_BETTER = 3.0  # times less misfit
_AS_WELL = 1.25  # times the misfit, at most
_NEGLIGIBLE = 0.01
_CRITICAL = 0.9  # the damping ratio from which a spring's poles may be real


class Reading(NamedTuple):
    estimate: Estimate
    misfit: float

    @property
    def usable(self) -> bool:
        return self.misfit < WORST_MISFIT and not self.estimate.vague and not self.estimate.toppling


def objection(
    measures: Measured,
    taken: Reading | None,
    fit_as: Callable[[Measured], Reading | None],
    *,
    assumed: bool,
) -> str | None:
    """Why the output cannot be taken as `measures`, which gave the fit `taken`. It is `assumed` if nothing says so."""
    ambiguous = assumed and (not taken or not taken.usable or _creeps(taken.estimate))
    suspect = (
        not taken
        or not taken.usable
        or (taken.misfit > _INEXACT and bool(taken.estimate.best["stiffness"]))
    )
    if not ambiguous and not suspect:
        return None
    misfit = taken.misfit if taken else 1.0
    for other in Measured:
        rival = None if other is measures else fit_as(other)
        if not rival or not rival.usable:
            continue
        one, another = (
            ("an " if kind is Measured.ACCELERATION else "a ") + kind.word
            for kind in (measures, other)
        )
        if misfit > max(_INEXACT, _FAR_BETTER * rival.misfit) and (
            assumed or rival.misfit < _CONVINCING
        ):
            remedy = f"give --measures {other.word}" + ("" if assumed else ", and check its unit")
            return (
                f"the output is taken for {one}, but fits far better as {another} "
                f"(quality {1 - rival.misfit:.0%} against {1 - misfit:.0%}): if it is one, {remedy}"
            )
        if ambiguous and rival.misfit < max(_NEGLIGIBLE, _AS_WELL * misfit):
            return (
                f"the output states no unit, and fits as well as {another} as it does as {one}: "
                f"say which it is with --measures {other.word} or --measures {measures.word}, or give its --unit"
            )
    return None


def _creeps(found: Estimate) -> bool:
    """Whether it has a spring that does not ring."""
    mass, damping, stiffness = (found.best[name] for name in ("mass", "damping", "stiffness"))
    return stiffness > 0 and damping**2 > 4 * _CRITICAL**2 * mass * stiffness
