"""Records as TwinCAT, Simulink, dSPACE, a microcontroller and a spreadsheet leave them."""

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import rtctl
from rtctl.identification.response_table import read_response
from rtctl.importers import read_record
from rtctl.importers.errors import Defect
from rtctl.units.quantities import AxisUnits
from tests.importers.records import CSV, ROWS, TIME, U, Y, check, notes, read, shown, table, written
from tests.importers.test_containers import VERSIONS, mat, opaque, structs, timeseries
from tests.refusals import mentions, refusal_of

NOISE = np.random.default_rng(0).normal(size=800).round(2)


def scope(groups, *, padded=True, delimiter="\t"):
    """Each group is its step in ms, and its signals' (name, unit, values)."""
    blocks = []
    for step, *signals in groups:
        names, units, values = zip(*signals, strict=True)
        heading = [["Name", *names], ["SampleTime[ms]", *[step] * len(names)], ["Unit", *units]]
        heading.append(["Unit Offset", *[0] * len(names)])
        blocks.append([*heading, *zip(step * np.arange(len(values[0])), *values, strict=True)])
    lines = [f"Name{delimiter}Bench", ""]
    for row in range(max(map(len, blocks))):
        cells = [
            cell
            for block in blocks
            for cell in (block[row] if row < len(block) else [" "] * len(block[0]))
        ]
        line = delimiter.join(map(str, cells))
        lines.append(line if padded else line.rstrip(f" {delimiter}"))
    return "\n".join(lines) + "\n"


FAST = (0.25, ("Vibration", "(None)", NOISE))
INPUT = ("u", "V (Voltage)", U)
OUTPUT = ("y", "mm (Length)", 1e3 * Y)
BIT = (1, ("Enabled", "(None)", np.arange(200).clip(0, 1)))


@pytest.mark.parametrize(("padded", "delimiter"), [(True, "\t"), (False, "\t"), (True, ";")])
@pytest.mark.parametrize(
    "groups",
    [
        [FAST, (1, INPUT, OUTPUT)],
        [(1, INPUT, OUTPUT), FAST],
        [BIT, (1, INPUT), (1, OUTPUT), FAST],
        [(1, INPUT, OUTPUT)],
    ],
    ids=["fast first", "fast last", "a bit first", "one group"],
)
def test_each_group_of_columns_has_its_own_time_and_units(tmp_path, groups, padded, delimiter):
    path = written(tmp_path, scope(groups, padded=padded, delimiter=delimiter))
    check(read(path))
    steps = {
        column["name"]: column["step"] for column in shown(path)["columns"] if column["number"] > 1
    }
    steps.pop("time", None)
    assert steps == pytest.approx(
        {name: step / 1000 for step, *signals in groups for name, _, _ in signals}
    )


def test_a_bad_cell_of_a_later_group_is_named_by_its_place_in_the_file(tmp_path):
    damaged = ("u", "V", [*U[:50], "n/a", *U[51:]])
    with refusal_of("line 57", "column 4").raised():
        read(written(tmp_path, scope([FAST, (1, damaged, OUTPUT)])))


@pytest.mark.parametrize("title", ["Time_2", "t2", ""])
def test_a_slower_group_takes_its_own_time_under_any_title(tmp_path, title):
    slow = [[*values, *[""] * 600] for values in (TIME, U, Y)]
    check(
        read(
            written(tmp_path, table(f"time,noise,{title},u,y", np.arange(800) / 4000, NOISE, *slow))
        )
    )


@pytest.mark.parametrize("failed", ["nan,nan,nan", "0.050,nan,nan"])
@pytest.mark.parametrize("choice", [{"time": "tick"}, {"rate": 1000}])
def test_a_few_failed_reads_are_interpolated_and_keep_their_place(tmp_path, failed, choice):
    measurement = read(
        written(tmp_path, CSV.replace("time", "tick").replace(ROWS[50], failed)), **choice
    )
    np.testing.assert_allclose(measurement.output, np.r_[Y[:50], (Y[49] + Y[51]) / 2, Y[51:]])
    assert measurement.step == pytest.approx(1e-3)
    assert mentions(notes(measurement), "interpolated", 1, "sample 51")


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_few_failed_reads_of_one_signal_are_interpolated(tmp_path, suffix):
    y = np.r_[Y[:50], np.nan, np.nan, Y[52:]]
    np.savez(tmp_path / "a.npz", time=TIME, y=y, u=U)
    measurement = read(
        written(tmp_path, table("time,y,u", TIME, y, U)) if suffix == "csv" else tmp_path / "a.npz"
    )
    np.testing.assert_allclose(
        measurement.output, np.r_[Y[:49], np.linspace(Y[49], Y[52], 4), Y[53:]]
    )
    assert mentions(notes(measurement), "y", "interpolated", 2, "sample 51")


def test_a_long_gap_in_one_signal_is_refused(tmp_path):
    y = np.sin(np.arange(1000) / 50)
    y[50:56] = np.nan
    with pytest.raises(rtctl.RtctlError, match="line 52"):
        read(written(tmp_path, table("time,u,y", np.arange(1000) / 1000, np.arange(1000) % 7, y)))


@pytest.mark.parametrize("also_input", [False, True])
def test_a_failed_read_does_not_hide_the_wrap_of_an_angle(tmp_path, also_input):
    angle = 7.0 * np.arange(200) % 360
    angle[52] = np.nan  # between 357 and 11
    u = np.where(np.isnan(angle) & also_input, np.nan, U)
    measurement = read(written(tmp_path, table("time,u,y [deg]", TIME, u, angle)))
    assert np.unwrap(measurement.output)[-1] == pytest.approx(np.radians(7 * 199))


def test_many_failed_reads_are_refused(tmp_path):
    rows = ["nan,nan,nan" if number % 10 == 5 else row for number, row in enumerate(ROWS)]
    with refusal_of("sample 6", "nan").raised():
        read(written(tmp_path, "\n".join(["time,u,y", *rows, ""])))


def test_last_rows_whose_time_is_zero_are_left_out(tmp_path):
    measurement = read(
        written(tmp_path, CSV.replace("time", "tick") + f"0,0,{Y[-1]}\n" * 5), time="tick"
    )
    check(measurement)
    assert mentions(notes(measurement), "5 rows", "time", 0)


def step_response(time):
    """Of K = 0.2 and tau = 125 ms to an input of 60, in whole degrees."""
    return np.degrees(12 * (time - 0.125 * (1 - np.exp(-time / 0.125)))).round()


def test_a_constant_input_is_a_step_only_if_the_motion_begins_at_rest(tmp_path):
    time = np.arange(2, 200) * 0.005
    measurement = read(
        written(tmp_path, table("t [s],u,y [deg]", time, [60] * 198, step_response(time)))
    )
    assert np.count_nonzero(measurement.input) == 200  # from time 0
    assert not measurement.output[measurement.input == 0].any() and measurement.input[0] == 0
    under_way = read(
        written(tmp_path, table("t [s],u,y [deg]", time, [60] * 198, step_response(time + 0.2)))
    )
    assert (under_way.input == 60).all()


@pytest.mark.long
def test_a_step_from_the_first_row_is_identified(tmp_path):
    time = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.009, 140))
    path = written(tmp_path, table("t [s],u,y [deg]", time, [60] * 140, step_response(time)))
    model = rtctl.identify(path, input="u", output="y").model
    assert (model.K, model.tau) == (pytest.approx(0.2, rel=0.03), pytest.approx(0.125, rel=0.1))


def test_an_untitled_time_may_stall_but_a_motion_is_no_time(tmp_path):
    steps = np.full(120, 0.006)
    steps[10:14] = 0.025
    time = np.cumsum(steps).round(3)
    assert shown(written(tmp_path, table("", time, step_response(time))))["columns"][0]["is_time"]
    speeding_up = time + 0.4 * time**2
    assert shown(written(tmp_path, table("", speeding_up, NOISE[:120])))["step"] is None


@pytest.mark.parametrize(
    "settings", [{"fs": 1000}, {"fs": 1000, "window": np.hanning(64)}, {"daq": {"Ts": 0.001}}]
)
def test_a_rate_among_the_settings_is_that_of_the_signals_beside_them(tmp_path, settings):
    savemat(tmp_path / "a.mat", {"run": {"settings": settings, "signals": {"u": U, "y": Y}}})
    check(read(tmp_path / "a.mat"))
    assert [
        column["rows"] for column in shown(tmp_path / "a.mat")["columns"] if column["step"]
    ] == [200, 200]


@pytest.mark.parametrize(
    "others",
    [
        {"slow": {"fs": 20, "heat": U[:20]}},
        {"other": {"settings": {"fs": 20}, "z": U}},
        {"a": {"fs": 20}, "b": {"fs": 50}},
    ],
    ids=["another recording", "its settings", "two rates"],
)
def test_a_rate_that_may_be_another_signals_is_not_taken(tmp_path, others):
    savemat(tmp_path / "a.mat", {"signals": {"u": U, "y": Y}} | others)
    with pytest.raises(rtctl.RtctlError, match="--rate"):
        read(tmp_path / "a.mat")


def test_a_dataset_as_simulink_saves_it_with_a_bus(tmp_path):
    kind = "Simulink.SimulationData."
    elements = [
        opaque(f"{kind}Signal", Name="u", Values=timeseries(U)),
        opaque(
            f"{kind}Signal",
            Name="sensors",
            Values={"y": timeseries(Y), "heat": timeseries(TIME + 300)},
        ),
    ]
    storage = opaque(f"{kind}Storage.RamDatasetStorage", Elements=[], any={"Elements": elements})
    logsout = opaque(f"{kind}Dataset", any={"Name": "logsout", "Storage": storage})
    check(
        read(
            mat(
                tmp_path,
                "v7",
                out=opaque("Simulink.SimulationOutput", Data={"tout": TIME, "logsout": logsout}),
            )
        )
    )


@pytest.mark.parametrize(
    "naming",
    [
        lambda block: {"Name": f'"Model Root"/"{block}"/"Out1"'},
        lambda block: {"Name": "In1", "Path": f"Root/{block}"},
    ],
)
def test_a_dspace_signal_goes_by_its_block(tmp_path, naming):
    signals = structs(
        naming("u") | {"XIndex": 1, "Data": U}, naming("y") | {"XIndex": 1, "Data": Y}
    )
    check(read(mat(tmp_path, "v7", capture={"X": {"Data": TIME}, "Y": signals})))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(("name", "per_radian"), [("f", 2 * np.pi), ("w", 1)])
def test_a_complex_array_beside_frequencies_is_a_response(tmp_path, version, name, per_radian):
    omega = np.geomspace(2, 600, 80)
    gain = 1 / (-2 * omega**2 + 20j * omega)
    path = mat(tmp_path, version, frf={name: omega / per_radian, "H": gain[None]})
    response = read_response(read_record(path), "H", 1.0, AxisUnits()).response
    np.testing.assert_allclose([response.omega, response.gain], [omega, gain])


def workbook(folder, *columns):
    book = openpyxl.Workbook()
    for row in zip(*columns, strict=True):
        book.active.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize(
    ("cells", "highest"),
    [
        ([9.75, "10,125", 10.25, "10,500"], 10.5),
        ([999.5, "1,000", 999.75, "1,250"], 1250),
        ([999, "1,015.5", "1,032", "1,048.5"], 1048.5),
        ([999, "1.015,5", "1.032", "1.048,5"], 1048.5),
        (["9,75", "10,500"] * 2, 10.5),
    ],
)
def test_a_workbooks_numbers_say_nothing_of_the_mark_in_its_texts(tmp_path, cells, highest):
    path = workbook(tmp_path, ["t", *TIME[:4]], ["x", *cells])
    assert [column["max"] for column in shown(path)["columns"]] == [0.003, highest]


@pytest.mark.parametrize("beside", [[], [["t", *TIME[:3]]]], ids=["alone", "beside a time"])
@pytest.mark.parametrize("first", ["9,500", 9.5])
def test_a_workbooks_doubtful_texts_follow_the_decimal_flag(tmp_path, beside, first):
    path = workbook(tmp_path, *beside, ["x", first, "10,000", "10,500"])
    with refusal_of(Defect.DECIMAL_MARK, "--decimal").raised():
        shown(path)
    assert shown(path, decimal="comma")["columns"][-1]["max"] == 10.5
    assert shown(path, decimal="point")["columns"][-1]["max"] == 10500
