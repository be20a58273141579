"""Prepares an autotuning, runs it, and writes what it has found."""

import math
import signal
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from rtctl.commissioning.autotune.agreement import Agreement
from rtctl.commissioning.autotune.bench import Bench
from rtctl.commissioning.autotune.excitations import PROBES
from rtctl.commissioning.autotune.files import CHOSM, FILES, PID, REPORT, Files
from rtctl.commissioning.autotune.findings import Autotuned, Tested
from rtctl.commissioning.autotune.headroom import headroom_of
from rtctl.commissioning.autotune.initial_controller import InitialController, initial_controllers
from rtctl.commissioning.autotune.procedure import Procedure
from rtctl.commissioning.series import Ended, Series, Watcher
from rtctl.config.document import Document, Overrides
from rtctl.config.limit_overrides import limits_under_axes
from rtctl.config.loading import FileName, overridden_rig
from rtctl.config.rig import build_rig
from rtctl.config.validation import blamed_on, validate
from rtctl.design.site import modelled_axis
from rtctl.errors import InputError, RigError
from rtctl.linear.loop import Margins
from rtctl.model.axis import Axis
from rtctl.model.limits import TransferOptions
from rtctl.model.readable import law_keys
from rtctl.paths import usable
from rtctl.runner.engine.rehearsal import WouldTrip, rehearse
from rtctl.views.formatting import quantity

_MOST_TRIED = 4  # initial controllers, for the first probe's sake


def autotune(
    rig: FileName,
    output: FileName,
    *,
    axis: str | None = None,
    peak: float = 2.0,
    noise: float = 0.02,
    rate: float = 5000.0,
    overrides: Overrides | None = None,
    fast: bool = False,
    yes: bool = False,
) -> Autotuned:
    """From a rough rig file to a verified PID and CHOSM, which go into the folder `output` with the logs and a report.

    `noise` bounds the output's rms at rest, as a share of its range. On hardware it needs `yes=True`.
    A failure is a result, not an exception: look at `.status`. Ctrl-C parks, and then raises `KeyboardInterrupt`.
    """
    series = Series(usable(output, "written"), fast, Watcher())
    tuner = Autotuner(rig, series, axis, peak, noise, rate, overrides)
    if tuner.on_hardware and not yes:
        raise RigError(f"{tuner.plan()}\nPass yes=True to go ahead. Nothing was energised")
    outcome = tuner.run()
    if series.signum is not None:
        signal.raise_signal(series.signum)
    return outcome


class Autotuner:
    def __init__(
        self,
        rig: FileName | None,
        series: Series,
        axis: str | None,
        peak: float,
        noise: float,
        rate: float,
        overrides: Overrides | None,
    ) -> None:
        if not 1.2 <= peak <= 4:
            raise InputError(
                f"--peak: is {peak:g}: choose from 1.2, which is soft, to 4, which rings"
            )
        if not 1e-5 <= noise <= 0.2:
            raise InputError(
                f'--noise: is {noise:.3%} of the range: choose from 0.001 % to 20 %, written like "2 %"'
            )
        if not 100 <= rate <= 1e6:
            raise InputError(f"--rate: {rate:g} Hz is out of range: choose from 100 Hz to 1 MHz")
        rate = float(rate)
        self._series = series
        self._peak = peak
        self._document = overridden_rig(rig, rate, overrides)
        self._rig = build_rig(self._document, rate)
        self._axis = modelled_axis(self._rig, axis)
        driver = self._rig.driver(rate)
        with blamed_on(self._document, "driver"):
            driver.check_complete()
        self.on_hardware = not (driver.stepped or self._rig.has_true_plant)
        lowest, highest = self._axis.limits.output
        self._most_noise = noise * (highest - lowest)

        series.watcher.say("choosing how to hold the axis")
        bench = Bench(
            self._rig, rate, self._axis.name, axis_limits=limits_under_axes(self._document)
        )
        if self._axis.transfer is None:
            bench = replace(bench, default_transfer=_common_transfer(self._document))
        self._bench = bench.with_fixed_truth(self._axis.name)
        self._softly_held: dict[str, InitialController] = {}
        for name in bench.others:
            self._hold_other(self._rig.axes[name])
        self._controller = self._tolerating_a_probe(self._initial_controllers(self._axis))
        self._procedure = self._procedure_with(self._controller)
        self._first_probe, experiment = self._procedure.probing.first_probe()
        series.begin(experiment, FILES)

    def _initial_controllers(self, axis: Axis) -> Iterator[InitialController]:
        """At least one, the softest first."""
        converters = self._bench.converters_of(axis.name)
        controllers = initial_controllers(replace(axis, name=""), converters, self._bench.rate)
        if softest := next(controllers, None):
            return chain([softest], controllers)
        remedy = "raise --rate, or give its plant the real damping and delay"
        raise RigError(
            f"{self._rig.name}: no feedback holds every plant near {axis.name or 'the model'}: {remedy}"
        )

    def _hold_other(self, axis: Axis) -> None:
        """It gets its own initial controller. One that was identified keeps its approach and park."""
        if not (axis.plant.modelled and axis.transfer):
            return
        controller = next(self._initial_controllers(axis))
        self._bench = replace(self._bench, holds={**self._bench.holds, axis.name: controller.pid})
        if not axis.uncertainty.resolved():
            self._bench = self._bench.with_fixed_truth(axis.name).with_axis(
                controller.applied_to(axis)
            )
            self._softly_held[axis.name] = controller

    def _procedure_with(self, controller: InitialController) -> Procedure:
        return Procedure(self._bench, controller, self._series, self._peak, self._most_noise)

    def _tolerating_a_probe(self, controllers: Iterator[InitialController]) -> InitialController:
        """Stopped in mid-probe, an axis with little drag may coast too far for the softest controller."""
        softest = next(controllers)
        for controller in islice(chain([softest], controllers), _MOST_TRIED):
            _, experiment = self._procedure_with(controller).probing.first_probe()
            with suppress(WouldTrip):
                rehearse(experiment)
                return controller
        return softest

    def plan(self) -> str:
        headroom = headroom_of(self._axis)
        length, unit, _ = self._axis.units
        where = (
            "where it stands"
            if headroom.centre is None
            else f"at {quantity(headroom.centre, length)}"
        )
        others = ""
        if self._bench.others:
            others = " The other axes are held still, and one that moves all the same is shaken gently too."
        resonance = self._controller.lowest_resonance / math.tau
        return (
            f"{self._axis.name or 'The axis'} will be held softly {where}, and shaken: first by "
            f"{quantity(self._first_probe.peak, unit)}, and at last by up to {PROBES[-1].share:.0%} of its spare "
            f"output. It will then move up to {quantity(0.65 * headroom.travel, length)} each way under stiffer gains."
            f"{others}\n"
            f"That takes 7 to 14 runs, and at most five minutes. Each is rehearsed and guarded, and Ctrl-C parks.\n"
            f"An unknown resonance below {resonance:.0f} Hz may make the first run oscillate and trip."
        )

    def run(self) -> Autotuned:
        findings = self._procedure.findings
        try:
            with self._series.interruptible():
                self._procedure.run()
        except Ended as ended:
            findings.pid = findings.chosm = None
            outcome = self._conclude(ended.status, str(ended))
        else:
            outcome = self._conclude("completed", "")
        if outcome.report:
            from rtctl.commissioning.autotune.report import write_report

            write_report(outcome, findings, self._axis.plant, self._bench.rate, self._peak)
        return outcome

    def _conclude(self, status: str, reason: str) -> Autotuned:
        """Writes the rig files and the experiments."""
        series = self._series
        findings = self._procedure.findings
        probing = self._procedure.probing
        files = Files(
            series.folder,
            self._document,
            self._rig,
            self._bench,
            self._softly_held,
            series.simulated,
        )
        rig = pid_experiment = chosm_experiment = None
        if probing.identified:
            if findings.pid:
                files.write_holding_rig(probing.identified, probing.transfer)
            rig = files.write_rig(probing.identified, probing.transfer)
        if findings.pid and findings.test_move:
            pid_experiment = files.write_experiment(PID, findings.pid, findings.test_move)
        if findings.chosm and findings.test_move:
            chosm_experiment = files.write_experiment(CHOSM, findings.chosm, findings.test_move)

        verified = findings.agreement if findings.pid else None
        measured = verified.measured if verified else Margins(False, None, None, None, None)
        return Autotuned(
            status=status,
            reason=reason,
            simulated=series.simulated,
            axis=self._axis.name or None,
            position_unit=self._axis.units.position,
            output_unit=self._axis.units.output,
            rig=rig,
            experiment=pid_experiment,
            chosm_experiment=chosm_experiment,
            report=series.folder / REPORT if findings.agreement else None,
            logs=[result.path for result in series.results if result.path],
            rig_time=series.rig_time,
            sensitivity_peak=measured.sensitivity_peak,
            crossover=measured.crossover,
            phase_margin=measured.phase_margin,
            gain_margin=measured.gain_margin,
            predicted=_prediction_keys(verified) if verified else None,
            pid=_tested_keys(findings.pid) if findings.pid else None,
            chosm=_tested_keys(findings.chosm) if findings.chosm else None,
            reasoning=findings.reasoning,
            warnings=findings.warnings,
        )


def _common_transfer(rig: Document) -> TransferOptions:
    """For an axis whose own is `none`: the one outside `axes`, if there is one, with the usual lift."""
    keys = rig.data.get("transfer")
    if not isinstance(keys, dict):
        return TransferOptions()
    return validate(TransferOptions, keys | {"lift": TransferOptions().lift}, rig, ("transfer",))


def _prediction_keys(agreement: Agreement) -> dict[str, Any]:
    keys = agreement.predicted._asdict() | {"lower_gain_margin": agreement.lower_gain_margin}
    del keys["stable"]
    return keys


def _tested_keys(tested: Tested) -> dict[str, Any]:
    return law_keys(tested.law) | {"test": tested.score._asdict()}
