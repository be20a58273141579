import re
import shutil

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import rtctl
from tests.support import CONFIGS, TIMINGS

UNITS = {
    "time": "s",
    "reference": "m",
    "position": "m",
    "velocity": "m/s",
    "control": "V",
    "disturbance": "V",
    "output": "V",
    "lateness": "s",
    "work": "s",
    "true_position": "m",
    "controller_integral": "V",
}


def test_plain_h5py_finds_the_format(sine_log):
    with h5py.File(sine_log) as file:
        attributes = dict(file.attrs)
        signals = file["signals"]
        assert (attributes["format"], attributes["format_version"]) == ("rtctl-log", 2)
        assert (attributes["status"], attributes["rate"], attributes["simulated"]) == (
            "completed",
            5000,
            True,
        )
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}\+00:00", attributes["started"])
        assert {dataset.shape for dataset in signals.values()} == {(42501,)}
        assert all("unit" in dataset.attrs for dataset in signals.values())
        assert {name: signals[name].attrs["unit"] for name in UNITS} == UNITS
        assert {signals[name].dtype for name in UNITS} == {np.dtype("f8")}
        assert h5py.check_enum_dtype(signals["phase"].dtype) == {
            "approach": 0,
            "experiment": 1,
            "park": 2,
        }
        assert file["events"]["tick"].tolist() == [0, 15000, 35000, 42500]
        assert file["parameters/0/controller"]["k3"][0] == pytest.approx(0.44)


def test_the_logged_config_is_enough_to_run_it_again(sine_log, tmp_path):
    with h5py.File(sine_log) as file:
        for name in ("experiment", "rig"):
            (tmp_path / f"{name}.yaml").write_bytes(file["config"][name][()])
    again = rtctl.simulate(rtctl.load(tmp_path / "experiment.yaml", tmp_path / "rig.yaml"))
    log = rtctl.open_log(sine_log)
    for name in set(log.signals) - TIMINGS:
        np.testing.assert_array_equal(again.signals[name], log.signals[name])


def test_no_command_overwrites_a_log(cli, sine_log, tmp_path):
    for name in ("a.h5", "a.csv", "a.png"):
        shutil.copy(sine_log, tmp_path / name)
    assert cli("run", CONFIGS / "step.yaml", "--fast", "-o", "a.h5").status == 2
    assert cli("replay", sine_log, "-o", "a.h5").status == 2
    assert cli("export", sine_log, "-o", "a.csv").status == 2
    assert cli("plot", sine_log, "-o", "a.png").status == 2
    assert {path.read_bytes() for path in tmp_path.iterdir()} == {sine_log.read_bytes()}


def test_logs_get_dated_names_that_never_collide(cli):
    names = {cli("run", CONFIGS / "step.yaml", "--fast", "--json").json["log"] for _ in range(4)}
    assert len(names) == 4
    assert all(
        re.fullmatch(r"runs[/\\]\d{4}-\d\d-\d\d_\d{6}_step(_\d)?\.h5", name) for name in names
    )


def test_exports_hold_every_bit(cli, sine_log):
    assert cli("export", sine_log, "-o", "a.csv").status == 0
    assert cli("export", sine_log, "-o", "a.mat").status == 0
    signals = rtctl.open_log(sine_log).signals
    table = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    variables = loadmat("a.mat")
    for column, name in zip(table.T, signals, strict=True):
        np.testing.assert_array_equal(column, signals[name])
        np.testing.assert_array_equal(variables[name][:, 0], signals[name])
    with open("a.csv") as file:  # noqa: PTH123
        assert file.readline().startswith("tick,time [s],reference [m],")


def edited(change):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return spoil


def flip_a_byte(path):
    with h5py.File(path) as file:
        offset = file["signals/position"].id.get_chunk_info(1).byte_offset + 100
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "key_term"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_text("time,position\n"), "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:500_000]), "is damaged"),
        (flip_a_byte, "is damaged"),
        (edited(lambda file: file.attrs.pop("format")), "not an rtctl log"),
        (edited(lambda file: file.attrs.modify("format_version", 3)), "upgrade rtctl"),
        (edited(lambda file: file.attrs.modify("rate", 0)), "is damaged"),
        (edited(lambda file: file.pop("signals/output")), "output is missing"),
        (edited(lambda file: file.pop("parameters/0/limits")), "another copy"),
        (edited(lambda file: file["signals/output"].resize((5,))), "differ in length"),
    ],
)
@pytest.mark.parametrize("name", ["show", "replay"])
def test_a_bad_log_is_refused_by_name(cli, sine_log, tmp_path, spoil, key_term, name):
    spoil(shutil.copy(sine_log, tmp_path / "bad.h5"))
    done = cli(name, "bad.h5")
    assert done.status == 2 and done.err.startswith("bad.h5: ") and key_term in done.err
