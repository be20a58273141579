"""Turns an experiment into the kernels and numeric records that the tick runs."""

import platform
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import h5py
import numba
import numpy as np

from rtctl._version import __version__
from rtctl.config.document import dump
from rtctl.config.experiment import Experiment
from rtctl.contract import Kernel, Record
from rtctl.contract.record import memory_of
from rtctl.kernels import hold, schedule
from rtctl.kernels.schedule import Schedule
from rtctl.log.model import Column, Header, Revision
from rtctl.realtime import tick
from rtctl.realtime.guards import Limits
from rtctl.realtime.scheduling import Conditions


@dataclass(frozen=True)
class Program:
    rate: float
    kernels: dict[str, Kernel]  # by role: the name of a hook of the tick
    records: dict[str, Record]  # each kernel's gains, and "limits"

    @property
    def schedule(self) -> Schedule:
        record = self.records["schedule"]
        assert isinstance(record, Schedule)
        return record

    @property
    def ticks(self) -> int:
        """The most rows that a run can have."""
        return self.schedule.approach_ticks + self.schedule.experiment_ticks + self.schedule.park_ticks + 1


def program_for(experiment: Experiment) -> Program:
    return Program(
        experiment.rate,
        {
            "schedule": schedule.step,
            "hold": hold.step,
            "differentiator": experiment.differentiator.kernel,
            "controller": experiment.controller.kernel,
        },
        {
            "schedule": _schedule(experiment),
            "hold": hold.design(experiment.rig.plant, experiment.rate),
            "differentiator": experiment.differentiator.gains(),
            "controller": experiment.controller.gains(),
            "limits": _limits(experiment),
        },
    )


def program_after(before: Program, experiment: Experiment) -> Program:
    """The program that a live change leads to."""
    program = program_for(experiment)
    old, new = before.schedule, program.schedule
    pairs = ((old.reference, new.reference), (old.disturbance, new.disturbance))
    if all(memory_of(a).tobytes() == memory_of(b).tobytes() for a, b in pairs):
        return replace(program, records=program.records | {"schedule": old})
    new.blend, new.old_reference, new.old_disturbance = old.blend + 1, old.reference, old.disturbance
    return program


def _schedule(experiment: Experiment) -> Schedule:
    rate, transfer = experiment.rate, experiment.rig.transfer
    reference = experiment.reference.options
    return Schedule(
        rate=rate,
        lift_ticks=round(transfer.lift * rate),
        approach_ticks=round(experiment.rig.setup(rate).approach * rate),
        experiment_ticks=round(experiment.duration * rate),
        park_ticks=round(transfer.park * rate),
        start=reference.resting_value(),
        rest=experiment.rig.plant.stroke[0],
        reference=reference.record(experiment.duration),
        disturbance=experiment.disturbance.options.record(experiment.duration),
    )


def _limits(experiment: Experiment) -> Limits:
    options = experiment.rig.limits
    values = options.model_dump()
    spans = {"output": "output", "position": "position", "start": "start_position", "reading": "reading"}
    for name, key in spans.items():
        values[f"{name}_min"], values[f"{name}_max"] = values.pop(key)
    return Limits(
        cooling_rate=1 / values.pop("coil_thermal_time"),
        conductance=1 / experiment.rig.plant.resistance,
        dead_band=experiment.rig.driver(experiment.rate).dead_band,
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
    return kernels


def iso_time(wall_ns: int) -> str:
    moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=wall_ns // 1000)
    return moment.isoformat(timespec="microseconds")
