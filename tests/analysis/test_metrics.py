import numpy as np
import pytest

from rtctl.analysis.metrics import Tally
from rtctl.analysis.timing import Histogram


def test_metrics_of_a_sine_match_closed_forms_across_blocks_and_gaps():
    time = np.delete(np.arange(-1000, 3000), np.s_[2500:2504]) / 1000
    wave = np.where((time < 0) | (time >= 2), 50.0, np.sin(2 * np.pi * time))
    signals = {"time": time, "phase": np.digitize(time, [0, 2]), "reference": np.ones_like(time)}
    signals |= {"position": 1 + 0.002 * wave, "control": 3 * wave, "output": np.full_like(time, 4.0)}
    tally = Tally(1000, conductance=0.5)
    for first in range(0, len(time), 500):
        tally.add({name: values[first : first + 500] for name, values in signals.items()})
    metrics = tally.metrics()
    assert metrics["coil_energy"] == pytest.approx(4**2 * 0.5 * 2, rel=1e-12)
    expected = {"rms_error": 0.002 / 2**0.5, "peak_error": 0.002, "mean_square_control": 4.5, "peak_output": 4}
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=3e-3)


def test_no_rows_give_no_metrics():
    assert set(Tally(1000, 1).metrics().values()) == {None}


@pytest.mark.parametrize("percent", [50, 99])
def test_histogram_percentiles_match_numpy(percent):
    seconds = np.random.default_rng(0).lognormal(-12, 2, 50000)
    histogram = Histogram()
    histogram.add(seconds)
    assert histogram.percentile(percent) == pytest.approx(np.percentile(seconds, percent), rel=0.008)
