"""Logs as format 1 was released. Every later version must open and replay them: never make them again.

Between them they hold every built-in kernel, live changes, missed slots, saturation, a trip and a user's kernel.
"""

from pathlib import Path

import h5py
import pytest

import rtctl

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("name", "status", "rows", "rms_error"),
    [("format_1", "completed", 1845, 0.001248625453), ("format_1_tripped", "tripped", 1610, 0.001370407427)],
)
def test_it_opens_whole_and_replays(name, status, rows, rms_error):
    log = rtctl.open_log(HERE / f"{name}.h5")
    assert (log.status, log.metrics["rms_error"]) == (status, pytest.approx(rms_error, rel=1e-9))
    with h5py.File(log.path) as file:
        assert all((log.signals[key] == dataset[:]).all() for key, dataset in file["signals"].items())
    outcome = rtctl.replay(log)
    assert (outcome.identical, outcome.rows) == (True, rows)


def test_its_live_changes_and_its_config_still_work():
    log = rtctl.open_log(HERE / "format_1.h5")
    changes = [event.detail for event in log.events if event.kind == "change"]
    assert changes == ["controller.L=0.8", "reference=10 mm", "differentiator.scheme=euler"]
    assert log.expectations[0]["held"]
    assert rtctl.replay(log, simulate=True).rms_difference < 1e-4


def test_a_log_whose_kernel_overwrote_the_sample_replays_as_it_ran():
    log = rtctl.open_log(HERE / "format_1_overwriting.h5")
    heat = log.signals["coil_heat"][log.signals["phase"] == 1]
    assert heat[-1] < heat[0]  # the guard was deceived
    assert rtctl.replay(log, kernel=HERE / "overwriting.py").identical
