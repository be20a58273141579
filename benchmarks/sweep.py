"""A sweep of the chirp: per run and tick beside JAX, with and without AVX-512, and on two workers beside one."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np

import rtctl
from benchmarks.common import CHIRP, RTCTL, cost, interleave, ratios, report, seconds
from rtctl.config.study import Study
from rtctl.lazy import reduce_garbage_collection
from rtctl.runner.engine.program import program_for
from rtctl.simd.code import WIDTHS
from rtctl.studies.cases import Case
from rtctl.studies.evaluation import Evaluation

RUNS = 3200


def study(folder: str, runs: int) -> Path:
    (path := Path(folder, "study.yaml")).write_text(
        f"experiment: {CHIRP}\nvary: {{mass: 20 %}}\nrandom: {runs}\n"
    )
    return path


def sweep(workers: int, runs: int = RUNS) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return cost(
            *RTCTL, "sweep", study(folder, runs), "-o", Path(folder, "out"), "--workers", workers
        )[0]


def two_commands() -> float:
    """They share nothing but the machine, so this shows what its second core is worth."""
    with ThreadPoolExecutor(2) as threads:
        return sum(threads.map(sweep, (1, 1))) / 2


def on_one_core() -> None:
    """All that a worker does for a case counts, from reading its keys to its metrics."""
    reduce_garbage_collection()  # as a worker has it
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        loaded = Study(study(folder, 64), None, None, lambda: None)
    cases = [Case(variation=variation) for variation in loaded.variations()]
    ticks = program_for(loaded.experiment).usual_ticks
    evaluation = Evaluation(loaded.base, loaded.span, experiment=loaded.experiment, compiles=True)
    outcomes = evaluation.outcomes
    contenders = {
        "side by side": lambda: 1e9 * seconds(lambda: outcomes(cases)) / (len(cases) * ticks),
        "of which preparing": lambda: (
            1e9 * seconds(lambda: evaluation.prepare(cases, WIDTHS[-1])) / (len(cases) * ticks)
        ),
        "alone": lambda: 1e9 * seconds(lambda: outcomes(cases[:2])) / (2 * ticks),
    }
    if importlib.util.find_spec("jax"):
        from benchmarks.in_jax import rms_errors

        result = rtctl.simulate(loaded.experiment)
        signals, during = result.signals, result.signals["phase"] == 1
        inputs = (
            signals["disturbance"][during],
            (signals["position"] - signals["true_position"])[during],
        )
        scales = np.linspace(1, 1.5, 512)
        assert np.isclose(rms_errors(scales, *inputs)[0], result.metrics["rms_error"], rtol=0.03)
        contenders["JAX"] = lambda: (
            1e9 * seconds(lambda: np.array(rms_errors(scales, *inputs))) / (512 * during.sum())
        )
    else:
        print("  JAX: skipped: pip install jax")
    rounds = interleave(contenders, 5)
    for name, values in rounds.items():
        report(name, values, " ns")
    report("alone / side by side", ratios(rounds["alone"], rounds["side by side"]))
    if "JAX" in rounds:
        report("JAX / side by side", ratios(rounds["JAX"], rounds["side by side"]))


def main() -> None:
    command = [sys.executable, "-c", "from benchmarks.sweep import on_one_core; on_one_core()"]
    subprocess.run(command, check=True)
    if llvm.get_host_cpu_features().get("avx512f"):
        print("  with AVX2 alone:", flush=True)
        narrow = {
            "NUMBA_CPU_NAME": "haswell",
            "NUMBA_CPU_FEATURES": "",
            "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
        }
        subprocess.run(command, check=True, env=os.environ | narrow)
    commands = {
        "one": lambda: sweep(1),
        "two": lambda: sweep(2),
        "both": two_commands,
        "few": lambda: sweep(1, 32),
    }
    one, two, both, few = interleave(commands, 3, warm_up=False).values()
    report("runs a second, two workers", [RUNS / wall for wall in two])
    report("two workers / one", ratios(one, two))
    report("two commands at once / one", [2 * ratio for ratio in ratios(one, both)])
    report(
        "a sweep of 32 runs, as a share of the whole on one worker",
        [100 * each for each in ratios(few, one)],
        " %",
    )
