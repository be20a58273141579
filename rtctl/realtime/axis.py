"""The three steps that every axis gets in each tick, whatever its kernels are.

The runner wires them around the kernels in this order:

    schedule -> `watch` -> differentiator -> `prepare` -> controllers -> `limit`
"""

from rtctl.contract import Phase, Sample, compiled
from rtctl.contract.sample import Trip
from rtctl.realtime.guards import (
    check_position,
    check_reading,
    check_saturation,
    check_timing,
    limit_output,
    update_output_bounds,
)
from rtctl.realtime.limits import Guard, Limits
from rtctl.realtime.oscillation import check_oscillation
from rtctl.realtime.response import check_response, check_weight


@compiled
def watch(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Runs the guards that judge the new reading. `sample.output` is still the previous tick's."""
    sample.error = sample.position - sample.reference
    sample.applied = sample.output - guard.previous_disturbance
    guard.previous_disturbance = sample.disturbance
    check_reading(limits, guard, sample)
    check_timing(limits, guard, sample)
    check_position(limits, guard, sample)
    if sample.trip == Trip.NONE:
        check_response(limits, guard, sample)
        check_weight(limits, guard, sample)


@compiled
def prepare(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Fills in what the controllers need: the error's rate and the bounds for anti-windup."""
    sample.error_rate = sample.velocity - sample.reference_rate
    guard.experimenting = sample.phase == Phase.EXPERIMENT
    # The hold PID, which sets the feed-forward, has yet to run. The bounds must already allow for
    # this tick's added feed-forward, so it replaces the previous tick's here.
    sample.feedforward += sample.added_feedforward - guard.added_feedforward
    guard.added_feedforward = sample.added_feedforward
    update_output_bounds(limits, guard, sample)


@compiled
def limit(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Sums and limits the output, and runs the guards that judge it."""
    demand = sample.control + sample.disturbance + sample.feedforward
    limit_output(limits, guard, sample, demand)
    check_saturation(limits, guard, sample, demand)
    check_oscillation(limits, guard, sample)
