"""A table plays at its file's times and within its values, or is refused with the remedy."""

import re

import numpy as np
import pytest
import yaml
from scipy.interpolate import CubicSpline

import rtctl
from rtctl.importers.errors import Defect
from rtctl.kernels.signals.splines import monotone_curvature
from rtctl.model.mistakes import Mistake
from tests.axes.rigs import write
from tests.importers.records import shown, table, written
from tests.kernels.playing import IDLE, OPEN, motion
from tests.refusals import at, refusal_of

ROTARY = {
    "driver": {"type": "sim"},
    "plant": {"inertia": 1e-4, "damping": 1e-3, "torque_constant": 0.05, "resistance": 2},
}
TIME = np.arange(21) / 20
RAMP = table("t [s],x [mm]", TIME, 8 + TIME)


def keys_for(folder, text, **keys):
    return {"type": "table", "file": str(written(folder, text))} | keys


def loaded(folder, keys, rig=OPEN):
    return rtctl.load(write(folder, IDLE, rig), overrides={"reference": keys}).reference.options


def advised(error):
    """The first key that a message gives."""
    return yaml.safe_load(re.search(r'"(\w+: [^"]*)"', str(error.value))[1])


def between_rows(time, values):
    """Returns the monotone cubic at 20 points of each interval, by the textbook's formula."""
    ends = monotone_curvature(time, values)[:-1]
    share = np.linspace(0, 1, 20)[:, None]
    step = np.diff(time)
    bow = ends[:, 0] * ((1 - share) ** 3 - (1 - share)) + ends[:, 1] * (share**3 - share)
    return time[:-1] + share * step, values[:-1] + share * np.diff(values) + bow * step**2 / 6


LATE = [""] * 10 + list(8 + TIME[10:])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (table("t [s],x [mm],y [mm]", TIME, TIME, LATE), {}),
        (table("x [mm],y [mm]", TIME, LATE), {"period": 0.05}),
        (table("t [s],x [mm],t [s],y [mm]", TIME[:11] * 2, TIME[:11], TIME[10:], LATE[10:]), {}),
    ],
    ids=["blank cells", "with a period", "a time of its own"],
)
def test_a_column_that_begins_late_holds_its_first_value_until_then(tmp_path, text, keys):
    time, (value, _, _) = motion(
        tmp_path, keys_for(tmp_path, text, column="y", interpolation="linear", **keys)
    )
    np.testing.assert_allclose(value, 1e-3 * (8 + np.maximum(time, 0.5)), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (RAMP.replace("\n0.0,", "\n#DIV/0!,"), at("reference", "line 2", "column 1", "#DIV/0!")),
        (RAMP.replace("\n0.0,8.0", "\n#REF!,#REF!"), at("reference", "line 2", "#REF!")),
        (RAMP.replace("\n0.0,", "\nstart,"), at("reference", "line 2", "start,8.0")),
        (RAMP.replace("\n0.0,", "\n,"), at("reference", "sample 1", "time")),
        (RAMP.replace("\n1.0,", "\n,"), at("reference", "sample 21", "time")),
        (RAMP.replace("\n1.0,9.0", "\n0,0"), at("reference", "sample 21", 0)),
        (RAMP.replace("\n1.0,9.0", "\n1.0"), at("reference", "line 22", '"1.0"')),
        (
            table(
                "t [s],x [mm]",
                [*range(50), "nan", *range(51, 99)],
                [*range(50), "nan", *range(51, 99)],
            ),
            at("reference", "sample 51", "nan"),
        ),
        (
            table("t [s],x [mm]", range(99), [*range(50), "nan", *range(51, 99)]),
            at("reference", "sample 51", "nan"),
        ),
        (
            "t [s],x [mm],y [mm]\n0,1,2\n1,?,3\n2,3,4\n3,4,5\n",
            at("reference", "line 3", "column 2"),
        ),
        ("Ts = 0.01\nx [mm]\n1\n2\n\n4\n5\n6\n", at("reference", "line 5", "blank")),
        ("Offset,3\n" + RAMP, at("reference", "Offset", 3)),
    ],
    ids=range(12),
)
def test_a_row_or_an_offset_is_not_left_out(tmp_path, text, expected):
    with expected.raised():
        loaded(tmp_path, keys_for(tmp_path, text))


def test_blank_lines_and_words_that_move_no_row_are_passed_over(tmp_path):
    for text in (
        "Ts = 0.01\nx [mm]\n1\n\n2\n\n3\n",
        "t [ms],x [mm],state\n0,1,on\n\n10,2,on\n20,3,off\n",
    ):
        np.testing.assert_allclose(
            loaded(tmp_path, keys_for(tmp_path, text)).row_times, [0, 0.01, 0.02]
        )


def test_a_time_without_a_unit_is_refused_as_show_refuses_it(tmp_path):
    keys = keys_for(tmp_path, "time,x [mm]\n0,5\n500,7\n1000,9\n")
    with refusal_of(Defect.TIME_UNIT).raised():
        shown(tmp_path / "a.csv")
    with refusal_of(Defect.TIME_UNIT).raised() as error:
        loaded(tmp_path, keys)
    assert loaded(tmp_path, keys | advised(error)).row_times.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("setting", ["Scale factor,8", "# scale_factor = 8", "Gain: 8.0"])
def test_a_stated_factor_is_refused_until_a_key_settles_it(tmp_path, setting):
    keys = keys_for(tmp_path, f"{setting}\n{RAMP}")
    with at("reference", 8).raised() as error:
        loaded(tmp_path, keys)
    for remedy, first in (
        (advised(error), 0.064),
        ({"scale": 8}, 0.064),
        ({"units": {"x": "mm"}}, 0.008),
    ):
        assert loaded(tmp_path, keys | remedy).resting_value() == pytest.approx(first)
    assert loaded(tmp_path, keys_for(tmp_path, f"Scale factor,1\n{RAMP}")).resting_value() == 0.008


@pytest.mark.parametrize(
    ("values", "repeat"), [([5, 7, 9, 12], 3), ([5, 7, 9, 12], 4), ([5, 9, 12, 5], 2)]
)
def test_a_repeat_that_jumps_is_refused_unless_it_is_allowed(tmp_path, values, repeat):
    keys = keys_for(tmp_path, table("t [s],x [mm]", range(4), values), repeat=repeat)
    with at("reference.repeat", Mistake.JUMP, "0.007 m").raised() as error:
        loaded(tmp_path, keys)
    assert loaded(tmp_path, keys | advised(error)).repeat == repeat
    assert (
        loaded(
            tmp_path, keys_for(tmp_path, table("t [s],x [mm]", range(4), [5, 9, 12, 5]), repeat=3)
        ).repeat
        == 3
    )


@pytest.mark.parametrize(("step", "lowest"), [(2.4, 0), (-7, -180), (90, 0)])
def test_an_angle_that_wraps_is_refused_with_the_key_that_unwraps_it(tmp_path, step, lowest):
    angle = step * np.arange(int(800 / abs(step)))
    time = np.arange(len(angle)) / 100
    keys = keys_for(tmp_path, table("t [s],angle [deg]", time, (angle - lowest) % 360 + lowest))
    with at("reference", Mistake.JUMP, "unwrap").raised() as error:
        loaded(tmp_path, keys, ROTARY)
    np.testing.assert_allclose(
        loaded(tmp_path, keys | advised(error), ROTARY).matrix[:, 0], np.radians(angle)
    )
    assert np.ptp(loaded(tmp_path, keys | {"allow_jumps": True}, ROTARY).matrix[:, 0]) < 2 * np.pi


@pytest.mark.parametrize("angles", [[0, 0, 360, 360, 0], [0, 270, 0], [0, 10, 200, 210]])
def test_a_long_move_between_waypoints_is_no_wrap(tmp_path, angles):
    keys = keys_for(tmp_path, table("t [s],angle [deg]", range(len(angles)), angles))
    np.testing.assert_allclose(loaded(tmp_path, keys, ROTARY).matrix[:, 0], np.radians(angles))


def test_a_step_between_rests_plays_as_the_cubic_with_level_ends(tmp_path):
    keys = keys_for(tmp_path, table("t [s],x [mm]", np.arange(7) / 8, [4, 4, 4, 4, 14, 14, 14]))
    time, (value, rate, _) = motion(tmp_path, keys)
    share = np.clip(8 * time - 3, 0, 1)
    np.testing.assert_allclose(value, 0.004 + 0.01 * share**2 * (3 - 2 * share), atol=1e-12)
    np.testing.assert_allclose(rate, 0.48 * share * (1 - share), atol=1e-6)


def test_rests_and_ramps_in_any_order_stay_between_their_rows():
    random = np.random.default_rng(0)
    for trial in range(200):
        legs = [np.full(random.integers(2, 6), level) for level in random.uniform(0, 1, 5)]
        values = np.concatenate(legs)
        if trial % 2:
            values = np.interp(np.arange(0, len(values) - 1, 0.25), np.arange(len(values)), values)
        time = (
            np.cumsum(random.uniform(0.5, 1.5, len(values)))
            if trial % 3
            else np.arange(len(values), dtype=float)
        )
        played = between_rows(time, values)[1]
        assert (played >= np.minimum(values[:-1], values[1:]) - 1e-12).all()
        assert (played <= np.maximum(values[:-1], values[1:]) + 1e-12).all()


@pytest.mark.parametrize("rows", [21, 40, 201])
@pytest.mark.parametrize(
    "path",
    [
        lambda t: np.sin(4 * np.pi * t + 0.3),
        lambda t: np.sin(2 * np.pi * t),
        lambda t: np.sin(5 * t) + 0.3 * np.sin(13 * t + 1),
        lambda t: t**3 * (10 - 15 * t + 6 * t**2),
    ],
    ids=["sine", "one period", "two sines", "least jerk"],
)
def test_a_smooth_path_is_as_exact_as_by_the_spline(path, rows):
    knots = np.linspace(0, 1, rows)
    time, played = between_rows(knots, path(knots))
    by_spline = CubicSpline(knots, path(knots))(time)
    assert np.abs(played - path(time)).max() <= 1.05 * np.abs(by_spline - path(time)).max()


def test_a_logged_table_is_simulated_again_with_another_interpolation(tmp_path):
    keys = {"type": "table", "values": [0, 0, 0, 1, 1, 1], "period": 0.1}
    result = rtctl.simulate(rtctl.load(write(tmp_path, IDLE, OPEN), overrides={"reference": keys}))
    again = rtctl.replay(result, {"reference.interpolation": "cubic"}, simulate=True).result
    spline = CubicSpline(np.arange(6) / 10, keys["values"])(np.linspace(0, 0.5, 2501))
    assert result.signals["reference"].max() == pytest.approx(1)
    assert again.signals["reference"].max() == pytest.approx(spline.max())
    with at("reference.repeat", Mistake.JUMP).raised():
        rtctl.replay(result, {"reference.repeat": 0.6}, simulate=True)


def warnings_of(folder, text, **keys):
    overrides = {"reference": keys_for(folder, text, **keys)}
    return rtctl.load(write(folder, IDLE, OPEN), overrides=overrides).warnings


@pytest.mark.parametrize(
    "text",
    [
        table("t [s],x [mm]", TIME, LATE),
        table("t [s],x [mm]", TIME, LATE[::-1]),
        table("t [s],x", TIME, TIME),
    ],
    ids=["begins late", "ends early", "no unit"],
)
def test_a_table_has_the_warnings_that_show_has(tmp_path, text):
    (warning,) = warnings_of(tmp_path, text)
    (note,) = shown(tmp_path / "a.csv")["notes"]
    assert note.partition(":")[0] in warning


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (
            RAMP,
            {"period": 0.01},
            r'\(t\).*"period".*0\.01 s',
        ),
        ("Ts = 0.02\nx [mm]\n1\n2\n3\n", {"period": 0.01}, r"0\.02 s"),
        ("Ts = 0.01\nx [mm]\n1\n2\n3\n", {"period": 0.01}, None),
        (
            table("t [s],x [mm]", 4 * TIME, TIME),
            {},
            r"\b4 s.*\b1 s",
        ),
        (table("t [s],x [mm]", range(4), [0, 1, 1, 1]), {}, None),
        (RAMP, {}, None),
    ],
    ids=range(6),
)
def test_a_table_that_is_retimed_or_cut_short_is_warned_of(tmp_path, text, keys, words):
    warnings = [
        warning for warning in warnings_of(tmp_path, text, **keys) if "is skipped" not in warning
    ]
    assert [bool(re.search(words, warning)) for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    ("time", "values", "remedy"),
    [
        (
            [0, 0.5, 0.5, 1, 1, 1.5],
            [0, 0, 5, 5, 0, 0],
            'sample 3.*"interpolation: hold"',
        ),
        ([0, 0.1, 0.1, 0.2, 0.9], [0, 1, 1, 2, 3], "repeats"),
        (TIME[::-1], TIME, "reverse"),
        ([0, 0.1, 0.3, 0.2, 0.4], range(5), "sample 4.*falls"),
    ],
    ids=["steps", "a row twice", "falling", "out of order"],
)
def test_a_period_is_not_advised_where_it_would_move_the_rows(tmp_path, time, values, remedy):
    with pytest.raises(rtctl.RtctlError, match=remedy) as error:
        loaded(tmp_path, keys_for(tmp_path, table("t [s],x [mm]", time, values)))
    assert "period" not in str(error.value).removeprefix(str(tmp_path)).replace(tmp_path.name, "")


def test_rounded_times_are_refused_with_their_period(tmp_path):
    time = np.arange(400) * 0.004
    keys = keys_for(tmp_path, table("t [s],x [mm]", time.round(2), time))
    with pytest.raises(rtctl.RtctlError, match=r"\brounded\b") as error:
        loaded(tmp_path, keys)
    np.testing.assert_allclose(loaded(tmp_path, keys | advised(error)).row_times, time, rtol=1e-3)


def test_a_zigzag_and_waypoints_stay_within_their_rows():
    zigzag = np.array([0, 3, 0, -3, 0, 3, 0, -3, 0, 3.0])
    assert np.abs(between_rows(np.arange(10.0), zigzag)[1]).max() <= 3 + 1e-12
    random = np.random.default_rng(0)
    for _ in range(200):
        values = random.uniform(0, 1, random.integers(7, 16))
        played = between_rows(np.cumsum(random.uniform(0.3, 2, len(values))), values)[1]
        assert values.min() - 1e-12 <= played.min() and played.max() <= values.max() + 1e-12
