"""`show`, `plot` and `identify` on other programs' files. Each refusal's advice is followed."""

import io
import os
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import rtctl
from rtctl.cli.printing import print_result
from tests.importers.records import TAU, K, advice, cells, plant, table, written

TIME = np.arange(4000) / 1000
U, Y = plant(TIME)
MM = 9 + 1e3 * Y
CLEAN = table("time,u,y [mm]", TIME, U, MM)
UNEVEN = np.r_[0, np.cumsum(np.where(np.arange(2999) % 600 < 300, 1, 2))]
NAMED = ("--input", "u", "--output", "y")


def fitted(cli, *words):
    done = cli("identify", *words, "--json")
    assert done.status == 0, done.err
    assert [done.json["K"], done.json["tau"]] == pytest.approx([K, TAU], rel=0.06)
    return done


def german(values, form):
    return [cell.replace(".", ",") for cell in cells(values, form)]


DOUBTS = {
    "milliseconds": (table("Timestamp,u,y", UNEVEN, *plant(UNEVEN / 1000)), NAMED),
    "days": (table("time,u,y", cells(46085.5855 + TIME / 86400, ".12f"), U, Y), NAMED),
    "two decimal marks": (
        table(
            "time;u;y [mm]", german(TIME, ".3f"), german(U, ".5f"), cells(MM, ".3f"), delimiter=";"
        ),
        NAMED,
    ),
    "two units": (table("time,u,y_mm\ns,V,m", TIME, U, MM), NAMED),
    "two times": (table("t,u,y,time", TIME, U, Y, 2 * TIME), NAMED),
    "a time called x": (table("x,u,y", TIME, U, Y), NAMED),
    "too few titles": (table("drive,travel", TIME, U, Y), ("--input", "2", "--output", "3")),
    "a step without a unit": ("Sample time,1\n" + table("u,y", U, Y), NAMED),
}


@pytest.mark.long
@pytest.mark.parametrize("doubt", DOUBTS)
def test_following_a_refusal_gives_the_right_plant(cli, tmp_path, doubt):
    text, flags = DOUBTS[doubt]
    refused = cli("identify", written(tmp_path, text), *flags)
    assert refused.status == 2
    fitted(cli, "a.csv", *flags, *advice(refused.err))
    assert cli("show", "a.csv", *advice(refused.err)).status == 0


def test_numbers_that_fit_as_titles_and_as_places_are_refused_with_both(cli, tmp_path):
    written(tmp_path, table("time,1,2,3\ns,V,V,V", TIME, 0 * U, U, Y))
    refused = cli("identify", "a.csv", "--input", "2", "--output", "3")
    assert (
        "give --output '#4' --input '#3' by title, or --output '#3' --input '#2' by place"
        in refused.err
    )
    fitted(cli, "a.csv", "--output", "#4", "--input", "#3")


@pytest.mark.long
def test_seconds_that_were_assumed_are_noted_and_their_model_is_not_saved(cli, tmp_path):
    fine = np.arange(50_000) / 12_500
    written(tmp_path, table("time,u,y", 1e3 * fine, *plant(fine)))
    done = cli("identify", "a.csv", *NAMED, "--save-rig", "mine.yaml")
    assert (
        "seconds are assumed (12.5 samples a second)" in done.out and not Path("mine.yaml").exists()
    )
    fitted(cli, "a.csv", *NAMED, *advice(done.out))


def test_a_column_that_is_scaled_twice_is_warned_of_and_not_saved(cli, tmp_path):
    done = cli(
        "identify",
        written(tmp_path, CLEAN),
        *NAMED,
        "--output-scale",
        "0.001",
        "--save-rig",
        "mine.yaml",
    )
    assert done.status == 2 and "y is scaled twice" in done.err and not Path("mine.yaml").exists()
    assert not fitted(cli, "a.csv", *NAMED, "--output-scale", "0.001", *advice(done.err)).json[
        "warnings"
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("volts", "saved"), [(1e3, False), (100, False), (10, True), (0.1, True), (1e-3, False)]
)
def test_a_model_that_is_absurd_beside_the_rig_file_is_not_saved(cli, tmp_path, volts, saved):
    written(tmp_path, table("time,u,y [mm]", TIME, volts * U / 3, MM))
    done = cli("identify", "a.csv", *NAMED, "--save-rig", "mine.yaml")
    assert (Path("mine.yaml").exists(), "is absurd beside the rig file's 0.538 kg" in done.err) == (
        saved,
        not saved,
    )


def test_files_are_joined_by_the_command_and_in_python(cli, tmp_path):
    files = [
        written(tmp_path, table("", 1e3 * TIME, item), name=name)
        for name, item in (("u.csv", U), ("y.csv", MM))
    ]
    for file in files:
        file.write_text("t,value" + file.read_text())
    fitted(cli, *files, *NAMED, "--time-unit", "ms", "--unit", "y=mm")
    found = rtctl.identify(files, input="u", output="y", time_unit="ms", units={"y": "mm"})
    assert pytest.approx(K, rel=0.06) == found.model.K


def test_show_says_how_a_record_is_read(cli, tmp_path):
    written(
        tmp_path, "Bench 2\n" + table("Time (ms),state,u,y [mm]", range(4000), ["on"] * 4000, U, MM)
    )
    description = cli("show", "a.csv", "--json").json
    assert [(item["number"], item["name"], item["unit"]) for item in description["columns"]] == [
        (1, "Time", "ms"),
        (3, "u", None),
        (4, "y", "mm"),
    ]
    assert (description["rows"], description["step"], description["columns"][2]["max"]) == (
        4000,
        pytest.approx(1e-3),
        MM.max(),
    )
    text = cli("show", "a.csv").out
    assert all(
        item in text
        for item in (
            "4,000, 1 ms apart",
            '"Bench 2"',
            'words, such as "on"',
            "no unit is stated for u",
        )
    )
    assert cli("show", written(tmp_path, table("u,y", U, Y)), "--json").json["step"] is None


def test_show_warns_of_a_time_that_identify_would_refuse(cli, tmp_path):
    done = cli("show", written(tmp_path, table("t,y", np.r_[TIME, 5 + TIME], np.r_[Y, Y])))
    assert done.status == 0 and "the time jumps by 1001 steps at sample 4001" in done.err


def test_plot_draws_each_column_over_its_time(cli, tmp_path, monkeypatch):
    pages, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda page, path, **keys: (pages.append(page), save(page, path, **keys))
    )
    written(tmp_path, table("t [ms],u,y [mm]", range(4000), U, MM))
    assert cli("plot", "a.csv").status == 0 and Path("a.png").exists()
    assert [axes.get_ylabel() for axes in pages[0].axes] == ["u", "y\n(mm)"]
    np.testing.assert_allclose(pages[0].axes[1].lines[0].get_data(), [TIME, MM])
    assert cli("plot", "a.csv", "--signal", "u,y", "--from", "1", "--to", "2").status == 0
    assert [line.get_xdata()[[0, -1]].tolist() for line in pages[1].axes[0].lines] == [[1, 2]] * 2


def test_a_log_and_a_record_do_not_mix(cli, tmp_path):
    log = Path(__file__).parents[1] / "log" / "format_1.h5"
    for words, hint in (
        (("show", log, written(tmp_path, CLEAN)), "name only logs, or only records"),
        (("identify", log, "a.csv"), "name it alone"),
        (("show", log, "--time-unit", "ms"), "drop the flags"),
        (("show", "a.csv", "--unit", "mm"), "write it like --unit y=mm"),
        (("plot", "a.csv", "--timing"), "is not an rtctl log"),
    ):
        refused = cli(*words)
        assert refused.status == 2 and hint in refused.err


def test_a_table_in_an_experiment_takes_the_same_choices_as_keys(tmp_path):
    path = written(tmp_path, "t;x\n0;9.000\n500;9.500\n1000;9.250\n")
    job = Path(rtctl.__file__).parents[1] / "configs" / "step.yaml"
    keys = {
        "type": "table",
        "file": str(path),
        "interpolation": "linear",
        "time_unit": "ms",
        "units": {"x": "mm"},
    }
    with pytest.raises(
        rtctl.RtctlError, match='give "decimal: point" to read 9, or "decimal: comma"'
    ):
        rtctl.load(job, overrides={"reference": keys})
    result = rtctl.simulate(
        rtctl.load(job, overrides={"reference": keys | {"decimal": "point"}, "expect": []})
    )
    reference = np.interp([0.25, 0.75], result.signals["time"], result.signals["reference"])
    np.testing.assert_allclose(reference, [9.25e-3, 9.375e-3])


@pytest.mark.skipif(
    not os.environ.get("RTCTL_DATASETS"), reason="RTCTL_DATASETS names no folder of measurements"
)
@pytest.mark.parametrize(
    ("name", "rows", "step"),
    [("MultisineTypeA.mat", 50000, 4e-4), ("raw1.tdms", 2000, 2e-5), ("DS2072A-2.csv", 1400, 1e-5)],
)
def test_show_on_other_peoples_files(cli, name, rows, step):
    description = cli("show", Path(os.environ["RTCTL_DATASETS"], name), "--json").json
    assert (description["rows"], description["step"]) == (rows, pytest.approx(step))


def test_plot_draws_no_line_across_a_pause_and_warns_of_it(cli, tmp_path, monkeypatch):
    pages, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda page, path, **keys: (pages.append(page), save(page, path, **keys))
    )
    written(tmp_path, table("t [s],y", TIME + (TIME >= 2), MM))
    assert "the time jumps" in cli("plot", "a.csv").err
    assert np.flatnonzero(np.isnan(pages[0].axes[0].lines[0].get_ydata())).tolist() == [2000]


def test_an_answer_can_be_caught_in_a_string():
    with redirect_stdout(io.StringIO()) as caught:
        print_result("", {"rows": 4}, True)
    assert '"rows": 4' in caught.getvalue()
