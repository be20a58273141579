"""The HIL plant: creates the pins, runs the free-running loop, and records what the pins saw."""

import json
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from rtctl.contract import RigError, Setup
from rtctl.realtime.scheduling import real_time
from rtctl.simulation.blueprint import (
    SENSOR_LOW,
    SENSOR_SPAN,
    Axis,
    Blueprint,
    input_options,
    output_options,
)
from rtctl.simulation.options import HilOptions
from rtctl.simulation.rig import SimulatedRig
from rtctl.system import linux as system
from rtctl_sim import free_running, pins, trace

_SUBSTEPS = 2  # of the plant, in one period of the loop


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
        raise RigError(
            f'a plant is running on the bench "{options.bench}" already: use it, or end it'
        )
    with claim, ExitStack() as stack:
        blueprint = Blueprint(options, setup)
        file = stack.enter_context(trace.new_record(record, blueprint)) if record else None
        safe = [channel.safe for channel in setup.outputs]
        shared = pins.create(path, len(blueprint.axes), len(setup.inputs), safe)
        stack.callback(path.unlink, missing_ok=True)
        _describe(shared, options, blueprint)
        world, ring = free_running.World(), trace.new_ring(blueprint)
        world.trace = trace.Trace(
            rows=ring.ctypes.data, capacity=len(ring), row_bytes=ring.itemsize
        )
        world.on_pins[shared.axes : shared.axes + len(safe)] = safe
        world.pacer.period_ns = round(1e9 / (setup.rate * _SUBSTEPS))
        free_running.run.load()  # now, not at real-time priority
        loop = threading.Thread(
            target=_run, args=(world, shared, blueprint.build(_SUBSTEPS), setup.rate)
        )
        writer = threading.Thread(
            target=trace.copy_while_alive, args=(loop, world.trace, ring, file)
        )
        loop.start()
        writer.start()
        try:
            while not shared.ready and loop.is_alive():
                time.sleep(0.002)
            yield
        finally:
            world.stop = 1
            writer.join()


def _describe(shared: pins.Pins, options: HilOptions, blueprint: Blueprint) -> None:
    shared.virtual = options.clock == "virtual"
    shared.approach_ns = round(blueprint.setup.approach * 1e9)
    for index, axis in enumerate(blueprint.axes):
        # The pin of an encoder carries the position itself.
        low, high = axis.plant.stroke
        per_volt = shared.position_per_volt[index] = (
            1.0 if axis.plant.endless else (high - low) / SENSOR_SPAN
        )
        shared.position_at_zero[index] = 0.0 if axis.plant.endless else low - SENSOR_LOW * per_volt
        shared.amplifier_gain[index] = axis.setup.options.amplifier_gain
    pins.write_text(shared.wiring, pins.wiring_of(blueprint))
    pins.write_text(shared.description, json.dumps(_settings(options, blueprint)))


def _settings(options: HilOptions, blueprint: Blueprint) -> dict[str, Any]:
    """All that is simulated, for the log of a run whose own rig file may say otherwise."""

    def of_axis(axis: Axis) -> dict[str, Any]:
        keys: dict[str, Any] = axis.setup.options.model_dump(exclude_none=True)
        return keys | {"true_plant": axis.plant.model_dump(exclude_none=True)}

    setup, axes = blueprint.setup, {axis.setup.name: of_axis(axis) for axis in blueprint.axes}
    further = {
        "inputs": {
            channel.name: input_options(channel).model_dump(exclude_none=True)
            for channel in setup.inputs
        },
        "outputs": {
            channel.name: output_options(channel).model_dump() for channel in setup.outputs
        },
        "plant": setup.shared_plant and setup.shared_plant.resolved(),
    }
    own = axes.get("") or {"bench": options.bench, "clock": options.clock, "axes": axes}
    return own | {key: value for key, value in further.items() if value}


def _run(world: free_running.World, shared: pins.Pins, rig: SimulatedRig, rate: float) -> None:
    core = None if shared.virtual else system.claim_core(None, lowest=True)
    with nullcontext() if shared.virtual else real_time(rate * _SUBSTEPS, "hybrid", 70, core):
        free_running.run(world, shared, rig)


def serve(
    options: HilOptions, setup: Setup, record: Path | None, ready: Callable[[], None], limit: float
) -> None:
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
    words = [sys.executable, "-P", "-c", "from rtctl_sim.bench import main; main()"]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        words, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, start_new_session=True
    ) as plant:
        assert plant.stdin and plant.stdout
        pickle.dump((options, setup), plant.stdin)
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
    options, setup = pickle.load(sys.stdin.buffer)
    with running(options, setup, None):
        print("ready", flush=True)
        sys.stdin.buffer.read()
        while system.in_use(pins.pins_path(options.bench)):
            time.sleep(0.02)
