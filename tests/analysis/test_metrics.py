import control
import numpy as np
import pytest

from rtctl.analysis.metrics import AxisAccumulator
from rtctl.analysis.paper_rules import loop_delay
from rtctl.analysis.timing import Histogram, measure_timing
from rtctl.contract import Plant
from rtctl.log.contents import Header, Recording, SignalsInMemory
from tests.reference_loop import continuous_plant
from tests.support import CONFIGS, T, faults, sets


def test_metrics_of_a_sine_match_closed_forms_across_blocks_and_gaps():
    # One gap lies within a batch, and one between two.
    time = np.delete(np.arange(-1000, 3000), np.r_[1248:1250, 2502:2504]) / 1000
    wave = np.where((time < 0) | (time >= 2), 50.0, np.sin(2 * np.pi * time))
    signals = {"time": time, "phase": np.digitize(time, [0, 2]), "reference": np.ones_like(time)}
    signals |= {
        "position": 1 + 0.002 * wave,
        "control": 3 * wave,
        "output": np.full_like(time, 4.0),
    }
    accumulator = AxisAccumulator(1000, watts=0.5)
    for first in range(0, len(time), 500):
        accumulator.add({name: values[first : first + 500] for name, values in signals.items()})
    metrics = accumulator.metrics()
    assert metrics["coil_energy"] == pytest.approx(4**2 * 0.5 * 2, rel=1e-12)
    expected = {
        "rms_error": 0.002 / 2**0.5,
        "peak_error": 0.002,
        "mean_square_control": 4.5,
        "peak_output": 4,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=3e-3)


def test_no_rows_give_no_metrics():
    assert set(AxisAccumulator(1000, 1).metrics().values()) == {None}


@pytest.mark.parametrize("percent", [50, 99])
def test_histogram_percentiles_match_numpy(percent):
    seconds = np.random.default_rng(0).lognormal(-12, 2, 50000)
    histogram = Histogram()
    histogram.add(seconds)
    assert histogram.percentile(percent) == pytest.approx(
        np.percentile(seconds, percent), rel=0.008
    )


def test_a_peak_may_be_negative_and_a_span_leaves_out_its_end():
    time = np.arange(5.0)
    signals = {"time": time, "phase": np.ones(5), "reference": np.zeros(5), "control": np.zeros(5)}
    accumulator = AxisAccumulator(1, 1, start=1, end=4)
    accumulator.add(
        signals | {"position": np.array([9.0, 1, -3, 2, 9]), "output": np.array([9.0, -5, 4, 1, 9])}
    )
    assert (accumulator.metrics()["peak_error"], accumulator.metrics()["peak_output"]) == (3, 5)


def test_late_ticks_and_gaps_are_counted_across_blocks():
    # The second gap lies between two batches.
    ticks = np.delete(np.arange(10_000), np.r_[100:103, 4099:4639])
    rows = np.zeros(len(ticks), [("tick", int), ("lateness", float), ("work", float)])
    rows["tick"] = ticks
    rows["lateness"][[5, 6, 9000]] = (199e-6, 201e-6, 1e-3)
    header = Header({"rate": 5000, "paced": True}, [], {}, [])
    timing = vars(measure_timing(Recording(header, SignalsInMemory(rows))))
    expected = {
        "late_ticks": 2,
        "missed_slots": 543,
        "gaps": 2,
        "longest_gap": 0.108,
        "lateness_max": 1e-3,
    }
    assert {key: timing[key] for key in expected} == expected


def test_a_stall_shows_in_the_summary(cli):
    stall = [
        faults("{type: loop_stall, at: 1 s, duration: 108 ms}"),
        "rig.limits={longest_gap: 1 s, missed_share: 1}",
    ]
    assert "108 ms" in cli("run", CONFIGS / "step.yaml", "--fast", *sets(stall)).out
    assert "gaps" not in cli("run", CONFIGS / "step.yaml", "--fast").out


def test_the_loops_delay_is_that_of_the_sampled_plant():
    """python-control's zero-order hold and one sample of delay, beside the continuous plant."""
    omega = 300.0
    plant = continuous_plant()
    sampled = control.c2d(plant, T)(np.exp(1j * omega * T)) * np.exp(-1j * omega * T)
    assert loop_delay(Plant(preset="paper"), 1 / T) == pytest.approx(
        -np.angle(sampled / plant(1j * omega)) / omega, rel=1e-3
    )
