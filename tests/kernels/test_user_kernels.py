import hashlib
import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import rtctl
from rtctl.config.screening import impurities
from rtctl.kernels import BLOCKS, CONTROLLERS, DIFFERENTIATORS, schedule
from rtctl.kernels.controllers import chosm, hold_pid
from rtctl.kernels.filters import chain
from rtctl.model.mistakes import Mistake
from rtctl.realtime import tick
from tests.processes import IS_WINDOWS
from tests.refusals import at, mentions
from tests.support import (
    BRIEF,
    CONFIGS,
    GENTLE,
    TIMINGS,
    T,
    cause_of,
    during_experiment,
    experiment,
    simulated,
)

LAW = """import math
import numba
import numpy as np
from rtctl.contract import *

class Gains(Record):
    k: Gain = 100.0

class State(Record):
    x: float

{preamble}

@kernel(Gains, State)
def Law(gains, state, sample):
    sample.control = -gains.k * sample.error
    {line}
"""


@pytest.fixture
def write_kernel(tmp_path):
    (tmp_path / "a.yaml").write_text("duration: 0.2 s\ncontroller: {type: law.py:Law}\n")

    def write(line="", preamble=""):
        (tmp_path / "law.py").write_text(LAW.format(line=line, preamble=preamble))
        return tmp_path / "a.yaml"

    return write


def test_a_users_copy_of_chosm_gives_the_same_bits(tmp_path):
    shutil.copy(chosm.__file__, tmp_path / "mine.py")
    copied = simulated("chirp_chosm", f"controller.type={tmp_path}/mine.py:step")
    built_in = simulated("chirp_chosm")
    assert "source" in copied.header.kernels["controller"]
    assert all(
        copied.signals[name].tobytes() == built_in.signals[name].tobytes()
        for name in built_in.signals
    )


def test_twisting_integrates_both_signs():
    result = simulated("chirp_twisting")
    error, velocity, integral = (
        during_experiment(result, n) for n in ("error", "velocity", "controller_integral")
    )
    np.testing.assert_allclose(
        integral, T * np.cumsum(0.44 * np.sign(error) + 0.2 * np.sign(velocity)), atol=1e-10
    )


def test_a_users_kernel_runs_paced_and_its_log_keeps_the_source(tmp_path, shm):
    chosen = experiment("chirp_twisting", *BRIEF, *GENTLE)
    log = rtctl.open_log(rtctl.run(chosen, tmp_path / "a.h5").path)
    fast = rtctl.simulate(chosen)
    assert all(
        (log.signals[name] == fast.signals[name]).all() for name in set(fast.signals) - TIMINGS
    )
    stored = log.header.kernels["controller"]
    text = (CONFIGS / "twisting.py").read_bytes()
    assert (stored["source"], stored["sha256"]) == (text.decode(), hashlib.sha256(text).hexdigest())


@pytest.mark.parametrize(
    ("line", "preamble", "number", "expected"),
    [
        ("print(sample.error)", "", 17, at("", Mistake.PRINTS)),
        ("state.x = [1.0, 2.0][0]", "", 17, at("", Mistake.ALLOCATES)),
        ("state.x = np.zeros(3).sum()", "", 17, at("", Mistake.ALLOCATES)),
        ("assert sample.error < 1", "", 17, at("", Mistake.RAISES)),
        ("state.x = sample.eror", "", 17, at("", "eror")),
        ("state.x = 'a' + 1", "", 17, at("", Mistake.COMPILE_ERROR)),
        ("state.x = (", "", 17, at("", Mistake.PYTHON_SYNTAX)),
        ("sample.output = 0.0", "", 17, at("", "sample.output")),
        ("state.x = f(1.0)", "f = lambda x: x", 17, at("", Mistake.COMPILE_ERROR, "@helper")),
        ("f()", "def f(): print(1)", 12, at("", Mistake.PRINTS)),
        (
            "state.x = f(state.x)",
            "f = numba.njit(lambda x: np.ones(int(x) + 9).cumsum()[3])",
            12,
            at("", Mistake.ALLOCATES),
        ),
        ("state.x = np.random.random()", "", 14, at("", Mistake.EXTERNAL_CALL)),
        ("state.x = len(range(0, 9, int(state.x)))", "", 14, at("", Mistake.RAISES)),
        ("", "import nothing_of_this_name", 12, at("", "nothing_of_this_name")),
    ],
)
def test_what_cannot_run_in_a_tick_is_refused_with_its_line(
    cli, write_kernel, tmp_path, line, preamble, number, expected
):
    path = write_kernel(line, preamble)
    with expected.raised() as refusal:
        rtctl.load(path)
    assert refusal.value.place == f"{tmp_path / 'law.py'}:{number}"
    done = cli("run", path)
    assert done.status == 2 and str(refusal.value) in done.err
    assert not Path("runs").exists()


def test_gains_and_names_are_validated(cli, write_kernel):
    path = write_kernel("state.x = math.sin(sample.time) + math.exp(sample.error) ** 0.3")
    assert cli("check", path).status == 0
    with at("controller.k", Mistake.OUT_OF_RANGE, 0).raised():
        rtctl.load(path, overrides=["controller.k=-1"])
    assert '"Law"' in cli("check", path, "--set", "controller.type=law.py:Lw").err
    assert "sample.control" in cli("check", path, "--set", "differentiator=law.py:Law").err


def test_an_edit_that_keeps_the_files_size_and_date_takes_effect(write_kernel, tmp_path):
    for value in (1.0, 2.0, 1.0):
        path = write_kernel("state.x = VALUE", f"VALUE = {value}")
        os.utime(tmp_path / "law.py", (1e9, 1e9))
        assert rtctl.simulate(rtctl.load(path)).signals["controller_x"][-1] == value


def test_no_command_runs_code_from_a_log_and_another_hash_is_reported(cli, write_kernel, tmp_path):
    cli("run", write_kernel(), "--fast", "-o", "a.h5")
    assert cli("replay", "a.h5", "--kernel", "law.py", "--json").json["notes"] == []
    shutil.move("law.py", "renamed.py")
    trap = "open('ran', 'w')"
    Path("law.py").write_text(trap)
    with h5py.File("a.h5", "r+") as file:
        file["kernels/controller/source"][()] = trap
    for words in ([], ["--simulate"], ["--set", "controller.k=1"]):
        done = cli("replay", "a.h5", *words)
        assert done.status == 2 and "--kernel" in done.err
    assert (
        cli("show", "a.h5").status
        == cli("plot", "a.h5").status
        == cli("export", "a.h5", "-o", "a.mat").status
        == 0
    )
    with h5py.File("a.h5", "r+") as file:  # a log that hides its kernel from /kernels
        file["kernels/controller"].attrs["type"] = "pid"
    assert mentions(cli("replay", "a.h5", "--simulate").err, "--kernel")
    assert not Path("ran").exists()

    cli("run", write_kernel(), "--fast", "-o", "b.h5")
    write_kernel("sample.control *= 2")
    done = cli("replay", "b.h5", "--kernel", "law.py", "--json")
    assert done.status == 1 and "hash" in done.json["notes"][0]


def test_the_built_in_kernels_and_the_tick_pass_the_same_screen():
    kernels = [
        *CONTROLLERS.values(),
        *DIFFERENTIATORS.values(),
        *BLOCKS.values(),
        hold_pid.step,
        schedule.step,
        chain.step,
    ]
    steps = {kernel.step for kernel in kernels} | {chain.pass_back_limits}
    assert len(steps) > 20 and not any(map(impurities, steps))
    clock_calls = ["clock_gettime"]
    if IS_WINDOWS:
        clock_calls = ["GetSystemTime", "QueryPerformanceCounter", "QueryPerformanceFrequency"]
    for (message, cause), name in zip(sorted(impurities(tick.run)), clock_calls, strict=True):
        assert cause is Mistake.EXTERNAL_CALL and name in message


MEDDLING = """@helper
def finish(s):
    s.output = s.position = s.error = s.reference = s.feedforward = 0.0
    s.disturbance = s.dt = s.period = s.time = 0.0
    s.tick = s.phase = s.trip = s.last = s.request = s.revision = s.driver_status = 1
    s.{other} = 7.0
"""


def test_nothing_that_a_controller_writes_but_its_control_leaves_it(write_kernel):
    honest = rtctl.simulate(rtctl.load(write_kernel())).signals
    meddling = rtctl.simulate(
        rtctl.load(write_kernel("finish(sample)", MEDDLING.format(other="velocity")))
    ).signals
    assert all(honest[name].tobytes() == meddling[name].tobytes() for name in honest)


def test_nothing_that_a_differentiator_writes_but_its_velocity_leaves_it(tmp_path):
    runs = []
    for line in ("", "finish(sample)"):
        text = LAW.format(line=line, preamble=MEDDLING.format(other="control")).replace(
            "sample.control", "sample.velocity"
        )
        (tmp_path / "law.py").write_text(text.replace("-gains.k *", "0.0 *"))
        runs.append(simulated("step", f"differentiator={tmp_path}/law.py:Law").signals)
    assert all(runs[0][name].tobytes() == runs[1][name].tobytes() for name in runs[0])


def test_a_kernel_that_hides_its_output_still_overheats_the_coil(write_kernel):
    path = write_kernel("finish(sample)", "@helper\ndef finish(s): s.output = 0.0")
    result = rtctl.simulate(rtctl.load(path, overrides=["controller.k=1e5", "duration=60 s"]))
    assert cause_of(result) == "coil_heating" and result.signals["time"][-1] < 5


@pytest.fixture(params=["directly", "through a module"])
def load_with_table(request, write_kernel, tmp_path, monkeypatch):
    """A kernel that logs a number from a file.

    Returns a function that writes that file and loads the experiment.
    """
    loading = f"TABLE = np.load({str(tmp_path / 'table.npy')!r})"
    if request.param == "through a module":
        (tmp_path / "my_tables.py").write_text(f"import numpy as np\n{loading}\n")
        monkeypatch.setattr(sys, "path", list(sys.path))
        loading = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from my_tables import TABLE"
    path = write_kernel("state.x = TABLE[1]", loading)

    def load(value):
        np.save(tmp_path / "table.npy", [0.0, value])
        return rtctl.load(path, overrides=[*BRIEF, *GENTLE])

    return load


def test_each_load_takes_a_kernels_data_as_it_then_stands_and_the_log_tells_them_apart(
    load_with_table, tmp_path, shm
):
    first = load_with_table(1.0)
    second = load_with_table(2.0)
    assert [rtctl.simulate(loaded).signals["controller_x"][-1] for loaded in (first, second)] == [
        1,
        2,
    ]
    # The loop's process runs what was loaded and rehearsed, though the file now holds 2.
    old = rtctl.run(first, tmp_path / "old.h5")
    new = rtctl.run(second, tmp_path / "new.h5", fast=True)
    assert (old.signals["controller_x"][-1], new.signals["controller_x"][-1]) == (1, 2)
    assert (
        old.header.kernels["controller"]["fingerprint"]
        != new.header.kernels["controller"]["fingerprint"]
    )
    assert rtctl.replay(new.path, kernel=tmp_path / "law.py").identical
    differing = rtctl.replay(old.path, kernel=tmp_path / "law.py")
    assert not differing.identical and "modules" in differing.notes[0]


def test_a_run_is_refused_if_a_module_of_its_kernel_was_edited_after_loading(
    write_kernel, tmp_path, shm, monkeypatch
):
    module = "from rtctl.contract import helper\n@helper\ndef f(x): return {}\n"
    (tmp_path / "my_helpers.py").write_text(module.format("x"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    path = write_kernel(
        "state.x = f(1.0)",
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from my_helpers import f",
    )
    loaded = rtctl.load(path, overrides=[*BRIEF, *GENTLE])
    (tmp_path / "my_helpers.py").write_text(module.format("x + x"))
    with pytest.raises(rtctl.RtctlError, match="changed"):
        rtctl.run(loaded, tmp_path / "a.h5")
    assert rtctl.simulate(rtctl.load(path)).signals["controller_x"][-1] == 2


def test_gains_worked_out_from_a_file_reach_the_loop_as_they_were_logged(tmp_path, shm):
    """Each process that asks gets another number."""
    options = (
        "import os\nclass Keys(KernelOptions):\n"
        "    def gains(self): return {'k': 100.0 + os.getpid() % 1000 / 10}"
    )
    text = LAW.format(line="", preamble=options).replace(
        "@kernel(Gains, State)", "@kernel(Gains, State, options=Keys)"
    )
    (tmp_path / "law.py").write_text(text)
    result = rtctl.run(
        experiment("step", *BRIEF, *GENTLE, "reference=9mm", f"controller={tmp_path}/law.py:Law"),
        tmp_path / "a.h5",
    )
    assert rtctl.replay(result, kernel=tmp_path / "law.py").identical


def test_a_kernel_that_has_passed_is_screened_again_once_its_helper_loses_its_decorator(
    write_kernel,
):
    rtctl.load(write_kernel("state.x = g(1.0)", "@helper\ndef g(x): return x"))
    with pytest.raises(rtctl.RtctlError, match="@helper"):
        rtctl.load(write_kernel("state.x = g(1.0)", "def g(x): return x"))
