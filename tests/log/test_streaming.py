"""What is written and compared in batches is what it would be if it were whole."""

import io
import pickle
import shutil

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import rtctl
from rtctl.log.contents import Signals
from rtctl.log.mat import LongColumn, write_variable
from tests.support import TIMINGS, experiment, simulated


def in_batches(value):
    if isinstance(value, dict):
        return {name: in_batches(inner) for name, inner in value.items()}
    return LongColumn(value.dtype, len(value), lambda: np.array_split(value, 3))


@pytest.mark.parametrize("dtype", ["f8", ">f8", "f4", "f2", "i8", "i4", "i2", "i1"])
def test_a_mat_file_has_the_bytes_that_scipy_writes(dtype):
    column = np.arange(-5, 6).astype(dtype)
    variables = {
        "t": column,
        "position": column,
        "x": {"a": column, "a_long_name" * 5: {"b": column}},
    }
    streamed = io.BytesIO()
    by_scipy = io.BytesIO()
    for name, value in variables.items():
        write_variable(streamed, name, in_batches(value))
    savemat(by_scipy, variables, oned_as="column", long_field_names=True)
    assert streamed.getvalue() == by_scipy.getvalue()[128:]


def test_export_to_mat_asks_for_no_whole_signal(cli, mixed_log, monkeypatch):
    expected = dict(rtctl.open_log(mixed_log).signals)
    monkeypatch.setattr(Signals, "__getitem__", None)
    assert cli("export", mixed_log, "-o", "a.mat").status == 0
    variables = loadmat("a.mat", simplify_cells=True)
    for name, values in expected.items():
        owner, _, field = name.partition(".")
        np.testing.assert_array_equal(
            variables[owner][field] if field else variables[owner], values, strict=True
        )


@pytest.mark.parametrize("duration", ["duration=1 s", "duration=20 s"])
def test_a_resimulated_run_outlives_its_logs_and_can_be_copied(tmp_path, monkeypatch, duration):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    log = rtctl.run(experiment("sine_pid", duration), tmp_path / "a.h5", fast=True)
    results = [
        rtctl.replay(log, simulate=True, output=output).result
        for output in (None, tmp_path / "b.h5")
    ]
    for name in ("a.h5", "b.h5"):
        (tmp_path / name).unlink()
    assert list(tmp_path.iterdir()) == []
    expected = simulated("sine_pid", duration)
    for result in (*results, pickle.loads(pickle.dumps(results[0]))):
        assert (result.status, result.events, result.metrics) == (
            "completed",
            expected.events,
            expected.metrics,
        )
        for name in set(expected.signals) - TIMINGS:
            np.testing.assert_array_equal(result.signals[name], expected.signals[name])


def test_a_resimulation_that_the_disk_cannot_hold_is_refused(cli, sine_log, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    done = cli("replay", sine_log, "--simulate", "--set", "duration=60 s")
    assert done.status == 2 and "1 MB" in done.err and "TMPDIR" in done.err
