"""Filters and linear controllers, against python-control and SciPy."""

import control
import numpy as np
import pytest
from scipy import signal

import rtctl
from rtctl.config.loading import Portable
from rtctl.kernels.filters.realisation import zpk_to_sections
from rtctl.model.mistakes import Mistake
from rtctl.runner.engine.program import program_after
from rtctl.runner.engine.unpaced import open_simulation, result_in_memory
from tests.kernels.playing import played
from tests.refusals import at, refusal_of
from tests.support import CONFIGS, T, during_experiment, experiment, faults, simulated

s, TURN = control.tf("s"), 2 * np.pi
W = 180 * TURN
PID = 429 + 4348 / s + 2.7 * s / (s / 2000 + 1)
P = {"type": "pid", "kp": 1}


def through(system, values, **options):
    discrete = (
        system
        if system.isdtime(strict=True)
        else control.c2d(control.ss(system), T, "tustin", **options)
    )
    return np.squeeze(control.forced_response(discrete, U=values).outputs)


def assert_close(actual, expected, tolerance=1e-9):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


FILTERS = {
    "notch": (
        {"type": "notch", "frequency": "180 Hz", "depth": "-20 dB", "width": 0.6},
        lambda u: through(
            (s**2 + 0.12 * W * s + W**2) / (s**2 + 1.2 * W * s + W**2), u, prewarp_frequency=W
        ),
    ),
    "damped": (
        {"type": "lowpass", "cutoff": "180 Hz", "damping_ratio": "30 %"},
        lambda u: through(W**2 / (s**2 + 0.6 * W * s + W**2), u, prewarp_frequency=W),
    ),
    "first": (
        {"type": "lowpass", "cutoff": "900 Hz"},
        lambda u: signal.lfilter(*signal.butter(1, 900, fs=5000), u),
    ),
    "butterworth": (
        {"type": "lowpass", "cutoff": "5 Hz", "order": 11},
        lambda u: signal.sosfilt(signal.butter(11, 5, fs=5000, output="sos"), u),
    ),
    "lead": (
        {"type": "lead_lag", "zero": "20 rad/s", "pole": "900 rad/s"},
        lambda u: through((1 + s / 20) / (1 + s / 900), u),
    ),
    "general": (
        {"type": "transfer_function", "numerator": [2, 30], "denominator": [1, 0]},
        lambda u: through(2 + 30 / s, u),
    ),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_after_a_controller_and_as_a_block(tmp_path, name):
    keys, expected = FILTERS[name]
    blocks = {"twin": keys | {"input": "filters_input"}}
    got = played(
        tmp_path, {"controller": P, "filters": [keys], "blocks": blocks, "disturbance": 0.5}
    )
    assert (got["filters_input"] == -got["error"]).all() and (
        got["output"] == got["control"] + 0.5
    ).all()
    assert_close(got["control"], expected(-got["error"]))
    assert_close(got["twin"], got["control"], 1e-13)


def test_filters_follow_each_other(tmp_path):
    got = played(tmp_path, {"controller": P, "filters": [keys for keys, _ in FILTERS.values()]})
    values = -got["error"]
    for _, expected in FILTERS.values():
        values = expected(values)
    assert_close(got["control"], values)


DISCRETE = control.c2d(PID, T, "tustin")
NUMERATOR, DENOMINATOR = PID.num[0][0], PID.den[0][0]
FORMS = {
    "yaml": {
        "type": "transfer_function",
        "numerator": NUMERATOR.tolist(),
        "denominator": DENOMINATOR.tolist(),
    },
    "tf": PID,
    "ss": control.ss(PID),
    "discrete tf": DISCRETE,
    "discrete ss": control.ss(DISCRETE),
    "any period": control.tf(DISCRETE.num, DISCRETE.den, True),
    "scipy tf": signal.TransferFunction(NUMERATOR, DENOMINATOR),
    "scipy ss": signal.TransferFunction(NUMERATOR, DENOMINATOR).to_ss(),
    "scipy zpk": signal.TransferFunction(NUMERATOR, DENOMINATOR).to_zpk(),
    "scipy discrete": signal.TransferFunction(NUMERATOR, DENOMINATOR)
    .to_discrete(T, "bilinear")
    .to_zpk(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_controller_takes_reference_less_position_in_any_form(tmp_path, form):
    got = played(tmp_path, {"controller": FORMS[form], "reference": 0.002})
    assert_close(got["control"], through(PID, 0.002 - got["position"]), 1e-8)
    first = rtctl.load(tmp_path / "job.yaml", overrides={"controller": FORMS[form]})
    assert Portable.of(first).load().resolved() == first.resolved()


@pytest.mark.parametrize("form", ["polynomials", "companion", "roots", "discrete roots"])
def test_a_high_order_keeps_its_digits(tmp_path, form):
    """Poles from 3 Hz to 1.5 kHz. As one discrete polynomial, this system is unstable."""
    omegas = TURN * np.geomspace(3, 1500, 12)
    poles, zeros = (
        np.r_[omegas * root, omegas * np.conj(root)] for root in (-0.3 + 0.95j, -0.05 + 1.2j)
    )
    discrete = signal.bilinear_zpk(zeros, poles, 0.01, 5000)
    assert np.abs(np.roots(np.poly(discrete[1]))).max() > 1
    polynomials = control.tf(*signal.zpk2tf(zeros, poles, 0.01))
    system = {
        "polynomials": polynomials,
        "companion": signal.StateSpace(*signal.zpk2ss(zeros, poles, 0.01)),
        "roots": signal.ZerosPolesGain(zeros, poles, 0.01),
        "discrete roots": signal.ZerosPolesGain(*discrete, dt=T),
    }[form]
    got = played(tmp_path, {"controller": system, "reference": 0.002})
    assert_close(got["control"], signal.sosfilt(signal.zpk2sos(*discrete), -got["error"]), 1e-8)


def test_a_state_space_block_has_several_inputs_and_outputs_and_its_own_rate(tmp_path):
    random = np.random.default_rng(1)
    A = 100 * (random.normal(size=(64, 64)) / 8 - 1.5 * np.eye(64))
    system = control.ss(A, *(random.normal(size=shape) for shape in ((64, 2), (3, 64), (3, 2))))
    block = {"type": system, "inputs": ["position", "time"], "every": 4}
    got = played(tmp_path, {"blocks": {"a": block, "b": block | {"outputs": ["p", "q", "r"]}}})
    expected = through(
        control.c2d(system, 4 * T, "tustin"), [got["position"][::4], got["time"][::4]]
    )
    assert_close(np.array([got[f"a.y{row}"] for row in range(3)]), np.repeat(expected, 4, axis=1))
    assert (got["b.r"] == got["a.y2"]).all()


def test_missed_samples_are_filled_in(tmp_path):
    keys = {
        "controller": PID,
        "reference": {"type": "ramp", "slope": 0.01},
        "rig.driver.noise": 0,
        "rig.limits.frozen": "none",
    }
    whole = played(tmp_path, keys)
    gapped = played(
        tmp_path,
        keys | {"rig.driver.faults": [{"type": "loop_stall", "at": 0.5, "duration": 0.004}]},
    )
    assert len(gapped["time"]) < 4990
    assert_close(gapped["control"], whole["control"][gapped["tick"]])


JAM = [
    "duration=4 s",
    "expect=[]",
    "reference={type: step, offset: 6 mm, amplitude: 4 mm, at: 0.5 s}",
    "differentiator={type: lowpass, cutoff: 2000 rad/s}",
    "rig.limits.output=[-1, 3.5]",
    "rig.driver.true_plant={mass: 0.6, friction: 0.3}",
    faults("{type: jammed, at: 0.4 s, duration: 2 s}"),
]
NOTCH = {"type": "notch", "frequency": "300 Hz"}


def overshoot(**keys):
    loaded = Portable.of(experiment("step", *JAM)).load(keys)
    result = rtctl.simulate(loaded)
    assert (during_experiment(result, "output") > 3.4).mean() > 0.2
    return (
        during_experiment(result, "true_position").max() - 0.01
        if result.status == "completed"
        else np.inf
    )


def pid(scale=1.0):
    return {"type": "pid", "kp": 429 * scale, "ki": 4348 * scale, "kd": 2.7 * scale}


def scaled(gain):
    return [NOTCH, {"type": "transfer_function", "numerator": gain, "denominator": 1}]


@pytest.mark.parametrize(
    "keys",
    [
        {"controller": PID},
        {"controller": control.ss(DISCRETE)},
        {"controller": PID * s / (s + 0.2)},
        {"controller": PID, "filters": [NOTCH]},
        {"controller": -PID / 7, "filters": scaled(-7)},
        {"controller": pid(), "filters": [NOTCH, {"type": "lowpass", "cutoff": "200 Hz"}]},
        {"controller": pid(0.1), "filters": scaled(10)},
        {"controller": pid(10), "filters": scaled(0.1)},
        {"controller": P, "filters": [PID]},
        {
            "controller": {"type": "signal", "from": "k"},
            "blocks": {"k": {"type": -PID, "input": "error", "max": 1.7}},
        },
    ],
    ids=range(10),
)
def test_after_a_long_jam_it_overshoots_no_more_than_the_built_in_pid(keys):
    assert overshoot(**keys) < 1.2 * overshoot(controller=pid()) < 1.5e-3


def test_without_anti_windup_that_jam_ends_in_a_trip():
    blocks = {"k": {"type": -PID, "input": "error"}}
    assert overshoot(controller={"type": "signal", "from": "k"}, blocks=blocks) == np.inf


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "system", [1 + 30 / s + 300 / s**2, 1 + 20 * s / (s**2 + 400) + 9 / s, 1 + 30 / (s - 3)]
)
def test_a_double_integrator_a_resonator_and_an_unstable_pole_stay_bounded(tmp_path, system, sign):
    """However long it was at its limit, it is off it a tenth of a second after its input turns."""
    turning = {"type": "step", "offset": 0.3 * sign, "amplitude": -0.6 * sign, "at": 20}
    keys = {"controller": system, "reference": turning, "duration": 20.1, "rig.driver.noise": 1e-9}
    got = played(tmp_path, keys | {"rig.limits.output": [-1, 1], "rig.limits.saturation": "none"})
    assert (
        (sign * got["output"] == 1).mean() > 0.3
        and np.abs(got["control"]).max() < 2
        and sign * got["output"][-1] < 0.5
    )


def changed_live(first, change, tick):
    with open_simulation(first, capacity=None) as run:
        after = program_after(run.machine.program, Portable.of(first).load(change))
        header = run.header()
        header.revisions *= 2
        run.finish([(tick, after)])
        result = result_in_memory(run, header)
    assert result.signals["revision"][tick] == 1
    return result


RESONATOR = 1 + 20 * s / (s**2 + 900)
BANK = PID + sum(control.ss(300 * s / (s**2 + (30 * k) ** 2)) for k in range(1, 16))
SLOW = {"type": "lowpass", "cutoff": "10 rad/s"}


@pytest.mark.parametrize(
    ("keys", "change"),
    [
        ({"controller": PID}, {"controller.gain": 1.001}),
        ({"controller": PID}, {"controller": control.ss(DISCRETE)}),
        ({"controller": PID * RESONATOR}, {"controller.gain": 1.001}),
        ({"controller": RESONATOR}, {"controller.denominator.2": 900.9}),
        ({"controller": BANK}, {"controller": 1.001 * BANK}),
        (
            {"filters": [{"type": "notch", "frequency": "5 Hz", "width": 0.2}]},
            {"filters.0.depth": 0.101},
        ),
        ({"filters": [RESONATOR, SLOW | {"cutoff": "600 Hz"}]}, {"filters.1.cutoff": "601 Hz"}),
        ({"filters": [SLOW | {"order": 9}]}, {"filters.0.cutoff": "10.01 rad/s"}),
        (
            {"filters": [SLOW, SLOW]},
            {"filters": [SLOW, SLOW, NOTCH | {"frequency": "2 kHz", "width": 0.1}]},
        ),
        ({"filters": [1 + 3 / s + 9 / s**2]}, {"filters.0.gain": 1.001}),
        ({"filters": [1 + 3 / (s - 3)]}, {"filters.0.gain": 1.001}),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("tick", [3001, 3217])
def test_a_small_live_change_has_a_small_effect_at_any_instant(tmp_path, keys, change, tick):
    waves = [
        0.01,
        *({"type": "sine", "amplitude": 0.01, "frequency": f"{omega} rad/s"} for omega in (30, 77)),
    ]
    keys = {"controller": P, "reference": waves, "duration": 1.5} | keys
    unchanged = played(tmp_path, keys)["control"]
    changed = changed_live(rtctl.load(tmp_path / "job.yaml", overrides=keys), change, tick)
    assert_close(during_experiment(changed, "control"), unchanged, 0.012)


@pytest.mark.parametrize(
    "change",
    [
        {"controller.gain": 2},
        {"controller": PID / (s / 900 + 1)},
        {"filters": [NOTCH] * 2},
        {"filters": [SLOW]},
    ],
)
def test_a_large_live_change_at_rest_causes_no_bump(change):
    first = Portable.of(
        experiment(
            "step", "expect=[]", "reference=9 mm", "disturbance=1 V", "rig.driver.noise=1e-9"
        )
    )
    result = changed_live(
        first.load({"controller": PID, "filters": [NOTCH], "duration": 2.5}), change, 25_000
    )
    np.testing.assert_allclose(during_experiment(result, "control", 1.9), -1, atol=1e-4)


def test_discrete_numbers_without_their_period_are_warned_of():
    def warnings(**keys):
        numbers = dict(
            zip(("numerator", "denominator"), signal.iirnotch(120, 2, fs=5000), strict=True)
        )
        keys = {
            "controller": PID * s / (s + 0.2),
            "filters": [{"type": "transfer_function"} | numbers | keys],
        }
        return rtctl.load(CONFIGS / "step.yaml", overrides=keys).warnings

    assert warnings(period=T) == [] and "period" in warnings()[0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"controller": control.c2d(PID, 1e-3, "tustin")},
            at("controller.period", "0.001 s", "0.0002 s"),
        ),
        (
            {"blocks.k": {"type": DISCRETE, "input": "error", "every": 2}},
            at("blocks.k.period", "0.0004 s"),
        ),
        (
            {"filters": [NOTCH, control.c2d(PID, 1e-4, "tustin")]},
            at("filters.1.period", "0.0001 s"),
        ),
        ({"controller": 1 + s}, at("controller.denominator", "low-pass")),
        (
            {
                "controller": {
                    "type": "transfer_function",
                    "numerator": [1, 1],
                    "denominator": 2,
                    "period": T,
                }
            },
            at("controller.denominator", "z"),
        ),
        (
            {"controller": {"type": "transfer_function", "numerator": 1, "denominator": [0, 0]}},
            at("controller.denominator", 0),
        ),
        ({"controller": 1 / (s - 1e4)}, refusal_of("unstable pole")),
        (
            {"controller": control.tf([[[1], [1]]], [[[1, 1], [1, 2]]])},
            refusal_of("transfer function", "state space"),
        ),
        ({"controller": control.ss([[-1]], [[1, 1]], [[1]], 0)}, refusal_of("block")),
        (
            {"controller": {"type": "state_space", "A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1]}},
            at("controller.C", "1 by 1"),
        ),
        (
            {"controller": control.ss(-np.eye(65), np.ones((65, 1)), np.ones((1, 65)), 0)},
            refusal_of(65, 64),
        ),
        ({"blocks.k": {"type": PID, "inputs": ["error", "time"]}}, at("blocks.k.inputs", 1, 2)),
        ({"filters": [NOTCH | {"frequency": "2.5 kHz"}]}, at("filters.0.frequency", "Nyquist")),
        ({"filters": [NOTCH | {"depth": "20 dB"}]}, at("filters.0.depth", "-20 dB")),
        (
            {"filters": [{"type": "lowpass", "cutoff": "9 Hz", "order": 3, "damping_ratio": 1}]},
            at("filters.0.damping_ratio", "order", 2),
        ),
        ({"filters": NOTCH}, at("filters", Mistake.WRONG_SHAPE)),
    ],
)
def test_a_system_that_does_not_fit_is_refused(keys, expected):
    with expected.raised():
        rtctl.load(CONFIGS / "step.yaml", overrides=keys)


def test_a_replay_tries_a_filter_and_takes_one_away():
    plain, notched = (
        simulated("sine_pid", "duration=0.5", *more) for more in ([], [f"filters=[{NOTCH}]"])
    )
    assert rtctl.replay(plain, {"filters": [NOTCH]}).rms_difference > 0
    assert rtctl.replay(notched, {"filters": []}).rms_difference > 0
    assert rtctl.replay(notched, {"filters.0.frequency": "300 Hz"}).identical


@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_real_and_complex_roots_becomes_sections_with_its_response(seed):
    random = np.random.default_rng(seed)

    def roots(count):
        pairs = -random.uniform(1, 900, random.integers(count // 2 + 1)) * np.exp(
            1j * random.uniform(0.1, 1.5)
        )
        return np.r_[
            pairs, pairs.conj(), -random.choice([0, 5, 5, 70, 2000], count - 2 * len(pairs))
        ]

    order = random.integers(1, 10)
    zeros, poles, at = roots(random.integers(order + 1)), roots(order), 40j
    rows = zpk_to_sections(zeros, poles, 3.0)
    assert all(row[0] == 0 or row[3] != 0 for row in rows)
    response = np.prod([np.polyval(row[:3], at) / np.polyval(row[3:], at) for row in rows])
    assert response == pytest.approx(3 * np.prod(at - zeros) / np.prod(at - poles), rel=1e-12)
