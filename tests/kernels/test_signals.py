import numpy as np
import pytest
from scipy import signal

from tests.support import T, during_experiment, experiment, simulated


def disturbance(text, *overrides):
    result = simulated("sine_pid", f"disturbance={text}", *overrides)
    return during_experiment(result, "time"), during_experiment(result, "disturbance")


def test_chirp_matches_scipy():
    time, values = disturbance(
        "{type: chirp, amplitude: 0.5 V, start: 1 Hz, end: 9 Hz, fade_in: 2 s}"
    )
    expected = 0.5 * signal.chirp(time, 1, 20, 9, phi=-90) * np.minimum(time / 2, 1)
    np.testing.assert_allclose(values, expected, atol=1e-11)


def test_sine_step_and_constant():
    time, values = disturbance("{type: sine, amplitude: 0.5, frequency: 3 Hz, offset: 0.1}")
    np.testing.assert_allclose(values, 0.1 + 0.5 * np.sin(6 * np.pi * time), atol=1e-12)
    time, values = disturbance("{type: step, amplitude: 0.5, at: 2 s, fade_in: 1 s}")
    np.testing.assert_allclose(values, np.interp(time, [2, 3], [0, 0.5]), atol=1e-12)
    assert set(disturbance("200 mV")[1]) == {0.2}


def test_stepped_sine_runs_whole_periods_and_sets_the_duration():
    sweep = (
        "{type: stepped_sine, start: 1 Hz, end: 4 Hz, steps: 3, periods: 2, settle: 0.9 s, "
        "amplitude: [0.2, 0.4]}"
    )
    time, values = disturbance(sweep, "duration=null")
    pieces = [(0.2, 1, 3.0), (0.3, 2, 2.0), (0.4, 4, 1.5)]
    expected = np.concatenate(
        [a * np.sin(2 * np.pi * f * np.arange(round(d / T)) * T) for a, f, d in pieces]
    )
    assert len(time) == len(expected)
    np.testing.assert_allclose(values, expected, atol=1e-9)


@pytest.mark.parametrize(
    "shape", ["type: sine, frequency: 2 Hz", "type: chirp, start: 1 Hz, end: 3 Hz"]
)
def test_reference_rate_is_the_references_derivative(shape):
    result = simulated(
        "sine_pid", f"reference={{{shape}, offset: 9 mm, amplitude: 1 mm, fade_in: 30 s}}"
    )
    reference, rate = (during_experiment(result, name) for name in ("reference", "reference_rate"))
    np.testing.assert_allclose(rate[1:-1], np.gradient(reference, T)[1:-1], atol=1e-7)


def test_the_shipped_sweep_is_the_papers():
    _, _, omegas, amplitudes = experiment("identify").disturbance.options.table()
    assert (omegas[0], omegas[-1], amplitudes[0], amplitudes[-1]) == pytest.approx(
        (1, 1000, 0.7, 1.5)
    )
