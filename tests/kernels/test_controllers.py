import dis

import numpy as np
import pytest
from scipy import signal

from rtctl.contract import Sample
from rtctl.jit.record import fields_of
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from tests.support import T, step_through

ERROR, RATE = np.random.default_rng(1).normal(0, [[1e-3], [1e-2]], (2, 500))
BOTH = [("chosm", {"L": 0.4}), ("pid", {"kp": 400, "ki": 4000, "kd": 2})]


def test_chosm_gains_from_L_are_the_papers():
    gains = CONTROLLERS["chosm"].options(L=0.4).gains()
    assert list(gains.values()) == pytest.approx([1.4658, 3.3805, 0.44], abs=5e-5)


def test_chosm_takes_other_lambdas():
    assert CONTROLLERS["chosm"].options(**{"L": 64, "lambda": [1, 2, 3]}).gains() == pytest.approx(
        {"k1": 16, "k2": 16, "k3": 192}
    )


def test_chosm_follows_the_papers_equation():
    control, _ = step_through(
        CONTROLLERS["chosm"], {"k1": 2, "k2": 3, "k3": 5}, "control", error=ERROR, error_rate=RATE
    )
    integral = T * (np.cumsum(np.sign(ERROR)) - np.sign(ERROR))
    expected = -2 * np.cbrt(ERROR) - 3 * np.sign(RATE) * np.abs(RATE) ** 0.5 - 5 * integral
    np.testing.assert_allclose(control, expected, atol=1e-14)


def test_pid_matches_scipys_discretisation():
    control, _ = step_through(
        CONTROLLERS["pid"], BOTH[1][1], "control", error=ERROR, error_rate=RATE
    )
    numerator, denominator, _ = signal.cont2discrete(([400, 4000], [1, 0]), T)
    np.testing.assert_allclose(
        control, -signal.lfilter(numerator[0], denominator, ERROR) - 2 * RATE, atol=1e-12
    )


def test_open_loop_commands_nothing():
    control, _ = step_through(
        CONTROLLERS["open_loop"], {}, "control", error=ERROR, control=np.ones(500)
    )
    assert not control.any()


@pytest.mark.parametrize(("name", "options"), BOTH)
@pytest.mark.parametrize("side", [1, -1])
def test_integration_stops_only_while_saturated_and_pushing_further_in(name, options, side):
    def integral(error, rate):
        inputs = {
            "error": [side * error],
            "error_rate": [side * rate],
            "control_min": [-0.1],
            "control_max": [0.1],
        }
        return step_through(CONTROLLERS[name], options, "control", **inputs)[1].integral

    assert integral(-1e-2, 0) == 0
    assert side * integral(1e-6, -1) > 0  # saturated, but the integrator pulls out
    assert side * integral(-1e-6, 0) < 0  # not saturated


@pytest.mark.parametrize(("name", "options"), BOTH)
def test_integrator_covers_missed_slots(name, options):
    every = step_through(CONTROLLERS[name], options, "control", error=np.full(100, 1e-3))[1]
    gaps = step_through(
        CONTROLLERS[name], options, "control", ticks=[0, 1, 60, 99], error=np.full(4, 1e-3)
    )[1]
    assert gaps.integral == pytest.approx(every.integral, rel=1e-12)


@pytest.mark.parametrize(
    ("kernels", "field"), [(CONTROLLERS, "control"), (DIFFERENTIATORS, "velocity")]
)
def test_a_built_in_kernel_writes_one_field_of_the_sample_so_it_needs_no_copy(kernels, field):
    def written(function):
        """Follows the sample into helpers too."""
        code = list(dis.get_instructions(function))
        stored = {
            b.argval for b in code if b.opname == "STORE_ATTR" and b.argval in fields_of(Sample)
        }
        called = (function.__globals__.get(name) for name in function.__code__.co_names)
        return stored.union(
            *(written(helper.py_func) for helper in called if hasattr(helper, "py_func"))
        )

    assert {name: written(kernel.step.function) for name, kernel in kernels.items()} == {
        name: {field} for name in kernels
    }
