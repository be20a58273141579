"""One round of each contender at 5 kHz. Each gives its periods' errors, in seconds, and its share of late ticks."""

import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import psutil

import rtctl
from benchmarks.common import CONFIGS, RTCTL
from rtctl.contract import Record, compiled
from rtctl.jit.record import Stored
from rtctl.system.clock import Clock, now_ns

SINE = CONFIGS / "sine_chosm.yaml"
PERIOD = 2e-4
TICKS = 20_000
PRIORITY = 80
CORE = max(os.sched_getaffinity(0))
_NOBODY = 65534


class Round(NamedTuple):
    period_errors: np.ndarray
    late: float  # the share of ticks more than a period behind their deadline
    work: float = np.nan  # median


def _from_lateness(lateness: np.ndarray, work: np.ndarray | float = 0.0) -> Round:
    return Round(
        np.abs(np.diff(lateness + work)), float(np.mean(lateness > PERIOD)), float(np.median(work))
    )


def paced_log(folder: str, *overrides: str, config: Path = SINE) -> rtctl.Result:
    """The real command, with logging."""
    words = [word for override in overrides for word in ("--set", override)]
    run = [*RTCTL, "run", config, "-o", Path(folder, "run.h5"), *words]
    subprocess.run(run, capture_output=True, timeout=3600)
    return rtctl.open_log(Path(folder, "run.h5"))


def ours(*overrides: str, config: Path = SINE) -> Round:
    """A tick's write ends `lateness + work` after its deadline."""
    with tempfile.TemporaryDirectory() as folder:
        brief = (
            f"duration={TICKS * PERIOD}",
            "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}",
        )
        signals = paced_log(folder, *brief, *overrides, config=config).signals
        during = signals["phase"] == 1
        assert during.sum() == TICKS
        return _from_lateness(signals["lateness"][during], signals["work"][during])


class _Spin(Record):
    clock: Clock
    lateness: Annotated[Any, Stored(length=TICKS)]


@compiled
def _spin(spin: _Spin) -> None:
    deadline = now_ns(spin.clock)
    for k in range(TICKS):
        deadline += 200_000
        late = -1
        while late < 0:
            late = now_ns(spin.clock) - deadline
        spin.lateness[k] = late * 1e-9


def bare_spin() -> Round:
    spin = _Spin()
    with ThreadPoolExecutor(1, initializer=os.sched_setaffinity, initargs=(0, {CORE})) as thread:
        thread.submit(_spin, spin).result()
    return _from_lateness(spin.lateness)


def cyclictest() -> Round:
    words = f"cyclictest -i 200 -l {TICKS} -p {PRIORITY} -t 1 -a {CORE} -m -N -v".split()
    with tempfile.TemporaryFile("w+") as printed:
        subprocess.run(words, stdout=printed, stderr=subprocess.DEVNULL, check=True, timeout=60)
        printed.seek(0)
        rows = [
            line.split(":")
            for line in printed
            if line.count(":") == 2 and line.split(":")[2].strip().isdigit()
        ]
    return _from_lateness(np.array([float(row[2]) for row in rows]) * 1e-9)


_HAL = """
loadrt threads name1=loop period1=200000
loadrt pid
loadrt lowpass
loadrt timedelta
loadrt sampler depth=40000 cfg=s
addf lowpass.0 loop
addf pid.0.do-pid-calcs loop
addf timedelta.0 loop
addf sampler.0 loop
net drive pid.0.output lowpass.0.in
net position lowpass.0.out pid.0.feedback
net period timedelta.0.out sampler.0.pin.0
setp pid.0.enable 1
setp pid.0.Pgain 1
setp pid.0.command 1
setp lowpass.0.gain 0.01
setp sampler.0.enable 0
start
loadusr -w sleep 0.8
setp sampler.0.enable 1
loadusr -w halsampler -n {ticks} {folder}/periods
"""


def linuxcnc(*, real_time: bool) -> Round:
    """HAL running a PID. On a stock kernel its thread is ordinary, unless we raise it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        Path(folder, "pid.hal").write_text(_HAL.format(ticks=TICKS, folder=folder))
        user = _NOBODY if os.getuid() == 0 else None  # it refuses to run as root
        words, environment = (
            ["timeout", "60", "halrun", "-f", "pid.hal"],
            os.environ | {"HOME": folder},
        )
        began = time.time()
        with subprocess.Popen(
            words, cwd=folder, env=environment, user=user, stdout=-3, stderr=-3
        ) as hal:
            while hal.poll() is None and not (thread := _hal_thread(began)):
                time.sleep(0.02)
            os.sched_setaffinity(thread, {CORE})
            if real_time:
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(PRIORITY))
        periods = np.loadtxt(Path(folder, "periods"), comments="overrun") * 1e-9
    return Round(np.abs(periods - PERIOD), np.nan)


def _hal_thread(since: float) -> int | None:
    for process in psutil.process_iter(["name", "create_time"]):
        if process.info["name"] == "rtapi_app" and process.info["create_time"] > since - 2:
            with suppress(psutil.Error, OSError):
                for thread in process.threads():
                    if "T#" in Path(f"/proc/{process.pid}/task/{thread.id}/comm").read_text():
                        return thread.id
    return None


def missing(program: str, package: str) -> bool:
    if not shutil.which(program):
        print(f"  skipped: {program} is not installed (Debian's {package})")
    return not shutil.which(program)
