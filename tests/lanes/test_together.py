"""Every logged word of a run that steps beside others is that of the same run alone."""

import platform
import re
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

import rtctl
from rtctl.runner.engine.unpaced import Simulation
from rtctl.simd import code
from rtctl.simd.arena import Arena
from rtctl.simd.image import Premises
from tests.lanes.comparing import KERNEL, compare, with_kernel
from tests.support import CONFIGS

BRIEF = {"duration": "0.6 s", "expect": []}


@pytest.mark.long
def test_neighbours_that_trip_or_differ_in_length_delay_gains_or_signal(in_lanes):
    faults = [
        "sensor_nan",
        "jammed",
        "io_error",
        "write_error",
        "sensor_reversed",
        "loop_stall, duration: 3 ms",
    ]
    changes = [
        [f"rig.driver.faults=[{{type: {kind}, at: 0.{n + 1} s}}]"] for n, kind in enumerate(faults)
    ]
    changes += [
        [f"rig.driver.true_plant={{delay: {n} samples, friction: {n / 4}}}"] for n in (0, 2, 5)
    ]
    changes += [
        ["duration=0.1 s"],
        ["duration=2 s"],
        ["controller.L=30"],
        ["differentiator.scheme=euler"],
    ]
    changes += [["disturbance={type: noise, rms: 0.1, bandwidth: 20 Hz}"], ["rate=2 kHz"], []]
    changes += [
        [f"disturbance={{type: square, amplitude: 0.{n}, frequency: {n} Hz}}"] for n in (1, 2, 3, 4)
    ]
    brief = ["duration=0.6 s", "expect=[]"]
    statuses = compare(
        [
            rtctl.load(
                CONFIGS / "chirp_chosm.yaml", None, [*brief, f"rig.driver.seed={seed}", *own]
            )
            for seed, own in enumerate(changes)
        ]
    )
    assert sum(in_lanes) == 20 and 4 <= statuses.count("tripped") <= 8


@pytest.mark.parametrize(
    "name", ["xy_circle", "furuta_lqr", "flexure_path", "motor_speed", "chirp_twisting"]
)
@pytest.mark.long
def test_the_examples(name, in_lanes):
    compare(
        [rtctl.load(CONFIGS / f"{name}.yaml", None, {"rig.driver.seed": seed}) for seed in range(4)]
    )
    assert in_lanes == [4]


@pytest.mark.long
def test_stiction_modes_and_filters_of_different_orders(in_lanes):
    def experiment(n):
        friction = {"coulomb": 0.2, "static": 0.3 + n / 10, "stribeck_speed": 1e-3}
        friction |= {"stiffness": 1e5} if n % 2 else {}
        true = {
            "friction": friction,
            "modes": [
                {"frequency": f"{200 + 90 * k} Hz", "damping_ratio": 0.02, "gain": 0.1}
                for k in range(n % 3)
            ],
        }
        filters = [{"type": "lowpass", "cutoff": "1500 Hz"}] * (n + 1)
        return rtctl.load(
            CONFIGS / "step.yaml", None, BRIEF | {"rig.driver.true_plant": true, "filters": filters}
        )

    compare([experiment(n) for n in range(6)])
    assert in_lanes == [6]


@pytest.mark.long
def test_code_is_used_again_only_for_runs_that_meet_its_premises(tmp_path, monkeypatch, in_lanes):
    written = []
    widen = code.widen

    def note_and_widen(*arguments):
        written.append(len(in_lanes))
        return widen(*arguments)

    monkeypatch.setattr(code, "widen", note_and_widen)
    lines = "if gains.n == 1: state.found += x;state.count += gains.n"
    lines += f"  # new to the cache: {time.time()}"
    for counts in ([1, 1, 1], [1, 1, 1], [2, 2, 2], [3, 3, 3], [1, 2, 2], [4, 1, 0]):
        compare(with_kernel(tmp_path, lines, counts))
    assert in_lanes == [3] * 6 and written == [0, 2, 4]

    monkeypatch.setattr(code, "_variants", {})  # as in another process
    compare(with_kernel(tmp_path, lines, [0, 1, 7]))
    assert in_lanes == [3] * 7 and written == [0, 2, 4]


@pytest.mark.long
def test_code_does_not_rely_on_where_a_table_lies(tmp_path, monkeypatch, in_lanes):
    source = KERNEL.replace("Record, kernel", "Record, Table, cell, kernel, look_up")
    source = source.replace("    n: int\n", "    n: int\n    rows: Table\n")
    source += "    state.found = cell(gains.rows, 1, 1) if x > 0 else look_up(gains.rows, x, 1)\n"
    (tmp_path / "mine.py").write_text(source)
    keys = "reference: {type: table, values: [0.009, 0.0095, 0.009]}\nduration: 0.2 s\n"
    (tmp_path / "mine.yaml").write_text(
        keys + "controller: {type: 'mine.py:step', n: 0, rows: [[-9, 1], [0, 2], [9, 5]]}"
    )
    groups = [[rtctl.load(tmp_path / "mine.yaml")] * 3 for _ in range(2)]
    compare(groups[0])
    monkeypatch.setattr(code, "widen", lambda *_: pytest.fail("it compiled again"))
    compare(groups[1])
    assert in_lanes == [3, 3]


def write_nonsense(*_):
    return "nonsense", Premises([], [], [])


def raise_key_error(*_):
    raise KeyError("%missing")


@pytest.mark.parametrize(
    ("translator", "error"), [(write_nonsense, "RuntimeError"), (raise_key_error, "KeyError")]
)
def test_a_fault_of_the_translator_is_reported_as_rtctls_and_is_not_cached(
    tmp_path, monkeypatch, caplog, gave_up, in_lanes, translator, error
):
    monkeypatch.setattr(code, "widen", translator)
    monkeypatch.setattr(code, "_variants", {})
    monkeypatch.setattr(code, "read_cached", lambda path: None)
    monkeypatch.setattr(code, "write_cached", lambda *_: pytest.fail("it cached the fault"))
    compare(with_kernel(tmp_path, "state.found = 3 * x"))
    (warning,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert "bug in rtctl" in warning and error in warning
    assert gave_up and not in_lanes


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 code")
def test_the_machine_code_works_on_vectors_and_calls_no_step():
    with ExitStack() as stack:
        experiments = (
            rtctl.load(CONFIGS / "chirp_chosm.yaml", None, {"rig.driver.seed": n}) for n in range(3)
        )
        runs = [stack.enter_context(Simulation(experiment).opened()) for experiment in experiments]
        runs[0].connect(16)
        assembly = code.assembly(Arena(runs, (), 16, code.WIDTHS[0]).image(), code.WIDTHS[0])
    assert len(re.findall(r"mulpd\s", assembly)) > max(100, len(re.findall(r"mulsd\s", assembly)))
    assert set(re.findall(r"movabsq\s+\$([a-z]\w*)", assembly)) == {"log"}


def test_a_rehearsal_does_not_even_import_the_lanes():
    script = (
        "import sys, rtctl; from rtctl.runner.engine.rehearsal import rehearse; "
        "rehearse(rtctl.load(sys.argv[1])); assert 'rtctl.simd' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, CONFIGS / "step.yaml"], check=True, timeout=300)
