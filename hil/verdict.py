"""Judges a scenario by what the pins saw, and then checks the log against that."""

import h5py
import numpy as np

import rtctl
from hil.runner import Outcome, Target
from hil.scenario import Expect
from rtctl.runner.engine.result import unfinished_notice
from rtctl.runner.paced.recovery import recover
from tests.processes import KILLED_STATUS

_WALL_CLOCK_ALLOWANCE = 0.15  # s that a shared machine may stall
_VIRTUAL_CLOCK_ALLOWANCE = 1e-9  # s of rounding
_SET_DOWN_HEIGHT = 1e-4  # m: from lower than this, the carriage has not been dropped
_LIFTED_HEIGHT = 0.005  # m
# For `Expect.rms_error`.
_REFERENCE_HEIGHT = 0.009  # m
_RMS_START = 15  # s
_RMS_END = 65  # s


def judge(outcome: Outcome, expect: Expect, target: Target) -> None:
    """Asserts all that the scenario expects. It recovers the log if the scenario says so."""
    if outcome.pins is not None:
        judge_pins(outcome.pins, expect, target)
    expected_exit = KILLED_STATUS if expect.exit == "killed" else expect.exit
    assert outcome.exit == expected_exit, outcome.output
    assert "Traceback" not in outcome.output
    if expect.last_calls:
        _judge_last_calls(outcome, expect)
    if expect.pins == "untouched":
        assert not outcome.log.exists()
        assert expect.says in outcome.output
        return
    assert bool(unfinished_notice(outcome.log)) == expect.recover
    log = recover(outcome.log) if expect.recover else rtctl.open_log(outcome.log)
    assert log.status == expect.status, log.stop_reason
    assert expect.says in outcome.output + log.stop_reason
    if log.status == "tripped":
        assert expect.says in outcome.output
        assert expect.says in log.events[-1].detail
    if expect.gaps or (target.virtual and expect.pins == "parked"):
        has_gaps = (np.diff(log.signals["tick"]) > 1).any()
        assert has_gaps == expect.gaps
    judge_log(outcome, target)


def _judge_last_calls(outcome: Outcome, expect: Expect) -> None:
    """Asserts that the stand-in got these calls, in order, after the amplifier was last enabled."""
    all_calls = outcome.log.with_name("calls").read_text()
    remaining_calls = iter(all_calls[all_calls.rindex("LineHigh") :].splitlines())
    for call in expect.last_calls:
        assert call in remaining_calls  # which consumes the iterator up to that call


def judge_pins(pins: dict, expect: Expect, target: Target) -> None:
    is_write = pins["written"] == 1
    volts = pins["volts"] * target.plant.get("amplifier_gain", 1)
    position = pins["position"]
    if expect.pins == "untouched":
        assert not volts.any()
        return
    assert np.abs(volts).max() <= expect.highest_output
    if expect.pins == "held":
        assert volts[-1] != 0
        assert pins["enabled"][-1]
        return

    energised_rows = np.flatnonzero((volts != 0) & (pins["enabled"] == 1))
    if len(energised_rows):
        first_safe_row = energised_rows[-1] + 1
        assert first_safe_row < len(volts), "the coil was left energised"
    else:
        first_safe_row = np.argmax(is_write)
    assert position.max() <= expect.highest
    assert position[-1] == 0
    if expect.pins == "parked":
        assert position[first_safe_row] < _SET_DOWN_HEIGHT, "the carriage was dropped"
        assert position.max() > _LIFTED_HEIGHT
    if expect.safe_by is not None:
        allowance = _VIRTUAL_CLOCK_ALLOWANCE if target.virtual else _WALL_CLOCK_ALLOWANCE
        assert pins["run_time"][first_safe_row] <= expect.safe_by + target.delay + allowance
    if expect.rms_error:
        in_span = ~is_write & (pins["run_time"] >= _RMS_START) & (pins["run_time"] < _RMS_END)
        rms_error = np.sqrt(np.mean((position[in_span] - _REFERENCE_HEIGHT) ** 2))
        lowest, highest = expect.rms_error
        assert lowest < rms_error < highest


def judge_log(outcome: Outcome, target: Target) -> None:
    """Asserts that the log opens in plain h5py, replays, and has every tick that the pins saw."""
    with h5py.File(outcome.log) as file:
        lengths = {len(dataset) for dataset in file["signals"].values()}
        assert len(lengths) == 1
        assert file.attrs["simulated"] or target.plant is None
        output = file["signals/output"][:]
        was_accepted = file["signals/write_status"][:] == 0
    assert rtctl.replay(outcome.log).identical
    assert not unfinished_notice(outcome.log)
    if outcome.pins is None:
        return
    gain = target.plant.get("amplifier_gain", 1)
    if target.output_resolution:
        output = np.rint(output / gain / target.output_resolution) * target.output_resolution * gain
    logged = output[was_accepted & (output != 0)]
    on_pin = outcome.pins["volts"][outcome.pins["written"] == 1] * gain
    on_pin = on_pin[on_pin != 0]
    # A kill may fall between a tick's write and its row, or between a card's write and its clock.
    assert abs(len(on_pin) - len(logged)) <= 1
    np.testing.assert_allclose(on_pin[: len(logged)], logged[: len(on_pin)], rtol=1e-15)
