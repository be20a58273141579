"""`rtctl.system.tuning` on Linux."""

import os
import platform
from pathlib import Path

from rtctl.system.posix.scheduling import isolated_cores
from rtctl.system.setting import Setting

DRIVER_REINSTALL_HINT = "after an update of the kernel, `sudo dkms autoinstall`"

_LIMITS_FILE = "/etc/security/limits.d/rtctl.conf"
# Of a core. The loop sleeps for 12 % of each period, so this much is enough for it.
_MIN_REAL_TIME_FRACTION = 0.9


def priority_remedy() -> str:
    return _limit_remedy("rtprio 90")


def memory_lock_remedy() -> str:
    return _limit_remedy("memlock unlimited")


def _limit_remedy(limit: str) -> str:
    user = os.environ.get("USER", "YOUR_NAME")
    return f'put "{user} - {limit}" in {_LIMITS_FILE} and log in again'


def timing_settings(core: int) -> list[Setting]:
    return [_preemption(), _throttling(), _governor(max(core, 0)), _isolation(core)]


def _read_setting(path: str) -> str:
    """Returns a line from /proc or /sys, or "" if this kernel has no such file."""
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""


def _preemption() -> Setting:
    is_real_time = (
        _read_setting("/sys/kernel/realtime") == "1" or "PREEMPT_RT" in platform.version()
    )
    kind = "PREEMPT_RT" if is_real_time else "not PREEMPT_RT"
    remedy = (
        "for a bound on the worst case, install a PREEMPT_RT kernel, "
        "if the card's kernel modules build for it"
    )
    state = f"{platform.release()}, {kind}"
    return Setting("kernel", is_real_time, state, remedy, is_optional=True)


def _throttling() -> Setting:
    runtime = _read_setting("/proc/sys/kernel/sched_rt_runtime_us")  # -1 if there is no limit
    period = _read_setting("/proc/sys/kernel/sched_rt_period_us")
    fraction = 1.0
    if runtime.isdigit() and period.isdigit():
        fraction = int(runtime) / int(period)
    state = "off"
    if fraction < 1:
        state = f"real-time tasks may use {fraction:.0%} of a core"
    remedy = "sysctl kernel.sched_rt_runtime_us=950000"
    return Setting("throttling", fraction >= _MIN_REAL_TIME_FRACTION, state, remedy)


def _governor(core: int) -> Setting:
    governor = _read_setting(f"/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor")
    is_good = governor in ("", "performance")
    remedy = "cpupower frequency-set -g performance"
    return Setting("governor", is_good, governor or "none to set", remedy)


def _isolation(core: int) -> Setting:
    is_isolated = core in isolated_cores()
    number = max(core, 0)
    state = "isolated" if is_isolated else "shared with other programs"
    remedy = f"boot with isolcpus={number}, to keep other programs off it"
    return Setting("core", is_isolated, f"{number}, {state}", remedy, is_optional=True)
