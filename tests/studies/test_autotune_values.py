"""Autotune and learn vary values. Each must be what the keys that stand for it give."""

import math

import numpy as np
import pytest
import yaml

import rtctl
from rtctl.commissioning.autotune.tuning_rig import TuningRig
from rtctl.commissioning.series import Series, SeriesListener
from rtctl.config.document import Document
from rtctl.config.rig import build_rig
from rtctl.design.experiment_loop import pid_control_law
from rtctl.linear.pid import LowPass, Notch, Pid
from rtctl.model.readable import law_keys, pid_keys
from rtctl.model.signal_choice import SignalChoice
from rtctl.numerics.rounding import from_decibels, from_hertz

RATE = 5000.0
STAGE = {
    "mass": 1,
    "damping": 40,
    "force_constant": 10,
    "resistance": 5,
    "stroke": [-0.02, 0.02],
    "rest": "anywhere",
}


def loaded(folder, **keys):
    (folder / "experiment.yaml").write_text(
        yaml.safe_dump({"duration": 1, "controller": "open_loop", **keys})
    )
    return rtctl.load(folder / "experiment.yaml")


def rig_of(**keys):
    return build_rig(Document("rig", keys), RATE)


def test_a_designed_law_is_written_in_a_users_units_and_reads_back_to_the_bit(tmp_path):
    filters = (
        Notch(from_hertz(180.34, 4), depth=from_decibels(-30), width=0.7),
        Notch(from_hertz(411), depth=0.0213, width=1.5),
        LowPass(cutoff=2500.0, damping_ratio=0.7),
    )
    pid = Pid(400.0, 3e4, 12.5, from_hertz(733.1), filters)
    law = pid_control_law(pid, RATE)
    keys = law_keys(law)
    assert pid_keys(pid) == keys
    assert keys == {
        "controller": {"type": "pid", "kp": 400, "ki": 3e4, "kd": 12.5},
        "differentiator": {"type": "lowpass", "cutoff": "733.1 Hz"},
        "filters": [
            {"type": "notch", "frequency": "180.3 Hz", "depth": "-30 dB", "width": 0.7},
            {"type": "notch", "frequency": "411 Hz", "depth": 0.0213, "width": 1.5},
            {"type": "lowpass", "cutoff": "2500 rad/s", "damping_ratio": 0.7},
        ],
    }
    task = loaded(tmp_path, **keys).task()
    assert task.differentiator.resolved() == law.differentiator.resolved()
    assert task.filters.listed() == law.filters.listed()


@pytest.mark.parametrize(
    "given", [[], ["model"], [{"type": "table", "values": [0.3, 0.1]}, "model", 0.2]]
)
def test_a_table_that_is_added_to_a_feedforward_is_the_one_that_a_file_lists(tmp_path, given):
    values = [0.0, 0.5, -0.25]
    added = (
        loaded(tmp_path, feedforward=given)
        .task()
        .feedforward.plus(SignalChoice.table(values, RATE, "linear"))
    )
    table = {"type": "table", "values": values, "interpolation": "linear"}
    listed = loaded(tmp_path, feedforward=[*given, table]).task().feedforward
    assert added.resolved() == listed.resolved()
    assert added.tables.keys() == listed.tables.keys()
    for name, table in listed.tables.items():
        assert np.array_equal(added.tables[name].values, table.values)


def test_a_simulated_plant_stays_as_it_was_given_when_the_model_changes():
    rig = rig_of(driver={"type": "sim", "true_plant": {"resistance": 7, "mass": 1.5}}, plant=STAGE)
    tuned = TuningRig(rig, RATE, "").with_fixed_true_plant("")
    tuned = tuned.with_axis(
        tuned.axis.with_plant(rig.plant.with_changes({"mass": 2.0, "damping": 90.0}))
    )
    simulated = tuned.rig.driver_options.plant(tuned.axis.plant)
    assert (simulated.mass, simulated.damping, simulated.resistance) == (1.5, 40, 7)


def test_the_rigs_warnings_follow_its_new_model():
    """The back EMF alone damps this motor by 0.06² / 4 = 9e-4 N m s/rad."""
    motor = {"inertia": 5e-5, "torque_constant": 0.06, "resistance": 4, "damping": 1e-4}
    tuned = TuningRig(rig_of(driver="sim", plant=motor), RATE, "")
    damped = tuned.with_axis(
        tuned.axis.with_plant(tuned.axis.plant.with_changes({"damping": 1e-3}))
    )
    assert len(tuned.rig.warnings) == 1
    assert not damped.rig.warnings
    assert len(damped.with_axis(tuned.axis).rig.warnings) == 1


def test_each_run_of_a_series_has_new_noise_on_every_axis(tmp_path):
    driver = {"type": "sim", "noise": 1e-6, "axes": {"y": {"seed": 1}}}
    tuned = TuningRig(
        rig_of(driver=driver, axes={name: {"plant": STAGE} for name in "xy"}, transfer="none"),
        RATE,
        "x",
    )
    experiment = tuned.experiment("still", 0.2, tuned.idle_task(tuned.axis))
    series = Series(tmp_path, True, SeriesListener())
    noises = []
    for _ in range(2):
        result = rtctl.simulate(series.with_new_noise(experiment))
        series.results.append(result)
        noises += [
            result.signals[f"{name}.position"] - result.signals[f"{name}.true_position"]
            for name in "xy"
        ]
    assert np.abs(np.corrcoef(noises) - np.eye(4)).max() < 5 / math.sqrt(1000)
