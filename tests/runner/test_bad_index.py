"""An index outside its array ends a run safely, in any user's code, and the message says where."""

import csv
from pathlib import Path

import pytest

import rtctl
from tests.lanes.comparing import compare
from tests.support import cause_of

CODE = """from typing import Annotated
import numpy as np
from rtctl.contract import *

TORQUES = np.zeros(5)

class Gains(Record):
    rows: int = 3
    at: float = 0.1

class State(Record):
    history: Annotated[float, Array(4, 3)]

@helper
def shift(history, rows):
    for row in range(rows, 0, -1):
        for column in range(3):
            history[row, column] = history[row - 1, column]  # SHIFT

@kernel(Gains, State)
def Law(gains, state, sample):
    shift(state.history, gains.rows if sample.time >= gains.at else 3)
    state.history[0, 0] = sample.error
    sample.control = -0.5 * state.history[1, 0] + 0.25

@kernel(Gains, State)
def Slope(gains, state, sample):
    sample.velocity = state.history[0, gains.rows - 1 if sample.time >= gains.at else 0]  # SLOPE

class Wires(Ports):
    taps: Annotated[Input, Array(2)]
    tap: Output

@block(Gains, Nothing, Wires)
def Pick(gains, state, ports):
    ports.tap = ports.taps[gains.rows - 2 if ports.time >= gains.at else 0]  # PICK

class Parameters(Record):
    first: int = 0
    per_second: float = 0.0

class Motion(Record):
    clock: Seconds
    position: Metres

class Inputs(Record):
    output: Volts

class Outputs(Record):
    position: Metres

@dynamics(Parameters, Motion, Inputs, Outputs)
def Stage(parameters, state, inputs, rate, outputs):
    load = TORQUES[parameters.first + int(parameters.per_second * state.clock)]  # STAGE
    rate.clock = 1.0
    rate.position = 1e-3 * inputs.output - state.position + load
    outputs.position = state.position
"""
SPEED_BINS = """
@kernel(Nothing, Nothing)
def Bins(gains, state, sample):
    sample.control = 2.0 + TORQUES[int(sample.velocity / 0.016)]
"""
AXIS = """
  plant: {mass: 0.5 kg, damping: 80, force_constant: 17, resistance: 5, coil_time_constant: 1 ms,
          stroke: [0, 20 mm],
          gravity: 0, rest: anywhere, friction: 1 N}
  limits: {output: [-5 V, 5 V], coil_current: 1 A, safe_output: 0.125 V}
  transfer: none
"""
BENCH = "rig.driver={type: hil, clock: virtual}"
EXPERIMENT = """rig: rig.yaml
duration: 0.3 s
reference: 10 mm
differentiator: {type: lowpass, cutoff: 200 Hz}
controller: {type: code.py:Law}
"""
OWN_PLANT = """driver: {type: sim}
realtime: {priority: 0, unresponsive: 60 s}
plant: {type: code.py:Stage}
limits: {output: [-5 V, 5 V], coil_current: none, safe_output: 0.125 V}
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("code.py").write_text(CODE)
    Path("e.yaml").write_text(EXPERIMENT)
    rig = "driver: {type: sim}\nrealtime: {priority: 0, unresponsive: 60 s}" + AXIS.replace(
        "\n  ", "\n"
    )
    Path("rig.yaml").write_text(rig)
    Path("own_plant.yaml").write_text(OWN_PLANT)


def finding(mark, index, size):
    (line,) = [
        number for number, text in enumerate(CODE.splitlines(), 1) if text.endswith(f"# {mark}")
    ]
    return f"code.py:{line}: index {index} is outside an array of size {size}"


def assert_ended_safely(path, words, time):
    log = rtctl.open_log(path)
    assert log.status == "tripped"
    assert cause_of(log) == "index_error"
    assert words in log.stop_reason
    assert log.signals["time"][-1] == pytest.approx(time, abs=1e-3)
    assert list(log.signals["trip"][-2:]) == [0, 17]
    assert log.signals["output"][-2] != log.signals["output"][-1] == 0.125
    replay = rtctl.replay(path, kernel="code.py", output="again.h5")
    assert replay.identical
    assert replay.result.stop_reason == log.stop_reason


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("controller.rows=4", f"{finding('SHIFT', 4, 4)}, in the controller (code.py:Law)"),
        (
            "differentiator={type: code.py:Slope, rows: 4}",
            f"{finding('SLOPE', 3, 3)}, in the differentiator (code.py:",
        ),
        (
            "blocks.b={type: code.py:Pick, rows: -1, taps: [position, error]}",
            f"{finding('PICK', -3, 2)}, in the block b (code.py:Pick)",
        ),
    ],
    ids=["controller", "differentiator", "block"],
)
def test_the_run_ends_in_that_tick_with_a_safe_output_and_a_log_that_replays(cli, change, words):
    done = cli("run", "e.yaml", "--fast", "--set", change, "-o", "a.h5")
    assert done.status == 3
    assert words in done.err
    assert_ended_safely("a.h5", words, 0.1)


def test_the_last_valid_index_runs_to_the_end(cli):
    assert cli("run", "e.yaml", "--fast").status == 0


def test_the_trip_names_the_axis_whose_code_it_was():
    rig = "driver: {type: sim}\naxes:\n x:" + AXIS + " y:" + AXIS
    Path("rig.yaml").write_text(rig)
    task = "{reference: 10 mm, differentiator: lowpass, controller: {type: code.py:Law, rows: %d}}"
    Path("e.yaml").write_text(
        f"rig: rig.yaml\nduration: 0.3 s\naxes: {{x: {task % 3}, y: {task % 5}}}"
    )
    result = rtctl.simulate(rtctl.load("e.yaml"))
    assert (cause_of(result), result.trip_source) == ("index_error", "y")
    assert finding("SHIFT", 4, 4) in result.stop_reason
    assert result.signals["x.output"][-1] == result.signals["y.output"][-1] == 0.125


def test_the_rehearsal_refuses_it(cli):
    done = cli("run", "e.yaml", "--set", BENCH, "--set", "controller.rows=4")
    assert done.status == 2
    assert finding("SHIFT", 4, 4) in done.err and "code.py:Law" in done.err
    assert not Path("runs").exists()


IN_PLANT = f"{finding('STAGE', 5, 5)}, in the plant (code.py:Stage)"
RUNNING_OUT = ["--rig", "own_plant.yaml", "--set", "rig.plant.per_second=25"]  # so at 0.2 s


def test_a_plant_ends_its_simulation_and_its_rehearsal(cli):
    assert cli("run", "e.yaml", *RUNNING_OUT, "--fast", "-o", "a.h5").status == 3
    assert_ended_safely("a.h5", IN_PLANT, 0.2)
    done = cli("check", "e.yaml", *RUNNING_OUT, "--set", BENCH)
    assert done.status != 0
    assert IN_PLANT in done.err


def test_a_plant_that_python_evaluates_raises():
    plant = rtctl.load("e.yaml", "own_plant.yaml", {"rig.plant.per_second": 25}).rig.shared_plant
    with pytest.raises(rtctl.RtctlError, match=finding("STAGE", 25, 5)):
        plant.equations.linearise([1.01, 0.0], [0.0])


def test_a_foreign_call_is_refused_in_a_block_and_in_a_plant(cli):
    Path("code.py").write_text(
        CODE.replace("ports.tap = ", "ports.tap = call(1) + ").replace(
            "load = ", "load = call(1) + "
        )
    )
    block = ["--set", "blocks.b={type: code.py:Pick, taps: [position, error]}"]
    for words, mark in ((block, "PICK"), (RUNNING_OUT, "STAGE")):
        done = cli("check", "e.yaml", *words)
        assert done.status == 2
        assert finding(mark, 0, 0).partition(" ")[0] + " uses call" in done.err


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "message", "time"),
    [(["--set", "controller.rows=4"], finding("SHIFT", 4, 4), 0.1), (RUNNING_OUT, IN_PLANT, 0.2)],
    ids=["controller", "plant"],
)
def test_a_run_on_the_bench_ends_safely_without_a_rehearsal(cli, shm, words, message, time):
    assert cli("run", "e.yaml", *words, "--set", BENCH, "--no-rehearsal", "-o", "a.h5").status == 3
    assert_ended_safely("a.h5", message, time)


def test_the_rehearsal_refuses_one_that_only_a_plant_off_the_model_reaches(cli):
    """2 V gives 6.8 N: the model runs at 72 mm/s, and with a fifth less damping at 91 mm/s."""
    Path("fast.py").write_text(CODE + SPEED_BINS)
    words = [
        "--set",
        "controller=fast.py:Bins",
        "--set",
        "duration=60 ms",
        "--set",
        "rig.driver.noise=0",
    ]
    done = cli("check", "e.yaml", *words)
    assert done.status == 2 and "-20 % damping: index_error" in done.err


def test_tune_does_not_search_around_it(cli):
    Path("s.yaml").write_text(
        "experiment: e.yaml\nset: {controller.rows: 4}\ntune: {gains: {controller.at: [0.1, 1]}}"
    )
    done = cli("tune", "s.yaml", "--workers", "1")
    assert (
        done.status == 2 and finding("SHIFT", 4, 4) in done.err and not Path("tuned.yaml").exists()
    )


def test_a_sweep_reports_each_such_run_and_fails(cli):
    Path("s.yaml").write_text("experiment: e.yaml\ngrid: {controller.rows: [2, 4, 3]}")
    done = cli("sweep", "s.yaml", "-o", "s", "--workers", "1")
    assert done.status == 3
    assert "1 of 3 runs" in done.err
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["completed", "tripped", "completed"]
    assert finding("SHIFT", 4, 4) in rows[1]["stop_reason"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("rig", "key", "values", "statuses"),
    [
        ("rig.yaml", "controller.rows", [3, 4, 2, 900000, 3], "ctctc"),
        (
            "rig.yaml",
            "controller",
            [{"type": "code.py:Law", "rows": 4, "at": at} for at in (0, 0.1, 9)],
            "ttc",
        ),
        ("own_plant.yaml", "rig.plant.per_second", [0, 25, 10, -40, 50], "ctctt"),
    ],
    ids=["indices differ", "times differ", "plant"],
)
def test_in_the_lanes_only_the_runs_with_a_bad_index_end(caplog, rig, key, values, statuses):
    experiments = [rtctl.load("e.yaml", rig, {key: value}) for value in values]
    assert "".join(status[0] for status in compare(experiments)) == statuses
    assert "one by one" not in caplog.text
