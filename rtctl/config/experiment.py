"""The experiment file: what to do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import Field

from rtctl.config.document import Document
from rtctl.config.expectation import Expectation
from rtctl.config.rig import Rig, build_rig, millimetres
from rtctl.config.user_kernels import Source, find_source, kernel_from, split_type
from rtctl.config.validation import blamed_on, choose, typed_section, validate
from rtctl.contract import Kernel, KernelOptions, Metres, Options, Record, Unit, Volts
from rtctl.contract.units import Duration, parse_quantity
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.signals import SIGNALS, SignalOptions, Step, SteppedSine

LONGEST = 30 * 86400.0  # s


@dataclass(frozen=True)
class KernelChoice:
    name: str
    kernel: Kernel
    options: KernelOptions
    source: Source | None = None  # of a user's kernel

    def gains(self) -> Record:
        return self.kernel.gains(**self.options.gains())

    def resolved(self) -> dict[str, Any]:
        return {"type": self.name} | self.options.model_dump(by_alias=True, exclude_none=True)


@dataclass(frozen=True)
class SignalChoice:
    name: str
    options: SignalOptions

    def resolved(self) -> dict[str, Any]:
        return {"type": self.name} | self.options.model_dump()


@dataclass(frozen=True)
class Experiment:
    """A validated experiment and the rig it is to run on, in SI units."""

    name: str
    rate: float
    duration: float
    reference: SignalChoice
    disturbance: SignalChoice
    differentiator: KernelChoice
    controller: KernelChoice
    expect: tuple[Expectation, ...]
    rig: Rig

    def resolved(self) -> dict[str, Any]:
        """The experiment as a file would give it, with every default written out, and without its rig."""
        parts = ("reference", "disturbance", "differentiator", "controller")
        timing = {"rate": self.rate, "duration": self.duration}
        if _own_duration(self.reference, self.disturbance):
            del timing["duration"]
        expect = [entry.model_dump(by_alias=True, exclude_none=True) for entry in self.expect]
        return timing | {part: getattr(self, part).resolved() for part in parts} | {"expect": expect}


class _ExperimentFile(Options):
    rate: Annotated[float, Field(ge=100, le=1e6), Unit("Hz")] = 5000.0
    duration: Annotated[Duration, Field(le=LONGEST)] | None = None
    reference: Any = None
    disturbance: Any = None
    differentiator: Any = "red"
    controller: Any
    expect: tuple[Expectation, ...] | None = None
    rig: Any = None


def build_experiment(
    name: str, document: Document, rig_document: Document, sources: Mapping[str, Source]
) -> Experiment:
    """`sources` gives users' kernels by role, in place of their files."""
    file = validate(_ExperimentFile, document.data, document)
    rig = build_rig(rig_document, file.rate)
    with blamed_on(rig_document, "driver"):
        rig.driver(file.rate).check_complete()
    middle = sum(rig.plant.stroke) / 2
    reference, disturbance = read_signal(document, "reference", middle), read_signal(document, "disturbance", 0.0)
    experiment = Experiment(
        name=name,
        rate=file.rate,
        duration=_duration(file, _own_duration(reference, disturbance), document),
        reference=reference,
        disturbance=disturbance,
        differentiator=_kernel(file.differentiator, DIFFERENTIATORS, document, "differentiator", sources),
        controller=_kernel(file.controller, CONTROLLERS, document, "controller", sources),
        expect=file.expect or (),
        rig=rig,
    )
    _check_signals(experiment, document)
    for index, entry in enumerate(experiment.expect):
        for key, time in (("from", entry.start + 1 / file.rate), ("to", entry.end or 0.0)):
            if time > experiment.duration * (1 + 1e-9):
                mend = f"keep it within {experiment.duration:g} s, or drop it with --set expect=[]"
                raise document.error(("expect", index, key), f"lies after the experiment's end: {mend}")
    return experiment


def on_model(experiment: Experiment, **driver: Any) -> Experiment:
    """The same experiment on a plain simulation of its rig's model, but for the keys of `driver`."""
    rig = experiment.rig
    keys = rig.resolved()
    keys["driver"] = model_driver(keys["driver"], rig.driver(experiment.rate).noise) | driver
    return replace(experiment, rig=build_rig(Document(rig.name, keys), experiment.rate))


def model_driver(driver: dict[str, Any], noise: float) -> dict[str, Any]:
    return {
        "type": "sim",
        "noise": noise,
        "seed": driver.get("seed", 0) if driver.get("type") == "sim" else 0,
    }


def _kernel(
    data: Any, known: Mapping[str, Kernel], document: Document, role: str, sources: Mapping[str, Source]
) -> KernelChoice:
    name, keys = typed_section(data, document, (role,))
    source = None
    if own := split_type(name):
        source = find_source(own[0], document, (role,), role, sources)
        kernel = kernel_from(source, own[1], role)
    else:
        name = choose(name, known, document, (role,))
        kernel = known[name]
    strays = keys.keys() - {field.alias or key for key, field in kernel.options.model_fields.items()}
    if (role, "type") in document.overridden and any((role, key) not in document.overridden for key in strays):
        raise document.error(
            (role, "type"), f'the old keys do not fit it: set it whole, as "{role}={{type: {name}, ...}}"'
        )
    options = validate(kernel.options, keys, document, (role,))
    if not all(map(math.isfinite, options.gains().values())):
        raise document.error((role,), "comes to a gain that is not finite: lower its values")
    return KernelChoice(name, kernel, options, source)


def read_signal(document: Document, key: str, default: float) -> SignalChoice:
    quantity, unit = (Metres, "m") if key == "reference" else (Volts, "V")
    data = document.data.get(key, default)
    if not isinstance(data, dict):
        try:
            data = {"type": "constant", "value": parse_quantity(data, unit)}
        except ValueError as error:
            raise document.error((key,), str(error)) from None
    written, keys = typed_section(data, document, (key,))
    name = choose(written, SIGNALS, document, (key,))
    return SignalChoice(name, validate(SIGNALS[name][quantity], keys, document, (key,)))


def _own_duration(*signals: SignalChoice) -> float:
    sweeps = [signal.options for signal in signals if isinstance(signal.options, SteppedSine)]
    return max((float(sweep.table()[1, -1]) for sweep in sweeps), default=0.0)


def _duration(file: _ExperimentFile, own: float, document: Document) -> float:
    if own and file.duration is not None:
        raise document.error(("duration",), f"a stepped_sine sets its own ({own:.4g} s): remove this key")
    duration = own or file.duration
    if duration is None:
        raise document.error(("duration",), 'is missing: add it, such as "duration: 10 s"')
    if not 1 / file.rate <= duration <= LONGEST:
        raise document.error(("duration",), f"comes to {duration:g} s: keep it between one tick and 30 days")
    return duration


def _check_signals(experiment: Experiment, document: Document) -> None:
    nyquist = math.pi * experiment.rate
    for key in ("reference", "disturbance"):
        signal: SignalOptions = getattr(experiment, key).options
        for name, omega in signal.frequencies_by_key().items():
            if omega >= nyquist:
                limit = f"{experiment.rate / 2:g} Hz ({nyquist:.0f} rad/s)"
                raise document.error((key, name), f"is not below the Nyquist frequency, {limit}: lower it")
        if isinstance(signal, Step) and signal.at >= experiment.duration:
            raise document.error((key, "at"), f"lies after the end: keep it below {experiment.duration:g} s")

    limits = experiment.rig.limits
    assert limits.position is not None
    extent = experiment.reference.options.extent()
    if extent[0] < limits.position[0] or extent[1] > limits.position[1]:
        mend = 'a bare number is metres, so write "9 mm"'
        if experiment.reference.name != "constant":
            mend = "set its offset and amplitude to stay inside"
        window = f"the stroke's usable part, {millimetres(limits.position)}"
        raise document.error(("reference",), f"{millimetres(extent)} lies outside {window}: {mend}")
    low, high = experiment.disturbance.options.extent()
    if max(-low, high) > limits.output[1] - limits.output[0]:
        raise document.error(("disturbance",), "is larger than the whole range of limits.output: lower it")
