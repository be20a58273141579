"""The driver that attaches to the HIL plant."""

import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np

from rtctl.contract import Finding, Port, RigError, Sample, sensor
from rtctl.contract.record import address_of
from rtctl.realtime import system
from rtctl_sim import attached, bench
from rtctl_sim.driver import Simulating
from rtctl_sim.options import HilOptions
from rtctl_sim.pins import Pins, pins_path

_READINGS = 200
_SETTLING = 30  # tenths of a second, at most


class HilDriver(Simulating[HilOptions]):
    options_type = HilOptions
    signals_type = attached.Signals

    _descriptor: int | None = None
    _standby: "HilDriver | None" = None  # open for as long as a run is prepared

    @property
    def resource(self) -> str:
        return str(pins_path(self.options.bench))

    def serve_plant(self, record: Path | None, ready: Callable[[], None], limit: float) -> None:
        bench.serve(self.options, self.setup, record, ready, limit)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        with self._plant(), closing(HilDriver(self.options, self.setup)) as standby:
            standby.open()  # a rescue must wait neither for the compiler nor for a mapping
            self._standby = standby
            try:
                yield
            finally:
                self._standby = None

    def _plant(self) -> AbstractContextManager[None]:
        return nullcontext() if bench.is_running(self.options.bench) else bench.child(self.options, self.setup)

    def open(self) -> Port:
        try:
            self._descriptor = system.open_private(pins_path(self.options.bench), writable=True)
        except OSError as error:
            raise RigError(f"the HIL plant cannot be reached ({error.strerror}): start `rtctl plant`") from None
        self._pins = Pins.over(mmap.mmap(self._descriptor, 0, mmap.MAP_SHARED | mmap.MAP_POPULATE))
        self._state = attached.Attached(pins=address_of(self._pins))
        self._safe = attached.Signals(), Sample(output=self.setup.safe_output)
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
        system.take_lock(self._descriptor)
        self._pins.approach_ns = round(1e9 * self.setup.approach)
        attached.begin(self._state)

    def go_safe(self) -> None:
        if status := attached.write_safe(self._state, *self._safe):
            raise RigError(f"the safe output could not be written: {self.explain(status)}")

    def rescue(self) -> None:
        if self._standby is not None and self._standby._is_attached():
            self._standby.go_safe()
        else:
            super().rescue()

    def _is_attached(self) -> bool:
        """A plant that has ended, or been started anew, has removed the pins that were opened."""
        return self._descriptor is not None and os.fstat(self._descriptor).st_nlink > 0

    def close(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                system.release_lock(self._descriptor)
            os.close(self._descriptor)
            self._descriptor = None

    def explain(self, status: int) -> str:
        return "the HIL plant has ended" if status == attached.PLANT_GONE else super().explain(status)

    def examine(self) -> Iterator[Finding]:
        with self._plant(), closing(self):
            self.open()
            self.start(0.0)
            # A load may still be carrying the carriage to a stop.
            for _ in range(_SETTLING):
                before = self._pins.true_position
                self._reading(after=0.1)
                if abs(self._pins.true_position - before) < 1e-9:
                    break
            volts, metres = np.transpose([self._reading(after=1 / self.setup.rate) for _ in range(_READINGS)])
        expected = sensor.Expected(self.setup.plant.stroke, self.noise, self.sensor_resolution)
        yield from sensor.findings(volts, metres, expected, "SIMULATED ")

    def _reading(self, after: float) -> tuple[float, float]:
        """Volts and metres."""
        signals, sample = attached.Signals(), Sample(period=after, tick=1)  # tick 0 would start the timed faults
        if status := attached.pause(self._state, signals, sample) or attached.read(self._state, signals, sample):
            raise RigError(f"reading the sensor: {self.explain(status)}")
        return signals.sensor_volts, sample.position
