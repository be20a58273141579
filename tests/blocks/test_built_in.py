"""Each built-in block in the real tick, on a noisy reading, judged against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.signal import lfilter

import rtctl
from tests.axes.rigs import PID, QUICK, simulated
from tests.support import T, cause_of, during_experiment, faults

RIG = {"driver": {"type": "sim", "true_plant": {"mass": 0.7, "friction": 0.3}}, "transfer": QUICK}
WAVE = {"type": "sine", "offset": "9 mm", "amplitude": "2 mm", "frequency": "3 Hz"}


@pytest.fixture
def through(tmp_path):
    def run(*overrides, **blocks):
        job = {"duration": 0.6, "reference": WAVE, "controller": PID, "blocks": blocks}
        result = simulated(tmp_path, job, RIG, *overrides)
        assert result.status == "completed" and rtctl.replay(result).identical
        return {name: during_experiment(result, name) for name in result.signals} | {
            "units": result.units
        }

    return run


def test_the_arithmetic_blocks_work_on_this_ticks_values_and_carry_units(through):
    got = through(
        a={"type": "gain", "input": "error", "gain": "-0.4 V/mm"},
        b={"type": "gain", "inputs": ["position", "velocity"], "gain": [2, -3]},
        c={"type": "sum", "inputs": ["output", "a", "control"], "signs": "+-+"},
        d={"type": "product", "inputs": ["velocity", "time", "a"]},
        e={"type": "clamp", "input": "position", "limits": ["8 mm", "10 mm"]},
        f={"type": "clamp", "input": "a", "max": 0},
    )
    a = -400 * got["error"]
    expected = {
        "a": a,
        "b": 2 * got["position"] - 3 * got["velocity"],
        "c": got["output"] - a + got["control"],
        "d": got["velocity"] * got["time"] * a,
        "e": got["position"].clip(0.008, 0.01),
        "f": a.clip(None, 0),
    }
    for name, values in expected.items():
        assert np.ptp(values) > 0 and (got[name] == values).all(), name
    assert [got["units"][name] for name in expected] == ["V", "", "V", "V m", "m", "V"]


@pytest.mark.parametrize("steps", [1, 2, 1024])
def test_a_delay_gives_what_was_so_many_steps_ago(through, steps):
    got = through(late={"type": "delay", "input": "output", "steps": steps})
    assert (got["late"] == np.r_[np.zeros(steps), got["output"][:-steps]]).all()


def test_a_delay_closes_a_loop(through):
    got = through(
        total={"type": "sum", "inputs": ["error", "kept"]},
        kept={"type": "gain", "input": "before", "gain": 0.9},
        before={"type": "delay", "input": "total"},
    )
    np.testing.assert_allclose(
        got["total"], lfilter([1], [1, -0.9], got["error"]), rtol=1e-12, atol=1e-17
    )


def test_a_derivative_has_the_response_of_its_low_pass(through):
    got = through(
        raw={"type": "derivative", "input": "position"},
        smooth={"type": "derivative", "input": "wave", "cutoff": "40 Hz"},
        wave={"type": "sine", "amplitude": 1, "frequency": "20 Hz"},
    )
    np.testing.assert_allclose(got["raw"], np.r_[0, np.diff(got["position"]) / T], rtol=1e-12)
    s = 40j * np.pi
    exact = (s / (1 + s / (80 * np.pi)) * np.exp(s * got["time"])).imag
    assert (
        np.abs(got["smooth"] - exact)[500:].max() < 0.015 * abs(s) and got["units"]["raw"] == "m/s"
    )


def test_a_pid_block_is_the_sum_of_its_three_terms(through):
    got = through(
        pid={"type": "pid", "input": "error", "kp": 3, "ki": 50, "kd": 0.02, "cutoff": "none"}
    )
    x = got["error"]
    terms = 3 * x + 50 * T * np.r_[0, np.cumsum(x)[:-1]] + 0.02 * np.r_[0, np.diff(x)] / T
    np.testing.assert_allclose(got["pid"], terms, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gains", [1, -1])
def test_a_pid_block_leaves_its_limit_as_soon_as_its_input_turns(through, sign, gains):
    got = through(
        x={"type": "step", "offset": sign * gains, "amplitude": -1.1 * sign * gains, "at": 0.4},
        pid={"type": "pid", "input": "x", "kp": 0.5 * gains, "ki": 20 * gains, "limits": [-1, 1]},
    )
    out = sign * got["pid"]
    assert (out[200:2000] == 1).all() and out[2000] == pytest.approx(0.5 - 0.05, abs=0.005)


def test_a_block_on_every_nth_tick_holds_between_and_integrates_over_its_own_period(through):
    got = through(
        slow={"type": "gain", "input": "position", "gain": 1, "every": 7},
        late={"type": "delay", "input": "position", "every": 7},
        area={"type": "pid", "input": "one", "ki": 1, "every": 10},
        one={"type": "constant", "value": 1},
    )
    held = np.repeat(got["position"][::7], 7)[:3000]
    assert (got["slow"] == held).all() and (got["late"] == np.r_[np.zeros(7), held[:-7]]).all()
    np.testing.assert_allclose(got["area"][::10], got["time"][::10], atol=1e-12)


def test_a_beat_that_falls_into_a_stall_is_made_up_and_the_grid_stays(through):
    stall = faults("{type: loop_stall, at: 0.1 s, duration: 3 ms}")
    got = through(stall, slow={"type": "gain", "input": "time", "gain": 1, "every": 10})
    slots, ran = np.rint(got["time"] / T), got["slow"] == got["time"]
    assert np.diff(slots).max() > 10
    assert (ran == (np.diff(slots // 10, prepend=-1) > 0)).all()


def test_a_signal_is_a_source_in_its_own_unit(through):
    got = through(
        turn={"type": "sine", "amplitude": "30 deg", "frequency": "2 Hz", "phase": "90 deg"},
        speed={"type": "constant", "value": "600 rpm", "fade_in": 0.2},
        duty={"type": "constant", "value": "50 %"},
    )
    np.testing.assert_allclose(got["turn"], np.pi / 6 * np.cos(4 * np.pi * got["time"]), atol=1e-13)
    np.testing.assert_allclose(
        got["speed"], 20 * np.pi * (got["time"] / 0.2).clip(0, 1), atol=1e-12
    )
    assert (got["units"]["turn"], got["units"]["speed"]) == ("rad", "rad/s")
    assert (got["duty"][0], got["units"]["duty"]) == (0.5, "")


def test_the_signal_controller_adds_weight_and_disturbance_and_is_limited_like_any(tmp_path):
    blocks = {"push": {"type": "gain", "input": "error", "gain": -600}}
    job = {"duration": 0.5, "reference": WAVE, "disturbance": "0.1 V", "blocks": blocks}
    signal = {"controller": {"type": "signal", "from": "push"}}
    ours = simulated(tmp_path, job | signal, RIG, "rig.limits.output=[-1, 2.6]").signals
    pid = {"controller": {"type": "pid", "kp": 600, "ki": 0, "kd": 0}}
    expected = simulated(tmp_path, job | pid, RIG, "rig.limits.output=[-1, 2.6]").signals
    assert (ours["output"] == expected["output"]).all() and (ours["output"] == 2.6).any()
    assert not ours["push"][ours["phase"] == 0].any()


def test_a_block_that_overflows_trips_the_axis_that_it_drives_through_a_clamp(tmp_path):
    blocks = {
        "huge": {"type": "gain", "input": "time", "gain": 1e200},
        "square": {"type": "product", "inputs": ["huge", "huge"]},
        "nan": {"type": "sum", "inputs": ["square", "square"], "signs": "+-"},
        "bounded": {"type": "clamp", "input": "nan", "limits": [-1, 1]},
    }
    job = {"duration": 0.5, "blocks": blocks, "controller": {"type": "signal", "from": "bounded"}}
    result = simulated(tmp_path, job, RIG)
    assert cause_of(result) == "control_not_finite" and result.signals["output"][-1] == 0
