"""The driver that attaches to the HIL plant."""

import json
import mmap
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtctl.contract import Port, RigError, Sample
from rtctl.contract.record import address_of
from rtctl.realtime import system
from rtctl_sim import attached, bench
from rtctl_sim.driver import Simulating
from rtctl_sim.options import HilOptions
from rtctl_sim.pins import Pins, pins_path


class HilDriver(Simulating[HilOptions]):
    options_type = HilOptions
    signals_type = attached.Signals

    _descriptor: int | None = None

    @property
    def resource(self) -> str:
        return str(pins_path(self.options.bench))

    def serve_plant(self, record: Path | None, ready: Callable[[], None], limit: float) -> None:
        bench.serve(self.options, self.setup, record, ready, limit)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        attached.write_safe.load()  # a rescue must not wait for the compiler
        if bench.is_running(self.options.bench):
            yield
            return
        setup = vars(self.setup) | {"plant": None}
        options = self.options.model_dump(exclude_none=True)
        job = {"options": options, "setup": setup, "plant": self.setup.plant.model_dump(exclude_none=True)}
        words = [sys.executable, "-P", "-c", "from rtctl_sim.bench import main; main()"]
        with subprocess.Popen(words, stdin=-1, stdout=-1, stderr=subprocess.STDOUT, start_new_session=True) as plant:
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
                    pins_path(self.options.bench).unlink(missing_ok=True)

    def open(self) -> Port:
        try:
            self._descriptor = system.open_private(pins_path(self.options.bench), writable=True)
        except OSError as error:
            raise RigError(f"the HIL plant cannot be reached ({error.strerror}): start `rtctl plant`") from None
        self._pins = Pins.over(mmap.mmap(self._descriptor, 0))
        self._state = attached.Attached(pins=address_of(self._pins))
        attached.write_safe.load()
        return Port(
            attached.read,
            attached.write,
            self._state,
            wait=attached.virtual_wait if self._pins.virtual else None,
            simulated=True,
            virtual_clock=bool(self._pins.virtual),
            # A plant that was running already follows its own rig file, not this run's.
            facts={"bench_plant": self._pins.description.tobytes().decode().strip()},
        )

    def start(self, polling: float) -> None:
        assert self._descriptor is not None
        system.hold_lock(self._descriptor)
        self._pins.approach_ns = round(1e9 * self.setup.approach)
        attached.begin(self._state)

    def go_safe(self) -> None:
        if status := attached.write_safe(self._state, attached.Signals(), Sample(output=self.setup.safe_output)):
            raise RigError(f"the safe output could not be written: {self.explain(status)}")

    def close(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                system.release_lock(self._descriptor)
            os.close(self._descriptor)
            self._descriptor = None

    def explain(self, status: int) -> str:
        return "the HIL plant has ended" if status == attached.PLANT_GONE else super().explain(status)
