"""Identifies 200 random plants from the shipped multisine, and 100 from closed-loop records.

The records' plants are under forces that are not recorded. A case depends on its number alone.
PLANTS=0:20 and RECORDS=0:20 in the environment choose some.
"""

import logging
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rtctl
from benchmarks import closed_loop
from benchmarks.common import CONFIGS, case_numbers, log_uniform, report
from rtctl.identification.verdict import FindingKind

RUNS = 200
RECORDS = 100
PERIOD = 2e-4  # s
# The errors up to which an estimate counts as right. All but the last are relative.
MASS_TOLERANCE = 0.03
DAMPING_TOLERANCE = 0.03
FRICTION_TOLERANCE = 0.1
STIFFNESS_TOLERANCE = 0.1
MODE_TOLERANCE = 0.02
LAG_TOLERANCE = 2e-4  # s


class Figure(NamedTuple):
    """The error of one estimate."""

    name: str
    error: float
    allowed: float
    stated: float  # one standard deviation; 0 for a term that was left out


class Outcome(NamedTuple):
    figures: list[Figure]
    warnings: list[str]


def draw(number: int) -> tuple[dict, float]:
    """Returns a true plant in SI units, and its sensor's noise in m rms."""
    random = np.random.default_rng([15, number])
    first_mode_hz = log_uniform(random, 60, 200)
    plant = {"mass": log_uniform(random, 0.35, 0.8), "damping": log_uniform(random, 25, 130)}
    plant["stiffness"] = log_uniform(random, 100, 700)
    if random.random() >= 0.5:
        plant["stiffness"] = 0.0
    plant["friction"] = random.uniform(0.05, 2)
    if random.random() >= 0.85:
        plant["friction"] = 0.0
    plant["coil_time_constant"] = log_uniform(random, 0.3e-3, 2.5e-3)
    plant["delay"] = PERIOD * int(random.integers(0, 13))
    second_mode_hz = first_mode_hz * log_uniform(random, 1.5, 2.2)
    mode_count = random.integers(3)
    plant["modes"] = [
        {
            "frequency": math.tau * hertz,
            "damping_ratio": log_uniform(random, 0.01, 0.05),
            "gain": log_uniform(random, 0.3, 1) * int(random.choice([-1, 1])),
        }
        for hertz in (first_mode_hz, second_mode_hz)[:mode_count]
    ]
    return plant, log_uniform(random, 1e-6, 8e-6)


def figures(model, plant: dict) -> Iterator[Figure]:
    """Yields the errors of an identified model against the true plant."""
    for name, true_value, tolerance in (
        ("mass", plant["mass"], MASS_TOLERANCE),
        ("damping", plant["damping"], DAMPING_TOLERANCE),
        ("coulomb", plant["friction"], FRICTION_TOLERANCE),
        ("stiffness", plant["stiffness"], STIFFNESS_TOLERANCE),
    ):
        error = getattr(model, name) - true_value
        yield Figure(name, error, tolerance * true_value, model.uncertainty.get(name, 0))
    error = model.mu + model.delay - plant["coil_time_constant"] - plant["delay"]
    yield Figure("lag plus delay", error, LAG_TOLERANCE, model.uncertainty["lag_and_delay"])
    yield Figure("count of modes", len(model.modes) - len(plant["modes"]), 0, 0)
    modes = zip(model.modes, model.mode_uncertainty, plant["modes"], strict=False)
    for mode, deviation, true_mode in modes:
        error = mode.frequency - true_mode["frequency"]
        yield Figure("mode", error, MODE_TOLERANCE * true_mode["frequency"], deviation.frequency)


def identified(number: int, experiment: str = "identify_multisine"):
    """Returns the identification of a case, from a simulation of a shipped experiment."""
    plant, noise = draw(number)
    for mode in plant["modes"]:
        mode["frequency"] = f"{mode['frequency']} rad/s"
    overrides = {
        "rig.driver.true_plant": plant,
        "rig.driver.noise": noise,
        "rig.driver.seed": number,
    }
    result = rtctl.simulate(rtctl.load(CONFIGS / f"{experiment}.yaml", overrides=overrides))
    return rtctl.identify(result)


def identified_from_record(number: int, folder: Path):
    """Returns the identification of a case from a CSV, and the true plant as the fit counts it."""
    columns, plant = closed_loop.columns(number, *draw(number))
    path = folder / f"{number}.csv"
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, fmt="%.12g", delimiter=",", header=",".join(columns), comments="")
    identification = rtctl.identify(path, input="u", output="y", excitation="d")
    if not identification.input_held:  # the zero-order hold then counts as a delay
        plant["delay"] += 0.5 / closed_loop.RATE
    if "coulomb" in identification.model.assumed:  # at a constant speed it is a steady load
        plant["friction"] = 0.0
    return identification, plant


def _refusal(error: rtctl.RtctlError) -> Outcome:
    return Outcome([Figure("refused", 1, 0, 0)], [str(error)])


def _multisine_case(number: int) -> Outcome:
    logging.disable()  # every run warns that the rig file is off
    try:
        identification = identified(number)
    except rtctl.RtctlError as error:
        return _refusal(error)
    plant, _ = draw(number)
    return Outcome(list(figures(identification.model, plant)), identification.warnings)


def _record_case(number: int) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        try:
            identification, plant = identified_from_record(number, Path(folder))
        except rtctl.RtctlError as error:
            return _refusal(error)
    # At a constant speed every fit warns of one-way motion, which excuses no error.
    warnings = [
        str(finding)
        for finding in identification.findings
        if finding.code is not FindingKind.ONE_WAY
    ]
    return Outcome(list(figures(identification.model, plant)), warnings)


def _report_cases(run_case: Callable[[int], Outcome], numbers: range) -> None:
    if not numbers:
        return
    right = 0
    wrong_without_warning = 0
    right_with_warning = 0
    normalised_errors = defaultdict(list)  # in stated standard deviations
    with ProcessPoolExecutor(2) as pool:
        for number, outcome in zip(numbers, pool.map(run_case, numbers), strict=True):
            wrong = [figure for figure in outcome.figures if abs(figure.error) > figure.allowed]
            if not wrong:
                right += 1
            if wrong and not outcome.warnings:
                wrong_without_warning += 1
            if outcome.warnings and not wrong:
                right_with_warning += 1
            for figure in outcome.figures:
                errors = normalised_errors[figure.name]  # listed in the figures' order
                if figure.stated:
                    errors.append(abs(figure.error) / figure.stated)
            if wrong or outcome.warnings:
                warnings = outcome.warnings or "NO WARNING"
                print(f"  case {number}: {wrong or 'right'}; {warnings}", flush=True)
    report("right in every figure", [100 * right / len(numbers)], " %")
    report("wrong without a warning", [wrong_without_warning])
    report("right with a warning", [right_with_warning])
    for name, errors in normalised_errors.items():
        if not errors:
            continue
        coverage = ", ".join(f"{np.mean(np.array(errors) <= bound):.0%}" for bound in (1, 2, 3))
        print(
            f"  {name}: {coverage} of {len(errors)} within 1, 2 and 3 stated deviations; "
            f"at most {max(errors):.1f}"
        )


def main() -> None:
    print("  from the shipped multisine")
    _report_cases(_multisine_case, case_numbers("PLANTS", RUNS))
    print(f"  from closed-loop records, in turn with: {', '.join(closed_loop.KINDS)}")
    _report_cases(_record_case, case_numbers("RECORDS", RECORDS))
