"""Feed-forward, and signals that are set in a live run."""

import numpy as np
import pytest

import rtctl
from tests.runner.test_live import live
from tests.support import T, cause_of, during_experiment, eventually, experiment, faults, simulated

MOVE = (
    "{type: move, points: [6 mm, 12 mm, 6 mm], speed: 40 mm/s, "
    "acceleration: 1 m/s^2, jerk: 40, dwell: 0.2 s}"
)
TRACKING = [
    "duration=1.2 s",
    "expect=[]",
    f"reference={MOVE}",
    "controller={type: pid, kp: 429, ki: 4348, kd: 2.7}",
    "rig.plant.friction=0.5 N",
    "rig.driver.true_plant={mass: 0.56, damping: 77, friction: 0.55}",
]


def test_the_models_feedforward_is_its_equation_and_the_log_has_the_total():
    result = simulated(
        "step",
        *TRACKING,
        "feedforward=[model, {type: step, amplitude: 0.1 V, at: 1 s}]",
        "disturbance=0.05",
    )
    got = {name: during_experiment(result, name) for name in result.signals}
    force = (
        0.538 * got["reference_acceleration"]
        + 80.49 * got["reference_rate"]
        + 0.5 * np.sign(got["reference_rate"])
    )
    np.testing.assert_allclose(
        got["added_feedforward"], force * 5.23 / 17.16 + 0.1 * (got["time"] >= 1), atol=1e-12
    )
    weight = got["feedforward"] - got["added_feedforward"]
    assert np.ptp(weight) < 1e-12 and weight[0] == pytest.approx(
        0.56 * 9.81 * 5.23 / 17.16, abs=0.17
    )
    assert (got["output"] == got["control"] + got["disturbance"] + got["feedforward"]).all()
    assert not result.signals["added_feedforward"][result.signals["phase"] != 1].any()
    assert (
        rtctl.replay(result).identical and rtctl.replay(result, simulate=True).rms_difference < 2e-4
    )


def test_it_takes_most_of_the_error_off_a_plant_that_differs_from_the_model():
    without, with_it = (
        simulated("step", *TRACKING, f"feedforward={keys}") for keys in ("none", "model")
    )
    assert with_it.metrics["rms_error"] < 0.25 * without.metrics["rms_error"]


def test_friction_is_not_fed_forward_where_a_tables_rows_rest():
    share = (np.arange(120) / 50).clip(0, 1)
    path = {
        "type": "table",
        "values": (0.006 + 0.005 * share**3 * (10 - 15 * share + 6 * share**2)).tolist(),
        "period": 0.01,
        "interpolation": "cubic",
    }
    result = simulated("step", *TRACKING, f"reference={path}", "feedforward=model")
    assert during_experiment(result, "reference_rate", 0.52).any()
    assert np.abs(during_experiment(result, "added_feedforward", 0.52)).max() < 1e-3
    assert during_experiment(result, "added_feedforward")[100:2300].min() > 0.1


def test_an_integral_that_works_against_it_leaves_the_park_undisturbed():
    result = simulated(
        "step",
        *TRACKING,
        "duration=3 s",
        "reference=9 mm",
        "feedforward={type: ramp, amplitude: 3 V}",
    )
    parking = result.signals["phase"] == 2
    assert result.status == "completed" and during_experiment(result, "control")[-1] < -2.5
    assert np.abs(result.signals["error"][parking]).max() < 4e-4


@pytest.mark.parametrize(
    ("jam", "cause"), [([], "completed"), (["{type: jammed, at: 0.1 s}"], "no_response")]
)
def test_the_response_guard_is_not_deceived_by_it(jam, cause):
    wave = "reference={type: sine, offset: 9 mm, amplitude: 5 mm, frequency: 4 Hz, fade_in: 0.5}"
    assert (
        cause_of(
            simulated(
                "step",
                *TRACKING,
                wave,
                "feedforward=model",
                "rig.limits.response=0.25",
                faults(*jam),
            )
        )
        == cause
    )


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("step", "modle", "or write model"),
        ("step", "[model, model]", "the model twice"),
        ("step", "30 V", "larger than the whole range"),
        ("motor_speed", "201 V", "larger than 10 times the whole range"),
        ("step", "1 mm", "not a unit that fits"),
        ("motor_speed", "model", "give the axis a reference"),
        ("furuta_lqr", "model", "give its plant a mass or an inertia"),
    ],
)
def test_one_that_cannot_be_made_is_refused(name, keys, words):
    with pytest.raises(rtctl.RtctlError, match=words):
        experiment(name, f"feedforward={keys}")


@pytest.mark.long
def test_a_signal_set_live_starts_at_its_own_beginning_unless_only_its_size_changes(
    cli, tmp_path, shm
):
    step = "{type: step, offset: 9 mm, amplitude: 1 mm, at: 0.1 s}"
    changes = [
        f"reference={step}",
        "reference.amplitude=2 mm",
        f"reference={step}",
        "feedforward=model",
    ]
    changes += [
        "disturbance.amplitude=0.2 V",
        "blocks.wave.frequency=2 Hz",
        "filters.0.frequency=400 Hz",
    ]
    more = [
        "blocks={wave: {type: sine, amplitude: 1, frequency: 1 Hz}}",
        "filters=[{type: notch, frequency: 300 Hz}]",
    ]
    with live(
        tmp_path, "sine_pid", "--set", more[0], "--set", more[1], "--set", "disturbance.fade_in=0"
    ) as (_, run):
        times = []
        for change in changes:
            times.append(cli("set", change, "--json").json["time"])
            eventually(lambda: run.last_row["time"] > times[-1] + 0.5)
        assert (
            "loaded before the start"
            in cli("set", "reference={type: table, values: [9 mm, 8 mm]}").err
        )
        assert "set its offset too" in cli("set", "reference.slope=1 mm/s").err
        assert "lose its last" in cli("set", "filters=[]").err
    log = rtctl.open_log(tmp_path / "a.h5")
    got = {name: during_experiment(log, name) for name in log.signals}

    def after(index, start, end):
        return (got["time"] >= times[index] + start) & (got["time"] < times[index] + end)

    # It begins where the reference is, so it is not blended in.
    assert set(got["reference"][after(0, 0, 0.1 - T)]) == {0.009}
    np.testing.assert_allclose(got["reference"][after(0, 0.1 + T, 0.5)], 0.01)
    assert (np.diff(got["reference"][after(1, 0, 0.4)]) >= 0).all() and got["reference"][
        after(1, 0, 0.4)
    ][0] == pytest.approx(0.01)
    assert got["reference"][after(2, 0, 0.1 - T)][-1] == pytest.approx(
        0.011 - 0.002 * 0.1035, abs=1e-5
    )
    np.testing.assert_allclose(
        got["disturbance"][after(4, 0.41, 0.5)],
        0.2 * np.sin(10 * got["time"][after(4, 0.41, 0.5)]),
        atol=1e-12,
    )
    np.testing.assert_allclose(
        got["wave"][after(5, 0, 9)],
        np.sin(4 * np.pi * (got["time"][after(5, 0, 9)] - times[5])),
        atol=1e-11,
    )
    assert rtctl.replay(log).identical
    again = rtctl.replay(log, [f"duration={got['time'][-1]}"], simulate=True).result
    np.testing.assert_allclose(
        during_experiment(again, "reference"), got["reference"][:-1], atol=1e-12
    )
