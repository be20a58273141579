"""What a study judges its runs by."""

import re
from functools import cached_property

from rtctl.analysis.metrics import UNITS, metric_units
from rtctl.analysis.signal_metrics import SignalMetric
from rtctl.config.study import Study
from rtctl.design.experiment_loop import PEAK, law_of
from rtctl.errors import suggest
from rtctl.log.layout import AxisLayout, qualified
from rtctl.model.keys import Key
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import program_for
from rtctl.units.quantities import AxisUnits, in_units

_OF_A_SIGNAL = re.compile(r"(rms|peak)\s*\(\s*(.*?)\s*\)", re.IGNORECASE)


class Criteria:
    """Every name is in full: `AXIS.METRIC`, `rms(SIGNAL)` or `peak(SIGNAL)`."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._layout = study.experiment.layout
        unreferenced = [axis.name for axis in self._layout.axes if not axis.has_reference]
        absent = {
            qualified(axis, name)
            for axis in unreferenced
            for name in UNITS
            if name.endswith("_error")
        }
        self.units = {
            name: unit for name, unit in metric_units(self._layout).items() if name not in absent
        }
        self.signal_metrics: list[SignalMetric] = []
        self.sensitivity_axes: list[str] = []  # those whose sensitivity peak is limited
        self.metric = self._read(("metric",), study.file.metric)
        owner = self.metric.partition(".")[0]
        if study.axis and owner != study.axis.name and owner in study.experiment.tasks:
            hint = f'write "{self.metric.partition(".")[2]}", or choose no axis'
            raise study.document.error(
                ("metric",), f"is of the axis {owner}, but {study.axis.name} is chosen: {hint}"
            )

    def read_limits(self, written: dict[str, object]) -> dict[str, float]:
        """The most that each metric may be."""
        limits = {}
        for key, value in written.items():
            where = ("tune", "limits", key)
            name = self._sensitivity_peak(where, key) or self._read(where, key)
            with in_units(
                AxisUnits(position=self.units[name])
            ):  # as "rad/s" it would be read as a frequency
                limits[name] = self._study.quantity(where, value, "m" if self.units[name] else "")
            if limits[name] <= 0:
                raise self._study.document.error(where, "can never hold: raise it above 0")
        return limits

    def _read(self, where: Key, written: str) -> str:
        if match := _OF_A_SIGNAL.fullmatch(written.strip()):
            return self._signal_metric(where, match[1].lower(), match[2])
        owner, _, metric = written.strip().rpartition(".")
        if (metric := metric.lower()) not in UNITS:
            hint = suggest(metric, [*UNITS, "rms(SIGNAL)", "peak(SIGNAL)"])
            if written in self._signal_units:
                hint = f'write "rms({written})" or "peak({written})"'
            raise self._study.document.error(where, f'"{written[:40]}" is not a metric: {hint}')
        axis = self._study.axis_named(where, owner) if owner else self._chosen_axis(where, metric)
        if (name := qualified(axis.name, metric)) not in self.units:
            hint = 'give one, or judge a logged signal, as "rms(SIGNAL)" or "peak(SIGNAL)"'
            raise self._study.document.error(
                where, axis.about(f"there is no reference, so there is no {metric}: {hint}")
            )
        return name

    def _sensitivity_peak(self, where: Key, written: str) -> str | None:
        owner, _, metric = written.strip().rpartition(".")
        if metric.lower() != PEAK:
            return None
        axis = self._study.axis_named(where, owner) if owner else self._chosen_axis(where, PEAK)
        experiment = self._study.experiment
        task = experiment.tasks[axis.name]
        if experiment.rig.shared_plant or not law_of(task, experiment.rate):
            needs = "the axis's own plant, and a transfer function, a state-space system, or a PID with `lowpass`"
            raise self._study.document.error(
                where, f"is that of a linear loop: use {needs}; or remove this"
            )
        self.sensitivity_axes.append(axis.name)
        name = qualified(axis.name, PEAK)
        self.units[name] = ""
        return name

    def _chosen_axis(self, where: Key, metric: str) -> AxisLayout:
        if self._study.axis is None:
            names = [axis.name for axis in self._layout.axes]
            hint = f'add "axis: {names[0]}", pass --axis, or write "{names[0]}.{metric}"'
            raise self._study.document.error(
                where, f"each of {', '.join(names)} has its {metric}: {hint}"
            )
        return self._study.axis

    def _signal_metric(self, where: Key, statistic: str, signal: str) -> str:
        known = self._signal_units
        if signal not in known and any(
            qualified(axis.name, signal) in known for axis in self._layout.axes
        ):
            if self._study.axis is None:
                hint = f'add "axis: NAME", pass --axis, or write "{statistic}(AXIS.{signal})"'
                raise self._study.document.error(
                    where, f"{signal} belongs to one of several axes: {hint}"
                )
            signal = qualified(self._study.axis.name, signal)
        if signal not in known:
            raise self._study.document.error(
                where, f'"{signal[:40]}" is not a logged signal: {suggest(signal, known)}'
            )
        metric = SignalMetric(statistic, signal)
        if metric not in self.signal_metrics:
            self.signal_metrics.append(metric)
            self.units[metric.name] = known[signal]
        return metric.name

    @cached_property
    def _signal_units(self) -> dict[str, str]:
        experiment = self._study.experiment
        machine = Machine(program_for(experiment), experiment.rig.driver_choice.type.signals_type)
        return {column.name: column.unit for column in machine.columns}
