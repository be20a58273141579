"""The commands that read a log, on rigs unlike the paper's."""

import io
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from rich.console import Console
from scipy.io import loadmat

import rtctl
from rtctl.log.layout import AxisLayout
from rtctl.views.progress import AxisProgress, Progress, StatusLine
from tests.axes.rigs import PID, QUICK, write
from tests.support import CONFIGS, sets
from tests.views.mixed import mixed_job

SCALES = {"m": 1e-3, "µ": 1e-6, "n": 1e-9, "": 1.0}
SHAPER = """
from rtctl.contract import Input, Nothing, Output, Ports, Record, Table, block, look_up

class Gains(Record):
    curve: Table

class Wires(Ports):
    x: Input
    same: Output
    shaped: Output

@block(Gains, Nothing, Wires)
def Shaper(gains, state, ports):
    ports.same = ports.x
    ports.shaped = look_up(gains.curve, ports.x, 1)
"""


def rows_of(text):
    return {
        title: cells for title, *cells in (re.split(r"\s{2,}", line) for line in text.splitlines())
    }


def read(cell, unit):
    """Fails unless it is in that unit."""
    number, prefix = re.fullmatch(rf"(\S+) ([mµn]?){unit}", cell).groups()
    return pytest.approx(float(number) * SCALES[prefix], rel=1e-3)


def column(log, name, start=0.0, end=np.inf):
    with h5py.File(log) as file:
        time = file["signals/time"][:]
        phase = file["signals/phase"][:]
        return file[f"signals/{name}"][:][(phase == 1) & (time >= start) & (time < end)]


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_show_gives_each_axis_a_column_in_its_own_units(cli, mixed_log):
    rows = rows_of(cli("show", mixed_log, "--from", "0.25 s", "--to", "0.75 s").out)
    assert rows["axis"] == ["lift", "spin"] and rows["note"] == ["a first try"]
    for index, (axis, length, output) in enumerate([("lift", "m", "V"), ("spin", "rad", "A")]):
        error, control = (
            column(mixed_log, f"{axis}/{name}", 0.25, 0.75) for name in ("error", "control")
        )
        assert read(rows["rms error"][index], length) == rms(error)
        assert read(rows["mean square control"][index], f"{output}²") == rms(control) ** 2
    summary = cli("show", mixed_log, "--json").json
    assert summary["metrics"]["spin.peak_error"] == np.abs(column(mixed_log, "spin/error")).max()
    assert (summary["units"]["spin.peak_error"], summary["units"]["spin.peak_output"]) == (
        "rad",
        "A",
    )


def test_an_axis_without_a_reference_shows_no_error(cli, motor_log):
    rows = rows_of(cli("show", motor_log).out)
    assert not rows.keys() & {"rms error", "peak error", "axis"}
    assert read(rows["peak output"][0], "V") == column(motor_log, "output").max()


def test_many_axes_are_all_shown_within_80_columns(cli, tmp_path):
    names = [f"axis_{n}" for n in range(6)]
    job = {"duration": 0.1, "axes": {name: {"controller": dict(PID)} for name in names}}
    rig = {
        "driver": {"type": "sim"},
        "axes": {name: {"plant": {"preset": "paper"}} for name in names},
        "transfer": QUICK,
    }
    lines = cli("run", write(tmp_path, job, rig), "--fast", "-o", "a.h5").out.splitlines()
    assert [
        name for line in lines if line.startswith("axis ") for name in line.split()[1:]
    ] == names
    assert max(map(len, lines)) <= 80


def test_logs_of_different_layouts_are_compared_row_by_row(cli, mixed_log, motor_log, sine_log):
    rows = rows_of(cli("show", mixed_log, motor_log, sine_log).out)
    assert rows["spin rms error"][1:] == rows["rms error"][:2] == ["-", "-"]
    assert read(rows["spin rms error"][0], "rad") == rms(column(mixed_log, "spin/error"))
    assert read(rows["rms error"][2], "m") == rms(column(sine_log, "error"))


def test_an_expectation_is_judged_and_printed_in_its_axiss_unit(cli, tmp_path):
    expect = (
        "expect=[{metric: rms_error, axis: spin, max: 5 deg}, "
        "{metric: peak_output, axis: spin, max: 10 mA}]"
    )
    done = cli("run", mixed_job(tmp_path), "--fast", "--set", expect)
    assert done.status == 1
    assert re.search(r"held: spin.rms_error is \S+ mrad \(max 87.27 mrad\)", done.out)
    assert re.search(r"MISSED: spin.peak_output is \S+ A \(max 0.01 A\)", done.out)


@pytest.mark.parametrize(
    ("override", "source"),
    [
        ("rig.driver.axes.lift.faults=[{type: sensor_nan, at: 0.5 s}]", "lift"),
        ("rig.inputs.amps.range=[-0.1, 0.1]", "amps"),
    ],
)
def test_a_trip_names_its_axis_or_channel(cli, tmp_path, mixed_log, override, source):
    done = cli("run", mixed_job(tmp_path), "--fast", "-o", "a.h5", "--json", "--set", override)
    assert (done.status, done.json["trip_source"]) == (3, source)
    assert f" on {source} " in done.err
    assert rtctl.open_log("a.h5").trip_source == source
    assert rows_of(cli("show", "a.h5", mixed_log).out)["tripped on"] == [source, "-"]
    assert cli("replay", "a.h5").status == cli("plot", "a.h5").status == 0


@pytest.mark.parametrize(
    ("axes", "text"),
    [
        ([AxisLayout()], "y 250.000 mm  e -2.000 mm"),
        ([AxisLayout("", "rad", "V", has_reference=False)], "y  0.250 rad  at +12.00 rad/s"),
        (
            [AxisLayout("x"), AxisLayout("arm", "rad")],
            "x   250.000 mm  e -2.000 mm  arm  0.250 rad  e -0.002 rad",
        ),
    ],
)
def test_the_status_line_has_every_axis_in_its_units(axes, text):
    screen = io.StringIO()
    with StatusLine("job", Console(file=screen, width=200)) as status:
        status(
            Progress(
                0.5, "park", 1.0, [AxisProgress(axis, 0.25, -0.002, 12.0) for axis in axes], 3, True
            )
        )
    assert screen.getvalue() == f"job SIMULATED  50% park         1.0 s  {text}  late 3\n"


def test_a_terminal_gives_each_axis_a_line(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen = io.StringIO()
    axes = [AxisProgress(AxisLayout(name), 0.001, 0.0, 0.0) for name in "xyz"]
    with StatusLine(
        "job", Console(file=screen, width=80, force_terminal=True, color_system=None)
    ) as status:
        status(Progress(0.5, "experiment", 1.0, axes, 3, True))
    assert re.search(
        r"x  1.000 mm  e \+0.000 mm  late 3\n +y  1.000 mm.*\n +z  1.000 mm", screen.getvalue()
    )


def test_a_replay_gives_every_outputs_difference_in_its_unit(cli, mixed_log):
    rows = rows_of(cli("replay", mixed_log, "--set", "blocks.opening.gain=100").out)
    assert rows["spin.output difference"][0].startswith("rms 0 A, peak 0 A")
    peak = re.search("peak (.*), over", rows["valve difference"][0])[1]
    assert read(peak, "V") == 100 * column(mixed_log, "lift/position").max()
    clamped = cli("replay", mixed_log, "--set", "rig.outputs.valve.range=[0, 1]", "--json").json
    assert clamped["differences"]["valve"]["peak"] == pytest.approx(
        column(mixed_log, "valve").max() - 1
    )
    modelled = rows_of(
        cli("replay", mixed_log, "--simulate", "--set", "axes.spin.controller.kp=3").out
    )
    assert re.match(r"rms \S+ mrad, peak \S+ mrad", modelled["spin.position difference"][0])


def test_a_pendulum_without_a_model_of_its_axis_is_shown_drawn_and_replayed(cli):
    ran = cli("run", CONFIGS / "furuta_lqr.yaml", "--fast", "-o", "a.h5", "--set", "duration=0.5 s")
    assert rows_of(ran.out)["axis"] == ["arm"] and rows_of(ran.out)["coil energy"] == ["none"]
    assert cli("plot", "a.h5").status == 0
    other = cli(
        "replay", "a.h5", "--set", "differentiator.cutoff=20 Hz", "-o", "b.h5", "--plot", "b.png"
    )
    assert "arm.velocity" in other.out and Path("b.png").exists()


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["plot", "--axis", "spinn"], '"spin"'),
        (["plot", "--signal", "amps,opning"], '"opening"'),
        (["plot", "--timing", "--axis", "spin"], "--timing:"),
        (["replay", "--axis", "spin"], "--plot"),
        (["replay", "--set", "spin.controller.kp=1"], '"axes."'),
        (["replay", "--set", "opening.gain=1"], '"blocks."'),
        (["replay", "--set", "rig.inputs.other.range=[0, 1]"], "--simulate"),
    ],
)
def test_a_wrong_name_or_flag_gets_its_remedy(cli, mixed_log, words, remedy):
    done = cli(words[0], mixed_log, *words[1:])
    assert done.status == 2 and remedy in done.err


@pytest.mark.parametrize(("old", "new"), [('"rad"', "7"), ('"blocks.opening"', '"blocks.gone"')])
def test_a_layout_that_does_not_fit_its_log_is_refused(cli, mixed_log, old, new):
    with h5py.File(shutil.copy(mixed_log, "a.h5"), "r+") as file:
        file.attrs["layout"] = file.attrs["layout"].replace(old, new)
    done = cli("show", "a.h5")
    assert done.status == 2 and "is damaged" in done.err


def test_exports_keep_every_signal_apart_with_its_unit_and_the_tables(cli, tmp_path):
    Path("shaper.py").write_text(SHAPER)
    blocks = [
        "blocks.law={type: shaper.py:Shaper, x: amps, curve: [[-1, 2], [0, 3], [1, 5]]}",
        # This is the name that spin.error would get if it were flattened.
        "blocks.spin_error={type: gain, input: amps, gain: 2}",
        "blocks.info={type: gain, input: amps, gain: 3}",  # a name that the MAT file uses itself
    ]
    assert cli("run", mixed_job(tmp_path), "--fast", "-o", "a.h5", *sets(blocks)).status == 0
    assert "blocks.law.curve" in cli("export", "a.h5", "-o", "a.csv").err
    assert "warning" not in cli("export", "a.h5", "-o", "a.mat").err
    titles = Path("a.csv").read_text().partition("\n")[0].split(",")
    table = dict(zip(titles, np.loadtxt("a.csv", delimiter=",", skiprows=1).T, strict=True))
    mat = loadmat("a.mat", simplify_cells=True)
    with h5py.File("a.h5") as file:
        for path, title, variable in [
            ("spin/error", "spin.error [rad]", mat["spin"]["error"]),
            ("spin/output", "spin.output [A]", mat["spin"]["output"]),
            ("spin_error", "spin_error", mat["spin_error"]),
            ("law/shaped", "law.shaped", mat["law"]["shaped"]),
            ("info", "info", mat["info_2"]),
        ]:
            np.testing.assert_array_equal(table[title], file["signals"][path])
            np.testing.assert_array_equal(variable, file["signals"][path])
    assert (mat["units"]["spin"]["error"], mat["units"]["valve"], mat["info"]["note"]) == (
        "rad",
        "V",
        "a first try",
    )
    np.testing.assert_array_equal(
        mat["tables"]["blocks"]["law"]["curve"], [[-1, 2], [0, 3], [1, 5]]
    )
