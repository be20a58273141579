"""The driver that attaches to the HIL plant."""

import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Finding, Frame, Port, RigError, Sample, sensor
from rtctl.contract.frame import sample_of
from rtctl.jit.record import address_of
from rtctl.simulation.options import HilOptions
from rtctl.system import linux as system
from rtctl_sim import attached, bench
from rtctl_sim.driver import Simulating
from rtctl_sim.pins import Pins, pins_path, read_text, wiring_of

_READINGS = 200
_SETTLING = 30  # tenths of a second, at most


class _Readings(NamedTuple):
    volts: NDArray[np.float64]
    positions: NDArray[np.float64]
    true_positions: NDArray[np.float64]
    inputs: NDArray[np.float64]


class HilDriver(Simulating[HilOptions]):
    options_type = HilOptions
    signals_type = attached.Signals
    axis_keys = (*Simulating.axis_keys, "amplifier_gain")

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
        return (
            nullcontext()
            if bench.is_running(self.options.bench)
            else bench.child(self.options, self.setup)
        )

    def open(self) -> Port:
        try:
            self._descriptor = system.open_private(pins_path(self.options.bench), writable=True)
        except OSError as error:
            raise RigError(
                f"the HIL plant cannot be reached ({error.strerror}): start `rtctl plant`"
            ) from None
        self._pins = Pins.over(mmap.mmap(self._descriptor, 0, mmap.MAP_SHARED | mmap.MAP_POPULATE))
        self._check_wiring()
        self._state = attached.Attached(pins=address_of(self._pins))
        self._safe = Frame()
        for index, axis in enumerate(self.axes):
            sample_of(self._safe, index).output = axis.safe_output
        for index, channel in enumerate(self.setup.outputs):
            self._safe.outputs[index] = channel.safe
        attached.write_safe.load()
        return Port(
            attached.read,
            attached.write,
            self._state,
            wait=attached.virtual_wait if self._pins.virtual else None,
            simulated=True,
            virtual_clock=bool(self._pins.virtual),
            # A plant that was running already follows its own rig file, not this run's.
            facts={"bench_plant": read_text(self._pins.description)},
        )

    def _check_wiring(self) -> None:
        theirs, ours = read_text(self._pins.wiring), wiring_of(self.blueprint)
        if theirs != ours:
            raise RigError(
                f'the plant on the bench "{self.options.bench}" has [{theirs}], but this rig has [{ours}]: '
                "start `rtctl plant` with this rig's file, or name another driver.bench"
            )

    def start(self, polling: float) -> None:
        assert self._descriptor is not None
        system.take_lock(self._descriptor)
        self._pins.approach_ns = round(1e9 * self.setup.approach)
        attached.begin(self._state)

    def go_safe(self) -> None:
        if status := attached.write_safe(self._state, self._safe):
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
        return (
            "the HIL plant has ended" if status == attached.PLANT_GONE else super().explain(status)
        )

    def examine(self) -> Iterator[Finding]:
        with self._plant(), closing(self):
            self.open()
            self.start(0.0)
            # A load may still be carrying a carriage to a stop.
            before = self._readings(after=1 / self.setup.rate)
            for _ in range(_SETTLING):
                now = self._readings(after=0.1)
                if np.abs(now.true_positions - before.true_positions).max() < 1e-9:
                    break
                before = now
            rows = [self._readings(after=1 / self.setup.rate) for _ in range(_READINGS)]
        volts, positions, _, inputs = (np.transpose(column) for column in zip(*rows, strict=True))
        for index, (axis, simulated, *_) in enumerate(self.blueprint.axes):
            expected = sensor.Expected(axis.plant, *self.converters(axis.name)[:2], axis.name)
            at_pin = None if simulated.endless else volts[index]
            yield from sensor.findings(at_pin, positions[index], expected, "SIMULATED ")
        for channel, readings in zip(self.setup.inputs, inputs, strict=False):
            yield sensor.input_finding(
                readings, channel, channel.name == self.setup.emergency_stop, "SIMULATED "
            )

    def _readings(self, after: float) -> _Readings:
        signals, frame = attached.AllSignals(), Frame()
        sample_of(frame, 0).tick = 1  # tick 0 would start the timed faults
        if status := attached.pause(self._state, Sample(period=after)) or attached.read(
            self._state, signals, frame
        ):
            raise RigError(f"reading the sensor: {self.explain(status)}")
        own, positions = signals.axes[: len(self.axes)], frame.axes["position"][: len(self.axes)]
        return _Readings(own["sensor_volts"], positions, own["true_position"], frame.inputs)
