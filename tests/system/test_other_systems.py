"""What must hold on every system, and on macOS, which only an imitation can show here."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import rtctl
from rtctl.paths import path_from
from tests.support import CONFIGS, PATIENCE, command, sets

# Removes the names that macOS lacks, once the libraries that probe for them have been imported.
AS_MACOS = """
import ctypes.util, mmap, multiprocessing.connection, os, resource, select, socket, sys, time
import h5py, matplotlib.figure, numba, numpy, rich.console, scipy.optimize, scipy.signal, typer
import nidaqmx.system
numba.njit(lambda: 0)()
sys.platform = "darwin"
for module, beginnings in {
    os: ("sched_", "SCHED_", "posix_fallocate", "pipe2", "memfd_", "eventfd", "waitid"),
    mmap: ("MAP_POPULATE",),
    resource: ("RLIMIT_RT", "prlimit"),
    select: ("epoll",),
    socket: ("SO_PEERCRED",),
}.items():
    for name in dir(module):
        if name.startswith(beginnings) and name != "sched_yield":
            delattr(module, name)
os.environ["RTCTL_SHM_DIR"] = "/absent"
from rtctl.cli import main
for line in sys.stdin:
    sys.argv = ["rtctl", *line.split()]
    try:
        main()
    except SystemExit as end:
        print("status", end.code)
"""
FILLED_IN = [
    "rig.driver.calibration={gain: 2.5 mm/V, offset: -2.5 mm}",
    "rig.driver.amplifier_gain=2",
]


@pytest.mark.linux
@pytest.mark.long
def test_offline_work_needs_no_name_that_macos_lacks(tmp_path):
    (tmp_path / "study.yaml").write_text("experiment: configs/step.yaml\ngrid: {duration: [3, 4]}")
    filled_in = "--set rig.driver.calibration.gain=2.5mm/V --set rig.driver.amplifier_gain=2"
    filled_in += " --set rig.driver.calibration.offset=-2.5mm"
    statuses = {
        "init .": 0,
        "run configs/step.yaml --fast -o a.h5": 0,
        "show .": 0,
        "plot a.h5": 0,
        "export a.h5 -o a.csv": 0,
        "replay a.h5": 0,
        "sweep study.yaml --workers 1": 0,
        "check configs/step.yaml --rig configs/rigs/hil.yaml": 0,
        f"check configs/step.yaml --rig configs/rigs/nidaq.yaml {filled_in}": 0,
        f"check configs/step.yaml --rig configs/rigs/comedi.yaml {filled_in}": 0,
        "run configs/step.yaml": 2,
        "stop --now": 2,
    }
    done = subprocess.run(
        [sys.executable, "-c", AS_MACOS],
        input="\n".join(statuses),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )
    printed = re.findall(r"^status (\d+)$", done.stdout, re.M)
    assert list(map(int, printed)) == list(statuses.values()), done.stderr


@pytest.mark.parametrize("name", ["nidaq", "nidaq_usb", "comedi"], ids=["pcie", "usb", "linux"])
def test_a_rig_for_any_card_is_checked_and_simulated_on_any_system(cli, shm, name):
    rig = ["--rig", CONFIGS / f"rigs/{name}.yaml", *sets(FILLED_IN)]
    assert cli("check", CONFIGS / "usb_step.yaml", *rig).status == 0
    study = {"experiment": str(CONFIGS / "usb_step.yaml"), "grid": {"controller.kp": [400]}}
    Path("study.yaml").write_text(yaml.safe_dump(study | {"from": "2 s"}))
    swept = cli("sweep", "study.yaml", *rig, "--workers", 1, "--json")
    assert swept.json["best"]["worst"] < 50e-6


def test_a_pipe_with_a_narrow_encoding_gets_every_line(sine_log):
    variables = os.environ | {"PYTHONIOENCODING": "ascii"}
    shown = command("show", sine_log, env=variables)
    assert shown.returncode == 0
    assert "V?" in shown.stdout
    assert command("identify", "--help", env=variables).returncode == 0


def test_a_run_in_a_folder_with_any_name_is_logged_and_replays(tmp_path, shm):
    folder = tmp_path / "Versuch ü 测试 (1)"
    folder.mkdir()
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONUTF8"}
    overrides = ["--set", "rig.realtime.priority=0", "--note", "ω ≈ 3"]
    brief = ["--set", "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}"]
    done = command(
        *("run", CONFIGS / "usb_step.yaml", "-o", "步.h5", *overrides, *brief),
        cwd=folder,
        env=variables,
        errors="replace",
    )
    assert done.returncode == 0, done.stderr
    assert rtctl.open_log(folder / "步.h5").header.attributes["note"] == "ω ≈ 3"
    assert rtctl.replay(folder / "步.h5").identical


@pytest.mark.parametrize("path", [r"C:\Users\lab\rig.yaml", r"rigs\table.yaml", r"rigs\my.yaml"])
def test_backslashes_between_double_quotes_are_named_as_the_cause(tmp_path, path):
    (tmp_path / "e.yaml").write_text(f'rig: "{path}"\n{(CONFIGS / "step.yaml").read_text()}')
    with pytest.raises(rtctl.RtctlError, match="double quotes"):
        rtctl.load(tmp_path / "e.yaml")


@pytest.mark.parametrize("name", ["a.h5", "my runs (2)/a.h5"])
def test_a_suggested_command_can_be_pasted(cli, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(f"{name}.journal").touch()
    refused = cli("run", CONFIGS / "step.yaml", "--fast", "-o", name)
    suggestion = re.search("`(.*?)`", refused.err)[1]
    assert shlex.split(suggestion.replace(os.sep, "/")) == ["rtctl", "recover", name]


def test_a_file_names_another_with_slashes(tmp_path):
    assert path_from(tmp_path / "out", tmp_path / "rigs" / "a.yaml") == "../rigs/a.yaml"


@pytest.mark.windows
def test_a_file_names_one_on_another_drive_in_full():
    assert path_from(Path("C:/lab"), Path("D:/rigs/a.yaml")) == "D:/rigs/a.yaml"
