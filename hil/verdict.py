"""Judges a scenario by what the pins saw, and then holds the log against that."""

import h5py
import numpy as np

import rtctl
from hil.runner import Outcome, Target
from hil.scenario import Expect
from rtctl.runner.engine.result import unfinished
from rtctl.runner.paced.recovery import recover

_WALL_ALLOWANCE = 0.15  # s that a shared machine may stall


def judge(outcome: Outcome, expect: Expect, target: Target) -> None:
    if outcome.pins is not None:
        judge_pins(outcome.pins, expect, target)
    assert outcome.exit == expect.exit, outcome.said
    assert "Traceback" not in outcome.said
    if expect.last_calls:
        listed = outcome.log.with_name("calls").read_text()
        calls = iter(listed[listed.rindex("LineHigh") :].splitlines())
        assert all(call in calls for call in expect.last_calls)
    if expect.pins == "untouched":
        assert not outcome.log.exists() and expect.says in outcome.said
        return
    assert bool(unfinished(outcome.log)) == expect.recover
    log = recover(outcome.log) if expect.recover else rtctl.open_log(outcome.log)
    assert log.status == expect.status, log.stop_reason
    assert expect.says in outcome.said + log.stop_reason
    if log.status == "tripped":
        assert expect.says in outcome.said and expect.says in log.events[-1].detail
    if expect.gaps or (target.virtual and expect.pins == "parked"):
        assert (np.diff(log.signals["tick"]) > 1).any() == expect.gaps
    judge_log(outcome, target)


def judge_pins(pins: dict, expect: Expect, target: Target) -> None:
    written = pins["written"] == 1
    volts, position = pins["volts"] * target.plant.get("amplifier_gain", 1), pins["position"]
    if expect.pins == "untouched":
        assert not volts.any()
        return
    assert np.abs(volts).max() <= expect.highest_output
    if expect.pins == "held":
        assert volts[-1] != 0 and pins["enabled"][-1]
        return
    live = np.flatnonzero((volts != 0) & (pins["enabled"] == 1))
    assert not len(live) or live[-1] < len(volts) - 1, "the coil was left energised"
    safe = live[-1] + 1 if len(live) else np.argmax(written)
    assert position.max() <= expect.highest
    assert position[-1] == 0
    if expect.pins == "parked":
        assert position[safe] < 1e-4, "the carriage was dropped"
        assert position.max() > 0.005
    if expect.safe_by is not None:
        assert pins["run_time"][safe] <= expect.safe_by + target.delay + (
            1e-9 if target.virtual else _WALL_ALLOWANCE
        )
    if expect.rms_error:
        span = ~written & (pins["run_time"] >= 15) & (pins["run_time"] < 65)
        assert (
            expect.rms_error[0]
            < np.sqrt(np.mean((position[span] - 0.009) ** 2))
            < expect.rms_error[1]
        )


def judge_log(outcome: Outcome, target: Target) -> None:
    """It opens in plain h5py, has every tick that reached the pins, and replays."""
    with h5py.File(outcome.log) as file:
        assert len({len(dataset) for dataset in file["signals"].values()}) == 1
        assert file.attrs["simulated"] or target.plant is None
        output, accepted = file["signals/output"][:], file["signals/write_status"][:] == 0
    assert rtctl.replay(outcome.log).identical
    assert not unfinished(outcome.log)
    if outcome.pins is not None:
        gain = target.plant.get("amplifier_gain", 1)
        seen = outcome.pins["volts"][outcome.pins["written"] == 1] * gain
        if target.output_step:
            output = np.rint(output / gain / target.output_step) * target.output_step * gain
        logged, seen = output[accepted & (output != 0)], seen[seen != 0]
        # A kill may fall between a tick's write and its row, or between a card's write and its next clock.
        assert abs(len(seen) - len(logged)) <= 1
        np.testing.assert_allclose(seen[: len(logged)], logged[: len(seen)], rtol=1e-15)
