"""Lists everything public, one item a line. `python -m tests.surface` adds what is new to public_surface.txt."""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import typer
from pydantic import BaseModel

import rtctl
import rtctl.analysis
import rtctl.contract
from rtctl.analysis.metrics import UNITS
from rtctl.cli import app
from rtctl.config import axes, channels, experiment, rig, study
from rtctl.config.validation import _models_in
from rtctl.contract import Plant
from rtctl.kernels import BLOCKS, CONTROLLERS, DIFFERENTIATORS, FILTERS
from rtctl.kernels.signals import SIGNALS
from rtctl.model import driver_choice, expectation, limits, linear_plant

PINNED = Path(__file__).with_name("public_surface.txt")

# These classes have other attributes too, which are not promised.
ATTRIBUTES = {
    "Experiment": "name rate duration resolved rig",
    "Result": "signals units status stop_reason name rate simulated path events metrics metrics_between "
    "expectations timing warnings trip_source",
    "Identification": "model response friction hold quality band warnings notes",
    "Plant": "K tau hold",
    "Options": "",
    "KernelOptions": "gains",
    "Kernel": "",
    "Block": "",
}


def _call(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield name
    for position, p in enumerate(parameters):
        where = "keyword" if p.kind is p.KEYWORD_ONLY else f"argument {position}"
        yield f"{name} {where} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")


def python():
    for module in (rtctl, rtctl.analysis, rtctl.contract):
        for name in module.__all__:
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            item = getattr(item, "py_func", item)
            yield from _call(full, item) if inspect.isfunction(item) else [full]
            if inspect.isclass(item):
                members = {
                    key
                    for base in item.__mro__
                    if "rtctl" in base.__module__
                    for key in vars(base)
                    if key[0] != "_"
                }
                members |= {field.name for field in fields(item)} if is_dataclass(item) else set()
                promised = (
                    set(ATTRIBUTES[name].split()) if name in ATTRIBUTES else members - {"over"}
                )
                yield from (f"{full}.{member}" for member in members & promised)


def commands(group=None, prefix="rtctl"):
    group = group or typer.main.get_command(app)
    for parameter in group.params:
        if not getattr(parameter, "hidden", False):
            yield from (f"{prefix} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name, command in getattr(group, "commands", {}).items():
        yield f"{prefix} {name}"
        yield from commands(command, f"{prefix} {name}")


def _keys(prefix, model: type[BaseModel]):
    model.model_rebuild()
    for name, field in model.model_fields.items():
        yield (key := f"{prefix}.{field.alias or name}")
        for inner in _models_in(field.annotation):
            yield from _keys(key, inner)


def keys():
    models = {
        "experiment": experiment.ExperimentFile,
        "experiment.expect": expectation.Expectation,
        "rig": rig.RigFile,
        "rig.axes": axes.AxisFile,
        "rig.plant": Plant,
        "rig.limits": limits.LimitOptions,
        "rig.transfer": limits.TransferOptions,
        "rig.inputs": channels.InputOptions,
        "rig.outputs": channels.OutputOptions,
        "rig.plant.linear": linear_plant.LinearPlantOptions,
        "study": study.StudyFile,
        "study.grid": study._Range,
    }
    models |= {f"signal.{name}": model for name, model in SIGNALS.items()}
    models |= {
        f"kernel.{name}": kernel.options for name, kernel in (CONTROLLERS | DIFFERENTIATORS).items()
    }
    models |= {f"filter.{name}": model for name, model in FILTERS.items()}
    models |= {f"block.{name}": block.options for name, block in BLOCKS.items()}
    for name in ("sim", "hil", "nidaq", "comedi"):
        driver = driver_choice.installed_drivers()[name].load()
        models[f"driver.{name}"] = driver.options_type
        models[f"driver.{name}.inputs"] = driver.input_options_type
        models[f"driver.{name}.outputs"] = driver.output_options_type
    for prefix, model in models.items():
        yield from [f"key {prefix}"] * ("." in prefix)
        yield from (f"key {key}" for key in _keys(prefix, model))
    yield from (f"metric {name}" for name in UNITS)


def log_fields():
    result = rtctl.simulate(
        rtctl.load(
            Path(__file__).parent.parent / "configs/sine_chosm.yaml", overrides={"duration": 0.1}
        )
    )
    yield from (f"signal {name}" for name in result.signals)
    yield from (f"attribute {name}" for name in result.header.attributes)


def everything():
    return {*python(), *commands(), *keys(), *log_fields()}


def pinned():
    return set(PINNED.read_text().splitlines())


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | everything())))
