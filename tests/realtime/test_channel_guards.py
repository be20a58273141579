"""An input channel's guard and an output channel's limiter, at and beside their bounds."""

import math

import pytest

from rtctl.contract import Phase, Sample
from rtctl.contract.sample import Trip
from rtctl.realtime.channels import ChannelLimits, ChannelValue, limit, watch

RANGE = {"lowest": -2.0, "highest": 3.0, "safe": 0.25}
BELOW = math.nextafter(-2.0, -math.inf)
ABOVE = math.nextafter(3.0, math.inf)


def through(step, value, phase=Phase.EXPERIMENT, **limits):
    """Returns the value that the step passes on, and its trip."""
    passing = ChannelValue(value=value)
    sample = Sample(phase=phase)
    step(ChannelLimits(**RANGE, **limits), passing, sample)
    return passing.value, sample.trip


@pytest.mark.parametrize("phase", Phase)
@pytest.mark.parametrize(
    ("reading", "trip"),
    [
        (-2.0, Trip.NONE),
        (3.0, Trip.NONE),
        (BELOW, Trip.READING_OUT_OF_RANGE),
        (ABOVE, Trip.READING_OUT_OF_RANGE),
        (math.nan, Trip.READING_NOT_FINITE),
        (-math.inf, Trip.READING_NOT_FINITE),
    ],
)
def test_an_input_trips_beyond_either_end_of_its_range(reading, trip, phase):
    assert through(watch, reading, phase)[1] == trip


@pytest.mark.parametrize("phase", Phase)
@pytest.mark.parametrize(
    ("reading", "is_closed"),
    [(1.0, True), (0.51, True), (0.5, False), (0.0, False), (-1.0, False), (math.nan, False)],
)
def test_an_emergency_stop_trips_unless_it_clearly_reads_closed(reading, is_closed, phase):
    assert through(watch, reading, phase, interlock=1)[1] == (
        Trip.NONE if is_closed else Trip.EMERGENCY_STOP
    )


@pytest.mark.parametrize(("wanted", "written"), [(BELOW, -2), (-1.5, -1.5), (2.5, 2.5), (ABOVE, 3)])
def test_an_output_is_clamped_at_both_ends(wanted, written):
    assert through(limit, wanted) == (written, Trip.NONE)


@pytest.mark.parametrize(("wanted", "written"), [(-1.0, 0), (0.5, 0), (0.51, 1), (2.0, 1)])
def test_a_digital_output_is_0_or_1(wanted, written):
    assert through(limit, wanted, digital=1) == (written, Trip.NONE)


@pytest.mark.parametrize("digital", [0, 1])
@pytest.mark.parametrize("wanted", [math.nan, math.inf, -math.inf])
def test_an_output_that_is_no_number_trips(wanted, digital):
    assert through(limit, wanted, digital=digital)[1] == Trip.CONTROL_NOT_FINITE


@pytest.mark.parametrize("phase", [Phase.APPROACH, Phase.PARK])
def test_outside_the_experiment_an_output_is_safe_and_the_enable_line_high(phase):
    assert through(limit, 2.0, phase) == (0.25, Trip.NONE)
    assert through(limit, 0.0, phase, interlock=1) == (1.0, Trip.NONE)
