"""The oscillation guard, on plants with a delay and friction that their models lack."""

import re

import numpy as np
import pytest

import rtctl
from tests.axes.rigs import COUNT, QUICK, loaded, simulated
from tests.support import FIVE_VOLTS, cause_of, during_experiment
from tests.support import simulated as shipped

LAWS = """
from math import sin, tanh
from rtctl.contract import Gain, Nothing, Output, Ports, Record, block, clamp, kernel

class Gains(Record):
    kp: Gain
    most: Gain
    soft: Gain = 0

@kernel(Gains, Nothing)
def Clamped(gains, state, sample):
    wanted = -gains.kp * sample.error
    if gains.soft:
        sample.control = gains.most * tanh(wanted / gains.most)
    else:
        sample.control = clamp(wanted, -gains.most, gains.most)

class Wave(Ports):
    output: Output

@block(Nothing, Nothing, Wave)
def Sine(gains, state, ports):
    ports.output = 3.0 * sin(30.0 * ports.time)
"""
PLANT = {"inertia": 2e-5, "torque_constant": 0.042, "resistance": 8.4, "damping": 2.2e-4}
LATE = {
    "type": "sim",
    "noise": 0,
    "sensor_resolution": COUNT,
    "true_plant": {"delay": "6 ms", "friction": "0.2 mN m"},
}
MOTOR = {"driver": LATE, "plant": PLANT, "limits": {"saturation": "0.75 s"}, "transfer": QUICK}
STEP = {"type": "step", "amplitude": "20 deg", "at": 0.2}
STABLE = {"type": "pid", "kp": 3, "kd": 0.08}


def clamped(most, **keys):
    return {"controller": {"type": "laws.py:Clamped", "kp": 30, "most": most, **keys}}


def sine(amplitude, hertz):
    return {"type": "sine", "amplitude": amplitude, "frequency": f"{hertz} Hz"}


@pytest.fixture
def play(tmp_path):
    (tmp_path / "laws.py").write_text(LAWS)

    def run(job, *overrides, rig=MOTOR):
        return simulated(tmp_path, {"duration": 4, "reference": STEP} | job, rig, *overrides)

    run.folder = tmp_path
    return run


def frequency_of(result):
    """By the spectrum of the last 0.7 s."""
    position = during_experiment(result, "true_position")[-3500:]
    spectrum = np.abs(np.fft.rfft(position - position.mean(), 50_000))
    return np.argmax(spectrum) * result.rate / 50_000


def frequency_in(result):
    return float(re.search(r"oscillat\D*([\d.]+) Hz", result.stop_reason)[1])


BEFORE_A_SUM = {
    "controller": {"type": "signal", "from": "total"},
    "blocks": {
        "p": {"type": "gain", "input": "error", "gain": -30},
        "held": {"type": "clamp", "input": "p", "limits": [-3, 3]},
        "bias": {"type": "constant", "value": 0.2},
        "total": {"type": "sum", "inputs": ["held", "bias"]},
    },
}


@pytest.mark.parametrize(
    "job",
    [
        clamped(4),
        clamped(1),
        clamped(0.5),
        clamped(4, soft=1),
        BEFORE_A_SUM,
        clamped(4) | {"reference": sine(1, 0.3)},
        clamped(4) | {"reference": {"type": "ramp", "slope": 3}},
        clamped(4) | {"reference": {"type": "square", "amplitude": 0.2, "frequency": "0.6 Hz"}},
        clamped(4) | {"disturbance": sine(0.1, 7)},
        clamped(4) | {"disturbance": sine(0.7, 100)},
        clamped(4) | {"disturbance": {"type": "noise", "rms": 0.02, "bandwidth": "100 Hz"}},
    ],
)
def test_it_trips_wherever_the_clamp_lies(play, job):
    result = play(job)
    assert cause_of(result) == "oscillation" and result.signals["output"][-1] == 0
    assert np.abs(result.signals["output"]).max() < 5 and result.signals["time"][-1] < 3.5
    if job.get("reference", STEP) is STEP:
        assert frequency_in(result) == pytest.approx(frequency_of(result), rel=0.15)


def test_a_fast_oscillation_of_a_resonance_trips_though_the_axis_hardly_moves():
    blocks = "{d: {type: gain, inputs: [error, velocity], gain: [-400, -60]},"
    blocks += " c: {type: clamp, input: d, limits: [-2, 2]},"
    blocks += " z: {type: constant, value: 0}, u: {type: sum, inputs: [c, z]}}"
    mode = (
        "rig.driver.true_plant="
        "{modes: [{frequency: 140 Hz, damping_ratio: 2 %, gain: 1}], delay: 4 samples}"
    )
    law = [
        "controller={type: signal, from: u}",
        "differentiator={type: lowpass, cutoff: 500 Hz}",
        f"blocks={blocks}",
    ]
    result = shipped("step", FIVE_VOLTS, mode, "reference=9 mm", *law)
    assert cause_of(result) == "oscillation" and frequency_in(result) > 100
    assert np.ptp(during_experiment(result, "true_position")) < 1e-3


MOVES = {"type": "move", "points": list(range(12)), "speed": 20, "acceleration": 600, "dwell": 0.05}
SOURCE = {"controller": {"type": "signal", "from": "u"}}


@pytest.mark.parametrize(
    "job",
    [
        {"reference": sine(0.5, 5)},
        {"reference": sine(0.01, 40)},
        {"reference": [sine(0.5, 5), {"type": "ramp", "slope": 40}]},
        {"reference": {"type": "square", "amplitude": 0.4, "frequency": "3 Hz"}},
        {"reference": MOVES},
        {"disturbance": sine(3, 6)},
        {"disturbance": sine(1, 0.9), "duration": 9},
        {"disturbance": {"type": "chirp", "amplitude": 2, "start": "1 Hz", "end": "50 Hz"}},
        {"feedforward": sine(3, 6)},
        SOURCE | {"blocks": {"u": sine(3, 6)}},
        SOURCE | {"blocks": {"u": sine(3, 6) | {"every": 10}}},
        SOURCE | {"blocks": {"u": {"type": "laws.py:Sine"}}},
    ],
)
def test_a_wave_that_is_asked_for_does_not(play, job):
    result = play({"controller": STABLE} | job)
    assert result.status == "completed"
    assert np.ptp(during_experiment(result, "output", 1)) > 0.4


def test_nor_does_an_axis_that_holds_still_against_its_neighbour(play):
    modes = [
        {"damping": 40, "gain": 1.5, "inputs": [1, 1], "outputs": [1, 1]},
        {
            "frequency": "25 Hz",
            "damping_ratio": 0.2,
            "gain": 1.5,
            "inputs": [1, -1],
            "outputs": [1, -1],
        },
    ]
    plant = {"type": "linear", "inputs": ["a", "b"], "outputs": ["a", "b"], "modes": modes}
    rig = MOTOR | {
        "driver": {"type": "sim", "noise": 1e-7},
        "plant": plant,
        "axes": {"a": {}, "b": {}},
    }
    pid = {"reference": 0, "controller": {"type": "pid", "kp": 3000, "ki": 2e4, "kd": 30}}
    job = {"duration": 4, "axes": {"a": pid | {"reference": sine(1e-3, 3)}, "b": pid}}
    result = rtctl.simulate(
        loaded(play.folder, job, {key: rig[key] for key in rig if key != "transfer"})
    )
    assert result.status == "completed" and np.ptp(result.signals["b.output"][-5000:]) > 2


def test_nor_does_a_stiff_loop_that_holds_against_a_periodic_load():
    fault = "{type: load_step, at: 0.2 s, size: 6 N, duration: 0.25 s, every: 0.5 s}"
    load = f"rig.driver.faults=[{fault}]"
    stiff = [
        "controller={type: pid, kp: 20000, ki: 4e5, kd: 60}",
        "differentiator={type: lowpass, cutoff: 400 Hz}",
    ]
    result = shipped(
        "step",
        FIVE_VOLTS,
        load,
        "reference=9 mm",
        "duration=6 s",
        "rig.driver.noise=0.2 um",
        *stiff,
    )
    assert result.status == "completed" and np.ptp(during_experiment(result, "output")) > 1.8


@pytest.mark.parametrize("hertz", [2, 5, 10])
def test_nor_does_an_ordinary_loop_under_a_periodic_load(play, hertz):
    timing = f"at: 0.5, duration: {0.5 / hertz}, every: {1 / hertz}"
    load = f"rig.driver.faults=[{{type: load_step, size: 8 mN m, {timing}}}]"
    result = play({"controller": STABLE | {"ki": 10}}, load, "rig.driver.true_plant.delay=2 ms")
    assert (
        result.status == "completed"
        and np.ptp(during_experiment(result, "error", 1)) > 0.02 * 2 * np.pi
    )


def test_nor_does_hunting_between_two_counts_of_a_coarse_encoder(play):
    job = {"controller": {"type": "pid", "kp": 60, "ki": 600, "kd": 0.6}, "reference": "1 deg"}
    job["differentiator"] = {"type": "lowpass", "cutoff": "40 Hz"}
    result = play(job, "rig.driver.sensor_resolution=0.72 deg", "rig.driver.true_plant={}")
    assert result.status == "completed" and np.ptp(during_experiment(result, "output", 2)) > 1.6


@pytest.mark.parametrize(("kd", "cause"), [(0.135, "oscillation"), (0.175, "completed")])
def test_a_decaying_oscillation_does_not_trip_and_a_growing_one_does(play, kd, cause):
    """The loop's damping is kd - kp (delay + lags) + 0.044 V s/rad, which is 0 at kd = 0.16."""
    job = {
        "controller": {"type": "pid", "kp": 30, "kd": kd},
        "reference": STEP | {"amplitude": "12 deg"},
    }
    result = play(
        job,
        "rig.driver.true_plant.friction=0",
        "rig.driver.sensor_resolution=0",
        "rig.driver.noise=1e-6",
    )
    assert "oscillat" in result.stop_reason if cause == "oscillation" else result.status == cause
    assert np.count_nonzero(np.diff(np.sign(during_experiment(result, "error", 0.2)[:4000]))) > 10


def test_a_simulation_only_warns_unless_a_key_is_given_and_none_turns_it_off(play):
    plain = MOTOR | {"limits": {}}
    result = play(clamped(4), rig=plain)
    assert result.status == "completed" and "oscillat" in result.warnings[0]
    assert cause_of(play(clamped(4), "rig.limits.oscillation=2 s", rig=plain)) == "oscillation"
    assert play(clamped(4), "rig.limits.oscillation=2 s").signals["time"][-1] > 2.2
    for key in ("oscillation", "saturation"):
        off = play(clamped(4), f"rig.limits.{key}=none")
        assert (off.status, off.warnings) == ("completed", [])


def test_on_the_bench_it_trips_by_default_and_replays(cli, tmp_path, shm):
    (tmp_path / "laws.py").write_text(LAWS)
    rig = MOTOR | {
        "driver": LATE | {"type": "hil", "clock": "virtual"},
        "realtime": {"unresponsive": 60},
    }
    rig["limits"] = {"output": [-10, 10], "coil_current": 0.5}
    loaded(tmp_path, {"duration": 4, "reference": STEP} | clamped(4), rig)
    done = cli("run", "job.yaml", "-o", "a.h5")
    assert done.status == 3 and "oscillat" in done.err
    assert rtctl.replay(tmp_path / "a.h5", kernel=tmp_path / "laws.py").identical


@pytest.mark.parametrize("delay", [8, 12, 17, 25])
def test_whichever_guard_trips_says_first_that_the_loop_oscillates(delay):
    result = shipped(
        "chirp_pid_tuned",
        FIVE_VOLTS,
        f"rig.driver.true_plant={{delay: {delay} ms, friction: 0.5 N}}",
    )
    reason = result.stop_reason
    assert (
        reason.index("oscillates")
        < reason.index("lower the gains")
        < reason.index("autotune")
        < reason.index("check")
    )
    assert frequency_in(result) == pytest.approx(frequency_of(result), rel=0.2)
