import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtctl
from rtctl.contract import Nothing, Port, Record, Sample, compiled
from rtctl.contract.sample import Trip
from rtctl.jit.record import dtype_of
from rtctl.realtime import playback
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import program_for
from rtctl.runner.engine.rehearsal import rehearse
from rtctl.runner.engine.unpaced import open_simulation
from rtctl.simulation import estimates
from tests.support import CONFIGS, T, cause_of, during_experiment, experiment, simulated

UNGUARDED = (
    "{jump: none, frozen: none, coil_current: none, reading: [-1e308, 1e308], "
    "start_position: [-1e308, 1e308], following_error: none, output: [-3, 4], safe_output: 0.5}"
)
PROGRAMS = [
    program_for(experiment("sine_pid", f"rig.limits={limits}", f"controller={controller}"))
    for limits in (UNGUARDED, "{output: [-3, 4], safe_output: 0.5, slew: 1000}")
    for controller in ("{type: chosm, L: 0.4}", "{type: pid, kp: 1e308, ki: 1e308, kd: 1e308}")
]
READINGS = st.floats() | st.floats(0.0006, 0.001)


@given(
    st.sampled_from(PROGRAMS),
    st.lists(st.tuples(READINGS, st.integers(0, 2), st.integers(1, 9)), min_size=1),
)
def test_whatever_is_read_the_output_is_finite_and_within_limits(program, ticks):
    inputs = np.zeros(len(ticks), dtype_of(playback.Inputs))
    inputs["position"], inputs["phase"], steps = zip(*ticks, strict=True)
    inputs["tick"] = np.cumsum(steps) - steps[0]
    machine = Machine(program, Nothing)
    tape = playback.Tape(next=inputs.ctypes.data)
    machine.write_into(np.empty(len(ticks), machine.row))
    machine.connect(
        Port(playback.read, playback.write, tape, playback.wait),
        timed=False,
        schedule=lambda axis: (playback.schedule, tape, playback.Track(axis=axis)),
    )
    rows = machine.advance(len(ticks))
    assert ((rows["output"] >= -3) & (rows["output"] <= 4)).all()
    assert not rows["trip"][:-1].any()
    if not np.isfinite(inputs["position"]).all() or len(rows) < len(ticks):
        assert rows["trip"][-1] and rows["output"][-1] == 0.5


def faulty(fault, *overrides):
    return simulated("sine_pid", "duration=3 s", f"rig.driver.faults=[{fault}]", *overrides)


@pytest.mark.parametrize(
    ("fault", "cause", "earliest", "latest"),
    [
        ("{type: sensor_frozen, at: 1}", Trip.READING_FROZEN, 1.0196, 1.02),
        ("{type: sensor_nan, at: 1}", Trip.READING_NOT_FINITE, 1, 1),
        ("{type: sensor_spike, at: 1, size: 1 mm}", Trip.READING_JUMPED, 1, 1),
        ("{type: sensor_spike, at: 1, size: -1 mm, duration: 1 s}", Trip.READING_JUMPED, 1, 1),
        ("{type: sensor_offset, size: 5 mm}", Trip.START_POSITION, -3, -3),
        ("{type: sensor_offset, size: -1.5 mm}", Trip.START_POSITION, -3, -3),
        ("{type: sensor_offset, size: -2.5 mm}", Trip.READING_OUT_OF_RANGE, -3, -3),
        ("{type: actuator_dead, at: 1}", Trip.POSITION_WINDOW, 1.1, 1.2),
        ("{type: load_step, at: 1, size: 40 N}", Trip.POSITION_WINDOW, 1, 1.1),
        ("{type: cable_pulled, at: 1}", Trip.READING_OUT_OF_RANGE, 1, 1),
        ("{type: actuator_dead}", Trip.FOLLOWING_ERROR, -2.4, -2.2),
        ("{type: actuator_reversed}", Trip.FOLLOWING_ERROR, -2.4, -2.2),
        ("{type: actuator_reversed, at: 1}", Trip.POSITION_WINDOW, 1, 1.2),
        ("{type: load_step, at: 3.1, size: 15 N}", Trip.FOLLOWING_ERROR, 3.1, 3.2),
        ("{type: io_error, at: 1}", Trip.DRIVER_READ, 1, 1),
        ("{type: write_error, at: 1}", Trip.DRIVER_WRITE, 1, 1),
        ("{type: loop_stall, at: 1, duration: 11 ms}", Trip.OVERRUN_GAP, 1.011, 1.011),
        # A tenth of the slots is missed, and 0.1 (1 - exp(-t/1 s)) passes 5 % at 0.69 s.
        ("{type: loop_stall, at: 1, duration: 1 ms, every: 10 ms}", Trip.OVERRUN_SHARE, 1.67, 1.71),
    ],
)
def test_a_fault_in_the_stepped_rig_trips_names_itself_and_replays(fault, cause, earliest, latest):
    result = faulty(fault, "rig.limits.safe_output=0.25")
    last = {name: result.signals[name][-1] for name in ("trip", "time", "tick", "output")}
    assert (result.status, last["trip"], last["output"]) == ("tripped", cause, 0.25)
    assert earliest - 1e-9 <= last["time"] <= latest + 1e-9
    assert result.stop_reason.startswith(f"{cause.name.lower()} at tick {last['tick']} ")
    assert rtctl.replay(result).identical


def test_a_trip_gives_status_3_and_names_the_value(cli):
    fault = "rig.driver.faults=[{type: cable_pulled, at: 1 s}]"
    done = cli("run", CONFIGS / "step.yaml", "--fast", "--set", fault)
    assert (
        done.status == 3
        and "reading_out_of_range at tick 20000" in done.err
        and "22.5 mm" in done.out
    )


def test_control_that_is_not_finite_trips():
    with open_simulation(experiment("step"), capacity=None) as run:
        run.machine.memory.records["controller"].kp = math.nan
        last = run.machine.advance(10**6)[-1]
    assert (last["trip"], last["time"], last["output"]) == (Trip.CONTROL_NOT_FINITE, 0, 0)


def test_coil_heating_follows_the_first_order_model():
    result = simulated(
        "sine_pid",
        "disturbance=0",
        "reference=0.6 mm",
        "rig.limits={coil_current: 0.25 A, coil_thermal_time: 5 s}",
    )
    current = 0.538 * 9.81 / 17.16
    assert cause_of(result) == "coil_heating"
    assert result.signals["tick"][-1] * T == pytest.approx(
        -5 * math.log(1 - (0.25 / current) ** 2), rel=0.03
    )


def test_slew_limit_holds_until_the_safe_output():
    output = simulated("step", "rig.limits.slew=100 V/s").signals["output"]
    assert np.abs(np.diff(output[:-1], prepend=0)).max() == pytest.approx(100 * T)


def test_slew_limit_starts_from_the_safe_output():
    output = simulated("step", "rig.limits={slew: 50, safe_output: 1 V}").signals["output"]
    assert output[:3] == pytest.approx([1.01, 1.02, 1.03])


def test_approach_and_park_have_a_lower_cap():
    result = faulty("{type: actuator_dead}", "rig.limits.transfer_output=2.5 V")
    assert result.signals["output"].max() == 2.5


def test_the_cap_of_the_approach_binds_downwards_too():
    """The weight pulls upwards here, so holding the carriage takes a negative output."""
    upside_down = ["rig.plant.hold_voltage=-1.6 V", "rig.driver.true_plant.hold_voltage=-3.5 V"]
    result = faulty("", *upside_down, "rig.limits.transfer_output=2.5 V")
    assert result.signals["output"].min() == -2.5


class Recorded(Record):
    writes: int
    last: float


@compiled
def _read_near_the_stop(recorded: Recorded, signals: Nothing, sample: Sample) -> int:
    sample.position = 1e-9 * sample.tick
    return 0


@compiled
def _fail_once(recorded: Recorded, signals: Nothing, sample: Sample) -> int:
    recorded.writes += 1
    recorded.last = sample.output
    return -1 if recorded.writes == 5 else 0


def test_a_failed_write_is_followed_by_the_safe_output_in_the_same_tick():
    machine = Machine(program_for(experiment("step", "rig.limits.safe_output=0.25")), Nothing)
    recorded = Recorded()
    machine.write_into(np.empty(100, machine.row))
    machine.connect(Port(_read_near_the_stop, _fail_once, recorded), timed=False)
    rows = machine.advance(100)
    assert (len(rows), rows["trip"][-1], recorded.writes, recorded.last) == (
        5,
        Trip.DRIVER_WRITE,
        6,
        0.25,
    )


def test_a_reading_that_repeats_by_chance_after_a_stall_is_not_frozen():
    """With steps of the noise's size, about one reading in four repeats the one before."""
    patient = [
        "rig.limits={longest_gap: 50 ms, missed_share: 1}",
        "rig.driver.sensor_resolution=4 um",
        "disturbance=0",
    ]
    result = faulty(
        "{type: loop_stall, at: 0 s, duration: 30 ms, every: 31 ms}",
        *patient,
        "controller.kp=100",
        "controller.ki=0",
    )
    ticks = result.signals["tick"]
    position = result.signals["position"]
    assert (
        result.status == "completed" and ((np.diff(ticks) > 100) & (np.diff(position) == 0)).any()
    )


def test_gaps_within_the_budget_leave_the_control_as_it_was():
    stalled = faulty("{type: loop_stall, at: 1, duration: 2 ms, every: 0.1 s}")
    smooth = faulty("")
    ticks = stalled.signals["tick"]
    assert stalled.status == "completed" and set(np.diff(ticks)) == {1, 11}
    assert (
        np.abs(
            stalled.signals["true_position"][:29000]
            - smooth.signals["true_position"][ticks[:29000]]
        ).max()
        < 2e-5
    )
    assert rtctl.replay(stalled).identical


QUIET = ["rig.driver.noise=0", "rig.driver={type: sim, noise: 1 um, sensor_resolution: 20 um}"]


@pytest.mark.parametrize("sensor", QUIET)
@pytest.mark.parametrize("plant", ["{}", "{friction: 0.5 N}", "{mass: 0.7 kg}"])
def test_a_quiet_sensor_at_rest_is_not_frozen(sensor, plant):
    load = "rig.driver.faults=[{type: load_step, at: 1 s, size: 2 N}]"
    result = simulated("sine_pid", "disturbance=0", sensor, f"rig.driver.true_plant={plant}", load)
    assert result.status == "completed"
    assert (np.diff(during_experiment(result, "position")) == 0).sum() > 1000


def test_a_quiet_sensor_that_ignores_the_coil_is_frozen():
    result = faulty("{type: sensor_frozen, at: 2 s}", QUIET[0])
    assert cause_of(result) == "reading_frozen" and result.signals["time"][-1] < 2.2


@pytest.fixture
def like_a_card(monkeypatch):
    """A driver that knows its converter's step, and not how quiet the sensor is."""
    monkeypatch.setattr(estimates, "dead_band", lambda *_: 0.0)
    return "rig.driver.sensor_resolution=0.76 um"


@pytest.mark.parametrize("friction", [0, 2])
@pytest.mark.parametrize("noise", ["0", "0.1 um", "0.25 um", "0.5 um"])
def test_a_sensor_too_quiet_to_dither_its_converter_runs(like_a_card, noise, friction):
    quiet = [like_a_card, f"rig.driver.noise={noise}", f"rig.driver.true_plant.friction={friction}"]
    assert faulty("", *quiet).status == simulated("step", *quiet).status == "completed"


@pytest.mark.parametrize("rate", ["1 kHz", "5 kHz"])
def test_a_quiet_sensor_is_given_time_to_answer_a_step(rate):
    quiet = [
        "rig.driver={type: sim, noise: 0.1 um, sensor_resolution: 0.8 um}",
        "reference.amplitude=4 mm",
    ]
    for seed in range(8):
        assert (
            simulated("step", *quiet, f"rate={rate}", f"rig.driver.seed={seed}").status
            == "completed"
        )


@pytest.mark.parametrize(("noise", "latest"), [("4 um", 1.02), ("0.1 um", 1.6)])
def test_a_converter_that_freezes_still_trips(like_a_card, noise, latest):
    result = faulty(
        "{type: sensor_frozen, at: 1 s}",
        like_a_card,
        f"rig.driver.noise={noise}",
        "disturbance.fade_in=1",
    )
    assert cause_of(result) == "reading_frozen" and result.signals["time"][-1] <= latest + 1e-9


@pytest.mark.parametrize("noise", ["1.5 um", "4 um"])
@pytest.mark.parametrize("dropout", ["-2.9 s", "-2.4 s", "-1.5 s", "-0.1 s", "0.6 s"])
def test_a_dropout_does_not_pass_a_noisy_sensor_for_a_quiet_one(like_a_card, noise, dropout):
    faults = (
        f"{{type: sensor_frozen, at: {dropout}, duration: 8 ms}}, {{type: sensor_frozen, at: 1 s}}"
    )
    result = faulty(
        faults, like_a_card, f"rig.driver.noise={noise}", "rig.driver.true_plant.friction=0.3 N"
    )
    assert cause_of(result) == "reading_frozen" and 1.01 < result.signals["time"][-1] <= 1.02 + 1e-9
    assert rtctl.replay(result).identical


@pytest.mark.parametrize("name", ["chirp_chosm", "sine_chosm", "step"])
def test_shipped_experiments_do_not_trip_on_other_noise(name):
    """benchmarks/seeds.py takes all of them through 100 seeds."""
    assert {simulated(name, f"rig.driver.seed={seed}").status for seed in range(1, 6)} == {
        "completed"
    }


def test_rehearsal_says_when_and_why_and_ignores_injected_faults(cli):
    done = cli("check", CONFIGS / "chirp_chosm.yaml", "--set", "disturbance.fade_in=0")
    assert done.status == 2 and "position_window at tick" in done.err and "t = " in done.err
    rehearse(experiment("step", "rig.driver.faults=[{type: sensor_nan}]"))
