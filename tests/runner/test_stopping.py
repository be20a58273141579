"""`rtctl stop`, `rtctl safe`, and the rescue of a dead loop. The benchmark `stops` times them."""

import ctypes
import mmap
import signal
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

import rtctl
from rtctl import stopping
from rtctl.contract import RigError
from rtctl.contract.sample import Request
from rtctl.jit.record import offset_of
from rtctl.realtime.ring import Exchange
from rtctl.runner.paced.held_pins import abandoned_pins
from rtctl.runner.paced.shared_run import live_runs
from rtctl.runner.run import RunCancelled
from rtctl.system.lifeline import Lifeline, LifelineState
from rtctl.system.processes import kill_command
from rtctl_sim import bench
from rtctl_sim.hil import HilDriver
from tests.processes import PYTHON, ask_to_end, kill, resume, suspend
from tests.support import (
    BENCH,
    BRIEF,
    CONFIGS,
    GENTLE,
    PATIENCE,
    RTCTL,
    eventually,
    experiment,
    faults,
    sets,
)

LONG = [*BRIEF, "duration=1 h", "disturbance=0"]
RIG = ["--rig", CONFIGS / "rigs/hil.yaml", "--set", "driver.clock=virtual"]


@contextmanager
def started(*arguments, log="a.h5"):
    arguments = [*RTCTL, "run", CONFIGS / "sine_pid.yaml", "-o", log, *arguments]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            ask_to_end(process)


@contextmanager
def plant(record, *overrides):
    """Yields a dict that, once the plant has ended, holds what its pins saw."""
    driver = experiment("step", *BENCH, *overrides).rig.driver(5000)
    pins = {}
    with bench.running(driver.options, driver.setup, record):
        yield pins
    with h5py.File(record) as file:
        pins.update({name: dataset[:] for name, dataset in file.items()})


def in_experiment(count=1):
    runs = [run for run in live_runs() if run.last_row is not None and run.last_row["time"] > 0.1]
    return runs if len(runs) == count else None


def test_the_constants_that_stopping_copies_agree_with_the_originals():
    assert {name: offset_of(Exchange, name) for name in stopping.OFFSETS} == stopping.OFFSETS
    assert (stopping.STOP, stopping.ABORT) == (Request.STOP, Request.ABORT)


@pytest.mark.parametrize(
    "arguments", [["--now"], ["--run", "a.h5", "--now"], ["--now", "--run=a.h5"]]
)
def test_an_emergency_stop_has_reached_the_run_before_anything_heavy_is_imported(arguments, shm):
    script = (
        "import sys; from rtctl import cli\n"
        "cli._dispatch = lambda _: sys.exit(' '.join(sys.modules))\n"
        "cli.main()"
    )
    with stopping.Ticket("mine", "/a.h5") as ticket:
        loaded = subprocess.run(
            [PYTHON, "-c", script, "stop", *arguments], capture_output=True, text=True
        ).stderr
        assert ticket.request == Request.ABORT
    assert "rtctl.stopping" in loaded
    assert not {"typer", "numpy", "rich", "pathlib", "typing"} & set(loaded.split())


def test_asking_for_help_or_for_another_run_stops_nothing(cli, shm):
    with stopping.Ticket("mine") as ticket:
        assert cli("stop", "--now", "--help").status == 0
        refused = cli("stop", "--now", "--run", "yours")
        assert refused.status == 2
        assert "yours" in refused.err
        assert ticket.request == 0


def test_an_emergency_stop_ends_every_run_without_parking(cli, shm):
    with (
        started(*sets([*LONG, *GENTLE])) as first,
        started(*sets([*LONG, *GENTLE]), log="b.h5") as second,
    ):
        eventually(lambda: in_experiment(2))
        assert cli("stop", "--now").status == first.wait(PATIENCE) == second.wait(PATIENCE) == 0
    for log in map(rtctl.open_log, ("a.h5", "b.h5")):
        assert log.signals["phase"][-2:].tolist() == [1, 2]
        assert log.signals["output"][-1] == 0


def test_a_plain_stop_does_not_undo_an_emergency_stop(shm):
    with stopping.Ticket("mine") as ticket:
        stopping.ask_runs(stopping.ABORT, None)
        stopping.ask_runs(stopping.STOP, None)
        assert ticket.request == Request.ABORT


@pytest.mark.parametrize("arguments", [["--now"], []])
@pytest.mark.parametrize("moment", ["importing", "rehearsing", "starting its loop"])
def test_a_run_that_has_not_begun_is_cancelled_and_energises_nothing(
    cli, tmp_path, shm, moment, arguments
):
    length = ["duration=30 h"] if moment == "rehearsing" else []
    skip = [] if moment == "rehearsing" else ["--no-rehearsal"]
    with (
        plant(tmp_path / "pins.h5") as pins,
        started(*sets([*BENCH, *LONG, *length]), *skip) as process,
    ):
        if moment == "rehearsing":
            assert "rehearsing" in process.stderr.readline()
        else:
            eventually(lambda: list(stopping.run_files() if moment == "importing" else live_runs()))
        if moment != "starting its loop":
            done = cli("stop", *arguments)
        else:  # the supervisor cannot let its loop go before the stop has come
            suspend(process)
            threading.Thread(target=resume_once_asked, args=(process, next(live_runs()))).start()
            done = cli("stop", *arguments)
        assert done.status == 0
        assert "cancelled" in done.err
        assert process.wait(PATIENCE) == 2
        assert "cancelled" in process.stderr.read()
    assert not pins["written"].any()
    assert not (tmp_path / "a.h5").exists()
    assert not list(shm.glob("rtctl-*"))


def resume_once_asked(process, run):
    try:
        eventually(lambda: run.exchange.outside_request)
    finally:
        resume(process)


def test_a_stop_that_comes_as_the_ticket_is_traded_for_the_ring_is_not_lost(
    tmp_path, shm, monkeypatch
):
    prepared = HilDriver.prepared
    monkeypatch.setattr(
        HilDriver,
        "prepared",
        lambda self: stopping.ask_runs(stopping.ABORT, None) and prepared(self),
    )
    with pytest.raises(RunCancelled):
        rtctl.run(experiment("sine_pid", *BENCH, *BRIEF), tmp_path / "a.h5", rehearsal=False)


def test_the_ticket_of_a_killed_process_is_no_run_and_is_cleared(cli, shm):
    with started() as process:
        eventually(lambda: list(stopping.run_files()))
        process.kill()
    assert "no live run" in cli("stop", "--now").err
    assert not list(shm.glob("*.ticket"))


def test_safe_ends_an_output_that_a_killed_run_left_but_leaves_a_live_run_alone(cli, tmp_path, shm):
    with (
        plant(tmp_path / "pins.h5") as pins,
        started(*sets([*BENCH, *LONG]), "--no-rehearsal") as process,
    ):
        (run,) = eventually(in_experiment)
        refused = cli("safe", *RIG)
        assert refused.status == 2
        assert "stop --now" in refused.err
        assert not abandoned_pins()
        loop = psutil.Process(run.exchange.loop_process)
        suspend(process)
        loop.kill()
        process.kill()
        process.wait(PATIENCE)
        eventually(lambda: not list(live_runs()))
        stopped = cli("stop", "--now")
        assert stopped.status == 3
        assert "NOT CONFIRMED SAFE" in stopped.err
        assert "rtctl safe" in stopped.err
        assert "rtctl safe" in cli("check", CONFIGS / "step.yaml", *sets(BENCH)).err
        eventually(lambda: cli("safe", *RIG, "--set", "limits.safe_output=0.25 V").status == 0)
    written = pins["volts"][pins["written"] == 1]
    assert written[-2] == pytest.approx(1.6, abs=0.1)
    assert written[-1] == pins["volts"][-1] == 0.25
    assert not abandoned_pins()


@pytest.mark.linux
def test_ctrl_z_does_not_take_the_supervisor_off_its_watch(tmp_path, shm, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        plant(tmp_path / "pins.h5") as pins,
        started(*sets([*BENCH, *LONG]), "--no-rehearsal") as process,
    ):
        (run,) = eventually(in_experiment)
        status = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        (mask,) = (line.split()[1] for line in status if line.startswith("SigIgn"))
        assert int(mask, 16) >> (signal.SIGTSTP - 1) & 1
        process.send_signal(signal.SIGTSTP)
        kill(run.exchange.loop_process)
        assert process.wait(PATIENCE) == 3
    assert pins["volts"][-1] == 0


def test_an_emergency_stop_that_nobody_answers_names_the_processes(cli, shm, monkeypatch):
    monkeypatch.setattr("rtctl.cli.stop._END_TIMEOUT", 0.0)
    with started(*sets([*LONG, *GENTLE])) as process:
        (run,) = eventually(in_experiment)
        suspend(process)
        kill(run.exchange.loop_process)
        done = cli("stop", "--now")
        resume(process)
    assert done.status == 3
    assert "not answered" in done.err
    assert kill_command([process.pid, run.exchange.loop_process]) in done.err


def test_safe_says_when_it_cannot_confirm_the_output_and_needs_a_rig(cli, tmp_path, shm):
    with plant(tmp_path / "pins.h5", faults("{type: write_error}")):
        failed = cli("safe", *RIG, "--json")
    assert failed.status == 3
    assert "NOT CONFIRMED SAFE" in failed.err
    assert not failed.json["ok"]
    assert cli("safe").status == 2
    assert cli("safe", "--rig", CONFIGS / "rigs/sim.yaml").status == 0


def test_a_rescue_that_finds_the_device_still_taken_is_tried_again_once_the_process_is_gone(
    tmp_path, shm, monkeypatch
):
    rescue = HilDriver.rescue
    tries = []
    loop = []

    def taken_at_first(driver):
        tries.append(psutil.pid_exists(loop[0]))
        if len(tries) == 1:
            raise RigError("it is taken")
        rescue(driver)

    def kill_loop():
        loop.append(eventually(in_experiment)[0].exchange.loop_process)
        kill(loop[0])

    monkeypatch.setattr(HilDriver, "rescue", taken_at_first)
    with plant(tmp_path / "pins.h5") as pins:
        threading.Thread(target=kill_loop).start()
        result = rtctl.run(
            experiment("sine_pid", *BENCH, *LONG), tmp_path / "a.h5", rehearsal=False
        )
    assert len(tries) == 2
    assert "supervisor wrote" in result.stop_reason
    assert np.abs(pins["volts"]).max() > 1
    assert pins["volts"][-1] == 0


def test_a_lifeline_tells_held_from_released_from_dead(tmp_path):
    (tmp_path / "shared").write_bytes(bytes(128))
    script = (
        "import ctypes, mmap, sys; from rtctl.system.lifeline import Lifeline\n"
        "memory = mmap.mmap((file := open(sys.argv[1], 'r+b')).fileno(), 0)\n"
        "for _ in range(2):\n"
        "    with Lifeline(ctypes.addressof(ctypes.c_char.from_buffer(memory))).held():\n"
        "        print(flush=True); input()\n"
        "    input()"
    )
    with (tmp_path / "shared").open("r+b") as file:
        memory = mmap.mmap(file.fileno(), 0)
    lifeline = Lifeline(ctypes.addressof(ctypes.c_char.from_buffer(memory)))
    lifeline.create()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([PYTHON, "-c", script, tmp_path / "shared"], **pipes) as holder:
        holder.stdout.readline()
        assert lifeline.wait(0.01) is LifelineState.HELD
        holder.stdin.write(b"\n")
        assert lifeline.wait(PATIENCE) is LifelineState.RELEASED
        holder.stdin.write(b"\n")
        holder.stdout.readline()
        holder.kill()
        assert lifeline.wait(PATIENCE) is LifelineState.DEAD
