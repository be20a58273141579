"""Finds out whether this PC can run a rig."""

import os
import platform
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np

from rtctl.contract import Driver, FieldError, Finding
from rtctl.contract.sensor import pulled_cable
from rtctl.model.driver_choice import installed_drivers
from rtctl.model.rig import Rig
from rtctl.realtime import pacing
from rtctl.realtime.scheduling import Conditions, real_time
from rtctl.runner.paced.held_pins import RigOutputs, abandoned_pins, describe
from rtctl.runner.paced.inquiry import Question, ask, caught
from rtctl.runner.paced.ownership import claim_rig
from rtctl.system import linux as system

_LIMITS_FILE = "/etc/security/limits.d/rtctl.conf"
_MEASURED = 2.0  # s
# LinuxCNC's grades, by the worst lateness.
_GRADES = ((20e-6, "very good"), (50e-6, "good"), (500e-6, "fair"), (np.inf, "poor"))


def examine(rig: Rig, rate: float, *, loop_back: bool = False) -> list[Finding]:
    """Drives no output, unless `loop_back`."""
    driver = rig.driver(rate)
    if sys.platform != "linux":
        level = "warning" if driver.stepped else "problem"
        return [Finding("system", level, "paced runs need Linux", "use --fast on a simulated rig")]
    with claim_rig(driver.resource) if driver.resource else nullcontext():
        with ThreadPoolExecutor(1) as thread:
            conditions, lateness, missed = thread.submit(_measure, rig, rate).result()
        findings = [
            *_granted(conditions),
            *_kernel(conditions),
            latency(lateness, missed, rig, rate),
        ]
        findings += _rig_file(rig, driver)
        findings += _drivers(rig, rate, loop_back)
    return list(dict.fromkeys(findings))


def _rig_file(rig: Rig, driver: Driver[Any]) -> Iterator[Finding]:
    try:
        driver.check_complete()
    except FieldError as error:
        yield Finding("rig file", "problem", f"{rig.name}: driver.{error.key}: {error}")
    yield from pulled_cable(driver, rig.readings)
    outputs = RigOutputs(rig, driver)
    if abandoned := [held for held in abandoned_pins() if outputs.shares_device_with(held)]:
        yield Finding("held output", "problem", describe(abandoned))


def _drivers(rig: Rig, rate: float, loop_back: bool) -> Iterator[Finding]:
    own = rig.driver_name
    questions = [
        Question(name, "survey", "problem" if name == own else "note")
        for name in installed_drivers()
    ]
    if not loop_back:
        questions.append(Question(own, "examine", "problem"))
    answers = ask(rig, rate, questions)
    for answer in answers:
        yield from answer.findings
    # Here and not in the child, so that Ctrl-C still ends with the safe output.
    if loop_back and answers[list(installed_drivers()).index(own)].survived:
        yield from caught(own, "problem", rig.driver(rate).loop_back)


def _measure(rig: Rig, rate: float) -> tuple[Conditions, float, float]:
    """What a run would be granted, its longest time away, and the share of slots that it would miss."""
    pacer, probe, options = pacing.Pacer(), pacing.Probe(slots=int(_MEASURED * rate)), rig.realtime
    pacing.measure.load()
    with real_time(
        rate, options.wait, options.priority, system.claim_core(options.core)
    ) as conditions:
        conditions.set_up(pacer, rate, skips=True)
        pacing.measure(pacer, probe)
    system.unlock_memory()
    return conditions, probe.worst, 1 - probe.ticks / (probe.sample.tick + 1)


def latency(worst: float, missed: float, rig: Rig, rate: float) -> Finding:
    grade = next(name for bound, name in _GRADES if worst < bound)
    text = f"{grade}: at worst {1e6 * worst:.0f} µs late, {missed:.2%} of slots missed, in {_MEASURED:g} s at {rate:g} Hz"
    mend = "close other programs, avoid virtual machines, and mend the findings above"
    if not rig.driver(rate).stepped and (worst > rig.longest_gap or missed > rig.missed_share):
        return Finding(
            "latency", "problem", f"{text}; over the rig's budget, so a run would trip", mend
        )
    return (
        Finding("latency", "ok", text)
        if worst < 50e-6
        else Finding("latency", "warning", text, mend)
    )


def _verdict(
    topic: str, good: bool, fine: str, lacking: str, mend: str, level: str = "warning"
) -> Finding:
    return Finding(topic, "ok", fine) if good else Finding(topic, level, lacking, mend)


def _granted(conditions: Conditions) -> Iterator[Finding]:
    user = os.environ.get("USER", "YOUR_NAME")
    if conditions.priority or not system.may_raise_priority():
        mend = f'put "{user} - rtprio 90" in {_LIMITS_FILE} and log in again'
        yield _verdict(
            "priority",
            bool(conditions.priority),
            f"SCHED_FIFO {conditions.priority}",
            "not granted",
            mend,
        )
    else:
        yield Finding("priority", "ok", f"allowed, but not used with wait: {conditions.wait}")
    mend = f'put "{user} - memlock unlimited" in {_LIMITS_FILE} and log in again'
    yield _verdict(
        "memory",
        conditions.memory_locked,
        "can be locked",
        "cannot be locked, so it may be paged out",
        mend,
    )


def _kernel(conditions: Conditions) -> Iterator[Finding]:
    release = platform.release()
    preempt = (
        system.read_setting("/sys/kernel/realtime") == "1" or "PREEMPT_RT" in platform.version()
    )
    mend = "for a bound on the worst case, install a PREEMPT_RT kernel, if the card's kernel modules build for it"
    yield _verdict(
        "kernel", preempt, f"{release}, PREEMPT_RT", f"{release}, not PREEMPT_RT", mend, "note"
    )

    runtime, period = (
        system.read_setting(f"/proc/sys/kernel/sched_rt_{name}_us")
        for name in ("runtime", "period")
    )
    share = int(runtime) / int(period) if runtime.isdigit() and period.isdigit() else 1.0
    text = "off" if share >= 1 else f"real-time tasks may use {share:.0%} of a core"
    yield _verdict(
        "throttling", share >= 0.9, text, text, "sysctl kernel.sched_rt_runtime_us=950000"
    )

    core = max(conditions.core, 0)
    governor = system.read_setting(f"/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor")
    mend = "cpupower frequency-set -g performance"
    yield _verdict(
        "governor", governor in ("", "performance"), governor or "none to set", governor, mend
    )

    isolated = conditions.core in system.isolated_cores()
    mend = f"boot with isolcpus={core}, to keep other programs off it"
    yield _verdict(
        "core", isolated, f"{core}, isolated", f"{core}, shared with other programs", mend, "note"
    )
