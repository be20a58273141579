"""The outputs of both cards' stand-ins: with an amplifier's offset, and in a run's last tick."""

from contextlib import closing

import numpy as np
import pytest

from hil import stand_in
from hil.several import GAINS
from hil.test_channels import CARDS, PINS, RIG, SAFE, WIRING, keys
from hil.test_conformance import HALF_STEP, HOLD, RIGS, K, drive, steady
from rtctl.config.loading import load_rig
from rtctl.contract import FieldError, Frame, RigError
from rtctl.contract.frame import MAX_AXES, sample_of
from rtctl.jit.record import dtype_of
from tests.drivers.driving import driver_of, respond
from tests.support import T

ONLY_POSITIVE = {"driver.output_range": [0, 5]}
MID_SCALE = ONLY_POSITIVE | {"driver.amplifier_offset": "2.5 V"}


@pytest.fixture(params=["nidaq", "comedi"])
def offset_amplifier(request, bench):
    path, overrides, plant = RIGS[request.param]
    bench.start(plant | {"noise": 0}, step_us="200", amplifier_zero="2.5")
    return lambda more: closing(load_rig(path, 1 / T, overrides | more).driver(1 / T))


@pytest.mark.parametrize("way", ["go_safe", "rescue"])
def test_an_amplifier_whose_zero_is_at_mid_scale_is_driven_and_left_about_it(
    offset_amplifier, bench, way
):
    with offset_amplifier(MID_SCALE) as card:
        card.check_complete()
        ticks, position = drive(card, np.full(1000, HOLD + 1))
        if way == "go_safe":
            card.go_safe()
    if way == "rescue":
        with offset_amplifier(MID_SCALE) as other:
            other.rescue()
    assert np.polyfit(ticks[400:] * T, position[400:], 1)[0] == pytest.approx(K, rel=0.002)
    drive_volts = bench.finish()["volts"]  # about the amplifier's zero
    assert drive_volts.min() >= -HALF_STEP and abs(drive_volts[-1]) <= HALF_STEP


def test_a_pin_that_is_only_positive_is_neither_run_nor_called_safe_without_the_offset(
    offset_amplifier, bench
):
    with offset_amplifier(ONLY_POSITIVE | {"limits.output": [0, 5]}) as card:
        with pytest.raises(FieldError) as refusal:
            card.check_complete()
        assert refusal.value.key == "amplifier_offset"
        with pytest.raises(RigError, match=r"driver\.amplifier_offset"):
            card.rescue()
    assert not bench.finish()["written"].any()


def test_the_limits_must_fit_the_range_about_the_offset(offset_amplifier):
    shifted = MID_SCALE | {"driver.amplifier_offset": 3}
    with (
        offset_amplifier(shifted) as card,
        pytest.raises(FieldError, match=r"0\.5 V.* 5\.5 V"),
    ):
        card.check_complete()


def test_an_ni_card_is_not_reset_into_full_reverse_drive(bench):
    bench.start(amplifier_zero="2.5", fail="WriteOnDemand=-50152")
    with pytest.raises(RigError, match=r"ao0.*-50152.*offset"):
        load_rig(stand_in.RIG, 1 / T, MID_SCALE).driver(1 / T).rescue()
    assert "ResetDevice" not in bench.calls


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("ending", ["trip", "last"])
def test_the_write_of_a_runs_last_tick_drops_the_enable_line_first_and_needs_no_further_call(
    bench, tmp_path, card, ending
):
    """The loop's process may die, or hang, before its `go_safe`."""
    bench.start(
        GAINS, RIG, wiring=f"{WIRING},line2=output1,line{CARDS[card][1]}=input2*-1", step_us="200"
    )
    with closing(driver_of(tmp_path, keys(card))) as driver:
        port = driver.open()
        driver.start(0.0)
        respond(driver, steady(50), port)
        frame = Frame()
        signals = driver.signals_type.over(np.zeros(MAX_AXES, dtype_of(driver.signals_type)))
        sample_of(frame, 0).tick = 49
        for function in filter(None, (port.wait, port.read)):
            assert function(port.state, signals, frame) == 0
        setattr(sample_of(frame, 0), ending, 1)
        sample_of(frame, 0).output = 0.5
        frame.outputs[0] = 1.5
        assert port.write(port.state, signals, frame) == 0
        bench.library.StandInPass(400)  # a clocked output leaves on the next edge
        closed_at = bench.library.StandInMicroseconds()
        bench.library.StandInPass(400)
    pins = bench.finish()
    rows = np.transpose([pins[name] for name in PINS])[pins["time_ns"] <= 1000 * closed_at]
    dropped = np.flatnonzero(rows[:, 3])[-1] + 1
    assert rows[-1] == pytest.approx(SAFE, abs=2 * HALF_STEP)
    assert rows[dropped, :3] == pytest.approx(rows[dropped - 1, :3]) and rows[dropped, 2] > 3
