"""Which column is the time, in what unit, and on what grid."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from rtctl.importers.errors import Defect
from tests.importers.records import TIME, U, Y, cells, check, notes, read, shown, table, written
from tests.refusals import any_mentions, mentions, refusal_of

STARTS = [
    datetime(2026, 3, 4, 14, 3, 7),
    datetime(2026, 3, 4, 23, 59, 59, 900_000),
    datetime(2026, 12, 31, 12, 59, 59, 950_000),
]
FORMS = [
    *("%H:%M:%S.%f", "%I:%M:%S.%f %p", "%I:%M:%S.%f", "%M:%S.%f", "%H:%M:%S,%f", "%H:%M:%S:%f"),
    *(
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d/%m/%y %H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S.%f",
    ),
    *(
        "%d-%b-%Y %H:%M:%S.%f",
        "%a %b %d %Y %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%Y-%m-%d %H:%M:%S.%f UTC",
    ),
]


def record(folder, title, times):
    return written(folder, table(f"{title};u;y", times, U, Y, delimiter=";"))


@pytest.mark.parametrize("start", STARTS, ids=["afternoon", "midnight", "one o'clock"])
@pytest.mark.parametrize("form", FORMS)
def test_times_of_day(tmp_path, form, start):
    check(
        read(record(tmp_path, "when", [format(start + timedelta(seconds=t), form) for t in TIME]))
    )


@pytest.mark.parametrize("title", ["Time [ms]", "Time [hh:mm:ss.fff]", "Time (UTC)"])
def test_a_clock_is_in_seconds_whatever_its_title_says(tmp_path, title):
    check(read(record(tmp_path, title, [STARTS[0] + timedelta(seconds=t) for t in TIME])))


def test_a_slow_clock_and_a_change_to_summer_time(tmp_path):
    times = [f"2026-03-29T01:59:{40 + n / 10:04.1f}+01:00" for n in range(200)]
    times[150:] = [item.replace("T01", "T02").replace("+01", "+02") for item in times[150:]]
    assert read(record(tmp_path, "time", times)).step == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("title", "times", "data"),
    [
        ("timestamp", 1_780_000_000_000 + np.arange(200), ["ms", 1970]),
        ("micros", (2**32 - 50_000 + 1000 * np.arange(200)) % 2**32, ["2^32"]),
        ("Elapsed", 46085 + TIME, ["seconds", 1000]),
        ("", TIME, ["column 1"]),
    ],
)
def test_what_a_time_does_not_state_is_noted(tmp_path, title, times, data):
    check(result := read(record(tmp_path, title, times)))
    assert any_mentions(result.notes, *data)


def test_a_temperature_is_no_time(tmp_path):
    check(read(written(tmp_path, table("T,elapsed_ms,u,y", 20 + U, range(200), U, Y))))


@pytest.mark.parametrize("form", [".2f", ".1e", ".1f"])
def test_stamps_with_so_few_digits_that_they_repeat(tmp_path, form):
    time = np.arange(3000) / 1000 - 1.0003
    path = written(
        tmp_path,
        table("x-axis 1 2\nsecond Volt Volt", cells(time, form), time, np.sin(time), delimiter=" "),
    )
    result = read(path, input="#2", output="#3")
    np.testing.assert_array_equal(result.output, np.sin(time))
    assert [result.step, shown(path)["step"]] == pytest.approx([1e-3] * 2, rel=1e-4) and mentions(
        notes(result), "digits"
    )


def test_rows_that_are_missing_do_not_pass_for_rounding(tmp_path):
    time = np.delete(np.arange(3000) / 1000, np.s_[1500:1800])
    with refusal_of(Defect.UNEVEN_TIME).raised():
        read(written(tmp_path, table("t,u,y", cells(time, ".2f"), time, -time)))


def test_a_variable_step_that_repeats_an_instant_is_interpolated(tmp_path):
    time = np.sort(np.r_[TIME, 0.05, 0.05 + 1e-5 * np.arange(1, 15)])
    result = read(written(tmp_path, table("t,u,y", time, time, np.sin(40 * time))))
    np.testing.assert_allclose(
        result.output, np.sin(40 * result.step * np.arange(len(time))), atol=3e-4
    )


def test_a_rate_that_hides_uneven_samples_is_warned_of(tmp_path):
    uneven = np.cumsum(np.where(np.arange(200) < 100, 1, 2))
    assert mentions(read(record(tmp_path, "t", uneven), rate=700).warnings[0], "--rate")
    assert not read(record(tmp_path, "t", range(200)), rate=1000).warnings


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        ({"time_unit": "mm"}, refusal_of("--time-unit", "mm")),
        ({"time_unit": "ms", "rate": 10}, refusal_of("--time-unit", "--rate")),
        ({"units": {"y": "furlong"}}, refusal_of("--unit", "furlong")),
        ({"units": {"z": "mm"}}, refusal_of(Defect.UNKNOWN_COLUMN, "--unit", "z")),
        ({"decimal": "dot"}, refusal_of("--decimal", "point", "comma")),
        ({"titles": -1}, refusal_of("--titles", 1)),
        ({"output": "t"}, refusal_of(Defect.TIME_AS_SIGNAL, "t")),
    ],
)
def test_a_choice_that_cannot_be_is_refused(tmp_path, choices, expected):
    with expected.raised():
        read(record(tmp_path, "t", TIME), **choices)


def test_a_given_unit_outranks_the_files(tmp_path):
    path = written(tmp_path, table("t [s],u,y [V]", range(0, 2000, 10), U, 2e6 * Y))
    check(result := read(path, time_unit="0.1 ms", units={"y": "0.5 um"}))
    assert mentions(notes(result), "y", "0.5 um", "V")


def test_a_time_of_day_without_colons(tmp_path):
    stamps = [format(STARTS[2] + timedelta(seconds=t), "%H%M%S.%f") for t in TIME]
    check(read(record(tmp_path, "time", stamps)))


@pytest.mark.parametrize(("titles", "parts"), [("sec;nanosec", 10**9), ("tv_sec;tv_usec", 10**6)])
def test_seconds_and_their_fraction_are_one_time(tmp_path, titles, parts):
    stamps = [f"{5000 + n // 1000};{n % 1000 * parts // 1000}" for n in range(900, 1100)]
    check(read(record(tmp_path, titles, stamps)))


def test_rows_that_were_never_filled_are_left_out(tmp_path):
    check(result := read(written(tmp_path, table("t,u,y", TIME, U, Y) + "0,0,0\n" * 50)))
    assert mentions(notes(result), "50 rows", "zeros")
    with refusal_of(Defect.TIME_NOT_RISING).raised():
        read(written(tmp_path, table("t,u,y", TIME, U, Y) + "0,0,1\n" * 50))


def test_a_temperature_called_t_gives_way_to_a_stated_step(tmp_path):
    check(read(written(tmp_path, "Ts = 0.001\n" + table("T,u,y", 20 + U, U, Y))))


def test_a_decimation_leaves_a_stated_rate_in_doubt(tmp_path):
    np.savez(tmp_path / "a.npz", u=U, y=Y, fs=5000, decimation=5)
    for path in (
        written(tmp_path, "Sample rate: 5000 Hz\nDecimation: 5\n" + table("u,y", U, Y)),
        tmp_path / "a.npz",
    ):
        with refusal_of("--rate 5000Hz", "--rate 1000Hz").raised():
            read(path)
        check(read(path, rate=1000))


def test_a_pause_does_not_change_the_step_that_is_shown(tmp_path):
    result = shown(record(tmp_path, "time [s]", TIME + 5 * (TIME > 0.1)))
    assert result["step"] == pytest.approx(1e-3) and "jumps" in result["warnings"][0]
