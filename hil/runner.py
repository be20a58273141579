"""Plays a scenario: starts the plant and the real `rtctl run`, does things to them, and gathers what happened."""

import os
import pty
import resource
import signal
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import psutil
import yaml

from hil import stand_in
from hil.scenario import Scenario
from rtctl.config.loading import load_rig
from rtctl.runner.paced.shared import live_runs
from rtctl_sim import bench
from tests.support import CONFIGS, PATIENCE, RTCTL, command, eventually, sets, suspend

RATE = 5000.0


@dataclass
class Target:
    """The rig file that the run uses, and the plant behind it. A real rig has none."""

    rig: Path
    plant: dict | None
    virtual: bool = True
    delay: float = 0.0  # from a write to the pin
    environment: dict = field(default_factory=dict)
    set: tuple[str, ...] = ()  # before the scenario's own
    output_step: float = 0.0  # V on the pin
    sections: dict = field(default_factory=dict)  # of the plant's rig file, beside its driver


@dataclass
class Outcome:
    log: Path
    exit: int = 0
    said: str = ""
    pins: dict | None = None
    acted_ns: int = 0  # the monotonic clock at the last action
    children: list = field(default_factory=list)


def hil_target(*, virtual: bool) -> Target:
    return Target(CONFIGS / "rigs/hil.yaml", {}, virtual)


def stand_in_target(folder: Path, *, virtual: bool, **settings: str) -> Target:
    settings = {"output_bits": "16"} | settings
    environment, step = (
        stand_in.environment(folder, **settings),
        20 / 2 ** int(settings["output_bits"]),
    )
    return Target(
        stand_in.RIG,
        stand_in.PLANT,
        virtual,
        1 / RATE,
        environment,
        () if virtual else stand_in.LOOSE,
        step,
    )


@contextmanager
def plant(folder: Path, options: dict, *, process: bool, sections: dict | None = None):
    """Leaves the record of its pins in `folder`."""
    rig, record = folder / "plant.yaml", folder / "pins.h5"
    rig.write_text(
        yaml.safe_dump((sections or {}) | {"driver": {"type": "hil"} | options}, sort_keys=False)
    )
    if not process:
        driver = load_rig(rig, RATE).driver(RATE)
        with bench.running(driver.options, driver.setup, record):
            yield
        return
    words = [*RTCTL, "plant", "--rig", rig, "-o", record, "--duration", "10 min"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert "running" in child.stderr.readline()
            yield
        finally:
            child.terminate()
    assert child.returncode == 0


def play(scenario: Scenario, target: Target, folder: Path) -> Outcome:
    if target.plant is None:
        return _Run(scenario, target, folder).finish()
    options = target.plant | {
        "clock": "virtual" if target.virtual else "wall",
        "faults": list(scenario.faults),
    }
    process = scenario.plant == "process" or not target.virtual
    with plant(folder, options, process=process, sections=target.sections):
        outcome = _Run(scenario, target, folder).finish()
    outcome.pins = read_pins(folder)
    return outcome


def read_pins(folder: Path) -> dict:
    with h5py.File(folder / "pins.h5") as file:
        assert not file.attrs["rows_lost"]
        names = []
        file.visit(names.append)
        return {name: file[name][:] for name in names if isinstance(file[name], h5py.Dataset)}


def _alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class _Run:
    def __init__(self, scenario: Scenario, target: Target, folder: Path):
        self.scenario, self.target = scenario, target
        self.outcome = Outcome(folder / "run.h5")
        deeds = {action.do for action in scenario.actions}
        # Only the wall clock can be late, so on the virtual one no stall of this machine may pass for a hang.
        patience = [
            "rig.realtime.unresponsive=" + ("2 s" if "hang_loop" in deeds else "60 s")
        ] * target.virtual
        self.words = [
            "run",
            CONFIGS / f"{scenario.experiment}.yaml",
            "--rig",
            target.rig,
            *scenario.flags,
        ]
        self.words += ["--no-rehearsal"] * (
            bool(deeds) and target.plant is not None
        )  # these runs are long, and cut short
        self.words += sets([*patience, *target.set, *scenario.set])
        self.environment = os.environ | target.environment
        terminal = "close_terminal" in deeds
        self.ours, theirs = pty.openpty() if terminal else os.pipe()
        # With --ctty the terminal is the run's controlling one, so closing it sends a real hang-up.
        prefix = ["setsid", "--ctty"] * terminal
        words = [*prefix, *RTCTL, *self.words, "-o", self.outcome.log]
        stdin = theirs if terminal else subprocess.DEVNULL
        self.process = subprocess.Popen(
            words, stdin=stdin, stdout=theirs, stderr=theirs, env=self.environment
        )
        os.close(theirs)
        os.set_blocking(self.ours, False)
        self.listening = True
        self.listener = threading.Thread(target=self._listen)
        self.listener.start()

    def _listen(self):
        heard = b""
        while True:
            last = not self.listening
            with suppress(OSError):
                while more := os.read(self.ours, 1 << 16):
                    heard += more
            if last:
                break
            time.sleep(0.02)
        os.close(self.ours)
        self.outcome.said += heard.decode(errors="replace")

    def _hang_up(self):
        self.listening = False
        self.listener.join()

    def finish(self) -> Outcome:
        try:
            if self.scenario.actions:
                self.run = eventually(
                    lambda: (
                        self._running()
                        and next((r for r in live_runs() if r.exchange.written), None)
                    )
                )
                self.outcome.children = psutil.Process(self.process.pid).children()
                (self.loop,) = (
                    c for c in self.outcome.children if "loop_process" in " ".join(c.cmdline())
                )
            for action in self.scenario.actions:
                eventually(lambda at=action.at: self._running() and self._reached(at))
                self.outcome.acted_ns = time.monotonic_ns()
                self._do(action.do)
            self.outcome.exit = self.process.wait(
                10 * PATIENCE if self.target.plant is None else 2 * PATIENCE
            )
            eventually(lambda: not any(map(_alive, self.outcome.children)))
        finally:
            self.process.kill()
            for child in filter(
                _alive, self.outcome.children if self.target.plant is not None else ()
            ):
                child.kill()
            self._hang_up()
        return self.outcome

    def _running(self) -> bool:
        if self.process.poll() is not None:
            self._hang_up()
            raise AssertionError(f"rtctl ended before the scenario's action:\n{self.outcome.said}")
        return True

    def _reached(self, at) -> bool:
        row = self.run.last_row
        return (
            row["last"] if at == "end" else row["phase"] == 2 if at == "park" else row["time"] >= at
        )

    def _do(self, deed: str):
        loop = self.loop
        if deed.startswith("SIG"):
            self.process.send_signal(signal.Signals[deed])
        elif deed == "kill_loop":
            loop.kill()
        elif deed == "hang_loop":
            loop.suspend()
        elif deed == "kill_both":
            suspend(self.process)  # so that it cannot answer the loop's death
            loop.kill()
            self.process.kill()
        elif deed == "fill_disk":
            resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (1 << 16, 1 << 16))
        elif deed == "second_run":
            second = command(
                *self.words, "-o", self.outcome.log.with_name("second.h5"), env=self.environment
            )
            self.outcome.said += f"the second run gave {second.returncode}: {second.stderr}"
            assert (
                str(self.outcome.log) in second.stderr
                and not self.outcome.log.with_name("second.h5").exists()
            )
        else:
            self._hang_up()
