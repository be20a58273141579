"""The HIL plant: creates the pins, runs the free-running loop, and records what the pins saw."""

import json
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtctl.contract import Plant, RigError, Setup
from rtctl.contract.record import dtype_of
from rtctl.realtime import system
from rtctl.realtime.ring import rows_between
from rtctl.realtime.scheduling import real_time
from rtctl_sim import free_running, pins, rig
from rtctl_sim.options import HilOptions

_SUBSTEPS = 2  # of the plant, in one period of the loop
_UNITS = {"time_ns": "ns", "run_time": "s", "volts": "V", "position": "m", "written": "", "enabled": ""}


def is_running(bench: str) -> bool:
    try:
        system.connect_to_name(f"plant-{pins.pins_path(bench)}", 0).close()
    except BlockingIOError:  # nobody accepts, so the queue fills; the name is held all the same
        return True
    except OSError:
        return False
    return True


@contextmanager
def running(options: HilOptions, setup: Setup, record: Path | None) -> Iterator[None]:
    """The plant runs on threads of this process for as long as the block lasts."""
    system.require_linux("the HIL plant", "use configs/rigs/sim.yaml with --fast")
    path = pins.pins_path(options.bench)
    claim = system.claim_name(f"plant-{path}")
    if claim is None:
        raise RigError(f'a plant is running on the bench "{options.bench}" already: use it, or end it')
    with claim, ExitStack() as stack:
        file = stack.enter_context(_new_record(record)) if record else None
        shared = pins.create(path)
        stack.callback(path.unlink, missing_ok=True)
        world = _prepare(shared, options, setup)
        free_running.run.load()  # now, not at real-time priority
        loop = threading.Thread(target=_run, args=(world, shared, setup.rate))
        writer = threading.Thread(target=_record, args=(world, file, loop))
        loop.start()
        writer.start()
        try:
            while not shared.ready and loop.is_alive():
                time.sleep(0.002)
            yield
        finally:
            world.stop = 1
            writer.join()


def _prepare(shared: pins.Pins, options: HilOptions, setup: Setup) -> free_running.World:
    plant = options.plant(setup.plant)
    shared.virtual = options.clock == "virtual"
    shared.metres_per_volt = (plant.stroke[1] - plant.stroke[0]) / rig.SENSOR_SPAN
    shared.metres_at_zero = plant.stroke[0] - rig.SENSOR_LOW * shared.metres_per_volt
    shared.amplifier_gain = options.amplifier_gain
    shared.approach_ns = round(setup.approach * 1e9)
    text = json.dumps(options.model_dump(exclude_none=True) | {"true_plant": plant.model_dump(exclude_none=True)})
    shared.description[:] = np.frombuffer(text.encode()[:4096].ljust(4096), np.uint8)
    world = free_running.World(rig=rig.build(options, plant, setup.rate, _SUBSTEPS))
    world.pacer.period_ns = round(1e9 / (setup.rate * _SUBSTEPS))
    return world


def _run(world: free_running.World, shared: pins.Pins, rate: float) -> None:
    core = None if shared.virtual else system.claim_core(None, lowest=True)
    with nullcontext() if shared.virtual else real_time(rate * _SUBSTEPS, "hybrid", 70, core):
        free_running.run(world, shared)


@contextmanager
def _new_record(path: Path) -> Iterator[Any]:
    try:
        file = h5py.File(path, "x")
    except OSError:
        raise RigError(f"{path}: exists already, or cannot be written: choose another name") from None
    with file:
        for name, unit in _UNITS.items():
            dtype = dtype_of(free_running.Seen)[name]
            file.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(16384,)).attrs["unit"] = unit
        yield file


def _record(world: free_running.World, file: Any, loop: threading.Thread) -> None:
    done, alive = 0, True
    while alive:
        loop.join(0.2)
        alive, traced = loop.is_alive(), world.traced
        if file is None:
            continue
        rows = rows_between(world.trace, max(done, traced - free_running.TRACE), traced)
        file.attrs["rows_lost"] = file.attrs.get("rows_lost", 0) + traced - done - len(rows)
        rows["run_time"][rows["run_time"] < -1e10] = np.nan
        for name, dataset in file.items():
            dataset.resize((len(dataset) + len(rows),))
            dataset[len(dataset) - len(rows) :] = rows[name]
        file.flush()
        done = traced


def serve(options: HilOptions, setup: Setup, record: Path | None, ready: Callable[[], None], limit: float) -> None:
    """Until a signal, or for `limit` seconds."""
    signalled: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, frame: signalled.append(number))
    with running(options, setup, record):
        ready()
        end = time.monotonic() + limit
        while not signalled and time.monotonic() < end:
            time.sleep(0.02)


@contextmanager
def child(options: HilOptions, setup: Setup) -> Iterator[None]:
    """The plant runs in a process of its own for as long as the block lasts."""
    job = {
        "options": options.model_dump(exclude_none=True),
        "setup": vars(setup) | {"plant": None, "axes": ()},
        "plant": setup.plant.model_dump(exclude_none=True),
    }
    words = [sys.executable, "-P", "-c", "from rtctl_sim.bench import main; main()"]
    pipe = subprocess.PIPE
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, start_new_session=True) as plant:
        assert plant.stdin and plant.stdout
        plant.stdin.write(json.dumps(job).encode() + b"\n")
        plant.stdin.flush()
        said: list[str] = []
        while (line := plant.stdout.readline()) != b"ready\n":
            if not line:
                raise RigError(f"the HIL plant did not start: {''.join(said[-1:]).strip()}")
            said.append(line.decode(errors="replace"))
        try:
            yield
        finally:
            if plant.poll() is not None:  # killed, so it could not tidy up
                pins.pins_path(options.bench).unlink(missing_ok=True)


def main() -> None:
    """A plant that one run starts for itself. It outlives a killed supervisor until the loop has parked."""
    job = json.loads(sys.stdin.readline())
    options, setup = HilOptions(**job["options"]), Setup(**job["setup"] | {"plant": Plant(**job["plant"])})
    with running(options, setup, None):
        print("ready", flush=True)
        sys.stdin.read()
        while system.in_use(pins.pins_path(options.bench)):
            time.sleep(0.02)
