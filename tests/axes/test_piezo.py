"""An actuator without a coil, on a stroke of micrometres."""

import re

import pytest

import rtctl
from rtctl.config.loading import load_rig
from rtctl.log.display_units import format_range
from rtctl.model.mistakes import Mistake
from rtctl.units.errors import QuantityFault
from tests.axes.rigs import TRIPPING, loaded, open_loop, simulated, write
from tests.refusals import at, mentions
from tests.support import cause_of, during_experiment

PIEZO = {
    "driver": {
        "type": "sim",
        "noise": "2 nm",
        "true_plant": {"actuator_gain": "0.44 N/V", "mass": "0.11 kg"},
    },
    "plant": {
        "mass": "0.1 kg",
        "damping": 40,
        "stiffness": "0.5 N/um",
        "actuator_gain": "0.4 N/V",
        "coil_time_constant": "0.1 ms",
        "stroke": ["-20 um", "110 um"],
        "rest": 0,
    },
    "limits": TRIPPING | {"output": ["-20 V", "130 V"]},
}
HOLD = {"duration": 0.5, "reference": "50 um", "controller": {"type": "pid", "kp": 0, "ki": 1e8}}


def test_it_travels_its_gain_over_its_stiffness_and_no_voltage_heats_it(tmp_path):
    result = simulated(tmp_path, open_loop("100 V", 3), PIEZO, "rig.transfer=none")
    assert result.status == "completed" and result.metrics["coil_energy"] is None
    assert during_experiment(result, "true_position")[-1] == pytest.approx(
        100 * 0.44 / 5e5, rel=1e-6
    )
    assert (
        rtctl.replay(result).identical
        and rtctl.replay(result, simulate=True).result.status == "completed"
    )


def test_its_resolved_rig_loads_again_without_a_coil(tmp_path):
    rig = loaded(tmp_path, HOLD, PIEZO).rig.resolved()
    assert rig["plant"].keys().isdisjoint({"force_constant", "resistance"})
    assert loaded(tmp_path, HOLD, rig).rig.plant.newtons_per_volt == 0.4


def test_a_tilting_mirror_takes_its_gain_in_newton_metres(tmp_path):
    plant = {"inertia": 1e-6, "damping": 1e-3, "stiffness": 10, "actuator_gain": "2 mN m/V"}
    result = simulated(
        tmp_path,
        open_loop("5 V"),
        {"driver": {"type": "sim", "noise": 1e-7}, "plant": plant},
        "rig.transfer=none",
    )
    assert result.warnings == [] and during_experiment(result, "true_position")[
        -1
    ] == pytest.approx(1e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("plant.resistance=5", at("plant.resistance", "actuator_gain")),
        ("plant.amplifier=current", at("plant.actuator_gain", "volt")),
        ("plant.actuator_gain=3 N/A", at("plant.actuator_gain", QuantityFault.WRONG_UNIT, "N/V")),
        ("limits.coil_current=1 A", at("limits.coil_current", Mistake.NO_COIL)),
        (
            "driver.true_plant.force_constant=3",
            at("driver.true_plant.force_constant", "actuator_gain"),
        ),
    ],
)
def test_a_coils_keys_are_refused_on_it(tmp_path, change, expected):
    with expected.raised():
        loaded(tmp_path, HOLD, PIEZO, f"rig.{change}")


def test_its_gain_is_refused_on_the_true_plant_of_a_coil(tmp_path):
    with at("driver.true_plant.actuator_gain", "force_constant").raised():
        loaded(
            tmp_path, open_loop(0), {"driver": {"type": "sim", "true_plant": {"actuator_gain": 3}}}
        )


def test_its_trips_and_warnings_speak_of_micrometres_and_of_its_own_key(tmp_path):
    result = simulated(
        tmp_path,
        open_loop("125 V"),
        PIEZO,
        "rig.transfer=none",
        "rig.limits.position=[-9 um, 90 um]",
    )
    assert cause_of(result) == "position_window" and mentions(result.stop_reason, -9, "90 µm")
    strong = simulated(
        tmp_path, HOLD, PIEZO, "rig.driver.true_plant.actuator_gain=0.18", "reference=30 um"
    )
    assert "plant.actuator_gain" in strong.warnings[0]
    assert [format_range((0, size), "m") for size in (1e-3, 1e-4, 1e-7)] == [
        "0 mm to 1 mm",
        "0 µm to 100 µm",
        "0 nm to 100 nm",
    ]


def test_its_figures_take_the_unit_that_suits_each_panel(cli, tmp_path):
    assert cli("run", write(tmp_path, HOLD, PIEZO), "--fast", "-o", "run.h5").status == 0
    assert (
        cli("plot", "run.h5", "--signals", "position", "--signals", "error", "-o", "run.svg").status
        == 0
    )
    assert all(label in (tmp_path / "run.svg").read_text() for label in ("$y$ (µm)", "$e$ (nm)"))


def test_the_papers_noise_is_refused_where_it_stands_in_for_its_sensors(tmp_path):
    with at("driver.noise", Mistake.MISSING_KEY, "4 µm").raised():
        loaded(tmp_path, HOLD, PIEZO, "rig.driver={type: sim}")
    assert not loaded(tmp_path, HOLD, PIEZO, "controller.kp=0.1 V/um").warnings


def test_its_progress_is_in_micrometres(cli, tmp_path):
    assert " µm  e " in cli("run", write(tmp_path, HOLD, PIEZO), "--fast").err


@pytest.mark.long
def test_autotune_finds_its_noise_and_no_preload_beside_a_mode(tmp_path):
    mode = {"modes": [{"frequency": "1400 Hz", "damping_ratio": 0.02, "gain": 0.6}]}
    rig = PIEZO | {"driver": PIEZO["driver"] | {"true_plant": {"mass": 0.11} | mode}}
    write(tmp_path, HOLD, rig)
    tuned = rtctl.autotune(tmp_path / "rig.yaml", tmp_path / "tuned", fast=True)
    assert tuned.status == "completed" and load_rig(tuned.rig, 5000).plant.hold == pytest.approx(
        0, abs=0.05
    )
    left, predicted = next(
        figures
        for figures in (re.findall(r"(\S+) nm\b", step) for step in tuned.reasoning)
        if len(figures) == 2
    )
    assert float(left) == pytest.approx(float(predicted), rel=0.2)
