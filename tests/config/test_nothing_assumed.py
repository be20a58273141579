"""No key takes a value from the paper's rig unless the file asks for that."""

import math

import numpy as np
import pytest
import yaml

import rtctl
from rtctl.config.loading import load_rig
from rtctl.contract import Plant
from rtctl.model.keys import dotted
from rtctl.model.mistakes import ConfigError, Mistake
from tests.axes.rigs import COUNT, loaded, simulated, speed
from tests.refusals import at
from tests.support import CONFIGS, ROOT, experiment

HOLD = {"duration": 0.5, "controller": {"type": "pid", "kp": 429, "ki": 4348, "kd": 2.7}}
SIM = {"type": "sim"}
HIL = {"type": "hil", "clock": "virtual"}
CARD = {
    "type": "nidaq",
    "device": "StandIn",
    "calibration": {"gain": "2.5 mm/V", "offset": 0},
    "amplifier_gain": 2,
}
COIL = {"mass": 0.3, "damping": 60, "force_constant": 10, "resistance": 2, "stroke": [0, 0.02]}
MOTOR = {"inertia": 2e-5, "damping": 2.2e-4, "torque_constant": 0.042, "resistance": 8.4}
PIEZO = {
    "mass": 0.1,
    "damping": 50,
    "stiffness": 1e5,
    "actuator_gain": 1,
    "stroke": [0, 0.02],
    "gravity": 0,
}
SHARED = {
    "type": "linear",
    "inputs": "x",
    "outputs": "x",
    "modes": [{"frequency": "12 Hz", "damping_ratio": 0.9}],
}
LIMITS = {"output": [-5, 5], "coil_current": 1}


def without(keys, *names):
    return {name: value for name, value in keys.items() if name not in names}


def missing(folder, rig, *overrides):
    """The keys that the one refusal names."""
    try:
        loaded(folder, HOLD, rig, *overrides)
    except ConfigError as error:
        refusals = [error, *error.others]
        assert all(refusal.cause is Mistake.MISSING_KEY for refusal in refusals), error
        return {dotted(refusal.key) for refusal in refusals}
    return set()


@pytest.mark.parametrize("driver", [SIM, HIL])
@pytest.mark.parametrize(
    ("plant", "key"), [(plant, key) for plant in (COIL, MOTOR) for key in plant if key != "inertia"]
)
def test_each_key_of_a_model_is_required(tmp_path, driver, plant, key):
    assert missing(tmp_path, {"driver": driver, "plant": plant, "limits": LIMITS}) == set()
    assert missing(
        tmp_path, {"driver": driver, "plant": without(plant, key), "limits": LIMITS}
    ) == {f"plant.{key}"}
    assert missing(
        tmp_path, {"driver": driver, "plant": plant | {key: None}, "limits": LIMITS}
    ) == {f"plant.{key}"}


BOTH = {"limits.output", "limits.coil_current"}
PLANT = {f"plant.{key}" for key in COIL}


@pytest.mark.parametrize(
    ("rig", "expected"),
    [
        ({"driver": SIM}, set()),
        ({"driver": HIL}, set()),
        ({"driver": CARD}, PLANT | BOTH | {"plant.gravity"}),
        ({"driver": CARD | {"amplifier_gain": 0.1}, "plant": {"preset": "paper"}}, BOTH),
        ({"driver": SIM, "plant": COIL}, set()),
        ({"driver": HIL, "plant": COIL}, BOTH),
        (
            {"driver": HIL, "plant": COIL, "limits": {"output": [-1, 1], "coil_current": "none"}},
            set(),
        ),
        ({"driver": HIL, "plant": {"preset": "paper", "mass": 0.6}}, set()),
        ({"driver": HIL, "plant": PIEZO}, {"limits.output"}),
        ({"driver": HIL, "plant": without(COIL, "resistance") | {"amplifier": "current"}}, BOTH),
        ({"driver": CARD, "plant": COIL, "limits": LIMITS}, {"plant.gravity"}),
        ({"driver": CARD, "plant": COIL | {"gravity": 0}, "limits": LIMITS}, set()),
        ({"driver": CARD, "plant": COIL | {"rest": "anywhere"}, "limits": LIMITS}, set()),
        ({"driver": CARD, "plant": {"preset": "paper"}, "limits": LIMITS}, set()),
        ({"driver": CARD, "plant": "none"}, BOTH),
        ({"driver": SIM, "axes": {"x": {}}}, {f"axes.x.{key}" for key in PLANT}),
        ({"driver": SIM, "plant": SHARED, "axes": {"x": {}}}, set()),
        ({"driver": HIL, "plant": SHARED, "axes": {"x": {}}}, {f"axes.x.{key}" for key in BOTH}),
    ],
)
def test_what_each_kind_of_rig_must_state(tmp_path, rig, expected):
    assert missing(tmp_path, rig) == expected


def test_one_refusal_covers_every_axis_with_the_papers_values_and_the_preset(cli, tmp_path):
    axes = {
        "x": {"plant": without(COIL, "resistance")},
        "y": {"plant": without(COIL, "mass"), "limits": LIMITS},
    }
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump({"driver": HIL, "axes": axes}))
    done = cli("run", CONFIGS / "xy_circle.yaml", "--rig", "rig.yaml")
    words = (
        "axes.x.plant.resistance",
        "5.23 ohm",
        "axes.y.plant.mass",
        "0.538 kg",
        "[-10 V, 10 V]",
        "preset: paper",
    )
    assert (
        done.status == 2
        and all(word in done.err for word in words)
        and not (tmp_path / "runs").exists()
    )


def test_a_heat_guard_needs_a_resistance_or_an_explicit_none(tmp_path):
    rig = {"driver": HIL, "plant": SHARED, "axes": {"x": {}}, "limits": LIMITS}
    with at("axes.x.limits.coil_current", Mistake.MISSING_KEY, "resistance").raised():
        loaded(tmp_path, HOLD, rig)
    assert missing(tmp_path, rig, "rig.limits.coil_current=none") == set()
    rated = loaded(
        tmp_path, HOLD, rig | {"axes": {"x": {"plant": {"unit": "m", "resistance": 4}}}}
    ).rig
    assert (rated.limits.coil_current, rated.plant.conductance) == (1, 0.25)


def test_what_a_plant_leaves_out_is_absent():
    plant = Plant(**COIL)
    assert (plant.coil_time_constant, plant.stiffness, plant.hold, plant.delay_samples(1000)) == (
        0,
        0,
        0,
        1,
    )
    with pytest.raises(
        ValueError, match=r"damping .* force_constant .* resistance .* stroke .*preset: paper"
    ):
        Plant(mass=1)


def test_overrides_change_keys_of_the_papers_rig_unless_they_describe_another(tmp_path):
    for override in ("rig.plant.mass=1 kg", "rig.plant={mass: 1 kg}"):
        plant = experiment("step", override).rig.plant
        assert (plant.mass, plant.resistance, plant.coil_time_constant) == (1, 5.23, 1.2e-3)
    shipped = load_rig(CONFIGS / "rigs/sim.yaml", 5000, ["plant={mass: 1 kg}"]).plant
    assert (shipped.mass, shipped.resistance) == (1, 5.23)
    another = f"rig.plant={without(COIL, 'resistance')}"
    assert missing(tmp_path, {"driver": SIM}, another) == {"plant.resistance"}
    assert missing(tmp_path, {"driver": SIM, "plant": COIL}, "rig.plant={mass: 1}") == PLANT - {
        "plant.mass"
    }
    assert "plant.resistance" in missing(tmp_path, {"driver": CARD}, "rig.plant.mass=1")


def test_a_default_noise_that_would_trip_the_axis_is_refused(tmp_path):
    rig = {"driver": SIM, "plant": PIEZO | {"stroke": [0, "100 um"]}}
    assert missing(tmp_path, rig) == {"driver.noise"}
    assert missing(tmp_path, rig, "rig.driver.noise=2 nm") == set()


def test_a_missing_key_does_not_keep_a_rig_from_being_made_safe(cli, tmp_path):
    (tmp_path / "rig.yaml").write_text("driver: sim\nplant: {mass: 1 kg}")
    assert cli("safe", "--rig", "rig.yaml").status == 0
    with at("plant.damping", Mistake.MISSING_KEY).raised():
        load_rig(tmp_path / "rig.yaml", 5000)


# Rigs that leave keys out, with the rms error and the coil's energy that rtctl 0.2.0 simulated.
ROUGH = {"type": "sim", "true_plant": {"friction": 1e-3, "delay": "3 samples"}}
WAVE = {"duration": 1, "disturbance": {"type": "sine", "amplitude": 0.3, "frequency": "3 Hz"}}
RELEASED = [
    ({"mass": "1.2 kg"}, HOLD["controller"], (0.00051003596, 2.4602197)),
    (
        without(COIL, "resistance") | {"rest": "anywhere"},
        HOLD["controller"],
        (0.00038732921, 0.009206314),
    ),
    (COIL, HOLD["controller"], (0.00050140854, 0.1798666)),
    (
        without(MOTOR, "resistance") | {"damping": 5e-4},
        {"type": "pid", "kp": 3, "kd": 0.05},
        (0.043438027, 0.003835736),
    ),
]


@pytest.mark.parametrize(("plant", "controller", "expected"), RELEASED)
def test_the_upgrade_step_gives_the_old_meaning_back(tmp_path, plant, controller, expected):
    """The loop is linear, since RED magnifies last bits, which in 0.2 differed between PCs."""
    assert "preset: paper" in (ROOT / "CHANGELOG.md").read_text()
    job = WAVE | {"controller": controller}
    rig = {"driver": ROUGH, "plant": {"preset": "paper"} | plant}
    assert loaded(tmp_path, job, rig).resolved()["differentiator"] == {
        "type": "red",
        "r": 8,
        "scheme": "implicit",
    }
    metrics = simulated(tmp_path, job, rig, "differentiator=lowpass").metrics
    assert (metrics["rms_error"], metrics["coil_energy"]) == pytest.approx(expected, rel=1e-6)


def test_the_preset_gives_the_rig_that_a_released_log_holds(tmp_path):
    logged = yaml.safe_load(rtctl.open_log(ROOT / "tests/log/format_1.h5").header.revisions[0].rig)
    rig = loaded(tmp_path, HOLD, {"driver": HIL, "plant": {"preset": "paper"}}).rig
    resolved = yaml.safe_load(yaml.safe_dump(rig.resolved()))
    assert resolved["plant"].items() >= logged["plant"].items()
    assert all(
        resolved["limits"][key] == logged["limits"][key]
        for key in ("output", "coil_current", "position")
    )


def test_red_is_the_default_on_the_papers_rig_alone(tmp_path):
    def default(rig, *overrides):
        return loaded(tmp_path, HOLD, rig, *overrides).resolved()["differentiator"]

    assert (
        default({"driver": SIM})["type"]
        == default({"driver": SIM, "plant": {"preset": "paper"}})["type"]
        == "red"
    )
    coil_rig = {"driver": SIM, "plant": COIL}
    assert default(coil_rig, "differentiator.cutoff=50 Hz") == default(
        coil_rig, "differentiator={type: lowpass, cutoff: 50 Hz}"
    )
    variations = (
        ["rig.driver.noise=10 um"],
        [],
        ["rig.driver.noise=0"],
        ["rig.driver.noise=0", "rate=200 Hz"],
    )
    noisy, usual, exact, slow = (
        loaded(tmp_path, HOLD, coil_rig, *overrides).differentiator.options.cutoff / math.tau
        for overrides in variations
    )
    assert noisy < usual < exact <= 500.001 and slow <= 20.001


def test_the_default_differentiator_follows_a_motor(tmp_path):
    driver = {
        "type": "sim",
        "noise": 0,
        "sensor_resolution": COUNT,
        "true_plant": {"friction": "1 mN m"},
    }
    job = {"duration": 1.5, "controller": {"type": "pid", "kp": 10, "kd": 0.2}}
    job["reference"] = {"type": "sine", "amplitude": 1, "frequency": "5 Hz", "fade_in": 0.5}
    result = simulated(tmp_path, job, {"driver": driver, "plant": MOTOR})
    true = speed(result)
    assert true.max() > 25 and np.std(result.signals["velocity"] - true) < 0.1 * np.std(true)
