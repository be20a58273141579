"""`rtctl set` and `rtctl stop` on a live run of one axis."""

import os
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

import rtctl
from rtctl.contract.sample import Request
from rtctl.runner.live import client
from rtctl.runner.live.link import server_name
from rtctl.runner.paced.shared_run import live_runs
from rtctl.system import names
from tests.processes import IS_WINDOWS, ask_to_end, suspend
from tests.support import (
    BENCH,
    BRIEF,
    CONFIGS,
    GENTLE,
    PATIENCE,
    RTCTL,
    T,
    eventually,
    faults,
    sets,
)

LONG = [*BRIEF, *GENTLE, "duration=300 s", "disturbance.amplitude=0.3 V"]


def ring_of(process):
    return next((run for run in live_runs() if run.description.supervisor == process.pid), None)


@contextmanager
def live(folder, name="sine_pid", *arguments, log="a.h5"):
    """Yields the process and the ring of an `rtctl run` that has begun its experiment."""
    arguments = [
        *RTCTL,
        "run",
        CONFIGS / f"{name}.yaml",
        "-o",
        folder / log,
        *sets(LONG),
        *arguments,
    ]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            run = eventually(lambda: ring_of(process))
            eventually(lambda: run.last_row is not None and run.last_row["time"] > 0.1)
            yield process, run
        finally:
            ask_to_end(process)
            process.wait(PATIENCE)


def test_a_run_retuned_several_times_replays_identically_and_bad_values_change_nothing(
    cli, tmp_path, shm
):
    changes = [
        ["controller.kp=600", "controller.ki=40000"],
        ["reference=11 mm"],
        ["reference=8mm"],
        ["differentiator.r=12"],
    ]
    changes += [["rig.limits.output=[-5, 5]"], ["disturbance.frequency=20 rad/s"]]
    refusals = {
        "controller.kp=-1": "controller.kp",
        "controller.kq=1": "kq",
        "reference=30 mm": "outside",
        "controller.type=evil.py:Law": "stay pid",
        "rate=1 kHz": "cannot change",
        "rig.limits.position=[0.1 mm, 17 mm]": "loosened",
        "rig.limits.coil_current=none": "loosened",
        "rig.limits.safe_output=1": "cannot change",
        "rig.limits.coil_thermal_time=1 h": "cannot change",
        "rig.limits.saturation=none": "loosened",
        "rig.limits.response=9 s": "loosened",
        "rig.limits.output=[-11, 10]": "loosened",
    }
    with live(tmp_path) as (process, run):
        for override, key_term in refusals.items():
            refused = cli("set", "controller.kd=1", override)
            assert refused.status == 2
            assert key_term in refused.err
        ticks = [cli("set", *change, "--json").json["tick"] for change in changes]
        assert not psutil.Process(process.pid).net_connections("inet")
        eventually(lambda: run.last_row["tick"] > ticks[-1] + 2500)
        assert cli("stop").status == 0
        assert process.wait(PATIENCE) == 0

    log = rtctl.open_log("a.h5")
    signals = log.signals
    during = log.signals["phase"] == 1
    assert log.status == "stopped"
    assert [(e.tick, e.detail) for e in log.events if e.kind == "change"] == list(
        zip(ticks, map(" ".join, changes), strict=True)
    )
    assert rtctl.replay(log).identical
    assert rtctl.replay(log, simulate=True).identical

    # Both gains change in the same tick, and the integral goes on from where it was.
    new = signals["tick"] >= ticks[0]
    integral = signals["controller_integral"]
    pid_output = -np.where(new, 600, 429.064) * signals["error"] - 2.674 * (
        signals["velocity"] - signals["reference_rate"]
    )
    np.testing.assert_allclose(
        signals["control"][during], (pid_output - np.roll(integral, 1))[during], atol=1e-12
    )
    assert integral[ticks[0]] - integral[ticks[0] - 1] == pytest.approx(
        40000 * signals["error"][ticks[0]] * T
    )

    reference = signals["reference"][during]
    rate = signals["reference_rate"][during]
    assert (reference.max(), reference[-1]) == pytest.approx((0.011, 0.008))
    assert np.abs(rate).max() == pytest.approx(1.875 * 0.003 / 0.4, rel=1e-3)
    np.testing.assert_allclose(rate, np.gradient(reference, T), atol=1e-6)
    assert np.abs(np.diff(signals["disturbance"][during])).max() < 2e-3


@pytest.mark.long
def test_a_change_is_rehearsed_on_a_free_running_rig_and_survives_a_kill(cli, tmp_path, shm):
    rig = [
        "--rig",
        CONFIGS / "rigs/hil.yaml",
        *sets(["rig.driver.clock=virtual", "rig.realtime.unresponsive=60", "duration=1500"]),
    ]
    with live(tmp_path, "sine_chosm", *rig) as (process, _):
        refused = cli("set", "disturbance.amplitude=5 V")
        assert refused.status == 2
        assert "would trip" in refused.err
        assert cli("set", "controller.L=0.6").status == 0
        process.kill()
    assert [change["detail"] for change in cli("recover", "a.h5", "--json").json["changes"]] == [
        "controller.L=0.6"
    ]
    assert cli("replay", "a.h5").status == 0


@pytest.mark.long
def test_a_virtual_clock_slows_down_for_a_writer_that_is_behind(tmp_path, shm):
    with live(tmp_path, "sine_pid", *on_bench(), "--no-rehearsal") as (process, run):
        suspend(process)
        slack = len(run.rows) - run.description.reserve
        began = time.monotonic()
        first = max(0.5 * slack, run.exchange.written - run.exchange.consumed)
        eventually(lambda: run.exchange.written - run.exchange.consumed > first + 0.1 * slack)
        assert time.monotonic() - began > 0.09 * slack * T  # a stall can only lengthen it


def on_bench(*overrides):
    return sets([*BENCH, "duration=1 h", *overrides])


def test_a_change_that_would_oscillate_at_the_limit_is_refused_also_in_two_halves(
    cli, tmp_path, shm
):
    with live(tmp_path, "sine_pid", *on_bench(), "--no-rehearsal") as (_, run):
        refused = cli("set", "controller.kp=429064")
        assert refused.status == 2
        assert "saturation" in refused.err
        assert run.exchange.revision == 0
        # The paper's kp is stable with the paper's ki, and unstable with a ki above
        # kp (1 + K kd)/τ = 71,000.
        assert cli("set", "controller.kp=4000", "controller.ki=150000").status == 0
        assert "would trip" in cli("set", "controller.kp=429").err
        assert cli("stop").status == 0


@pytest.mark.long
def test_a_change_is_judged_from_the_present_and_not_by_the_models_past(
    cli, tmp_path, shm, monkeypatch
):
    """With three times the damping, the rig tolerates a disturbance that trips the model."""
    stronger = on_bench(
        "rig.driver.true_plant.damping=240",
        "disturbance.amplitude=3 V",
        "controller.kp=150",
        "controller.ki=0",
    )
    assert cli("check", CONFIGS / "sine_pid.yaml", *sets(LONG), *stronger).status == 2
    with live(
        tmp_path, "sine_pid", *stronger, "--set", "rig.transfer.lift=2 s", "--no-rehearsal"
    ) as (_, run):
        eventually(lambda: run.last_row["time"] > 6)
        assert cli("set", "disturbance.amplitude=9 V").status == 2
        assert cli("set", "disturbance=0").status == 0
        assert cli("stop").status == 0
    assert rtctl.replay("a.h5").identical


@pytest.mark.long
def test_a_change_is_judged_under_the_present_load_and_heat(cli, tmp_path, shm):
    """9 N more take 4.35 V, or 0.83 A."""
    loaded = on_bench(
        faults("{type: load_step, at: 0 s, size: -9 N}"), "disturbance=0", "controller.kp=2000"
    )
    with live(tmp_path, "sine_pid", *loaded, "--no-rehearsal") as (_, run):
        eventually(lambda: run.last_row["time"] > 3)
        assert "position_window" in cli("set", "rig.limits.output=[-4 V, 4 V]").err
        assert "coil_heating" in cli("set", "rig.limits.coil_current=0.8 A").err
        assert cli("set", "rig.limits.coil_current=0.9 A").status == cli("stop").status == 0


def test_signals_cannot_change_in_the_approach_nor_a_sweeps_length_at_all(cli, tmp_path, shm):
    arguments = [
        *RTCTL,
        "run",
        CONFIGS / "identify.yaml",
        "-o",
        "a.h5",
        *sets([*GENTLE, "rig.transfer.settle=600 s"]),
    ]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            eventually(lambda: any(run.exchange.written for run in live_runs()))
            assert "approach" in cli("set", "reference=10 mm").err
            assert "duration" in cli("set", "disturbance.periods=21").err
            assert cli("set", "controller.kp=120").status == 0
        finally:
            ask_to_end(process)


def test_none_or_several_runs_are_reported_and_stop_reaches_a_suspended_one(
    cli, tmp_path, shm, monkeypatch
):
    assert "no live run" in cli("stop").err
    assert cli("set", "controller.kp=1").status == 2
    with live(tmp_path) as (first, run), live(tmp_path, "sine_chosm", log="b.h5") as (second, _):
        refused = cli("stop")
        assert refused.status == 2
        assert f"--run {first.pid}" in refused.err
        assert f"--run {second.pid}" in refused.err
        assert cli("stop", "--run", "b.h5", "--now").status == 0
        assert second.wait(PATIENCE) == 0

        suspend(first)
        monkeypatch.setattr(client, "FIRST_MESSAGE_TIMEOUT", 0.2)
        assert "does not answer" in cli("set", "controller.kp=1").err
        client.request_stop(first.pid)
        eventually(lambda: run.last_row["last"])
    assert not rtctl.open_log("a.h5").signals["revision"].any()
    assert rtctl.open_log("b.h5").signals["request"][-1] == Request.ABORT


@pytest.mark.skipif(IS_WINDOWS or os.getuid() != 0, reason="takes root to be another user")
def test_another_user_gets_no_answer(tmp_path, shm):
    script = "import os, socket, sys; os.setuid(65534); s = socket.socket(socket.AF_UNIX); "
    script += "s.connect('\\0' + sys.argv[1]); print(s.recv(100))"
    with live(tmp_path) as (_, run):
        arguments = [RTCTL[0], "-c", script, names._system_name(server_name(run.path.name))]
        assert subprocess.check_output(arguments, timeout=PATIENCE) == b"b''\n"
        experiment = client.RunClient(run.path, "sine_pid").current_experiment()
        assert experiment["controller"]["kp"] == 429.064
