"""A paced run that nothing disturbs but Ctrl-C."""

import json
import os
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest

import rtctl
from rtctl.runner.paced.shared_run import live_runs
from tests.processes import PYTHON, send
from tests.support import (
    BENCH,
    BRIEF,
    CONFIGS,
    GENTLE,
    PATIENCE,
    RTCTL,
    TIMINGS,
    eventually,
    experiment,
    sets,
)


def in_experiment():
    return any(run.last_row is not None and run.last_row["phase"] == 1 for run in live_runs())


@pytest.mark.parametrize("wait", ["auto", "sleep"])
def test_a_paced_run_equals_the_fast_one_bit_for_bit(tmp_path, shm, wait):
    before = datetime.now(UTC)
    chosen = experiment("sine_chosm", *BRIEF, f"rig.realtime.wait={wait}")
    paced = rtctl.run(chosen, tmp_path / "paced.h5")
    after = datetime.now(UTC)
    fast = rtctl.run(chosen, tmp_path / "fast.h5", fast=True)

    assert paced.status == "completed"
    np.testing.assert_array_equal(paced.signals["tick"], np.arange(7501))
    for name in set(fast.signals) - TIMINGS:
        assert paced.signals[name].tobytes() == fast.signals[name].tobytes(), name
    assert paced.signals["lateness"].min() >= 0
    assert paced.signals["lateness"].any()
    assert not fast.signals["lateness"].any()
    started = datetime.fromisoformat(rtctl.open_log(paced.path).header.attributes["started"])
    assert before < started
    assert (after - started).total_seconds() >= 1.5  # no stall can make it end early
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fast.h5", "paced.h5"]
    assert not list(shm.glob("rtctl-*"))


@pytest.mark.linux
def test_without_privileges_it_runs_and_logs_what_it_got(tmp_path, shm):
    limited = ["prlimit", "--rtprio=0", "--memlock=0"]
    trial = subprocess.run(["setpriv", "--bounding-set=-sys_nice", "true"], capture_output=True)
    if trial.returncode == 0:  # this user has capabilities that can be dropped
        limited += ["setpriv", "--bounding-set=-sys_nice,-ipc_lock", "--inh-caps=-all"]
    arguments = [*limited, *RTCTL, "run", CONFIGS / "sine_pid.yaml", *sets(BRIEF), "--json"]
    summary = json.loads(subprocess.check_output(arguments, cwd=tmp_path, timeout=PATIENCE))
    granted = {key: summary["timing"][key] for key in ("scheduler", "priority", "memory_locked")}
    assert summary["status"] == "completed"
    assert granted == {"scheduler": "SCHED_OTHER", "priority": 0, "memory_locked": False}


@pytest.mark.linux
@pytest.mark.parametrize(("rig", "is_inhibited"), [(BENCH, True), (GENTLE, False)])
def test_systemd_is_asked_to_keep_the_pc_awake_while_outputs_are_driven(
    tmp_path, shm, monkeypatch, rig, is_inhibited
):
    """A script stands in for systemd's program. It lists the folder as it ends."""
    notes = tmp_path / "notes"
    inhibitor = tmp_path / "systemd-inhibit"
    inhibitor.write_text(f'#!/bin/sh\necho "$1" > {notes}; cat; ls {tmp_path} >> {notes}')
    inhibitor.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    rtctl.run(experiment("sine_pid", *BRIEF, *rig), tmp_path / "a.h5", rehearsal=False)
    assert notes.exists() == is_inhibited
    if is_inhibited:
        what, *files_at_its_end = notes.read_text().split()
        assert "sleep" in what
        assert "a.h5" in files_at_its_end
        assert "a.h5.journal" not in files_at_its_end


def test_ctrl_c_in_a_script_parks_and_then_ends_the_script(tmp_path, shm):
    overrides = [*BRIEF, *GENTLE, "duration=100 s"]
    script = (
        f"import rtctl; e = rtctl.load({str(CONFIGS / 'sine_pid.yaml')!r}, overrides={overrides})\n"
    )
    script += "rtctl.run(e, 'a.h5'); print('went on')"
    with subprocess.Popen(
        [PYTHON, "-c", script],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        eventually(in_experiment)
        send(process, "SIGINT")
        out, err = process.communicate(timeout=PATIENCE)
    log = rtctl.open_log(tmp_path / "a.h5")
    assert out == ""
    assert "KeyboardInterrupt" in err
    assert log.status == "stopped"
    assert "SIGINT" in log.stop_reason
    assert log.signals["true_position"][-1] < 1e-4
    assert log.signals["output"][-1] == 0
    assert rtctl.replay(log).identical
