import json
import os
import shutil

import h5py
import numpy as np
import pytest

import rtctl
from tests.support import command, experiment, simulated


@pytest.fixture
def log(sine_log, tmp_path):
    return shutil.copy(sine_log, tmp_path / "copy.h5")


@pytest.mark.parametrize(
    "controller", ["{type: chosm, L: 0.4}", "{type: pid, kp: 400, ki: 10, kd: 1}", "open_loop"]
)
@pytest.mark.parametrize("differentiator", ["red", "{type: red, scheme: euler}", "lowpass"])
def test_every_kernel_replays_identically(controller, differentiator):
    result = simulated(
        "sine_pid", f"controller={controller}", f"differentiator={differentiator}", "duration=2 s"
    )
    outcome = rtctl.replay(result)
    assert (outcome.identical, outcome.first_difference, outcome.rows) == (
        True,
        None,
        result.signals.rows,
    )


@pytest.mark.long
def test_replay_is_identical_on_a_generic_cpu(log):
    done = command("replay", log, "--json", env=os.environ | {"NUMBA_CPU_NAME": "generic"})
    assert (done.returncode, json.loads(done.stdout)["identical"]) == (0, True)


@pytest.mark.parametrize(
    ("name", "row"),
    [("position", 20000), ("position", 5000), ("position", 42500), ("output", 16384)],
)
def test_one_changed_bit_is_found_at_its_tick(cli, log, name, row):
    with h5py.File(log, "r+") as file:
        file["signals"][name][row] = np.nextafter(file["signals"][name][row], 1e9)
    done = cli("replay", log, "--json")
    assert (done.status, done.json["identical"], done.json["first_difference"]) == (1, False, row)


def test_replay_uses_the_numbers_as_they_ran_and_not_the_config(log):
    with h5py.File(log, "r+") as file:
        group = file["parameters/0"]
        group.attrs["experiment"] = group.attrs["experiment"].replace("L: 0.4", "L: 0.9")
    assert rtctl.replay(log).identical


def test_a_corrected_kernel_is_named_as_the_reason(log):
    with h5py.File(log, "r+") as file:
        file["kernels/controller"].attrs["version"] = 0
        file["signals/control"][20000] = 0.123
    note = rtctl.replay(log).notes[0]
    assert "controller" in note and "version 0" in note


def test_other_gains_show_what_they_would_have_commanded(log, tmp_path):
    outcome = rtctl.replay(
        log, {"controller": {"type": "pid", "kp": 50}}, output=tmp_path / "other.h5"
    )
    logged = rtctl.open_log(log).signals
    other = outcome.result.signals
    during = logged["phase"] == 1
    assert outcome.first_difference == 15000
    np.testing.assert_array_equal(
        other["control"][during], -50 * (logged["position"] - logged["reference"])[during]
    )
    assert outcome.peak_difference == np.abs(other["output"] - logged["output"]).max()
    assert rtctl.replay(outcome.result).identical


def test_a_key_that_cannot_matter_is_refused(cli, log):
    done = cli("replay", log, "--set", "disturbance.amplitude=2")
    assert done.status == 2 and "--simulate" in done.err


def test_simulate_reports_how_far_the_model_is_from_the_measurement(tmp_path):
    log = rtctl.run(
        experiment("sine_pid", "rig.driver.true_plant.damping=120"), tmp_path / "a.h5", fast=True
    )
    difference = (simulated("sine_pid").signals["position"] - log.signals["position"])[
        log.signals["phase"] == 1
    ]
    outcome = rtctl.replay(log, simulate=True, output=tmp_path / "model.h5")
    assert outcome.rms_difference == pytest.approx(np.sqrt(np.mean(difference**2)))
    assert outcome.rms_difference > 1e-5
    assert rtctl.replay(log, {"rig.plant.damping": 120}, simulate=True).rms_difference < 1e-6
    assert rtctl.open_log(tmp_path / "model.h5").events == outcome.result.events


def test_simulate_keeps_the_logs_seed_and_noise_unless_the_driver_is_overridden():
    noisy = ["duration=1 s", "rig.driver.noise=9 um"]
    log = simulated("sine_pid", *noisy, "rig.driver.seed=3")
    assert rtctl.replay(log, simulate=True).identical
    reseeded = rtctl.replay(log, {"rig.driver.seed": 4}, simulate=True).result
    expected = simulated("sine_pid", *noisy, "rig.driver.seed=4")
    np.testing.assert_array_equal(reseeded.signals["position"], expected.signals["position"])
