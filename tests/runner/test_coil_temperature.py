import math
import os
import time
from pathlib import Path

import pytest

import rtctl
from rtctl.contract import OutputPin
from rtctl.runner.engine.coil_temperature import StoredCoilHeat, let_cool
from tests.support import BENCH, BRIEF, CONFIGS, experiment, sets

# The weight takes 0.3076 A, and the coil cools too slowly for the time between two runs to count.
SLOW = [*BENCH, *BRIEF, "disturbance=0", "rig.limits.coil_thermal_time=1 h", "duration=10 s"]
ONE_RUN = 0.3076**2 * 11 / 3600  # A²
PIN = OutputPin("card", "ao0")


def test_a_second_run_begins_as_warm_as_the_first_ended_and_replays(cli, shm):
    limit = f"rig.limits.coil_current={math.sqrt(1.5 * ONE_RUN)}"
    words = [CONFIGS / "sine_pid.yaml", *sets([*SLOW, limit])]
    assert cli("run", *words, "-o", "a.h5").status == 0
    for command in ("check", "run"):
        refused = cli(command, *words)
        assert refused.status == 2 and "an earlier run had left it warm" in refused.err
    assert cli("check", *words, "--set", "rig.driver.bench=another").status == 0
    assert "coil_heating" in cli("run", *words, "--no-rehearsal", "-o", "b.h5").err
    first, second = (rtctl.open_log(name).signals["coil_heat"] for name in ("a.h5", "b.h5"))
    assert (first[0], first[-1]) == (0, pytest.approx(ONE_RUN, rel=0.05))
    assert second[0] == pytest.approx(first[-1], rel=0.05) and rtctl.replay("b.h5").identical


def test_a_stepped_simulation_always_starts_cold(tmp_path):
    for name in ("a.h5", "b.h5"):
        assert (
            rtctl.run(experiment("step"), tmp_path / name, fast=True).signals["coil_heat"][0] == 0
        )


def read_later(note, seconds, monkeypatch):
    now = time.time()
    with monkeypatch.context() as patched:
        patched.setattr(time, "time", lambda: now + seconds)
        return note.read()


@pytest.fixture
def note(shm):
    return StoredCoilHeat(
        experiment(
            "step", *BENCH, "rig.limits={coil_thermal_time: 1 h, safe_output: 0.523 V}"
        ).rig.axis(),
        PIN,
    )


def test_a_coil_cools_towards_what_the_safe_output_drives(note, monkeypatch):
    note.write_safe(0.81)
    assert read_later(note, 3600, monkeypatch) == pytest.approx(0.01 + 0.8 / math.e, rel=0.01)
    assert read_later(note, -3600, monkeypatch) == pytest.approx(0.81)  # the clock was set back


def test_a_coil_whose_run_was_killed_goes_on_heating(note, monkeypatch):
    note.write_driven(0.0, -5.23)
    assert read_later(note, 3600, monkeypatch) == pytest.approx(1 - 1 / math.e, rel=0.01)


def test_a_coil_cools_once_its_pin_was_made_safe_as_a_channel(note, monkeypatch):
    note.write_driven(0.5, 5.23)
    let_cool(PIN)
    assert read_later(note, 3600, monkeypatch) == pytest.approx(0.5 / math.e, rel=0.01)


def test_a_user_without_a_home_is_served_and_a_damaged_note_is_no_error(shm, tmp_path):
    Path(os.environ["XDG_STATE_HOME"]).write_text("a file, where a folder should be")
    note = StoredCoilHeat(
        experiment("step", *BENCH, "rig.limits.coil_thermal_time=1 h").rig.axis(), PIN
    )
    note.write_safe(0.5)
    assert note.read() == pytest.approx(0.5, rel=0.05)
    for text in ("", "[1]", '{"time": 1, "heat": NaN, "final_heat": 0, "thermal_time": 1}'):
        next(shm.glob("rtctl-*")).write_text(text)
        assert note.read() == 0
