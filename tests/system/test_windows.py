"""Windows' side: access lists, folders, the launcher, and what the loop is granted."""

import ctypes
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import rtctl
from rtctl.runner.paced.shared_run import live_runs
from rtctl.system import folders, names
from rtctl.system.locks import in_use
from rtctl.system.shared_memory import SharedFile, shared_path
from tests.support import BRIEF, CONFIGS, GENTLE, PATIENCE, eventually, experiment, sets

pytestmark = pytest.mark.windows


def trustees(handle):
    """Returns who is granted anything on an open object, by Windows' own account of it."""
    advapi32 = ctypes.WinDLL("advapi32")
    kernel_object = 6
    access_list = 4
    descriptor = ctypes.c_void_p()
    text = ctypes.c_wchar_p()
    found = (None, None, None, None, ctypes.byref(descriptor))
    assert advapi32.GetSecurityInfo(handle, kernel_object, access_list, *found) == 0
    assert advapi32.ConvertSecurityDescriptorToStringSecurityDescriptorW(
        descriptor, 1, access_list, ctypes.byref(text), None
    )
    return {entry.rstrip(")").rpartition(";")[2] for entry in text.value.split("(")[1:]}


def test_only_the_user_is_granted_a_runs_memory_its_claim_and_its_pipe(shm, tmp_path):
    from rtctl.system.windows.security import USER

    with (
        closing(SharedFile.create(shared_path("a.ring"), 16)) as file,
        names.claim_name(f"rig-{tmp_path}") as claim,
        names.listen_on(str(tmp_path)),
        names.connect_to(str(tmp_path), 1.0) as pipe,
    ):
        for handle in (file.handle, claim.handle, pipe.fileno()):
            assert trustees(handle) - {"SY"} == {USER}  # Wine adds the system itself to a file's


def test_another_users_memory_and_pipe_are_refused(shm, tmp_path, monkeypatch):
    with closing(SharedFile.create(shared_path("a.ring"), 16)) as file:
        monkeypatch.setattr("rtctl.system.windows.security.USER", "S-1-5-21-1-2-3-4")
        with pytest.raises(PermissionError):
            SharedFile.open(file.path, writable=True)
    with names.listen_on(str(tmp_path)), pytest.raises(PermissionError):
        names.connect_to(str(tmp_path), 1.0)


def test_the_folders_are_under_the_local_application_data(monkeypatch):
    for name in ("XDG_STATE_HOME", "XDG_CACHE_HOME", "RTCTL_SHM_DIR"):
        monkeypatch.delenv(name, raising=False)
    home = Path(os.environ["LOCALAPPDATA"], "rtctl")
    assert folders.state_folder() == home / "State"
    assert folders.cache_folder() == home / "Cache"
    assert Path(shared_path("a.ring")).parent == home / "Shared"


@pytest.mark.parametrize(("rate", "wait"), [(5000, "spin"), (200, "hybrid")])
def test_the_log_says_what_the_loop_was_granted(tmp_path, shm, rate, wait):
    result = rtctl.run(
        experiment("usb_step", *BRIEF, "reference=9 mm", f"rate={rate}"), tmp_path / "a.h5"
    )
    attributes = rtctl.open_log(result.path).header.attributes
    settings = attributes["system_settings"].split(", ")
    assert (attributes["wait"], attributes["scheduler"]) == (wait, "TIME_CRITICAL")
    assert {"high priority class", "1 ms timer", "no sleep"} <= set(settings)
    assert ("MMCSS" in settings) == (wait == "hybrid")


def test_killing_rtctl_exe_takes_the_supervisor_and_leaves_the_loop_to_park(tmp_path, shm):
    program = shutil.which("rtctl", path=Path(sys.executable).parent)
    overrides = sets([*BRIEF, *GENTLE, "duration=1 h", "disturbance=0"])
    arguments = [program, "run", CONFIGS / "sine_pid.yaml", "-o", tmp_path / "a.h5", *overrides]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        try:
            ring = eventually(lambda: next(live_runs(), None))
            eventually(lambda: ring.last_row is not None and ring.last_row["time"] > 0.1)
        finally:
            run.kill()
            run.wait(PATIENCE)
    eventually(lambda: not in_use(ring.path))
    assert ring.exchange.safe
    assert ring.last_row["true_position"] < 1e-4
