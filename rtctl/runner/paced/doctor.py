"""Finds out whether this PC can run a rig, for `rtctl doctor`.

It checks what the system grants a loop, measures the loop's latency, checks the rig file, and asks
the drivers about their devices.
"""

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

from rtctl.contract import Driver, FieldError, Finding, Options
from rtctl.contract.sensor import pulled_cable_findings
from rtctl.model.driver_choice import installed_drivers
from rtctl.model.rig import Rig
from rtctl.realtime import pacing
from rtctl.realtime.scheduling import SchedulingConditions, real_time
from rtctl.runner.paced.driver_queries import Query, QueryKind, findings_or_error, query_drivers
from rtctl.runner.paced.held_pins import RigOutputs, abandoned_pins, describe_held_pins
from rtctl.runner.paced.ownership import claim_rig
from rtctl.system import scheduling, tuning
from rtctl.system.setting import Setting
from rtctl.system.support import PACED_RUNS_SUPPORTED

_MEASUREMENT_TIME = 2.0  # s for which the latency is measured
_GOOD_LATENCY = 50e-6  # s
# Of `limits.missed_share`, that an advised rate may use: a run is busier than this test. Empirical.
_SHARE_OF_BUDGET = 0.2
# LinuxCNC's grades, each with the worst latency that it stays under, in seconds.
_LATENCY_GRADES = {"very good": 20e-6, "good": _GOOD_LATENCY, "fair": 500e-6, "poor": math.inf}


@dataclass(frozen=True)
class Diagnosis:
    """All that `rtctl doctor` has found out about this PC and one rig."""

    rig_name: str
    findings: list[Finding]

    @property
    def can_run(self) -> bool:
        return all(finding.level != "problem" for finding in self.findings)

    def as_json(self) -> dict[str, object]:
        findings = [
            {"topic": topic, "level": level, "text": text, "mend": remedy}
            for topic, level, text, remedy in self.findings
        ]
        return {"rig": self.rig_name, "ok": self.can_run, "findings": findings}


class _Timing(NamedTuple):
    """What a run would get on this PC."""

    conditions: SchedulingConditions
    worst_delay: float  # s from a deadline to the next tick that ran
    # The fraction of the slots that is missed, by rate in Hz. The first rate was measured, and the
    # lower ones follow from the lengths of its stalls.
    missed_fractions: dict[float, float]


def diagnose(rig: Rig, rate: float, *, loop_back: bool = False) -> Diagnosis:
    """Examines the PC and the rig for a run at `rate`, in Hz. Only `loop_back` drives an output.

    Raises `RigError` if a run holds the rig.
    """
    driver = rig.driver(rate)
    if not PACED_RUNS_SUPPORTED:
        level = "warning" if driver.stepped else "problem"
        text = "paced runs need Linux or Windows"
        remedy = "use --fast on a simulated rig"
        return Diagnosis(rig.name, [Finding("system", level, text, remedy)])
    with ExitStack() as stack:
        if driver.resource:
            stack.enter_context(claim_rig(driver.resource))
        # On a thread of its own, which takes its priority and its core away with it.
        with ThreadPoolExecutor(1) as thread:
            timing = thread.submit(_measure_timing, rig, rate).result()
        findings = [
            _priority_finding(timing.conditions),
            _memory_finding(timing.conditions),
            *map(_setting_finding, tuning.timing_settings(timing.conditions.core)),
            latency_finding(timing.worst_delay, timing.missed_fractions[rate], rig, rate),
            rate_finding(timing.missed_fractions, rig),
            *_rig_findings(rig, driver),
            *_driver_findings(rig, rate, loop_back),
        ]
    without_repeats = list(dict.fromkeys(findings))
    return Diagnosis(rig.name, without_repeats)


def _measure_timing(rig: Rig, rate: float) -> _Timing:
    pacer = pacing.Pacer()
    test = pacing.LatencyTest(slots=int(_MEASUREMENT_TIME * rate))
    options = rig.realtime
    pacing.measure_latency.load()  # now, and not at real-time priority
    core = scheduling.claim_core(options.core)
    with real_time(rate, options.wait, options.priority, core) as conditions:
        conditions.configure(pacer, rate, skips=True)
        pacing.measure_latency(pacer, test)
    scheduling.unlock_memory()
    slots = test.sample.tick + 1
    missed_fractions = {rate: 1 - test.ticks / slots}
    for slowdown, time_lost in zip(pacing.SLOWDOWNS, test.time_lost, strict=True):
        missed_fractions[rate / slowdown] = float(time_lost) * rate / slots
    return _Timing(conditions, test.worst_delay, missed_fractions)


def rate_finding(missed_fractions: Mapping[float, float], rig: Rig) -> Finding:
    """Advises the highest of these rates, in Hz, at which the PC misses few enough slots."""
    allowed_fraction = _SHARE_OF_BUDGET * rig.missed_share
    held = [rate for rate, fraction in missed_fractions.items() if fraction <= allowed_fraction]
    wanted = max(missed_fractions)
    if wanted in held:
        return Finding("rate", "ok", f"this PC holds {wanted:g} Hz")
    text = f"this PC misses over {allowed_fraction:.2%} of the slots at {wanted:g} Hz"
    if held:
        return Finding("rate", "warning", text, f"use `rate: {max(held):g} Hz`, which it can hold")
    text += f", and even at {min(missed_fractions):g} Hz"
    return Finding("rate", "warning", text, "fix the findings above, or use another PC")


def latency_finding(worst_delay: float, missed_fraction: float, rig: Rig, rate: float) -> Finding:
    """Grades a measured latency, in seconds. It is a problem if it would trip the rig's guards."""
    grade = next(name for name, bound in _LATENCY_GRADES.items() if worst_delay < bound)
    text = (
        f"{grade}: at worst {1e6 * worst_delay:.0f} µs late, "
        f"{missed_fraction:.2%} of slots missed, in {_MEASUREMENT_TIME:g} s at {rate:g} Hz"
    )
    remedy = "close other programs, avoid virtual machines, and fix the findings above"
    over_budget = worst_delay > rig.longest_gap or missed_fraction > rig.missed_share
    if over_budget and not rig.driver(rate).stepped:
        text += "; over the rig's budget, so a run would trip"
        return Finding("latency", "problem", text, remedy)
    if worst_delay < _GOOD_LATENCY:
        return Finding("latency", "ok", text)
    return Finding("latency", "warning", text, remedy)


def _priority_finding(conditions: SchedulingConditions) -> Finding:
    if conditions.priority:
        text = f"{conditions.scheduler} {conditions.priority}"
        if conditions.system_settings:
            text += f"; {conditions.system_settings}"
        return Finding("priority", "ok", text)
    if scheduling.may_raise_priority():
        return Finding("priority", "ok", f"allowed, but not used with wait: {conditions.wait}")
    return Finding("priority", "warning", "not granted", tuning.priority_remedy())


def _memory_finding(conditions: SchedulingConditions) -> Finding:
    if conditions.memory_locked:
        return Finding("memory", "ok", "can be locked")
    text = "cannot be locked, so it may be paged out"
    return Finding("memory", "warning", text, tuning.memory_lock_remedy())


def _setting_finding(setting: Setting) -> Finding:
    if setting.is_good:
        return Finding(setting.topic, "ok", setting.state)
    level = "note" if setting.is_optional else "warning"
    return Finding(setting.topic, level, setting.state, setting.remedy)


def _rig_findings(rig: Rig, driver: Driver[Options]) -> Iterator[Finding]:
    """Yields what is wrong with the rig file, and outputs that a dead run has left driven."""
    try:
        driver.check_complete()
    except FieldError as error:
        yield Finding("rig file", "problem", f"{rig.name}: driver.{error.key}: {error}")
    yield from pulled_cable_findings(driver, rig.readings)
    outputs = RigOutputs(rig, driver)
    abandoned = [held for held in abandoned_pins() if outputs.shares_device_with(held)]
    if abandoned:
        yield Finding("held output", "problem", describe_held_pins(abandoned))


def _driver_findings(rig: Rig, rate: float, loop_back: bool) -> Iterator[Finding]:
    """Yields every installed driver's survey, and then the test of the rig's own device."""
    names = list(installed_drivers())
    queries = []
    for name in names:
        failure_level = "problem" if name == rig.driver_name else "note"
        queries.append(Query(name, QueryKind.SURVEY, failure_level))
    if not loop_back:
        queries.append(Query(rig.driver_name, QueryKind.EXAMINE, "problem"))
    answers = query_drivers(rig, rate, queries)
    for answer in answers:
        yield from answer.findings
    # The loop-back runs here and not in the child, so that Ctrl-C still ends with the safe output.
    if loop_back and answers[names.index(rig.driver_name)].survived:
        yield from findings_or_error(rig.driver_name, "problem", rig.driver(rate).loop_back)
