"""A sweep of the chirp: per run and tick beside JAX, without AVX-512, and on two workers."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np

import rtctl
from benchmarks.common import CHIRP, RTCTL, interleave, measure_command, ratios, report, time_call
from rtctl.config.study import Study
from rtctl.lazy import reduce_garbage_collection
from rtctl.runner.engine.program import program_for
from rtctl.simd.code import WIDTHS
from rtctl.studies.cases import Case
from rtctl.studies.evaluation import Evaluation

RUNS = 3200
ONE_CORE_RUNS = 64
JAX_RUNS = 512
AVX2_ENVIRONMENT = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}


def write_study(folder: str, runs: int) -> Path:
    """Writes a study of random masses, and returns its path."""
    path = Path(folder, "study.yaml")
    path.write_text(f"experiment: {CHIRP}\nvary: {{mass: 20 %}}\nrandom: {runs}\n")
    return path


def time_sweep(workers: int, runs: int = RUNS) -> float:
    """Returns the wall time of the whole command, in s."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(folder, runs)
        output = Path(folder, "out")
        return measure_command(*RTCTL, "sweep", study, "-o", output, "--workers", workers).wall_time


def time_two_commands() -> float:
    """Returns the mean wall time of two sweeps at once, which shows what a second core is worth."""
    with ThreadPoolExecutor(2) as threads:
        return sum(threads.map(time_sweep, (1, 1))) / 2


def _timer(ticks: int, function: Callable[..., object], *arguments: object) -> Callable[[], float]:
    """Returns a contender that gives the nanoseconds per tick of the call."""
    return lambda: 1e9 * time_call(function, *arguments) / ticks


def _jax_timer(experiment: rtctl.Experiment) -> Callable[[], float]:
    from benchmarks.fused import inputs_of
    from benchmarks.in_jax import rms_errors

    result = rtctl.simulate(experiment)
    disturbance, noise = inputs_of(result)
    gain_factors = np.linspace(1, 1.5, JAX_RUNS)

    def simulate() -> np.ndarray:
        return np.array(rms_errors(gain_factors, disturbance, noise))  # the copy waits for JAX

    assert np.isclose(simulate()[0], result.metrics["rms_error"], rtol=0.03)
    return _timer(JAX_RUNS * len(noise), simulate)


def report_one_core() -> None:
    """Times all that a worker does for a case, from reading its keys to its metrics."""
    reduce_garbage_collection()  # as a worker does
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        study = Study(write_study(folder, ONE_CORE_RUNS), None, None, lambda: None)
    cases = [Case(variation=variation) for variation in study.variations()]
    ticks = program_for(study.experiment).usual_ticks
    evaluation = Evaluation(study.base, study.span, experiment=study.experiment, compiles=True)
    contenders = {
        "side by side": _timer(len(cases) * ticks, evaluation.outcomes, cases),
        "of which preparing": _timer(len(cases) * ticks, evaluation.prepare, cases, WIDTHS[-1]),
        "alone": _timer(2 * ticks, evaluation.outcomes, cases[:2]),
    }
    if importlib.util.find_spec("jax"):
        contenders["JAX"] = _jax_timer(study.experiment)
    else:
        print("  JAX: skipped: pip install jax")
    times = interleave(contenders, rounds=5)
    for name, values in times.items():
        report(name, values, " ns")
    report("alone / side by side", ratios(times["alone"], times["side by side"]))
    if "JAX" in times:
        report("JAX / side by side", ratios(times["JAX"], times["side by side"]))


def main() -> None:
    command = [sys.executable, "-c", "from benchmarks import sweep; sweep.report_one_core()"]
    subprocess.run(command, check=True)
    if llvm.get_host_cpu_features().get("avx512f"):
        print("  with AVX2 alone:", flush=True)
        subprocess.run(command, check=True, env=os.environ | AVX2_ENVIRONMENT)

    contenders = {
        "one worker": partial(time_sweep, workers=1),
        "two workers": partial(time_sweep, workers=2),
        "two commands": time_two_commands,
        "32 runs": partial(time_sweep, workers=1, runs=32),
    }
    times = interleave(contenders, rounds=3, warm_up=False)
    one_worker = times["one worker"]
    report("runs a second, two workers", [RUNS / seconds for seconds in times["two workers"]])
    report("two workers / one", ratios(one_worker, times["two workers"]))
    speed_ups = [2 * ratio for ratio in ratios(one_worker, times["two commands"])]
    report("two commands at once / one", speed_ups)
    percentages = [100 * ratio for ratio in ratios(times["32 runs"], one_worker)]
    report("a sweep of 32 runs, as a share of the whole on one worker", percentages, " %")
