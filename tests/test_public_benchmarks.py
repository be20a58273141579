"""Published rigs, built from files and blocks alone."""

import os
from pathlib import Path

import pytest

from benchmarks import emps, hdd, learning

DATASETS = Path(os.environ.get("RTCTL_DATASETS", ""))
pytestmark = pytest.mark.skipif(
    not DATASETS.name, reason="RTCTL_DATASETS names no folder of measurements"
)


def test_the_emps_axis_moves_and_pushes_as_it_was_measured():
    position, force = emps.mismatch(DATASETS)
    assert position < 3e-6 and force < 0.06


@pytest.mark.parametrize("wrong", ["friction=0", "mass=47.55"])
def test_a_wrong_emps_model_does_not(wrong):
    position, force = emps.mismatch(DATASETS, f"rig.driver.true_plant.{wrong}")
    assert position > 1e-5 and force > 0.3


@pytest.mark.long
def test_the_hard_disks_worst_case_has_its_published_score():
    assert hdd.three_sigma(DATASETS, 8) == pytest.approx(14.547, abs=0.02)


@pytest.mark.long
def test_learning_cuts_the_error_of_emps_thirty_times_under_its_own_speed_loop(tmp_path, shm):
    errors = learning.emps(tmp_path).rms_errors
    assert min(errors) < errors[0] / 30
