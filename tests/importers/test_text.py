"""Titles, units, preambles and wrappings of text records."""

import numpy as np
import pytest

import rtctl
from rtctl.importers.errors import Defect
from rtctl.importers.sheet import AmbiguityError, NonNumericColumnError
from rtctl.importers.titles import split_title
from rtctl.units.records import parse_record_unit
from tests.importers.records import (
    BODY,
    CSV,
    ROWS,
    TIME,
    U,
    Y,
    cells,
    check,
    notes,
    read,
    shown,
    table,
    written,
)
from tests.refusals import any_mentions, mentions, refusal_of

T, MILLI_U, MILLI_Y = cells(TIME, ".3f"), cells(1e3 * U, ".2f"), cells(1e3 * Y, ".3f")
IN_MM = table("time,u [mV],y [mm]", T, MILLI_U, MILLI_Y)
TITLES, _, MM_BODY = IN_MM.partition("\n")
SPLIT = [row.split(",") for row in ROWS]


@pytest.mark.parametrize(
    ("title", "name", "factor", "si"),
    [
        ("Position mm", "Position", 1e-3, "m"),
        ("Position, mm", "Position", 1e-3, "m"),
        ("pos-mm", "pos", 1e-3, "m"),
        ("pos_MM", "pos", 1e-3, "m"),
        ("posMm", "pos", 1e-3, "m"),
        ("pos_um_raw", "pos raw", 1e-6, "m"),
        ("Position [mm] ch1", "Position ch1", 1e-3, "m"),
        ("Position (motor) [µm]", "Position (motor)", 1e-6, "m"),
        ("Weg in Millimeter", "Weg", 1e-3, "m"),
        ("y/mm", "y", 1e-3, "m"),
        ("y (in)", "y", 0.0254, "m"),
        ("y [0.1 mm]", "y", 1e-4, "m"),
        ("y (10^-3 m)", "y", 1e-3, "m"),
        ("pos_m", "pos", 1, "m"),
        ("Voltage mV", "Voltage", 1e-3, "V"),
        ("U [MV]", "U", 1e-3, "V"),
        ("V(mV)", "V", 1e-3, "V"),
        ("V(n001)", "V(n001)", 1, "V"),
        ("current_ma", "current", 1e-3, "A"),
        ("TIME [MS]", "TIME", 1e-3, "s"),
        ("Time [milliseconds]", "Time", 1e-3, "s"),
        ("timeMillis", "time", 1e-3, "s"),
        ("t_min", "t", 60, "s"),
        ("in ms", "in ms", 1e-3, "s"),
        ("Time [1/1000 s]", "Time", 1e-3, "s"),
        ("Положение, мм", "Положение", 1e-3, "m"),
        ("位移（毫米）", "位移", 1e-3, "m"),
        ("vel_mm_s", "vel", 1e-3, "m/s"),
        ("torque [Nm]", "torque", 1, "N m"),
        ("angle (°)", "angle", np.pi / 180, "rad"),
    ],
)
def test_a_title_gives_its_unit(title, name, factor, si):
    result, unit = split_title(title)
    assert (result, parse_record_unit(unit).factor, parse_record_unit(unit).si) == (
        name,
        pytest.approx(factor),
        si,
    )


@pytest.mark.parametrize(
    "title",
    [
        *(
            "theta_m",
            "Channel A",
            "x_min",
            "pos_ma",
            "u_in",
            "m_1",
            "y(t)",
            "x(1)",
            "y [-]",
            "Second channel",
        ),
        *(
            "force at 5 mm",
            "scan_mm.force",
            "gain [counts/mm]",
            "Time [hh:mm:ss]",
            "comm",
            "area mm^2",
        ),
    ],
)
def test_a_word_that_only_looks_like_a_unit_is_none(title):
    assert parse_record_unit(split_title(title)[1]) is None


def scope_channel(source, values):
    settings = [
        "Record Length,2.0e+02",
        "Sample Interval,1.0e-03",
        ",",
        "Vertical Units,V",
        "Horizontal Units,s",
    ]
    settings += [f"Source,{source}"] * bool(source) + [","] * 200
    return "".join(
        f"{left},,  {t:.9f}, {value:.8f},\n"
        for left, t, value in zip(settings, TIME, values, strict=False)
    )


FORMS = {
    "a comment under the titles": f"{TITLES}\n# second attempt\n{MM_BODY}",
    "words under the titles": f"{TITLES}\nsecond attempt\n{MM_BODY}",
    "types under the titles": f"{TITLES}\ndouble,double,double\n{MM_BODY}",
    "a first row without values": f"{TITLES}\n-0.001,,\n{MM_BODY}",
    "a first row of NaN": f"{TITLES}\n-0.001,NaN,NaN\n{MM_BODY}",
    "a table of settings first": f"rate,gain,offset\n1000,2.5,0\n\n{IN_MM}",
    "settings that look like rows": "Channel,A,B\n"
    + "Scale,0.1,2\n" * 6
    + f"Inverted,no,no\n{IN_MM}",
    "ruled titles": "A bench record.\n\ntime\t\tu\t\ty\n"
    + "-" * 30
    + "\n"
    + BODY.replace(",", "\t"),
    "titles divided otherwise": f"# {TITLES}\n" + MM_BODY.replace(",", " "),
    "units between spaces": "time s u mV y mm\n" + MM_BODY.replace(",", " "),
    "units over settings": f"time,u,y\ns,mV,mm\ngain,1,1\nsensor,coil,laser\n{MM_BODY}",
    "a row of vertical units": f"Horizontal Units,s,\nVertical Units,mV,mm\n"
    f"Label,,\nTIME,u,y\n{MM_BODY}",
    "a time known by its unit": f"Source,u,y\nSecond,Volt,Volt\n{BODY}",
    "a screen's unit of time": f"Sample Interval,0.001\nHorizontal Units,us\n{CSV}",
    "keys before the rows": '"TraceName","u","y"\n"VUnit","mV","mm"\n'
    '"HResolution",1e-3,1e-3\n"HOffset",0,0\n' + table("", [""] * 200, MILLI_U, MILLI_Y),
    "a key before the first row": "trace_names,,u,y\nunit,s,mV,mm\ntrace_values,"
    + MM_BODY.replace("\n", "\n,"),
    "a time before each signal": "Name,u,Name,y\nSampleTime[ms],1,SampleTime[ms],1\n"
    "Port,851,Port,851\n" + table("", range(200), U, range(200), Y),
    "a matrix in brackets": "time   u   y\n\n[ " + ";\n  ".join(ROWS).replace(",", "   ") + "]\n",
    "a named matrix": "% time u y\ndata = [\n"
    + BODY.replace(",", ", ").replace("\n", ";\n")
    + "];\n",
    "rows in brackets": "time,u,y\n" + "".join(f"({row.replace(',', ', ')})\n" for row in ROWS),
    "rows in quotes": "".join(f'"{line}"\n' for line in IN_MM.splitlines()),
    "printed bytes": "".join(f"b'{line}\\r\\n'\n" for line in IN_MM.splitlines()),
    "labels": "ready\n" + "".join(f"t:{t} u:{u} y:{y}\n" for t, u, y in SPLIT),
    "labels and units": "".join(
        f"t = {n} ms, u = {MILLI_U[n]} mV, y = {MILLI_Y[n]}mm\n" for n in range(200)
    ),
    "JSON lines": "".join(f'{{"t": {t}, "u": {u}, "y": {y}}}\n' for t, u, y in SPLIT),
    "units in the cells": table(
        "time;u;y",
        T,
        [f"{item} mV" for item in MILLI_U],
        [f"{Y[0]} m", *(f"{item}mm" for item in MILLI_Y[1:])],
        delimiter=";",
    ),
    "units in columns": table(
        "time u y", T, MILLI_U, ["mV"] * 200, MILLI_Y, ["mm"] * 200, delimiter=" "
    ),
    "a terminal's stamps": "10:00:00.000 -> t,u,y\n"
    + "".join(f"10:00:00.{n // 30 * 30:03} -> {n},{U[n]},{Y[n]}\n" for n in range(200)),
    "a microcontroller's chatter": "ets Jun  8 2016\nrst:0x1\n"
    + CSV.replace(ROWS[90], f"link up\n{ROWS[90]}"),
    "a last row cut short": CSV + "0.200,0.9",
    "a last number cut short": CSV + "0.200,0.98936,0.4",
    "a row of means": CSV + "Mean,0.1,0.3\n",
    "rows named as R does": '"time" "u" "y"\n'
    + "".join(f'"{n + 1}" {" ".join(SPLIT[n])}\n' for n in range(200)),
    "a column that cannot be read": table("time,u,z,y", T, U, ["1", "over"] * 100, Y),
    "the newest row first": "time,u,y\n" + "\n".join(reversed(ROWS)),
    "a rate in the preamble": "Sampling rate [kHz]: 1\n" + table("u,y", U, Y),
    "a rate in thousands": "Sample rate: 1,000 Hz\n" + table("u,y", U, Y),
    "a rate with decimals": "Sample rate: 1.000 kHz\n" + table("u,y", U, Y),
    "a step's unit in its own cell": "Sample Interval,1,ms\n" + table("u,y", U, Y),
    "a key before each setting": "Name,u,Name,y\nSampleTime[ms],1,SampleTime[ms],1\n"
    "Scale,1,Scale,1\nUnit,mV,Unit,mm\n" + table("", range(200), MILLI_U, range(200), MILLI_Y),
    "a source before each name": "Source,u,Source,y\nUnits,mV,Units,mm\n"
    + table("", T, MILLI_U, T, MILLI_Y),
    "a logger's units": table(
        "time,n,u,y\nTS,RN,mV,mm\n,,Smp,Smp",
        [f"10:00:0{t}" for t in T],
        range(200),
        MILLI_U,
        MILLI_Y,
    ),
    "lists in comments": f"# columns: time, u, y\n# units: s, mV, mm\n{MM_BODY}",
    "line breaks in titles": f'"time\n[s]","u\n[mV]","y\n[mm]"\n{MM_BODY}',
    "stray quotes": f'rod,1/4"\n"coil\nturns,200\nscrew,2"\n{IN_MM}',
    "noise at the boot": f"\0\x12\0rl\0\n{CSV}",
    "a row of totals": CSV + ",31.5,70.2\n",
    "SI prefixes": table(
        "time,u [V],y [m]", ["0", *(f"{n}m" for n in range(1, 200))], U, [f"{y}m" for y in MILLI_Y]
    ),
    "hexadecimals": table("t [ms],u,y", [hex(n) for n in range(200)], U, Y),
    "an accountant's minus": table(
        "t,u,y", T, [f"({-u:.5f})" if u < 0 else f"{u:.5f}" for u in U], Y
    ),
    "NumPy's scalars": "t,u,y\n" + "".join(f"{row}\n" for row in zip(TIME, U, Y, strict=True)),
    "a program's log": "".join(
        f"2026-03-04 10:00:00,{n:03} - rig - INFO - u={U[n]}, y={Y[n]}\n" for n in range(200)
    ),
    "an ESP32's log": "".join(f"I ({59900 + n}) rig: u={U[n]} y={Y[n]}\n" for n in range(200)),
    "a line for each value": "".join(f">t:{t}\n>u:{u}\n>y:{y}\n" for t, u, y in SPLIT),
    "signals in turn": "time,what,value\n"
    + "".join(f"{t},u,{u}\n{t},y,{y}\n" for t, u, y in SPLIT),
    "one signal after the other": table(
        "time,variable,value", T * 2, "u" * 200 + "y" * 200, [*U, *Y]
    ),
    "signals with their units": table(
        "time,signal,value,unit",
        T * 2,
        "u" * 200 + "y" * 200,
        MILLI_U + MILLI_Y,
        ["mV"] * 200 + ["mm"] * 200,
    ),
    "states, not signals": table("time,u,y,name", T, U, Y, ["up"] * 100 + ["down"] * 100),
    "a measurement called id": table(
        "time,u,y,id", T, U, Y, np.random.default_rng(0).integers(0, 3, 200)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_reads_as_the_plain_file_does(tmp_path, form):
    path = written(tmp_path, FORMS[form])
    check(read(path))
    assert shown(path)["step"] == pytest.approx(1e-3) and shown(path)["rows"] == 200


@pytest.mark.parametrize(
    ("form", "data"),
    [
        ("a comment under the titles", ["line 2", "second attempt"]),
        ("a first row without values", ["y", "u", "first row"]),
        ("a microcontroller's chatter", ["line 94", "link up"]),
        ("a last number cut short", ["line 202", "0.200,0.98936,0.4"]),
        ("the newest row first", ["reversed"]),
        ("a rate in the preamble", ["0.001 s", "Sampling rate [kHz]"]),
        ("a row of means", ["Mean"]),
        ("SI prefixes", ["SI prefix"]),
        ("hexadecimals", ["sign"]),
        ("a line for each value", ["begin", "t"]),
        ("signals in turn", ["what", "u, y"]),
        ("ruled titles", ["y", "unit", "m"]),
    ],
)
def test_what_is_left_out_or_assumed_is_noted(tmp_path, form, data):
    assert any_mentions(read(written(tmp_path, FORMS[form])).notes, *data)


def test_a_record_that_states_everything_has_no_note(tmp_path):
    path = written(tmp_path, "time [s],u [V],y [m]\n" + BODY)
    assert read(path).notes == shown(path)["notes"] == []


def test_a_unit_that_only_the_preamble_names_is_pointed_out(tmp_path):
    assert mentions(
        notes(read(written(tmp_path, f"All positions are in mm.\n{CSV}"))),
        "line 1",
        "--unit COLUMN=mm",
    )
    assert not mentions(
        notes(read(written(tmp_path, f"A stroke of 18 mm, at hh:mm.\n{CSV}"))), "--unit COLUMN=mm"
    )


@pytest.mark.parametrize("titles", ["0,1,2", "x-axis,1,2\nsecond,Volt,Volt"])
@pytest.mark.parametrize(
    ("u", "y"), [(1, 2), (2, 3), ("#2", "#3")], ids=["by title", "by place", "by sign"]
)
def test_numbers_may_be_titles(tmp_path, titles, u, y):
    check(read(written(tmp_path, f"{titles}\n{BODY}"), input=u, output=y))


def test_a_first_row_that_happens_to_count_stays_a_row(tmp_path):
    path = written(tmp_path, table("", cells(TIME, "g"), cells(np.cos(40 * TIME), "g")))
    assert shown(path)["rows"] == 200 and mentions(notes(shown(path)), "--titles")
    assert shown(path, titles=2)["rows"] == 199


@pytest.mark.parametrize("sources", [("", ""), ("CH1", "CH2"), ("CH1", "CH1")])
def test_a_file_for_each_channel_is_joined(tmp_path, sources):
    files = [
        written(tmp_path, scope_channel(*item), name=f"{n}.csv")
        for n, *item in zip("uy", sources, (U, Y), strict=True)
    ]
    check(read(files))
    check(read(files, input=2, output=3))
    assert [column["unit"] for column in shown(*files)["columns"]] == ["s", "V", "V"]


def test_files_that_overlap_are_joined_by_their_times_and_not_by_their_rows(tmp_path):
    early = written(tmp_path, table("t,u", T[:150], U[:150]))
    late = written(tmp_path, table("t [ms],y", range(20, 200), Y[20:]), name="b.csv")
    check(result := read([early, late]), slice(20, 150))
    assert mentions(notes(result), 20, 150, "u")
    with refusal_of(Defect.NO_COMMON_TIME).raised():
        read([early, written(tmp_path, table("t,y", TIME + 1, Y), name="c.csv")])


def test_a_slower_channel_is_interpolated_with_a_warning(tmp_path):
    slow = written(tmp_path, table("t,u", T[::2], U[::2]))
    result = read([slow, written(tmp_path, table("t,y", T, Y), name="b.csv")])
    np.testing.assert_allclose(result.input, U[:199], atol=1e-3)
    assert mentions(result.warnings[0], "u", "0.002 s")


def test_an_empty_labview_channel_does_not_refuse_the_others(tmp_path):
    head = (
        "LabVIEW Measurement\t\n***End_of_Header***\n"
        "Delta_X\t0.001\t1.0\t0.001\n***End_of_Header***\n"
    )
    path = written(
        tmp_path, head + table("X_Value\tu\tnone\ty\tComment", T, U, [""] * 200, Y, delimiter="\t")
    )
    check(read(path))
    assert mentions(notes(shown(path)), "none", "empty")


def test_thousands_are_read_where_the_column_shows_them(tmp_path):
    counts = np.arange(900, 1100)
    grouped = [f"{item:,}".replace(",", ".") for item in counts]
    path = written(
        tmp_path,
        table("t;u;y", [item.replace(".", ",") for item in T], range(200), grouped, delimiter=";"),
    )
    np.testing.assert_array_equal((result := read(path)).output, counts)
    assert mentions(notes(result), "thousands")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BODY.replace(".", ","), refusal_of(Defect.DECIMAL_MARK)),
        (",".join(["1.5"] * 5000), refusal_of("line 1", "4,096 columns")),
        (CSV + "7" * 300_000, refusal_of("line 202", "limit")),
        (CSV.replace(ROWS[50], "0.050,0.\x00,1,0.3"), refusal_of("line 52", "4 cells")),
        (CSV.replace(ROWS[50], "0.050,0.9,9.9E+37"), refusal_of("y", "sample 51", "9.9e+37")),
        ('{\n "time": [\n0.0,\n0.1\n]}', refusal_of(Defect.UNSUPPORTED_FORMAT, "JSON")),
        ("".join(map(chr, range(128))) * 9, refusal_of(Defect.NO_ROWS)),
        (CSV + CSV, refusal_of("line 202", "column 3", '"y"')),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_refused_by_its_cause(tmp_path, text, expected):
    with expected.raised():
        read(written(tmp_path, text))


def test_numbered_channels_in_turn_are_told_apart(tmp_path):
    path = written(
        tmp_path, "t,channel,value\n" + "".join(f"{t},7,{u}\n{t},8,{y}\n" for t, u, y in SPLIT)
    )
    check(read(path, input="7/value", output="8/value"))


def test_rows_are_found_whatever_the_pace_of_the_blank_lines(tmp_path):
    assert (
        shown(written(tmp_path, "t,u\n" + "".join(f"{n / 1000},0.5\n\n\n" for n in range(1200))))[
            "rows"
        ]
        == 1200
    )


def test_a_lone_m_is_metres_with_a_note(tmp_path):
    check(result := read(written(tmp_path, table("t,u,y", T, U, [f"{y}m" for y in Y]))))
    assert mentions(notes(result), "m", "milli")


def test_a_number_that_stands_for_no_value_gets_a_warning(tmp_path):
    assert mentions(
        read(written(tmp_path, CSV.replace(ROWS[50], "0.050,0.9,-9999"))).warnings[0],
        "sample 51",
        -9999,
    )
    assert not read(written(tmp_path, table("t,u,y", T, U, range(800, 1000)))).warnings


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("title", ["Höhe [µm]", "Höhen [µm]"], ids=["one length", "a byte more"])
def test_a_title_and_its_unit_survive_each_encoding(tmp_path, encoding, title):
    column = shown(written(tmp_path, f"t,u,{title}\n{BODY}", encoding))["columns"][2]
    assert (column["title"], column["factor"]) == (title, 1e-6)


def test_signals_in_rows_get_a_warning(tmp_path):
    assert mentions(
        shown(written(tmp_path, table("", *zip(TIME, U, Y, strict=True))))["warnings"][0],
        "row",
        "signal",
    )


def test_no_note_calls_a_signal_a_setting_or_a_setting_a_row(tmp_path):
    blank = [""] * 140
    early = table("t,u,t,y", T[:60] + blank, [*U[:60], *blank], T, Y)
    assert "settings" not in notes(shown(written(tmp_path, early)))
    assert "no whole row" not in notes(shown(written(tmp_path, FORMS["keys before the rows"])))


def test_a_few_bytes_that_pass_for_utf_16_are_refused_with_the_remedy(tmp_path):
    (tmp_path / "a.csv").write_bytes("t [s],x [µm]\n0,00\n".encode("cp1252"))
    with refusal_of("UTF-8").raised():
        read(tmp_path / "a.csv")


def test_a_last_column_with_few_values_or_none_does_not_vanish(tmp_path):
    sparse = [""] * 50 + [7] * 10 + [""] * 140
    last = shown(written(tmp_path, table("t [s],u [V],y [m]", TIME, U, sparse)))["columns"][-1]
    assert (last["name"], last["rows"], last["max"]) == ("y", 10, 7)
    empty = shown(written(tmp_path, table("t [s],u [V],y [m]", TIME, U, [""] * 200)))
    assert mentions(notes(empty), "y [m]")


def test_rows_with_colour_codes_are_refused(tmp_path):
    text = "".join(f"\x1b[32m{row}\x1b[0m\n" for row in ROWS)
    with pytest.raises(rtctl.RtctlError, match="colour"):
        shown(written(tmp_path, text))


def test_a_column_that_ends_in_a_checksum_is_refused(tmp_path):
    rows = "".join(f"$DAT,{row}*{number:02X}\n" for number, row in enumerate(ROWS))
    with pytest.raises(NonNumericColumnError, match="column 4"):
        read(written(tmp_path, f"kind,t,u,y\n{rows}"))


@pytest.mark.parametrize("heading", ["t,u,y [Âµm]", "t,u,y_Âµm", "t,u,y\ns,-,Âµm"])
def test_a_garbled_unit_is_refused_until_it_is_given(tmp_path, heading):
    path = written(tmp_path, table(heading, T, U, 1e6 * Y))
    with pytest.raises(AmbiguityError, match="--unit"):
        read(path, output=3)
    check(read(path, output=3, units={3: "um"}))
