"""Moves, tables and the signals for identification, with their rates and accelerations."""

from itertools import pairwise

import numpy as np
import pytest
import ruckig
from scipy import io, signal
from scipy.interpolate import CubicSpline

import rtctl
from rtctl.importers.errors import Defect
from rtctl.model.mistakes import Mistake
from rtctl.units.errors import QuantityFault
from tests.axes.rigs import write
from tests.kernels.playing import IDLE, OPEN, motion, played
from tests.refusals import at, refusal_of
from tests.support import CONFIGS, T, during_experiment, experiment, simulated

MOVE = {
    "type": "move",
    "points": [0, 0.1, -0.05, 0],
    "speed": 0.5,
    "acceleration": 5,
    "jerk": 100,
    "dwell": 0.02,
}
MULTISINE = {
    "type": "multisine",
    "amplitude": 2,
    "start": "2 Hz",
    "end": "400 Hz",
    "lines": 40,
    "period": 1,
}
NOISE = {"type": "noise", "rms": 0.3, "bandwidth": "100 Hz"}
EVERY_KIND = {
    "move": MOVE,
    "multisine": MULTISINE | {"end": "20 Hz"},
    "noise": NOISE | {"bandwidth": "10 Hz"},
    "chirp": {"type": "chirp", "amplitude": 1, "start": "1 Hz", "end": "9 Hz"},
    "sine": {"type": "sine", "amplitude": 1, "frequency": "3 Hz", "phase": "30 deg", "offset": 2},
    "table": {
        "type": "table",
        "values": [0, 1, -1, 3, 2, 0],
        "period": 0.25,
        "interpolation": "cubic",
    },
    "ramp": {"type": "ramp", "slope": -2},
}


def by_ruckig(origin, target, limits):
    given, path = ruckig.InputParameter(1), ruckig.Trajectory(1)
    given.current_position, given.target_position = [origin], [target]
    given.max_velocity, given.max_acceleration, given.max_jerk = ([limit] for limit in limits)
    ruckig.Ruckig(1).calculate(given, path)
    return path


@pytest.mark.parametrize("seed", range(12))
def test_a_move_is_ruckigs_whichever_limits_it_meets(tmp_path, seed):
    random = np.random.default_rng(seed)
    points = np.cumsum(
        np.r_[0.02, random.choice([-1, 1], 4) * 10 ** random.uniform(-4, -0.5, 4)]
    ).tolist()
    limits = (10 ** random.uniform([-0.7, 0, 1], [0.3, 1.3, 3])).tolist()
    paths = [by_ruckig(*pair, limits) for pair in pairwise(points)]
    starts = np.cumsum([0.05] + [path.duration + 0.05 for path in paths])
    move = {"type": "move", "points": points, "dwell": 0.05} | dict(
        zip(("speed", "acceleration", "jerk"), limits, strict=True)
    )
    time, ours = motion(tmp_path, move, duration=float(starts[-1]), rate=500)
    legs = (np.searchsorted(starts[:-1], time, "right") - 1).clip(0)
    expected_motion = [
        paths[k].at_time(float(np.clip(t - starts[k], 0, paths[k].duration)))
        for k, t in zip(legs, time, strict=True)
    ]
    np.testing.assert_allclose(ours, np.array(expected_motion)[:, :, 0].T, atol=1e-9)


def test_a_move_without_a_jerk_is_a_trapezoid_and_may_repeat(tmp_path):
    move = {
        "type": "move",
        "points": [0, 0.1, 0.1, 0],
        "speed": 0.5,
        "acceleration": 5,
        "repeat": 0.7,
    }
    time, (_, rate, _) = motion(tmp_path, move, duration=1.4)
    np.testing.assert_allclose(
        rate,
        np.interp(time % 0.7, [0, 0.1, 0.2, 0.4, 0.5, 0.6], [0, 0.5, 0.5, -0.5, -0.5, 0]),
        atol=1e-12,
    )


@pytest.mark.parametrize("fade_in", [0, 2])
@pytest.mark.parametrize("kind", EVERY_KIND)
def test_rate_and_acceleration_are_the_derivatives_and_a_block_gives_the_same_value(
    tmp_path, kind, fade_in
):
    keys = EVERY_KIND[kind] | {"fade_in": fade_in}
    got = played(tmp_path, {"reference": keys, "blocks": {"twin": keys}})
    chain = [got[f"reference{suffix}"] for suffix in ("", "_rate", "_acceleration")]
    for value, derivative in pairwise(chain):
        np.testing.assert_allclose(
            np.gradient(value, T)[1:-1], derivative[1:-1], atol=5e-3 * abs(derivative).max() + 1e-8
        )
    assert (got["twin"] == got["reference"]).all() and np.ptp(got["twin"]) > 0


def test_approach_and_park_have_their_acceleration_too():
    signals = simulated(
        "sine_pid",
        "duration=1.1",
        "reference={type: sine, offset: 9 mm, amplitude: 2 mm, frequency: 2 Hz}",
    ).signals
    off = np.abs(np.gradient(signals["reference_rate"], T) - signals["reference_acceleration"])
    assert (
        off[signals["phase"] != 1] > 1e-3
    ).sum() <= 6  # where a phase begins, and where the braking ends


@pytest.mark.parametrize("kind", ["move", "multisine", "noise", "sine", "table"])
def test_the_approach_ends_where_the_signal_begins(tmp_path, kind):
    keys = EVERY_KIND[kind] | {"offset": 0.25}
    first = motion(tmp_path, keys)[1][0, 0]
    loaded = rtctl.load(tmp_path / "job.yaml", overrides={"reference": keys})
    assert loaded.reference.resting_value() == pytest.approx(first, abs=1e-9)


def test_ramps_and_squares(tmp_path):
    time, (value, rate, _) = motion(
        tmp_path, {"type": "ramp", "amplitude": 2, "duration": 0.5, "at": 0.25, "offset": 1}
    )
    np.testing.assert_allclose(value, np.interp(time, [0.25, 0.75], [1, 3]), atol=1e-12)
    assert set(rate) == {0, 4}
    time, (value, _, _) = motion(tmp_path, {"type": "ramp", "slope": 3, "repeat": 0.1})
    np.testing.assert_allclose(value, 3 * T * (np.arange(5000) % 500), atol=1e-12)
    time, (value, _, _) = motion(
        tmp_path, {"type": "square", "amplitude": 2, "frequency": "10 Hz", "duty": "30 %"}
    )
    assert (value == np.where(np.arange(5000) % 500 < 150, 2, -2)).all()


@pytest.mark.parametrize(("spacing", "most"), [("linear", 1.7), ("log", 2.3)])
def test_a_multisine_has_equal_lines_in_its_band_and_a_low_crest_factor(tmp_path, spacing, most):
    keys = MULTISINE | {"spacing": spacing} | ({"start": "10 Hz"} if spacing == "linear" else {})
    value = motion(tmp_path, keys)[1][0]
    spectrum = np.abs(np.fft.rfft(value))
    lines = np.flatnonzero(spectrum > 1e-6 * spectrum.max())
    assert (len(lines), lines[-1]) == (40, 400) and np.ptp(spectrum[lines]) < 1e-9 * spectrum.max()
    assert 1.9 < np.abs(value).max() <= 2 and 2 / value.std() < most and abs(value[0]) < 1e-9


def test_noise_has_its_rms_a_flat_band_nothing_above_it_and_follows_its_seed(tmp_path):
    value = motion(tmp_path, NOISE, duration=60)[1][0]
    frequency, power = signal.welch(value, 5000, nperseg=1000)
    assert value.std() == pytest.approx(0.3, rel=0.02) and abs(value.mean()) < 0.01
    band = power[(frequency >= 10) & (frequency <= 75)]
    assert band.max() / band.min() < 1.4 and power[frequency > 125].sum() < 1e-4 * power.sum()
    same, other = (motion(tmp_path, NOISE | {"seed": seed})[1][0] for seed in (0, 1))
    assert (same == value[:5000]).all() and abs(np.corrcoef(same, other)[0, 1]) < 0.2


def test_a_list_is_a_sum_and_is_judged_by_what_it_really_reaches(tmp_path):
    whole = motion(tmp_path, [*EVERY_KIND.values(), 0.5])[1]
    parts = sum(motion(tmp_path, keys)[1] for keys in [*EVERY_KIND.values(), 0.5])
    np.testing.assert_allclose(whole, parts, rtol=1e-12, atol=1e-9)
    stairs = [
        "5 mm",
        *(
            {"type": "step", "amplitude": f"{size} mm", "at": at}
            for at, size in enumerate([8, -8, 8], 1)
        ),
    ]
    experiment("step", f"reference={stairs}", "duration=5 s")
    with at("reference", Mistake.OUTSIDE_WINDOW, "5 mm", "21 mm").raised():
        experiment("step", f"reference={stairs}", "duration=5 s", "reference.2.at=4 s")


TIMES, VALUES = np.array([2.0, 2.1, 2.25, 2.3, 2.6, 2.7]), np.array([1.0, 3, -2, 0.5, 4, 2])


def write_csv(folder, title="time [ms],x [mm],other [V]", times=1e3 * TIMES):
    np.savetxt(
        folder / "path.csv", np.c_[times, VALUES, VALUES], delimiter=",", header=title, comments=""
    )


@pytest.mark.parametrize("times", [TIMES, np.linspace(2, 2.7, 6)], ids=["uneven", "even"])
def test_a_cubic_table_is_scipys_spline_from_its_first_row_and_holds_its_last(tmp_path, times):
    write_csv(tmp_path, times=1e3 * times)
    keys = {
        "type": "table",
        "file": str(tmp_path / "path.csv"),
        "column": "x",
        "interpolation": "cubic",
    }
    time, ours = motion(tmp_path, keys)
    spline, inside = CubicSpline(times - 2, 1e-3 * VALUES), time < 0.7 - 1e-9
    np.testing.assert_allclose(
        ours[:, inside], [spline(time[inside], order) for order in range(3)], atol=1e-11
    )
    assert (ours[:, ~inside].T == [0.002, 0, 0]).all()
    np.testing.assert_allclose(
        motion(tmp_path, keys | {"interpolation": "linear"})[1][0],
        np.interp(time, times - 2, 1e-3 * VALUES),
        atol=1e-14,
    )
    held = 1e-3 * VALUES[np.searchsorted(times - 2, time + 1e-9) - 1]
    np.testing.assert_allclose(
        motion(tmp_path, keys | {"interpolation": "hold"})[1][0], held, atol=1e-15
    )


@pytest.mark.parametrize("interpolation", ["cubic", "linear", "hold"])
def test_an_array_gives_one_value_a_tick_exactly(tmp_path, interpolation):
    values = np.random.default_rng(0).normal(size=30_000)
    keys = {"type": "table", "values": values, "interpolation": interpolation}
    got = played(
        tmp_path, {"rate": 30_000, "feedforward": keys, "blocks": {"loop": keys | {"repeat": 0.01}}}
    )
    assert (got["feedforward"] == values).all() and (
        got["loop"] == np.tile(values[:300], 100)
    ).all()


def test_a_table_comes_from_a_mat_file_or_from_a_log(tmp_path):
    io.savemat(tmp_path / "path.mat", {"x": VALUES, "Ts": 0.05})
    value = motion(tmp_path, {"type": "table", "file": str(tmp_path / "path.mat"), "scale": 2})[1][
        0
    ]
    np.testing.assert_allclose(value[:1500:250], 2 * VALUES)
    log = rtctl.run(experiment("sine_pid", "duration=1"), tmp_path / "a.h5", fast=True)
    value = motion(tmp_path, {"type": "table", "file": str(log.path), "column": "position"})[1][0]
    assert (value == during_experiment(log, "position")).all()


def test_a_run_replays_and_is_simulated_again_after_its_file_is_gone(tmp_path):
    write_csv(tmp_path)
    table = {"type": "table", "file": "path.csv", "column": "x"}
    job = IDLE | {"reference": [0.1, table], "blocks": {"twin": table}}
    log = rtctl.run(rtctl.load(write(tmp_path, job, OPEN)), tmp_path / "a.h5", fast=True)
    (tmp_path / "path.csv").unlink()
    assert rtctl.replay(log.path).identical
    again = rtctl.replay(log.path, {"reference.1.scale": 2}, simulate=True).result.signals
    np.testing.assert_allclose(again["reference"], 0.1 + 2 * log.signals["twin"], atol=1e-15)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            "{type: table, values: [9 mm, 18 mm]}",
            at("reference", Mistake.OUTSIDE_WINDOW, "9 mm", "18 mm"),
        ),
        (
            "{type: table, values: [9 mm, 9 mm, 17.4 mm, 17.4 mm, 9 mm], interpolation: cubic}",
            at("reference", Mistake.OUTSIDE_WINDOW),
        ),
        ("{type: table, values: [9 mm, .nan]}", at("reference.values", QuantityFault.NOT_FINITE)),
        ("{type: table, values: [1e308, -1e308, 1e308, 0]}", at("reference", Mistake.OVERFLOW)),
        ("{type: table, values: [[0, 1], [1, 2]]}", at("reference.values", Mistake.WRONG_SHAPE)),
        ("{type: table}", at("reference.file", Mistake.MISSING_KEY)),
        ("{type: table, file: path.csv}", at("reference", Defect.COLUMN_NOT_CHOSEN, '"column"')),
        ("{type: table, file: path.csv, column: other}", at("reference", "other", "V", "m")),
        (
            "{type: table, file: path.csv, column: x, time: other}",
            at("reference", Defect.TIME_UNIT, "V"),
        ),
        ("{type: table, file: stuck.csv}", at("reference", "sample 3")),
        ("{type: table, file: bare.csv}", at("reference", Defect.NO_TIME)),
        ("[5 mm, 6 mm]", at("reference", Mistake.WRONG_SHAPE, "move", "table")),
        (f"[{', '.join(['{type: constant, value: 1 mm}'] * 9)}]", at("reference", 9, 8)),
        ("{type: move, points: [9 mm], speed: 1, acceleration: 1}", at("reference.points")),
        (
            "{type: move, points: [9 mm, 19 mm], speed: 1, acceleration: 1}",
            at("reference", Mistake.OUTSIDE_WINDOW),
        ),
        (
            "{type: move, points: [9 mm, 8 mm], speed: 0, acceleration: 1}",
            at("reference.speed", Mistake.OUT_OF_RANGE),
        ),
        (
            "{type: move, points: [9 mm, 8 mm], speed: 1, acceleration: 1, repeat: 1}",
            at("reference.repeat", "jump"),
        ),
        (
            "{type: move, points: [9 mm, 8 mm, 9 mm], speed: 1, acceleration: 1, repeat: 0.1}",
            at("reference.repeat", "shorter"),
        ),
        (
            f"{{type: move, points: {[0.009] * 102}, speed: 1, acceleration: 1}}",
            refusal_of(101, 100),
        ),
        ("{type: ramp, offset: 9 mm, slope: 9 mm/s}", at("reference", Mistake.OUTSIDE_WINDOW)),
        ("{type: ramp, slope: 1, amplitude: -1}", at("reference.slope", "sign")),
        (
            "{type: noise, offset: 9 mm, rms: 3 mm, bandwidth: 5 Hz}",
            at("reference", Mistake.OUTSIDE_WINDOW),
        ),
        (
            "{type: multisine, amplitude: 1 mm, start: 1 Hz, end: 3 kHz}",
            at("reference.end", "Nyquist"),
        ),
        (
            "{type: multisine, amplitude: 1 mm, start: 1.2 Hz, end: 1.8 Hz, period: 1 s}",
            at("reference.end", "harmonic"),
        ),
    ],
    ids=lambda text: text[:40] if isinstance(text, str) else text.key,
)
def test_a_signal_that_cannot_be_played_is_refused_before_the_start(
    tmp_path, monkeypatch, keys, expected
):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path)
    (tmp_path / "stuck.csv").write_text("t [s],x\n0,0.009\n1,0.009\n1,0.009\n")
    (tmp_path / "bare.csv").write_text("x\n0.009\n0.008\n")
    experiment(
        "step",
        "reference={type: table, values: [9 mm, 9 mm, 17.4 mm, 17.4 mm, 9 mm], "
        "interpolation: linear}",
    )
    with expected.raised():
        experiment("step", f"reference={keys}")


def test_an_array_that_is_not_finite_is_refused_with_its_row():
    values = np.full(50_000, 0.009)
    values[40_000] = np.nan
    with pytest.raises(rtctl.RtctlError, match=r"40000.*nan"):
        rtctl.load(
            CONFIGS / "step.yaml", overrides={"reference": {"type": "table", "values": values}}
        )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t_s,x_mm\n0,8\n1,8\n1.3,10\n2,10\n", "spline"),
        ("t_s,x mm\n-1,8\n0,9\n1,10\n", "-1 s"),
        ("t_s,x_mm\n0,8\n1,9.5\n2,10\n", None),
    ],
)
def test_a_table_that_may_not_play_as_it_was_meant_is_warned_of(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    warnings = experiment(
        "step", f"reference={{type: table, file: {tmp_path / 'a.csv'}, interpolation: cubic}}"
    ).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])
