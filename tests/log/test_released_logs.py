"""Logs as each format was released. Every later version must open and replay them.

Never make them again. Between them they hold every built-in kernel, live changes, missed slots,
saturation, a trip and a user's kernel; and in format 2 several axes, channels, blocks, a user's
block, filters, tables and every kind of signal.
"""

from pathlib import Path

import h5py
import pytest

import rtctl

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("name", "status", "rows", "rms_error"),
    [
        ("format_1", "completed", 1845, 0.001248625453),
        ("format_1_tripped", "tripped", 1610, 0.001370407427),
    ],
)
def test_it_opens_intact_and_replays(name, status, rows, rms_error):
    log = rtctl.open_log(HERE / f"{name}.h5")
    metrics = log.metrics
    if status == "tripped":
        metrics = log.metrics_between(0, log.signals["time"][-1] + 1 / log.rate)
    assert (log.status, metrics["rms_error"]) == (status, pytest.approx(rms_error, rel=1e-9))
    with h5py.File(log.path) as file:
        assert all(
            (log.signals[key] == dataset[:]).all() for key, dataset in file["signals"].items()
        )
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


def test_a_log_of_axes_channels_blocks_a_table_and_live_changes_opens_intact_and_replays():
    log = rtctl.open_log(HERE / "format_2.h5")
    law = HERE.parent / "blocks" / "law.py"
    with h5py.File(log.path) as file:
        assert (file.attrs["format_version"], log.status) == (2, "completed")
        assert all(
            (log.signals[name] == file["signals"][name.replace(".", "/")][:]).all()
            for name in log.signals
        )
        error = file["signals/lift/error"][:][file["signals/phase"][:] == 1]
    assert (
        log.metrics["lift.rms_error"] == pytest.approx((error**2).mean() ** 0.5)
        and log.expectations[0]["held"]
    )
    assert log.header.tables["blocks.law.curve"].tolist() == [
        [0.007, 0.1],
        [0.008, -0.2],
        [0.0105, 0.3],
        [0.011, 0],
    ]
    assert [event.detail.partition("=")[0] for event in log.events if event.kind == "change"] == [
        "blocks.drive.kp",
        "axes.lift.reference.amplitude",
    ]
    outcome = rtctl.replay(log, kernel=law)
    assert (outcome.identical, outcome.rows, outcome.notes) == (True, log.signals.rows, [])
    assert rtctl.replay(log, kernel=law, simulate=True).differences["lift.position"].rms < 3e-4
