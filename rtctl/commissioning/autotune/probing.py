"""From the data sheet's model to an identified one."""

import math
from dataclasses import replace

import numpy as np

from rtctl.analysis.measurement import noise_floor
from rtctl.commissioning.autotune.bench import Bench
from rtctl.commissioning.autotune.excitations import PROBES, Excitation, first_probe, probe
from rtctl.commissioning.autotune.headroom import headroom_of
from rtctl.commissioning.autotune.initial_controller import InitialController
from rtctl.commissioning.autotune.other_axes import measure_coupling
from rtctl.commissioning.autotune.polarity import REVERSED
from rtctl.commissioning.autotune.runs import Runs
from rtctl.commissioning.series import Ended, experiment_signals
from rtctl.design.site import DesignSite
from rtctl.errors import InputError
from rtctl.identification.fit import Identification
from rtctl.identification.identified_plant import IdentifiedPlant
from rtctl.identification.identify import Identifier
from rtctl.identification.measurements import Columns
from rtctl.linear.perturbations import data_sheet_plants, identified_plants
from rtctl.model.experiment import Experiment
from rtctl.model.limits import TransferOptions
from rtctl.numerics.arrays import Values
from rtctl.runner.engine.result import Result


class Probing:
    def __init__(self, given: Bench, controller: InitialController, runs: Runs) -> None:
        """`given` has the axis as its file has it."""
        self._given = given
        self._controller = controller
        self._runs = runs
        self._rate = given.rate
        self.plants = data_sheet_plants(given.axis.plant, 7)  # those that the axis may be
        self.found_at: float | None = None
        self.reading = 0.0  # any of the sensor's, which shows where its steps lie
        self.identified: IdentifiedPlant | None = None
        self.transfer: TransferOptions | None = (
            None  # of the identified rig, if that is not its file's
        )

    def first_probe(self) -> tuple[Excitation, Experiment]:
        bench = self._runs.bench
        excitation = first_probe(
            self._given.axis, self.plants, self._controller.pid, self._rate, PROBES[0].periods
        )
        return excitation, bench.experiment(
            "probe", excitation.duration, excitation.task(bench.axis)
        )

    def run(self) -> None:
        self._adopt(self._probed())

    def _probed(self) -> Identification:
        """Ever stronger, each time within what the last one has shown."""
        runs = self._runs
        excitation, _ = self.first_probe()
        for next_size in (*PROBES[1:], None):
            excitation, result = runs.excite("probe", excitation)
            ticks = round(excitation.duration * self._rate)
            position, reference, output = experiment_signals(
                result, runs.bench.name, ticks, "position", "reference", "output"
            )
            moved = runs.length(float(np.abs(position - reference).max()))
            runs.say(f"a probe of {runs.output(excitation.peak)} moved the axis by {moved}")
            if not runs.findings.noise:  # the gentlest shows it best
                quantisation = runs.bench.converters.sensor_resolution / math.sqrt(12)
                runs.findings.noise = max(_sensor_noise(position), quantisation, 1e-12)
            self.found_at = float(reference[0])
            self.reading = float(position[0])
            fit, doubt = self._identified(result)
            if next_size is None:
                break
            hold = float(np.mean(output))
            self._narrow(fit, hold)
            headroom = headroom_of(self._given.axis, hold=hold, found_at=self.found_at)
            excitation = probe(
                runs.bench.axis, headroom, self.plants, self._controller.pid, self._rate, next_size
            )
        self._check_coupling(excitation, result)
        if fit is None:
            raise Ended("failed", f"the plant could not be identified: {doubt}")
        return fit

    def _check_coupling(self, strongest: Excitation, result: Result) -> None:
        coupling = measure_coupling(self._runs, self._controller.pid, strongest, result)
        if (
            not coupling.axes
        ):  # friction may have held an axis that the rig's shared plant knows to be coupled
            coupling = DesignSite(self._given.rig, self._given.axis, self._rate).coupling
        if coupling.is_strong(self._rate):
            raise Ended("failed", coupling.refusal(self._rate))
        if coupling.axes:
            self._runs.say(f"{coupling.describe(self._rate)}: the design leaves room for that")
        self._runs.findings.coupling = coupling

    def _identified(self, result: Result) -> tuple[Identification | None, str]:
        try:
            fit = Identifier(
                result, Columns(), "full", None, None, self._runs.bench.name or None
            ).found
        except InputError:
            remedy = "check the amplifier, and that the axis is free; if friction holds it, widen limits.output"
            return None, f"the axis hardly answers the output: {remedy}"
        if fit.model.force_per_input < 0 and not fit.wrong:
            raise Ended("failed", f"the axis moves against the output, so {REVERSED}")
        if fit.doubts:
            remedy = "enter what you know of a resonance under plant.modes, or check for backlash and a coarse sensor"
            return None, f"{result.path}: {fit.doubts[0].text}: {remedy}"
        return fit, ""

    def _plant_of(self, fit: Identification) -> IdentifiedPlant:
        axis = self._given.axis
        words = self._runs.series.results[0].header.layout.axis(axis.name or None).words
        return IdentifiedPlant(fit, axis.plant, words, same_zero=True)

    def _narrow(self, fit: Identification | None, hold: float) -> None:
        """A weak probe's model only sizes the next probe, and tells the guards what to expect."""
        bench = self._runs.bench
        rough = self._given.axis.plant
        if fit and not fit.warnings:
            plant = self._plant_of(fit).plant
            self.plants = identified_plants(plant, fit.model)
        elif rough.stop_side and rough.hold and not rough.stiffness:
            plant = bench.axis.plant.changed({"hold_voltage": hold})
        else:
            return
        self._runs.bench = bench.with_axis(bench.axis.with_plant(plant))

    def _adopt(self, fit: Identification) -> None:
        """The identified model takes over, with the approach, the park and the limits that follow from it."""
        identified = self._plant_of(fit)
        axis = self._given.axis
        if axis.transfer is None:
            self.transfer = self._given.default_transfer
            axis = replace(axis, transfer=self.transfer)
        try:
            plant = identified.plant
            self._runs.bench = self._given.with_axis(axis.with_plant(plant))
        except InputError as error:
            raise Ended(
                "failed", f"the identified plant does not fit the rig file: {error}"
            ) from None
        self.identified = identified
        self._runs.findings.identified = fit
        self._runs.findings.plant = plant
        self.plants = identified_plants(plant, fit.model)
        modes = (
            ", ".join(f"{omega / math.tau:.4g} Hz" for omega in fit.model.resonances()) or "none"
        )
        self._runs.say(f"the model predicts {fit.quality:.0%} of the motion. Resonances: {modes}")
        for finding in fit.findings:
            self._runs.warn(f"{finding.text}: the design leaves room for that")

    def keep_initial_transfer(self) -> None:
        """The soft approach and park stay, in place of the identified model's own."""
        bench = self._runs.bench
        self.transfer = self._controller.transfer(self._given.axis)
        self._runs.bench = bench.with_axis(replace(bench.axis, transfer=self.transfer))


def _sensor_noise(position: Values) -> float:
    """Third differences leave out slow motion. On a quick and quiet stage, they still hold more of it than of noise."""
    by_differences = float(np.std(np.diff(position, 3))) / math.sqrt(20)
    floor = noise_floor(position)
    return by_differences if by_differences < 2 * floor else floor
