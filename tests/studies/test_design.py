from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import rtctl
from experiments.__main__ import STUDIES
from rtctl.design.prediction import predicted_envelope
from rtctl.design.red import choose_r
from tests.refusals import mentions
from tests.support import CONFIGS, T, during_experiment, experiment, simulated

BOTH = [CONFIGS / "chirp_chosm.yaml", CONFIGS / "chirp_pid.yaml"]


@pytest.mark.parametrize("smax", ["0.0025", "2.5 mm/V", "-52.04dB"])
def test_design_pid_prints_yaml_to_paste(cli, smax):
    words = ["design", "pid", "--smax", smax, "--phase-margin", "60"]
    assert cli(*words, "--json").json["ti"] == pytest.approx(0.092, rel=1e-3)
    Path("a.yaml").write_text(f"duration: 1 s\n{cli(*words).out}")
    assert dict(rtctl.load("a.yaml").controller.options) == pytest.approx(
        {"kp": 429.064, "ki": 4348.267, "kd": 2.674}, rel=1e-3
    )


def test_design_pid_refuses(cli):
    assert mentions(
        cli("design", "pid", "--smax", "5 um/V", "--phase-margin", "60").err, "unstable"
    )
    assert cli("design", "pid", "--smax", "-52", "--phase-margin", "60").status == 2
    assert cli("design", "pid", "--smax", "0.0025", "--phase-margin", "1.05").status == 2


@pytest.mark.parametrize(
    ("frequency", "warnings"), [(0.3, []), (10, ["too fast"]), (100, ["too fast", "too close"])]
)
def test_design_chosm_warns_about_the_disturbance(cli, frequency, warnings):
    facts = cli(
        "design",
        "chosm",
        CONFIGS / "sine_pid.yaml",
        "--L",
        "0.4",
        "--set",
        f"disturbance.frequency={frequency} rad/s",
        "--json",
    ).json
    assert (facts["k3"], facts["chattering"]["published"]["omega"]) == pytest.approx(
        (0.44, 589.1), rel=1e-4
    )
    assert all(words in warning for words, warning in zip(warnings, facts["warnings"], strict=True))


def test_design_red_chooses_about_the_papers_r_and_beats_the_low_pass_against_the_truth(cli):
    log = rtctl.run(experiment("red"), "red.h5", fast=True)
    choice = choose_r(during_experiment(log, "position"), T)
    true = np.gradient(during_experiment(log, "true_position"), T)
    red, lowpass = (
        np.std((estimate - true)[5000:-2000]) for estimate in (choice.red, choice.lowpass)
    )
    assert choice.r == pytest.approx(8, rel=0.2) and red < 0.5 * lowpass
    assert (choice.rms_error, choice.lowpass_rms_error) == pytest.approx((red, lowpass), rel=0.02)
    assert cli("design", "red", "red.h5", "-o", "red.png", "--json").json["r"] == choice.r


@pytest.mark.long
def test_sensitivity_gives_every_root_the_crossover_and_simulated_points(cli):
    at = [word for omega in (0.06, 0.5, 10) for word in ("--at", f"{omega} rad/s")]
    facts = cli("sensitivity", *BOTH, *at, "--json", "-o", "loci.png").json
    chosm, pid = facts["curves"]
    assert (chosm["name"], [len(roots) for roots in chosm["roots"]]) == ("chirp_chosm", [0, 2, 1])
    assert chosm["amplitude"] == pytest.approx([0, 83.6e-3, 2.049e-3], rel=2e-3)
    assert [round(crossing["omega"], 1) for crossing in facts["crossovers"]] == [9.5]
    chosm, pid = cli("sensitivity", *BOTH, "--at", "20 rad/s", "--simulate", "--json").json[
        "curves"
    ]
    assert chosm["simulated"]["amplitude"] + pid["simulated"]["amplitude"] == pytest.approx(
        [1.010e-3, 2.099e-3], rel=0.003
    )


def test_sensitivity_is_at_each_files_own_amplitude(cli):
    curves = cli(
        "sensitivity", BOTH[0], "--set", "disturbance.amplitude=10 V", "--at", "10 rad/s", "--json"
    ).json["curves"]
    assert curves[0]["amplitude"] == pytest.approx([32.33e-3], rel=2e-3)
    assert cli("sensitivity", CONFIGS / "step.yaml").status == 2


@pytest.mark.parametrize("name", ["chirp_chosm", "chirp_pid"])
def test_the_envelope_lies_on_the_error(name):
    result = simulated(name)
    time, error = (during_experiment(result, signal) for signal in ("time", "error"))
    peaks = [np.abs(error[abs(time - at) < 0.3]).max() for at in (25, 40, 60)]
    assert np.interp([25, 40, 60], *predicted_envelope(result)) == pytest.approx(peaks, rel=0.06)
    assert predicted_envelope(simulated("step")) is None


def test_show_compares_logs_and_replay_draws_the_model(cli, sine_log):
    cli("run", CONFIGS / "step.yaml", "--fast", "-o", "step.h5")
    assert [run["name"] for run in cli("show", sine_log, "step.h5", "--json").json["runs"]] == [
        "sine_chosm",
        "step",
    ]
    assert "coil energy" in cli("show", sine_log, "step.h5").out
    assert cli("replay", "step.h5", "--simulate", "--plot", "a.pdf").status == 0
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


def test_L_of_5_falls_into_a_limit_cycle():
    quiet, cycling = (
        simulated("sine_chosm", f"controller.L={L}", "disturbance=0").metrics_between(10)
        for L in (0.4, 5)
    )
    assert cycling["rms_error"] > 10 * quiet["rms_error"]


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.long
def test_each_of_the_papers_plots_has_finite_data_on_labelled_axes(study):
    figure = import_module(f"experiments.{study}").draw()
    assert all(
        axes.lines and np.isfinite(line.get_ydata()).all()
        for axes in figure.axes
        for line in axes.lines
    )
    assert figure.axes[0].get_ylabel() and figure.axes[-1].get_xlabel()
