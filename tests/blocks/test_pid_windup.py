"""The `pid` block's integral at its limits. Steps of 1/8 s keep the sums exact."""

import pytest

from rtctl.kernels import BLOCKS

PID = BLOCKS["pid"]
BOTH_SIGNS = pytest.mark.parametrize("sign", [1, -1])


def outputs(state, inputs, limits, kp=0.0, ki=1.0):
    gains = PID.gains(kp=kp, ki=ki, cutoff=100.0, lowest=min(limits), highest=max(limits))
    results = []
    for value in inputs:
        ports = PID.ports(input=value, dt=0.125, period=0.125)
        PID.step(gains, state, ports)
        results.append(ports.output)
    return results


@BOTH_SIGNS
def test_one_large_step_takes_the_integral_no_further_than_the_limit(sign):
    inputs = [800 * sign, -2 * sign, -2 * sign, -2 * sign]
    assert outputs(PID.state(), inputs, (-1, 1)) == [0, sign, 0.75 * sign, 0.5 * sign]


@BOTH_SIGNS
def test_a_limit_that_is_tightened_takes_the_integral_with_it(sign):
    state = PID.state()
    assert outputs(state, [8 * sign] * 6, (-10, 10))[-1] == 5 * sign
    assert outputs(state, [-2 * sign] * 3, (-1, 1)) == [sign, 0.75 * sign, 0.5 * sign]


@BOTH_SIGNS
def test_the_integral_is_held_while_the_proportional_part_saturates_the_output(sign):
    assert outputs(PID.state(), [4 * sign] * 9 + [0], (-1, 1), kp=1.0) == [sign] * 9 + [0]


@BOTH_SIGNS
def test_limits_that_exclude_zero_put_nothing_into_the_integral(sign):
    assert (
        outputs(PID.state(), [2.5 * sign] * 2, (2 * sign, 5 * sign), kp=1.0, ki=0.0)
        == [2.5 * sign] * 2
    )
