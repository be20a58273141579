"""The commands that reach a run, on a rig of several axes, channels and blocks."""

import numpy as np
import psutil
import pytest

import rtctl
from tests.processes import have_ended, suspend
from tests.support import PATIENCE, eventually, sets
from tests.views.mixed import mixed_job, running


def test_set_reaches_an_axis_or_a_block_and_stop_parks_them_all(cli, tmp_path, shm):
    refusals = {
        "controller.kp=1": "axes.AXIS.controller.kp",
        "spin.controller.kp=1": '"axes."',
        "opening.gain=1": '"blocks."',
        "axes.spinn.reference=1": '"spin"',
        "axes.spin.reference=1 mm": "unit",
        "blocks.opening.input=spin.position": "wiring",
    }
    with running(mixed_job(tmp_path)) as (process, run):
        for override, key_term in refusals.items():
            refused = cli("set", override)
            assert refused.status == 2, override
            assert key_term in refused.err, override
        assert "lift, spin" in cli("set", "controller.kp=1").err
        tick = cli("set", "blocks.opening.gain=100", "axes.spin.reference=10 deg", "--json").json[
            "tick"
        ]
        eventually(lambda: run.last_row["tick"] > tick + 3000)
        assert cli("stop").status == 0
        assert process.wait(PATIENCE) == 0
    log = rtctl.open_log("live.h5")
    signals = {name: values[log.signals["phase"] == 1] for name, values in log.signals.items()}
    gain = np.where(signals["tick"] < tick, 200, 100)
    np.testing.assert_array_equal(signals["valve"], gain * signals["lift.position"])
    assert signals["spin.reference"][-1] == pytest.approx(np.radians(10))
    assert [log.signals[name][-1] for name in ("lift.output", "spin.output", "valve")] == [0, 0, 0]
    assert log.status == "stopped"
    assert cli("replay", "live.h5").status == 0


def test_on_the_bench_a_change_is_rehearsed_and_an_emergency_stop_makes_every_output_safe(
    cli, tmp_path, shm
):
    bench = [
        "rig.driver.type=hil",
        "rig.driver.clock=virtual",
        "rig.realtime.unresponsive=60 s",
        "rate=1 kHz",
    ]
    bench += ["duration=1500 s", "axes.spin.controller={type: pid, kp: 1, kd: 0.03}"]
    with running(mixed_job(tmp_path), *sets(bench), "--no-rehearsal") as (process, _):
        refused = cli("set", "axes.spin.controller.kp=9000")
        assert refused.status == 2
        assert "would trip" in refused.err
        assert "on spin" in refused.err
        assert cli("stop", "--now").status == 0
        assert process.wait(PATIENCE) == 0
    log = rtctl.open_log("live.h5")
    for name in ("lift.output", "spin.output", "valve"):
        assert log.signals[name][-2] != 0 == log.signals[name][-1]
    assert not log.signals["revision"].any()


def test_recover_names_each_output_that_a_killed_run_may_still_hold(cli, tmp_path, shm):
    with running(mixed_job(tmp_path)) as (process, run):
        suspend(process)
        children = psutil.Process(process.pid).children()
        children[0].kill()
        process.kill()
    eventually(lambda: have_ended(children))
    done = cli("recover", "live.h5")
    last = run.last_row
    held = (
        f"{last['lift.output']:.3f} V on lift, {last['spin.output']:.3f} A on spin, "
        f"{last['valve']:.3f} V on valve"
    )
    assert done.status == 3
    assert held in done.out
    assert rtctl.open_log("live.h5").signals.rows == run.exchange.written
    assert cli("replay", "live.h5").status == 0
