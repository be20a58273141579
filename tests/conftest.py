import pytest

import rtctl
from tests.support import experiment


@pytest.fixture(scope="session")
def sine_log(tmp_path_factory):
    """Four seconds of CHOSM against a sine. Copy it before changing it."""
    path = tmp_path_factory.mktemp("logs") / "sine.h5"
    rtctl.run(experiment("sine_chosm", "duration=4 s"), path, fast=True)
    return path
