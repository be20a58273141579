import os
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import rtctl
from tests.support import CONFIGS, during_experiment, experiment, simulated

SHORT = ["disturbance.start=8 rad/s", "disturbance.steps=12", "disturbance.amplitude=[1, 1.5]"]
DATASETS = os.environ.get("RTCTL_DATASETS")
measured = pytest.mark.skipif(not DATASETS, reason="RTCTL_DATASETS names no folder of measurements")


def truth(mass, damping):
    return 17.16 / (5.23 * damping), mass / damping


@pytest.mark.parametrize(
    ("mass", "damping", "mu", "samples", "noise"),
    [(0.65, 64, 1.2e-3, 1, 4e-6), (0.4, 120, 0.6e-3, 3, 8e-6), (0.7, 30, 2e-3, 5, 4e-6)],
)
def test_the_shipped_sweep_finds_other_plants(mass, damping, mu, samples, noise):
    plant = f"{{mass: {mass}, damping: {damping}, coil_time_constant: {mu}, delay: {samples} samples}}"
    sweep = simulated("identify", f"rig.driver.true_plant={plant}", f"rig.driver.noise={noise}")
    found, (K, tau) = rtctl.identify(sweep), truth(mass, damping)
    assert (found.model.K, found.warnings) == (pytest.approx(K, rel=0.01), [])
    assert found.model.tau == pytest.approx(tau, rel=0.03)
    assert sweep.status == "completed"
    assert found.hold == pytest.approx(mass * 9.81 * 5.23 / 17.16, abs=1e-3)
    for name, value in {"K": K, "tau": tau, "mu": mu, "delay": samples * 2e-4}.items():
        assert abs(getattr(found.model, name) - value) < 4 * found.model.uncertainty[name] < 0.5 * value, name


def test_the_closed_loop_response_of_the_sweep():
    sweep = simulated(
        "identify",
        "disturbance={type: stepped_sine, start: 1 rad/s, end: 4 rad/s, steps: 2, periods: 1, amplitude: 0.5}",
    )
    error = during_experiment(sweep, "error")
    assert [error[31416:62832].max() / 0.5, error[-7854:].max() / 0.5] == pytest.approx([9.7e-3, 7.3e-3], rel=0.01)


def test_the_papers_fit_gives_its_damping_from_a_log_with_gaps():
    stalls = "rig.driver.faults=[{type: loop_stall, at: 0, duration: 1 ms, every: 90 ms}]"
    found = rtctl.identify(
        simulated("identify", *SHORT, stalls, "rig.plant.damping=60", "rig.driver.true_plant.damping=80.49"),
        fit="paper",
    )
    assert (found.model.K, found.model.tau) == pytest.approx((0.0408, 6.684e-3), rel=0.005)


@pytest.mark.parametrize("name", ["chirp_chosm", "red"])
def test_a_chirp_in_closed_loop_with_much_noise(name):
    found = rtctl.identify(simulated(name, "rig.driver.true_plant.damping=95", "rig.driver.noise=20 um"))
    assert (found.model.K, found.model.tau) == pytest.approx(truth(0.538, 95), rel=0.02)
    assert np.median(found.fitted.coherence) > 0.99 and not found.warnings and "coil lag" in found.notes[0]


@pytest.mark.parametrize("overrides", [["disturbance=0"], []], ids=["nothing", "one sine"])
def test_data_that_do_not_excite_the_plant_are_refused(overrides):
    with pytest.raises(rtctl.RtctlError, match="do not excite"):
        rtctl.identify(simulated("sine_chosm", *overrides))


def test_a_band_far_below_the_corner_gives_a_warning():
    found = rtctl.identify(
        simulated(
            "identify",
            "disturbance={type: stepped_sine, start: 0.4 rad/s, end: 0.8 rad/s, steps: 4, periods: 2, amplitude: 0.5}",
        )
    )
    assert "determine tau" in found.warnings[0]


def test_friction_on_our_own_log_and_the_warning_without_it(tmp_path):
    sweep = simulated("identify", *SHORT, "disturbance.end=200 rad/s", "rig.driver.true_plant.friction=1.5 N")
    expected = {"inertia": 0.538, "viscous": 80.49, "coulomb": 1.5, "offset": 0.538 * 9.81}
    assert rtctl.identify(sweep, fit="friction").friction == pytest.approx(expected, rel=0.03)
    assert 0.8 * truth(0.538, 80.49)[0] > rtctl.identify(sweep).model.K


def test_save_rig_writes_a_rig_that_runs_and_never_overwrites(cli):
    rtctl.run(
        experiment("identify", *SHORT, "rig.driver.true_plant={mass: 0.6, damping: 95, delay: 0.5 ms}"),
        "a.h5",
        fast=True,
    )
    done = cli("identify", "a.h5", "--save-rig", "mine.yaml", "--json")
    plant = rtctl.load(CONFIGS / "step.yaml", "mine.yaml").rig.plant
    assert done.status == 0 and {"K", "tau", "delay"} <= set(done.json) and Path("a_bode.png").exists()
    assert (plant.mass, plant.damping, plant.hold) == pytest.approx((0.6, 95, 0.6 * 9.81 * 5.23 / 17.16), rel=0.01)
    assert plant.delay == pytest.approx(5e-4, abs=6e-5)
    assert "stay as given" in Path("mine.yaml").read_text() and "SIMULATED" in Path("mine.yaml").read_text()
    assert cli("check", CONFIGS / "chirp_chosm.yaml", "--rig", "mine.yaml").status == 0
    assert cli("identify", "a.h5", "--save-rig", "mine.yaml").status == 2


def record(path, numerator, denominator, offset=0.0):
    """Twenty seconds in open loop, from SciPy."""
    random, time = np.random.default_rng(0), np.arange(20000) / 1000
    volts = signal.sosfilt(signal.butter(4, 120, fs=1000, output="sos"), random.normal(0, 1, len(time)))
    position = signal.lsim((numerator, denominator), volts + offset, time)[1] + random.normal(0, 1e-7, len(time))
    np.savetxt(path, np.c_[time, volts, position], delimiter=",", header="t,u,y", comments="")
    return path


@pytest.mark.parametrize("side", [1, -1])
def test_an_open_loop_record_whose_position_ramps(tmp_path, side):
    found = rtctl.identify(
        record(tmp_path / "a.csv", [0.3], [0.05, 1, 0], offset=0.5), input="u", output=3, input_scale=side
    )
    assert (found.model.K, found.model.tau, found.hold) == pytest.approx((0.3 * side, 0.05, -0.5 * side), rel=0.015)
    assert [("negative" in warning) for warning in found.warnings] == [True] * (side < 0)


def test_a_resonance_is_named_and_no_rig_is_saved(cli, tmp_path):
    zeros, poles = (np.array([1 / w**2, 0.04 / w, 1]) for w in 2 * np.pi * np.array([30, 45]))
    record(tmp_path / "a.csv", 0.3 * zeros, np.polymul([0.05, 1, 0], poles))
    done = cli("identify", "a.csv", "--input", "u", "--output", "y", "--save-rig", "x.yaml", "--json")
    hertz = [float(word) for word in done.json["warnings"][0].split() if word[0].isdigit()]
    assert hertz == pytest.approx([30, 45], rel=0.03)
    assert done.status == 2 and not Path("x.yaml").exists()


@pytest.mark.parametrize("title", ["y", "y (furlong)"])
def test_no_rig_is_saved_from_data_that_are_not_in_metres(cli, tmp_path, title):
    path = record(tmp_path / "a.csv", [1e3 * 0.04], [0.007, 1, 0])
    path.write_text(path.read_text().replace("t,u,y", f"t,u,{title}"))
    words = ["identify", path, "--input", "u", "--output", "y", "--save-rig", "x.yaml"]
    assert "not in coil volts and metres" in cli(*words).err and not Path("x.yaml").exists()
    assert cli(*words, "--output-scale", "1e-3").status == 0
    assert pytest.approx(0.04, rel=0.02) == rtctl.load(CONFIGS / "step.yaml", "x.yaml").rig.plant.K


def test_missed_slots_are_not_taken_for_resonances():
    stalls = [
        f"{{type: loop_stall, at: {at}, duration: 3 ms, every: {every}}}" for at, every in ((0, 0.37), (0.501, 0.23))
    ]
    assert rtctl.identify(simulated("step", f"rig.driver.faults=[{', '.join(stalls)}]")).warnings == []


def test_a_closed_loop_export_with_its_excitation_column(cli):
    rtctl.run(experiment("red", "duration=8 s", "controller.kd=2"), "a.h5", fast=True)
    signals = rtctl.open_log("a.h5").signals
    rows = np.c_[tuple(signals[name] for name in ("time", "output", "position", "disturbance"))][signals["phase"] == 1]
    np.savetxt("a.txt", rows)
    done = cli("identify", "a.txt", "--time", 1, "--input", 2, "--output", 3, "--excitation", 4, "--json")
    assert done.json["K"] == pytest.approx(truth(0.538, 80.49)[0], rel=0.02)


@measured
def test_emps_gives_the_published_values(cli):
    words = ["--input", "vir", "--output", "qm", "--input-scale", "35.15065", "--friction", "--json"]
    found = cli("identify", Path(DATASETS, "DATA_EMPS.mat"), *words).json
    assert [found[key] for key in ("inertia", "viscous", "coulomb", "offset")] == pytest.approx(
        [95.11, 203.5, 20.39, -3.165], rel=0.02
    )
    assert not found["warnings"]


@measured
def test_the_two_inertia_bench_shows_its_resonance():
    warnings = rtctl.identify(Path(DATASETS, "MultisineTypeA.mat"), input="iq_adx", output="theta_mx").warnings
    assert [float(word) for word in warnings[0].split() if word[0].isdigit()] == pytest.approx([53, 77], rel=0.03)
    assert "does not describe" in warnings[1]
