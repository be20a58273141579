"""Identifies 200 random plants from the shipped multisine, and 100 from closed-loop records under unknown forces.

A case depends on its number alone. PLANTS=0:20 and RECORDS=0:20 in the environment choose some.
"""

import logging
import math
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rtctl
from benchmarks import closed_loop
from benchmarks.common import CONFIGS, report
from rtctl.identification.verdict import FindingKind

RUNS = 200
RECORDS = 100
_STEP = 2e-4


class Figure(NamedTuple):
    name: str
    error: float
    allowed: float
    stated: float  # one standard deviation; 0 for a term that was left out


def draw(number: int) -> tuple[dict, float]:
    """A true plant, and its sensor's noise."""
    random = np.random.default_rng([15, number])

    def between(low, high):
        return float(np.exp(random.uniform(math.log(low), math.log(high))))

    lowest = between(60, 200)
    plant = {
        "mass": between(0.35, 0.8),
        "damping": between(25, 130),
        "stiffness": between(100, 700) * (random.random() < 0.5),
        "friction": random.uniform(0.05, 2) * (random.random() < 0.85),
        "coil_time_constant": between(0.3e-3, 2.5e-3),
        "delay": _STEP * int(random.integers(0, 13)),
        "modes": [
            {
                "frequency": math.tau * hertz,
                "damping_ratio": between(0.01, 0.05),
                "gain": between(0.3, 1) * int(random.choice([-1, 1])),
            }
            for hertz in (lowest, lowest * between(1.5, 2.2))[: random.integers(3)]
        ],
    }
    return plant, between(1e-6, 8e-6)


def figures(model, plant: dict) -> Iterator[Figure]:
    for name, key, share in (
        ("mass", "mass", 0.03),
        ("damping", "damping", 0.03),
        ("coulomb", "friction", 0.1),
    ):
        yield Figure(
            name,
            getattr(model, name) - plant[key],
            share * plant[key],
            model.uncertainty.get(name, 0),
        )
    error = model.stiffness - plant["stiffness"]
    yield Figure(
        "stiffness", error, 0.1 * plant["stiffness"], model.uncertainty.get("stiffness", 0)
    )
    error = model.mu + model.delay - plant["coil_time_constant"] - plant["delay"]
    yield Figure("lag plus delay", error, 2e-4, model.uncertainty["lag_and_delay"])
    yield Figure("count of modes", len(model.modes) - len(plant["modes"]), 0, 0)
    for found, stated, true in zip(
        model.modes, model.mode_uncertainty, plant["modes"], strict=False
    ):
        yield Figure(
            "mode", found.frequency - true["frequency"], 0.02 * true["frequency"], stated.frequency
        )


def identified(number: int, experiment: str = "identify_multisine"):
    plant, noise = draw(number)
    plant["modes"] = [mode | {"frequency": f"{mode['frequency']} rad/s"} for mode in plant["modes"]]
    overrides = {
        "rig.driver.true_plant": plant,
        "rig.driver.noise": noise,
        "rig.driver.seed": number,
    }
    return rtctl.identify(
        rtctl.simulate(rtctl.load(CONFIGS / f"{experiment}.yaml", overrides=overrides))
    )


def _case(number: int) -> tuple[list[Figure], list[str]]:
    logging.disable()  # each run warns that the rig file is off
    try:
        found = identified(number)
    except rtctl.RtctlError as error:
        return [Figure("refused", 1, 0, 0)], [str(error)]
    return list(figures(found.model, draw(number)[0])), found.warnings


def identified_from_record(number: int, folder: Path):
    """Also the true plant, as the fit counts it."""
    columns, plant = closed_loop.columns(number, *draw(number))
    path = folder / f"{number}.csv"
    np.savetxt(
        path,
        np.column_stack(list(columns.values())),
        "%.12g",
        ",",
        header=",".join(columns),
        comments="",
    )
    found = rtctl.identify(path, input="u", output="y", excitation="d")
    half_sample = 0.0 if found.input_held else 0.5 / closed_loop.RATE
    if "coulomb" in found.model.assumed:  # at a constant speed it is part of the hold
        plant["friction"] = 0.0
    return found, plant | {"delay": plant["delay"] + half_sample}


def _record_case(number: int) -> tuple[list[Figure], list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            found, plant = identified_from_record(number, Path(folder))
        except rtctl.RtctlError as error:
            return [Figure("refused", 1, 0, 0)], [str(error)]
    # At a constant speed every fit says so, and that excuses no other figure.
    return list(figures(found.model, plant)), [
        str(finding) for finding in found.findings if finding.code is not FindingKind.ONE_WAY
    ]


def main() -> None:
    print("  from the shipped multisine")
    _judge(_case, os.environ.get("PLANTS", f"0:{RUNS}"))
    print(f"  from closed-loop records, in turn with: {', '.join(closed_loop.KINDS)}")
    _judge(_record_case, os.environ.get("RECORDS", f"0:{RECORDS}"))


def _judge(case: Callable[[int], tuple[list[Figure], list[str]]], span: str) -> None:
    numbers = range(*map(int, span.split(":")))
    if not numbers:
        return
    right, silent, needless, deviations = 0, 0, 0, defaultdict(list)
    with ProcessPoolExecutor(2) as pool:
        for number, (found, warnings) in zip(numbers, pool.map(case, numbers), strict=True):
            wrong = [figure for figure in found if abs(figure.error) > figure.allowed]
            right, silent = right + (not wrong), silent + bool(wrong and not warnings)
            needless += bool(warnings and not wrong)
            for figure in found:
                deviations[figure.name] += (
                    [abs(figure.error) / figure.stated] if figure.stated else []
                )
            if wrong or warnings:
                print(
                    f"  case {number}: {wrong or 'right'}; {warnings or 'NO WARNING'}", flush=True
                )
    report("right in every figure", [100 * right / len(numbers)], " %")
    report("wrong without a warning", [silent])
    report("right with a warning", [needless])
    for name, own in deviations.items():
        if own:
            shares = ", ".join(f"{np.mean(np.array(own) <= times):.0%}" for times in (1, 2, 3))
            print(
                f"  {name}: {shares} of {len(own)} within 1, 2 and 3 stated deviations; at most {max(own):.1f}"
            )
