"""The closed loop against values computed outside rtctl. docs/method.md lists them."""

import numpy as np
import pytest

from benchmarks.common import ON_THE_PAPERS_RIG
from tests.reference_loop import respond
from tests.support import during_experiment, first_harmonic, simulated


@pytest.mark.parametrize(
    ("name", "peak", "rms", "mean_square"),
    [("chirp_chosm", 5.6e-3, 1.006e-3, 0.143), ("chirp_pid", 2.54e-3, 1.470e-3, 0.561)],
)
def test_chirp_errors(name, peak, rms, mean_square):
    result = simulated(name)
    late = result.metrics_between(15)
    # CHOSM's peak is a transient that the noise moves by some per cent, so it is the worst of
    # several seeds.
    peaks = [
        simulated(name, f"rig.driver.seed={seed}", "expect=[]").metrics["peak_error"]
        for seed in range(10)
    ]
    assert max(peaks) == pytest.approx(peak, rel=0.03)
    assert late["rms_error"] == pytest.approx(rms, rel=0.03)
    assert late["mean_square_control"] == pytest.approx(mean_square, rel=0.03)


@pytest.mark.parametrize(
    ("omega", "chosm", "pid"),
    [(5, 4.286, 1.180), (10, 2.054, 2.273), (20, 1.010, 2.099), (30, 0.668, 1.408)],
)
def test_sine_amplitudes(omega, chosm, pid):
    for name, millimetres in (("sine_chosm", chosm), ("sine_pid", pid)):
        result = simulated(name, f"disturbance.frequency={omega} rad/s")
        assert 1e3 * first_harmonic(result, omega, 10) == pytest.approx(millimetres, rel=0.03)


def test_the_whole_loop_follows_python_control():
    result = simulated("sine_chosm", "duration=3 s", "disturbance.fade_in=0")
    error, disturbance, position, true = (
        during_experiment(result, name)
        for name in ("error", "disturbance", "position", "true_position")
    )
    assert np.abs(error - respond(disturbance, position - true)).max() < 0.01 * np.abs(error).max()


@pytest.mark.parametrize("path", ON_THE_PAPERS_RIG, ids=lambda path: path.stem)
def test_shipped_experiments_complete_inside_the_stroke(path):
    result = simulated(path.stem)
    true = during_experiment(result, "true_position")
    assert result.status == "completed"
    assert 0.001 < true.min() < true.max() < 0.017
    assert all(entry["held"] for entry in result.expectations)
