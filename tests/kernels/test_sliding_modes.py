"""The paper's relatives, each against the accuracy that its theory promises."""

import numpy as np
import pytest

import rtctl
from rtctl.contract import Sample
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from tests.support import CONFIGS, T, during_experiment, faults, simulated, step_through


def closed_loop(name, keys, load, *, order, period=T, limit=np.inf, start=0.0):
    """On a chain of integrators with exactly known states. `load` is its mean over each step."""
    kernel = CONTROLLERS[name]
    gains, state = kernel.gains(**kernel.options(**keys).gains()), kernel.state()
    sample, rows = Sample(period=period, dt=period, control_min=-limit, control_max=limit), []
    e, rate = (start, 0.0) if order == 2 else (0.0, start)
    for d in load:
        sample.error, sample.error_rate = e, rate
        kernel.step(gains, state, sample)
        u = min(max(sample.control, -limit), limit)
        rows.append((e, rate, u))
        e, rate = e + period * rate + 0.5 * period**2 * (u + d), rate + period * (u + d)
    return np.array(rows).T


def triangle(slope, period, seconds):
    time = np.arange(round(seconds / period)) * period
    return slope * np.abs(time % 1 - 0.5)


@pytest.mark.parametrize("period", [T, 10 * T])
def test_super_twisting_reaches_its_bound_and_does_not_chatter(period):
    load = triangle(3.0, period, 3)
    keys = {"k1": 4, "k2": 4.5, "lambda": 0}
    _, x, u = closed_loop("super_twisting", keys, load, order=1, period=period, start=0.3)[
        :, len(load) // 2 :
    ]
    assert np.abs(x).max() == pytest.approx(3 * period**2, rel=1e-6)
    assert np.abs(np.diff(u)).max() <= 3.01 * 3 * period
    _, x, _ = closed_loop("super_twisting", keys | {"k2": 1}, load, order=1, period=period)
    assert np.abs(x[len(x) // 2 :]).max() > 100 * 3 * period**2


def test_super_twisting_does_not_wind_up():
    keys, load = {"k1": 4, "k2": 4.5, "lambda": 0}, np.full(3000, 0.5)
    _, x, u = closed_loop("super_twisting", keys, load, order=1, period=2e-3, limit=1.0, start=2.0)
    assert (u[:1900] == -1).all() and x.min() > -0.02 and abs(x[-1]) < 1e-12


def test_twisting_is_accurate_to_the_cube_of_the_period():
    worst = []
    for period in (4e-3, 1e-3):
        load = triangle(0.5, period, 24)
        e, rate, _ = closed_loop(
            "twisting",
            {"k1": 7, "k2": 5, "k3": 2.3, "k4": 1.1},
            load,
            order=2,
            period=period,
            start=0.01,
        )
        worst.append([np.abs(values[len(load) // 3 :]).max() for values in (e, rate)])
    np.testing.assert_allclose(np.log(np.divide(*worst)) / np.log(4), [3, 2], atol=0.3)
    assert worst[1][0] < 1e-6


def test_the_built_in_twisting_gives_the_bits_of_the_example_kernel():
    example = simulated("chirp_twisting", "duration=2 s", "expect=[]")
    keys = rtctl.load(CONFIGS / "chirp_twisting.yaml").controller.resolved() | {"type": "twisting"}
    built_in = simulated("chirp_twisting", "duration=2 s", "expect=[]", f"controller={keys}")
    assert (example.signals["output"] == built_in.signals["output"]).all()


def velocity_error(name, keys, noise, ticks=None):
    time = np.arange(20_000) * T if ticks is None else ticks * T
    position = 1e-3 * np.sin(30 * time) + np.random.default_rng(0).uniform(-noise, noise, len(time))
    velocity, _ = step_through(
        DIFFERENTIATORS[name], keys, "velocity", ticks=ticks, position=position
    )
    return (velocity - 0.03 * np.cos(30 * time))[time > 1]


def test_the_filtering_differentiator_is_exact_to_the_square_of_the_period_and_beats_red_in_noise():
    assert np.abs(velocity_error("filtering", {"L": 40}, 0)).max() < 30 * 40 * T**2
    assert (
        np.abs(velocity_error("filtering", {"L": 10}, 0)).max() > 1e-3
    )  # the third derivative reaches 27
    ours, red = (
        velocity_error(*choice, 12e-6).std()
        for choice in (("filtering", {"L": 40}), ("red", {"r": 8}))
    )
    assert ours == pytest.approx(0.89e-3, rel=0.1) and ours < 0.75 * red


def test_the_filtering_differentiator_bridges_missed_samples():
    ticks = np.delete(np.arange(20_000), np.r_[10_000:10_010])
    assert np.abs(velocity_error("filtering", {"L": 40}, 0, ticks)).max() < 3e-4


def test_super_twisting_on_the_filtering_differentiator_holds_a_rough_rig_and_replays():
    result = simulated(
        "sine_chosm",
        "duration=6 s",
        "controller={type: super_twisting, k1: 10, k2: 12, lambda: 40 1/s, input_gain: 6.1}",
        "differentiator={type: filtering, L: 1000}",
        "rig.driver.true_plant={mass: 0.7, damping: 60, friction: 0.5, delay: 3 samples}",
        faults("{type: loop_stall, at: 1 s, duration: 2 ms}"),
    )
    assert result.status == "completed" and rtctl.replay(result).identical
    assert (
        np.abs(during_experiment(result, "error", 4)).max() < 2e-4
    )  # the paper's gains leave 1.8 mm
