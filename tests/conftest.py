import pytest

import rtctl
from tests.support import experiment
from tests.views.mixed import mixed_job


@pytest.fixture(scope="session")
def sine_log(tmp_path_factory):
    """Four seconds of CHOSM against a sine. Copy it before changing it."""
    path = tmp_path_factory.mktemp("logs") / "sine.h5"
    rtctl.run(experiment("sine_chosm", "duration=4 s"), path, fast=True)
    return path


@pytest.fixture(scope="session")
def mixed_log(tmp_path_factory):
    """Two axes of different units, two channels and a block."""
    folder = tmp_path_factory.mktemp("mixed")
    return rtctl.run(rtctl.load(mixed_job(folder)), folder / "mixed.h5", fast=True).path


@pytest.fixture(scope="session")
def motor_log(tmp_path_factory):
    """One rotary axis with neither name nor reference."""
    return rtctl.run(
        experiment("motor_speed"), tmp_path_factory.mktemp("motor") / "motor.h5", fast=True
    ).path
