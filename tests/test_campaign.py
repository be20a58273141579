"""The first cases of the benchmark `campaign`."""

import pytest

from benchmarks import campaign
from rtctl.simulation.faults import FaultKind

CASES, SHARE = 300, 25


@pytest.mark.parametrize("first", range(0, CASES, SHARE))
@pytest.mark.long
def test_no_fault_harms_the_coil_and_no_sound_run_trips(first):
    verdicts = [campaign.judge(number) for number in range(first, first + SHARE)]
    assert [
        (verdict.number, verdict.problems, verdict.reason)
        for verdict in verdicts
        if verdict.problems
    ] == []


def test_these_cases_hold_every_experiment_and_every_fault_after_which_a_write_succeeds():
    names, _, faults = zip(*map(campaign.draw, range(CASES)), strict=True)
    assert set(names) == set(campaign.EXPERIMENTS)
    assert {fault and fault["type"] for fault in faults} == {
        None,
        *(kind.name.lower() for kind in FaultKind),
    } - {
        "write_error",
        "emergency_stop",  # the paper's rig has none
    }
