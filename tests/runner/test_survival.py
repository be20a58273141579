"""What the HIL scenarios do not cover of killed runs, full disks and leftovers."""

import errno
import os
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import rtctl
from rtctl import stopping
from rtctl.log import writer
from rtctl.log.journal import Journal
from rtctl.log.writer import LogWriter, _ErrorTrappingFile
from rtctl.runner.paced.recorder import Recorder
from rtctl.runner.paced.shared_run import SharedRun, live_runs
from rtctl.system.files import remove_file
from rtctl.system.shared_memory import SharedFile
from tests.processes import have_ended, send, suspend
from tests.support import (
    BENCH,
    BRIEF,
    CONFIGS,
    GENTLE,
    PATIENCE,
    RTCTL,
    eventually,
    experiment,
    sets,
    simulated,
)

LONG = [*BRIEF, *GENTLE, "duration=100 s"]
VIRTUAL = ["rig.driver.clock=virtual", "rig.realtime.unresponsive=60 s"]


def start(folder, *arguments):
    return subprocess.Popen(
        [*RTCTL, "run", CONFIGS / "sine_pid.yaml", "-o", folder / "a.h5", *arguments],
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    )


def test_recover_restores_every_tick_though_the_file_is_ruined(cli, tmp_path, shm):
    with start(tmp_path, *sets(LONG)) as process:
        run = eventually(
            lambda: next((run for run in live_runs() if run.exchange.consumed > 4000), None)
        )
        assert "being written" in cli("recover", "a.h5").err
        suspend(process)
        eventually(lambda: run.exchange.written > run.exchange.consumed + 2000)
        children = psutil.Process(process.pid).children()
        children[0].kill()
        process.kill()
    eventually(lambda: have_ended(children))
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(5000))
    with (tmp_path / "a.h5.journal").open("ab") as journal:
        journal.write(b"R\xff\xff\0\0\0\0\0\0 half a frame")

    for name in ("show", "plot", "replay"):
        refused = cli(name, "a.h5")
        assert refused.status == 2
        assert "rtctl recover a.h5" in refused.err
    recovered = cli("recover", "a.h5", "--json")
    assert (recovered.status, recovered.json["status"]) == (3, "incomplete")
    assert "MAY STILL HOLD" in recovered.json["stop_reason"]
    position = rtctl.open_log("a.h5").signals["position"]
    assert len(position) == run.exchange.written
    np.testing.assert_array_equal(
        position, simulated("sine_pid", *LONG).signals["position"][: len(position)]
    )
    replayed = cli("replay", "a.h5")
    assert replayed.status == 0
    assert "incomplete" in replayed.err
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]
    assert not list(shm.glob("rtctl-*"))
    assert cli("recover", "a.h5").status == 3


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_run_starts_its_own_plant_and_leaves_nothing_behind(tmp_path, shm, ending):
    with start(
        tmp_path,
        "--rig",
        CONFIGS / "rigs/hil.yaml",
        *sets([*VIRTUAL, "duration=600 s"]),
        "--no-rehearsal",
    ) as process:
        run = eventually(
            lambda: next((run for run in live_runs() if run.exchange.written > 20000), None)
        )
        children = psutil.Process(process.pid).children()
        kinds = {path.suffix for path in shm.glob("rtctl-*")}
        send(process, ending)
        process.wait(PATIENCE)
    eventually(lambda: have_ended(children))
    assert len(children) >= 2  # the loop and the plant
    assert kinds == {".ring", ".pins"}
    assert run.last_row["last"]
    assert run.last_row["true_position"] < 1e-4
    left_to_recover = [".ring"] if ending == "SIGKILL" else []
    assert [path.suffix for path in shm.glob("rtctl-*")] == left_to_recover


def test_an_unsafe_output_is_not_forgotten_when_the_log_fails_too(cli, shm, monkeypatch):
    close = LogWriter.close

    def failing(log):
        close(log)
        raise OSError(errno.EIO, "I/O error")

    stuck = [*VIRTUAL, *BRIEF, "rig.driver.faults=[{type: write_error, at: 0.1 s}]"]
    with monkeypatch.context() as patched:
        patched.setattr(LogWriter, "close", failing)
        done = cli(
            "run",
            CONFIGS / "sine_pid.yaml",
            "--rig",
            CONFIGS / "rigs/hil.yaml",
            *sets(stuck),
            "-o",
            "a.h5",
        )
    assert done.status == 3
    assert "NOT CONFIRMED SAFE" in done.err
    assert "rtctl recover" in done.err
    (ring,) = shm.glob("rtctl-*")
    with monkeypatch.context() as patched:  # as if `rtctl stop` had reached it just before its end
        patched.setattr(
            stopping,
            "ask_runs",
            lambda *_: [stopping.RunFile(SharedFile.open(ring, writable=True))],
        )
        stopped = cli("stop", "--now")
    assert stopped.status == 3
    assert "NOT CONFIRMED SAFE" in stopped.err
    assert "rtctl safe" in stopped.err
    journal = Path("a.h5.journal").read_bytes()
    recovered = cli("recover", "a.h5", "--json").json
    assert recovered["status"] == "fault"
    assert "NOT CONFIRMED SAFE" in recovered["stop_reason"]

    cut_short = journal[: len(journal) // 2]
    Path("a.h5.journal").write_bytes(cut_short)
    assert cli("recover", "a.h5", "--json").json == recovered


@pytest.mark.linux
def test_nothing_follows_half_a_frame_in_the_journal(tmp_path):
    journal = Journal(tmp_path / "a.h5")
    working_file = journal.file
    journal.file = Path("/dev/full").open("wb", buffering=0)  # noqa: SIM115
    with journal.file, pytest.raises(OSError) as first:
        journal.add_attributes({"first": 1})
    journal.file = working_file
    with working_file, pytest.raises(OSError) as second:
        journal.add_attributes({"second": 2})
    assert (first.value.errno, second.value.errno) == (errno.ENOSPC, errno.EIO)
    assert journal.path.read_bytes() == b""


def test_ctrl_c_while_a_replay_is_logged_waits_for_hdf5_and_leaves_no_file(
    sine_log, tmp_path, monkeypatch
):
    write = _ErrorTrappingFile.write
    monkeypatch.setattr(
        _ErrorTrappingFile,
        "write",
        lambda sink, data: signal.raise_signal(signal.SIGINT) or write(sink, data),
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rtctl.replay(sine_log, output=tmp_path / "b.h5")
    finally:
        signal.signal(signal.SIGINT, before)
    assert not list(tmp_path.iterdir())


def test_a_run_that_cannot_fit_is_refused_up_front(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000_000))
    done = cli("run", CONFIGS / "chirp_chosm.yaml", "-o", "a.h5")
    assert done.status == 2
    assert "100 MB" in done.err
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_up_leaves_a_log_that_opens(monkeypatch, tmp_path):
    calls = iter(range(3))
    allocate = writer.reserve_space

    def filling(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        allocate(*arguments)

    monkeypatch.setattr(writer, "reserve_space", filling)
    rtctl.run(experiment(), tmp_path / "a.h5", fast=True)
    log = rtctl.open_log(tmp_path / "a.h5")
    assert log.status == "fault"
    assert "No space left" in log.stop_reason
    assert 2 * 16384 <= log.signals.rows <= 3 * 16384
    assert rtctl.replay(log).identical


@pytest.mark.linux
def test_a_log_that_cannot_even_be_begun_is_refused_without_a_crash(tmp_path):
    arguments = [
        "prlimit",
        "--fsize=2000000",
        *RTCTL,
        "run",
        CONFIGS / "step.yaml",
        "--fast",
        "-o",
        tmp_path / "a.h5",
    ]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2
    assert "File too large" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_journal_that_cannot_be_written_parks_the_rig_and_loses_no_row(cli, shm, monkeypatch):
    append = Journal.append

    def fail_once_moving(journal, rows):
        if rows["time"][-1] > 0.2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(journal, rows)

    overrides = sets([*BRIEF, *BENCH, "duration=1 h", "disturbance=0"])
    with monkeypatch.context() as patched:
        patched.setattr(Journal, "append", fail_once_moving)
        patched.setattr("rtctl.runner.run.free_bytes", lambda path: 1e15)
        done = cli("run", CONFIGS / "sine_pid.yaml", *overrides, "--no-rehearsal", "-o", "a.h5")
    assert done.status == 3
    cli("recover", "a.h5")
    signals = rtctl.open_log("a.h5").signals
    np.testing.assert_array_equal(signals["tick"], np.arange(signals.rows))
    assert signals["true_position"][-1] < 1e-4 < 0.008 < signals["true_position"].max()
    assert signals["output"][-1] == 0


def test_fast_is_for_stepped_rigs_only(cli):
    done = cli("run", CONFIGS / "step.yaml", "--rig", CONFIGS / "rigs/hil.yaml", "--fast")
    assert done.status == 2
    assert "--fast" in done.err


@pytest.fixture
def journal_alone(tmp_path, shm):
    """A killed run whose log has been deleted."""
    with start(tmp_path, *sets(LONG)) as process:
        eventually(lambda: any(run.exchange.consumed > 1000 for run in live_runs()))
        children = psutil.Process(process.pid).children()
        process.kill()
    eventually(lambda: have_ended(children))
    (tmp_path / "a.h5").unlink()


def test_a_killed_runs_journal_keeps_its_name_and_recover_replaces_no_other_log(cli, journal_alone):
    for arguments in (["run", CONFIGS / "step.yaml", "--fast"], ["run", CONFIGS / "step.yaml"]):
        refused = cli(*arguments, "-o", "a.h5")
        assert refused.status == 2
        assert "rtctl recover a.h5" in refused.err
    cli("run", CONFIGS / "step.yaml", "--fast", "-o", "b.h5")
    finished = Path("b.h5").rename("a.h5").read_bytes()
    done = cli("recover", "a.h5", "--json")
    assert (done.status, done.json["name"], done.json["log"]) == (0, "sine_pid", "a_recovered.h5")
    assert Path("a.h5").read_bytes() == finished
    assert "a_recovered.h5" in done.err


def test_a_deleted_log_comes_back_from_its_journal(cli, journal_alone):
    assert cli("recover", "a.h5", "--json").json["log"] == "a.h5"
    assert rtctl.replay("a.h5").identical


@pytest.mark.parametrize(
    ("ring", "status"), [("confirms", 0), ("does not confirm", 3), ("is gone", 3)]
)
def test_recover_trusts_a_last_row_only_if_the_ring_confirms_the_safe_output(
    cli, shm, monkeypatch, ring, status
):
    """As if the supervisor had been killed between the loop's last row and its own conclusion."""
    with monkeypatch.context() as patched:
        patched.setattr(Recorder, "journal_ending", lambda *_: None)
        patched.setattr(
            Recorder,
            "close",
            lambda recorder: recorder._log.close() or recorder._journal.file.close(),
        )
        cli(
            "run",
            CONFIGS / "sine_pid.yaml",
            *sets([*BRIEF, *BENCH]),
            "--no-rehearsal",
            "-o",
            "a.h5",
        )
    (path,) = shm.glob("*.ring")
    SharedRun.attach(path, writable=True).exchange.safe = ring == "confirms"
    if ring == "is gone":
        remove_file(path)
    done = cli("recover", "a.h5", "--json")
    assert done.status == status
    assert ("NOT CONFIRMED SAFE" in done.json["stop_reason"]) == bool(status)
