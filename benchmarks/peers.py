"""One round of a 5 kHz loop under rtctl, LinuxCNC, cyclictest or a bare spin."""

import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Annotated, Any, NamedTuple

import numpy as np
import psutil

import rtctl
from benchmarks.common import CONFIGS, RTCTL, SHORT_TRANSFER, set_options
from rtctl.contract import Record, compiled
from rtctl.contract.sample import Phase
from rtctl.jit.record import Stored
from rtctl.system.clock import Clock, now_ns

SINE = CONFIGS / "sine_chosm.yaml"
PERIOD = 2e-4  # s
PERIOD_NS = 200_000
TICKS = 20_000
PRIORITY = 80
CORE = max(os.sched_getaffinity(0))
_NOBODY = 65534  # a user's id


class Round(NamedTuple):
    period_errors: np.ndarray  # s, in magnitude
    late_fraction: float  # of the ticks: those more than a period behind their deadline
    median_work: float = np.nan  # s


def _from_lateness(lateness: np.ndarray, work: np.ndarray | float = 0.0) -> Round:
    """Returns the round of ticks whose writes end `lateness + work` after their deadlines."""
    return Round(
        period_errors=np.abs(np.diff(lateness + work)),
        late_fraction=float(np.mean(lateness > PERIOD)),
        median_work=float(np.median(work)),
    )


def paced_log(folder: str, *overrides: str, config: Path = SINE) -> rtctl.Result:
    """Runs `rtctl run` on the wall clock, and returns its log."""
    log = Path(folder, "run.h5")
    command = [*RTCTL, "run", config, "-o", log, *set_options(*overrides)]
    subprocess.run(command, capture_output=True, timeout=3600)
    return rtctl.open_log(log)


def rtctl_round(*overrides: str, config: Path = SINE) -> Round:
    """Returns a round of `rtctl run`, without its approach and park."""
    with tempfile.TemporaryDirectory() as folder:
        duration = f"duration={TICKS * PERIOD}"
        signals = paced_log(folder, duration, SHORT_TRANSFER, *overrides, config=config).signals
        in_experiment = signals["phase"] == Phase.EXPERIMENT
        assert in_experiment.sum() == TICKS
        return _from_lateness(signals["lateness"][in_experiment], signals["work"][in_experiment])


class _Spin(Record):
    clock: Clock
    lateness: Annotated[Any, Stored(length=TICKS)]


@compiled
def _spin(spin: _Spin) -> None:
    deadline = now_ns(spin.clock)
    for k in range(TICKS):
        deadline += PERIOD_NS
        late = -1
        while late < 0:
            late = now_ns(spin.clock) - deadline
        spin.lateness[k] = late * 1e-9


def bare_spin() -> Round:
    """Returns a round of a compiled loop that only polls the clock."""
    spin = _Spin()
    with ThreadPoolExecutor(1, initializer=os.sched_setaffinity, initargs=(0, {CORE})) as thread:
        thread.submit(_spin, spin).result()
    return _from_lateness(spin.lateness)


def cyclictest() -> Round:
    """Returns a round of cyclictest, under SCHED_FIFO."""
    command = f"cyclictest -i 200 -l {TICKS} -p {PRIORITY} -t 1 -a {CORE} -m -N -v".split()
    lateness_ns = []
    with tempfile.TemporaryFile("w+") as output:
        subprocess.run(command, stdout=output, stderr=DEVNULL, check=True, timeout=60)
        output.seek(0)
        for line in output:
            fields = line.split(":")  # thread, cycle, latency
            if len(fields) == 3 and fields[2].strip().isdigit():
                lateness_ns.append(float(fields[2]))
    return _from_lateness(np.array(lateness_ns) * 1e-9)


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
    """Returns a round of HAL running a PID.

    On a stock kernel its thread has ordinary priority, which `real_time` raises.
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        Path(folder, "pid.hal").write_text(_HAL.format(ticks=TICKS, folder=folder))
        user = _NOBODY if os.getuid() == 0 else None  # it refuses to run as root
        command = ["timeout", "60", "halrun", "-f", "pid.hal"]
        environment = os.environ | {"HOME": folder}
        start = time.time()
        with subprocess.Popen(
            command, cwd=folder, env=environment, user=user, stdout=DEVNULL, stderr=DEVNULL
        ) as hal:
            thread = _wait_for_hal_thread(hal, start)
            os.sched_setaffinity(thread, {CORE})
            if real_time:
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(PRIORITY))
        periods = np.loadtxt(Path(folder, "periods"), comments="overrun") * 1e-9
    return Round(np.abs(periods - PERIOD), late_fraction=np.nan)


def _wait_for_hal_thread(hal: subprocess.Popen, start: float) -> int:
    """Returns the id of HAL's periodic thread, once it exists."""
    while hal.poll() is None:
        thread = _find_hal_thread(start)
        if thread:
            return thread
        time.sleep(0.02)
    raise RuntimeError("halrun ended without starting its thread")


def _find_hal_thread(start: float) -> int | None:
    """Returns the id of the periodic thread of a HAL that began at about `start`, or None."""
    for process in psutil.process_iter(["name", "create_time"]):
        if process.info["name"] == "rtapi_app" and process.info["create_time"] > start - 2:
            with suppress(psutil.Error, OSError):
                for thread in process.threads():
                    if "T#" in Path(f"/proc/{process.pid}/task/{thread.id}/comm").read_text():
                        return thread.id
    return None


def check_installed(program: str, package: str) -> bool:
    """Returns whether the program is installed. If not, prints that it is skipped."""
    if shutil.which(program):
        return True
    print(f"  skipped: {program} is not installed (Debian's {package})")
    return False
