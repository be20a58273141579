"""JSON Schemas of the three kinds of file, made from the models, so that an editor completes and checks them.

They know keys and choices. Units, ranges and what keys mean to each other are for `rtctl check`.
"""

from collections.abc import Mapping
from importlib.metadata import EntryPoint
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, WrapValidator

from rtctl.analysis.metrics import UNITS
from rtctl.config import channels
from rtctl.config.axes import AxisFile
from rtctl.config.experiment import ExperimentFile, TaskFile
from rtctl.config.rig import RigFile
from rtctl.config.study import StudyFile
from rtctl.contract import Block, Kernel, Plant, Unit
from rtctl.contract.block import INPUT
from rtctl.contract.plant import PlantChanges
from rtctl.contract.table import tables_in
from rtctl.kernels import BLOCKS, CONTROLLERS, DIFFERENTIATORS, FILTERS
from rtctl.kernels.signals import SIGNALS
from rtctl.model.driver_choice import installed_drivers
from rtctl.model.expectation import Expectation
from rtctl.model.limits import LimitOptions, TransferOptions
from rtctl.model.linear_plant import LinearPlantOptions
from rtctl.model.uncertainty import Uncertainty

Schema = dict[str, Any]
_SCALAR: Schema = {"type": ["number", "string", "null"]}
_OWN_CODE: Schema = {"type": "string", "pattern": r"\.py:"}


def _of(annotation: Any) -> Schema:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        schema = _of(arguments[0])
        if unit := next((note.symbol for note in arguments[1:] if isinstance(note, Unit)), ""):
            schema = schema | {
                "description": f"A bare number is in {unit.replace('U', 'V')}; or write a unit"
            }
        other_forms = any(
            isinstance(note, BeforeValidator | WrapValidator) for note in arguments[1:]
        )
        return {"anyOf": [schema, _SCALAR]} if other_forms and "enum" not in schema else schema
    if origin is Literal:
        return {"enum": [*arguments, None]}
    if origin in (tuple, list):
        return {
            "type": ["array", "null"],
            "items": {"anyOf": [_of(each) for each in arguments if each is not ...]},
        }
    if origin is dict:
        return {"type": ["object", "null"]}
    if arguments:  # a union
        choices = [_of(each) for each in arguments if each is not type(None)]
        return choices[0] if len(choices) == 1 else {"anyOf": choices}
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return _keys(annotation)
    return (
        {"type": ["boolean", "null"]}
        if annotation is bool
        else _SCALAR
        if annotation in (float, int, str)
        else {}
    )


def _keys(model: type[BaseModel], **given: Schema) -> Schema:
    """`given` are further keys, or those whose model says only `Any`."""
    properties = {}
    for name, field in model.model_fields.items():
        schema = _of(
            Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
        )
        properties[field.alias or name] = schema | (
            {"default": field.default} if type(field.default) in (str, int, bool) else {}
        )
    return {
        "type": ["object", "null"],
        "properties": properties | given,
        "additionalProperties": False,
    }


def _each(schema: Schema) -> Schema:
    """Under names of the user's choice."""
    return {"type": ["object", "null"], "additionalProperties": schema}


def _or_word(schema: Schema) -> Schema:
    return schema | {"type": ["object", "string", "null"]}


def _typed(kinds: Mapping[str, Schema], *, own_code: bool = False) -> Schema:
    """A section whose `type` decides its keys, or that word alone."""
    names: Schema = (
        {"anyOf": [{"enum": list(kinds)}, _OWN_CODE]} if own_code else {"enum": list(kinds)}
    )
    cases = [
        {
            "if": {"type": "object", "properties": {"type": {"const": name}}, "required": ["type"]},
            "then": keys | {"properties": keys["properties"] | {"type": {}}},
        }
        for name, keys in kinds.items()
    ]
    return {
        "if": {"type": "string"},
        "then": names,
        "properties": {"type": names},
        "required": ["type"],
        "allOf": cases,
    }


def _kernels(known: Mapping[str, Kernel]) -> Schema:
    def keys(kernel: Kernel) -> Schema:
        ports = [*kernel.ports_of(INPUT), "input", "every"] if isinstance(kernel, Block) else []
        return _keys(kernel.options, **{name: {} for name in (*ports, *tables_in(kernel.gains))})

    return _typed({name: keys(kernel) for name, kernel in known.items()}, own_code=True)


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _experiment() -> Schema:
    term = _typed(
        {name: _keys(model) for name, model in SIGNALS.items()} | {"model": {"properties": {}}}
    )
    filters = _typed({name: _keys(model) for name, model in FILTERS.items()})
    definitions = {"controller": _kernels(CONTROLLERS), "differentiator": _kernels(DIFFERENTIATORS)}
    definitions |= {"term": {"if": {"type": "object"}, "then": term}, "filters": {"items": filters}}
    definitions["signal"] = {
        "if": {"type": "array"},
        "then": {"items": _ref("term")},
        "else": _ref("term"),
    }
    task = {name: _ref("signal") for name in ("reference", "disturbance", "feedforward")}
    task |= {name: _ref(name) for name in ("controller", "differentiator", "filters")}
    expect = {
        "type": ["array", "null"],
        "items": _keys(Expectation, metric={"enum": list(UNITS)}, min=_SCALAR, max=_SCALAR),
    }
    whole = _keys(
        ExperimentFile,
        **task,
        axes=_each(_keys(TaskFile, **task)),
        blocks=_each(_kernels(BLOCKS)),
        expect=expect,
    )
    return whole | {"definitions": definitions}


def _driver(entry: EntryPoint) -> Schema:
    try:
        kind = entry.load()
    except ImportError:
        return {"properties": {}}
    fields = kind.options_type.model_fields
    sections = {
        "axes": kind.options_type,
        "inputs": kind.input_options_type,
        "outputs": kind.output_options_type,
    }
    further = {key: _each(_keys(own)) for key, own in sections.items() if own and key not in fields}
    if "true_plant" in fields:  # a shared plant's own keys may stand there too
        further["true_plant"] = _of(fields["true_plant"].annotation) | {
            "additionalProperties": True
        }
    return _keys(kind.options_type, **further)


def _rig() -> Schema:
    shared = _typed({"linear": _keys(LinearPlantOptions)}, own_code=True)
    definitions = {"limits": _keys(LimitOptions), "transfer": _or_word(_keys(TransferOptions))}
    definitions |= {
        "plant": {
            "if": {"type": "object", "required": ["type"]},
            "then": shared,
            "else": _or_word(_keys(Plant)),
        }
    }
    definitions["uncertainty"] = _keys(Uncertainty)
    axis = {name: _ref(name) for name in definitions}
    sections = {
        "inputs": _each(_keys(channels.InputOptions)),
        "outputs": _each(_keys(channels.OutputOptions)),
    }
    drivers = _typed({name: _driver(entry) for name, entry in installed_drivers().items()})
    whole = _keys(RigFile, **axis, **sections, axes=_each(_keys(AxisFile, **axis)), driver=drivers)
    whole["if"] = {
        "properties": {"plant": {"type": "object", "required": ["type"]}},
        "required": ["plant"],
    }
    whole["else"] = {"properties": {"driver": {"properties": {"true_plant": _keys(PlantChanges)}}}}
    return whole | {"definitions": definitions}


def schemas() -> dict[str, Schema]:
    """By the kind of file."""
    found = {"experiment": _experiment(), "rig": _rig(), "study": _keys(StudyFile)}
    draft = "http://json-schema.org/draft-07/schema#"
    return {
        kind: {"$schema": draft, "title": f"rtctl {kind}"} | schema
        for kind, schema in found.items()
    }
