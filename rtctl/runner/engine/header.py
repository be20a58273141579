"""What a log says of its run beside the rows."""

import platform
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any

import h5py
import numba
import numpy as np

from rtctl._version import __version__
from rtctl.config.document import dump
from rtctl.errors import printable
from rtctl.jit.checked import CheckedCode
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import memory_of
from rtctl.log.layout import qualified
from rtctl.log.model import Column, Header, Revision
from rtctl.model.experiment import Experiment
from rtctl.model.user_plant import UserPlant
from rtctl.realtime import tick
from rtctl.realtime.scheduling import Conditions
from rtctl.runner.engine.program import Program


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
    driver = experiment.rig.driver(experiment.rate)
    sensed = [*experiment.rig.axes, *(channel.name for channel in experiment.rig.inputs)]
    attributes = {
        "name": experiment.name.encode(errors="replace").decode(),
        "status": "incomplete",
        "stop_reason": "the run had not ended when this was written",
        "rate": experiment.rate,
        "simulated": simulated,
        "paced": conditions is not None,
        "driver": experiment.rig.driver_name,
        "layout": program.layout.text(),
        **(
            {"note": experiment.note.replace("\0", " ").encode(errors="replace").decode()}
            if experiment.note
            else {}
        ),
        **{qualified(name, "sensor_noise"): driver.converters(name).noise for name in sensed},
        **facts,
        **asdict(conditions or Conditions()),
        "rtctl_version": __version__,
        "python_version": platform.python_version(),
        "numba_version": numba.__version__,
        "numpy_version": np.__version__,
        "h5py_version": h5py.__version__,
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
    }
    revisions = [revision_of(experiment, program)]
    return Header(
        attributes,
        columns,
        describe_kernels(experiment, program),
        revisions,
        tables=dict(program.tables),
    )


def describe_kernels(experiment: Experiment, program: Program) -> dict[str, dict[str, Any]]:
    kernels: dict[str, dict[str, Any]] = {"tick": {"type": "tick", "version": tick.VERSION}}
    choices = experiment.choices
    for role, kernel in program.kernels.items():
        kernels[role] = {
            "type": choices[role].name if role in choices else role.rpartition(".")[2],
            "version": kernel.version,
        }
    for role, source in experiment.sources.items():
        if role == "plant":
            plant = experiment.rig.shared_plant
            assert isinstance(plant, UserPlant)
            code = describe_code(plant.equations.dynamics.step)
            kernels[role] = code | {"type": plant.written, "fingerprint": source.fingerprint}
        else:
            kernels[role] |= describe_code(program.kernels[role].step)
        kernels[role] |= {"source": source.text, "sha256": source.sha256}
    return kernels


def describe_code(step: Compiled) -> dict[str, str]:
    """For a user's step. The signal `trip_file` counts the lines of `files`."""
    files = step.file_names if isinstance(step, CheckedCode) else []
    return {"fingerprint": step.fingerprint, "files": "\n".join(map(printable, files))}


def iso_time(wall_ns: int) -> str:
    moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=wall_ns // 1000)
    return moment.isoformat(timespec="microseconds")
