"""Turns an experiment into the kernels and numeric records that the tick runs."""

import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import h5py
import numba
import numpy as np
from numpy.typing import NDArray

from rtctl._version import __version__
from rtctl.config.document import dump
from rtctl.config.experiment import Experiment
from rtctl.config.rig import lags
from rtctl.contract import Kernel, Record
from rtctl.contract.record import fields_of, memory_of
from rtctl.kernels import schedule
from rtctl.kernels.controllers import hold_pid
from rtctl.kernels.schedule import Schedule
from rtctl.log.layout import Layout, qualified
from rtctl.log.model import Column, Header, Revision
from rtctl.realtime import tick
from rtctl.realtime.limits import TIGHTER, Limits
from rtctl.realtime.scheduling import Conditions

_CATCH = 0.2  # s in which the park brakes the carriage and finds its load
_COASTING = 0.04  # s: the hold PID's time constant
_SMOOTHING = 0.008  # s
_UNKNOWN_FRICTION = 0.42 * 9.81  # N for each kg of the carriage
_BRAKING = 0.8  # of the force that the output has to spare


@dataclass(frozen=True)
class Program:
    """A role is `AXIS.schedule`, `.hold`, `.differentiator`, `.controller` or `.limits`; or `blocks.NAME`,
    `inputs.NAME` or `outputs.NAME`."""

    rate: float
    kernels: dict[str, Kernel]  # by role
    records: dict[str, Record]  # each kernel's gains, and each axis's and channel's limits
    layout: Layout = field(default_factory=Layout)
    tables: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # by role and field, each a matrix

    @property
    def axes(self) -> list[str]:
        return [axis.name for axis in self.layout.axes]

    def schedule(self, axis: str = "") -> Schedule:
        record = self.records[qualified(axis, "schedule")]
        assert isinstance(record, Schedule)
        return record

    def limits(self, axis: str = "") -> Limits:
        record = self.records[qualified(axis, "limits")]
        assert isinstance(record, Limits)
        return record

    @property
    def ticks(self) -> int:
        """The most rows that a run can have."""
        return self.schedule().approach_ticks + self.schedule().experiment_ticks + self.schedule().park_ticks + 1


def program_for(experiment: Experiment, heat: float = 0.0) -> Program:
    """`heat` is what earlier runs have left in the coil, in A²."""
    return Program(
        experiment.rate,
        {
            "schedule": schedule.step,
            "hold": hold_pid.step,
            "differentiator": experiment.differentiator.kernel,
            "controller": experiment.controller.kernel,
        },
        {
            "schedule": _schedule(experiment),
            "hold": hold_pid.design(experiment.rig.plant, experiment.rate),
            "differentiator": experiment.differentiator.gains(),
            "controller": experiment.controller.gains(),
            "limits": _limits(experiment, heat),
        },
    )


def program_after(before: Program, experiment: Experiment) -> Program:
    """The program that a live change leads to. It keeps the kernels, and what the guards know of the rig."""
    program = replace(program_for(experiment), kernels=before.kernels)
    for name in fields_of(Limits).keys() - TIGHTER.keys():
        setattr(program.limits(), name, getattr(before.limits(), name))
    old, new = before.schedule(), program.schedule()
    pairs = ((old.reference, new.reference), (old.disturbance, new.disturbance))
    if all(memory_of(a).tobytes() == memory_of(b).tobytes() for a, b in pairs):
        new.blend, new.old_reference, new.old_disturbance = old.blend, old.old_reference, old.old_disturbance
    else:
        new.blend, new.old_reference, new.old_disturbance = old.blend + 1, old.reference, old.disturbance
    return program


def _schedule(experiment: Experiment) -> Schedule:
    rate, transfer = experiment.rate, experiment.rig.transfer
    reference, plant, limits = experiment.reference.options, experiment.rig.plant, experiment.rig.limits
    lowest, highest = limits.output
    if "transfer_output" in experiment.rig.given_limits and limits.transfer_output is not None:
        lowest, highest = max(lowest, -limits.transfer_output), min(highest, limits.transfer_output)
    per_volt = _BRAKING * plant.newtons_per_volt / plant.mass
    return Schedule(
        rate=rate,
        lift_ticks=round(transfer.lift * rate),
        approach_ticks=round(experiment.rig.setup(rate).approach * rate),
        experiment_ticks=round(experiment.duration * rate),
        park_ticks=round(transfer.park * rate),
        start=reference.resting_value(),
        rest=plant.stroke[0],
        braking_up=per_volt * (plant.hold - lowest),
        braking_down=per_volt * (highest - plant.hold),
        tau=plant.tau,
        reference=reference.record(experiment.duration),
        disturbance=experiment.disturbance.options.record(experiment.duration),
    )


def _limits(experiment: Experiment, heat: float) -> Limits:
    rig, plant, driver = experiment.rig, experiment.rig.plant, experiment.rig.driver(experiment.rate)
    values = rig.limits.model_dump()
    spans = {"output": "output", "position": "position", "start": "start_position", "reading": "reading"}
    for name, key in spans.items():
        values[f"{name}_min"], values[f"{name}_max"] = values.pop(key)
    strongest = max(map(abs, rig.limits.output))
    known = 1.5 * plant.friction / plant.newtons_per_volt + driver.output_resolution
    unknown = min(_UNKNOWN_FRICTION * plant.mass / plant.newtons_per_volt, 0.35 * strongest)
    return Limits(
        cooling_rate=1 / values.pop("coil_thermal_time"),
        conductance=1 / plant.resistance,
        initial_heat=heat,
        dead_band=driver.dead_band,
        quantised=driver.sensor_resolution > 0 and not driver.dead_band,
        saturation_trips="saturation" in rig.given_limits or not driver.stepped,
        response_trips="response" in rig.given_limits or not driver.stepped,
        frozen_once_driven=1,
        shielded=1,
        catch=0.0 if "transfer_output" in rig.given_limits else _CATCH,
        coasting=_COASTING,
        hold=plant.hold,
        drag=1 / plant.K,
        inertia=plant.mass / plant.newtons_per_volt,
        lags=lags(plant, experiment.rate),
        friction=known + max(unknown, 0.05 * strongest),
        weight_error=known + (unknown if plant.hold else max(unknown, 0.05 * strongest)),
        smoothing=max(_SMOOTHING, lags(plant, experiment.rate) + 1 / experiment.rate),
        **values,
    )


def revision_of(experiment: Experiment, program: Program, changes: str = "") -> Revision:
    records = {role: memory_of(record).copy() for role, record in program.records.items()}
    return Revision(dump(experiment.resolved()), dump(experiment.rig.resolved()), records, changes)


def header_for(
    experiment: Experiment,
    program: Program,
    columns: list[Column],
    *,
    simulated: bool,
    facts: dict[str, Any],
    conditions: Conditions | None = None,
) -> Header:
    """`conditions` is None for an unpaced run."""
    attributes = {
        "name": experiment.name.encode(errors="replace").decode(),
        "status": "incomplete",
        "stop_reason": "the run had not ended when this was written",
        "rate": experiment.rate,
        "simulated": simulated,
        "paced": conditions is not None,
        "driver": experiment.rig.driver_name,
        "sensor_noise": experiment.rig.driver(experiment.rate).noise,
        **facts,
        **asdict(conditions or Conditions()),
        "rtctl_version": __version__,
        "python_version": platform.python_version(),
        "numba_version": numba.__version__,
        "numpy_version": np.__version__,
        "h5py_version": h5py.__version__,
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
    }
    return Header(attributes, columns, describe_kernels(experiment, program), [revision_of(experiment, program)])


def describe_kernels(experiment: Experiment, program: Program) -> dict[str, dict[str, Any]]:
    kernels: dict[str, dict[str, Any]] = {"tick": {"type": "tick", "version": tick.VERSION}}
    for role, kernel in program.kernels.items():
        choice = getattr(experiment, role, None)
        kernels[role] = {"type": choice.name if choice else role, "version": kernel.version}
        if choice and choice.source:
            kernels[role] |= {"source": choice.source.text, "sha256": choice.source.sha256}
            kernels[role]["fingerprint"] = kernel.step.fingerprint
    return kernels


def iso_time(wall_ns: int) -> str:
    moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=wall_ns // 1000)
    return moment.isoformat(timespec="microseconds")
