"""Reads a rig's `plant: {type: ...}`."""

import ast
import builtins
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, create_model

from rtctl.config.document import Document
from rtctl.config.screening import _compile_error, impurities
from rtctl.config.user_kernels import find_source, split_type
from rtctl.config.validation import choose, typed_section, validate
from rtctl.contract import Options, Record, Unit
from rtctl.contract.dynamics import MOST_STATES, Dynamics, SharedPlant, SharedPlantOptions
from rtctl.contract.kernel import keys_of
from rtctl.errors import InputError, printable, suggest
from rtctl.jit.record import fields_of
from rtctl.model.keys import Key
from rtctl.model.linear_plant import LinearPlant, LinearPlantOptions
from rtctl.model.user_code import UserFile, named_in
from rtctl.model.user_plant import UserPlant
from rtctl.units.quantities import AxisUnits, in_units, si_unit


def read_plant(
    data: dict[str, Any], document: Document, key: Key, sources: Mapping[str, UserFile]
) -> SharedPlant:
    """Mistakes are blamed on `key`. A user's file is `sources["plant"]`, if that is there."""
    written, keys = typed_section(data, document, key)
    with in_units(AxisUnits()):  # it belongs to no one axis, so its units mean what they say
        if own := split_type(written):
            source = find_source(own[0], document, key, "plant", sources)
            return read_user_plant(written, source, own[1], keys, document, key)
        choose(written, ("linear", "FILE.py:NAME"), document, key)
        return LinearPlant(validate(LinearPlantOptions, keys, document, key))


def changed_keys(model: Any, changes: Any, document: Document, key: Key) -> Any:
    """A plant's resolved keys with those of `true_plant`, which may name one state, mode or element of a matrix."""
    if not isinstance(changes, dict) or not isinstance(model, dict | list | tuple):
        return changes
    if isinstance(model, dict):
        return model | {
            name: changed_keys(model.get(name), new, document, (*key, name))
            for name, new in changes.items()
        }
    items = list(model)
    for index, new in changes.items():
        if str(index) not in map(str, range(len(items))):
            raise document.error(
                key, f"is a list: give it whole, or use an index below {len(items)}"
            )
        items[int(index)] = changed_keys(items[int(index)], new, document, (*key, index))
    return items


_RESERVED = ("type", "initial", *SharedPlantOptions.model_fields)
_ARGUMENTS = ("parameters", "state", "inputs", "rate", "outputs")


def read_user_plant(
    written: str, source: UserFile, name: str, keys: dict[str, Any], document: Document, key: Key
) -> UserPlant:
    dynamics = _dynamics(source, name)
    options: Any = validate(_options_of(dynamics), keys, document, key)
    parameters = {field: getattr(options, field) for field in fields_of(dynamics.parameters)}
    initial, dumped = dict(options.initial), options.model_dump()
    return UserPlant(
        written, source, name, options.delay, options.input_gain, parameters, initial, dumped
    )


@cache
def _options_of(dynamics: Dynamics) -> type[Options]:
    states: dict[str, Any] = {
        name: (Annotated[float, Unit(si_unit(field.unit))], float(field.default or 0))
        for name, field in fields_of(dynamics.state).items()
    }
    initial = create_model("Initial", __base__=Options, **states)
    bases = (keys_of(dynamics.parameters), SharedPlantOptions)
    return create_model(
        "PlantOptions", __base__=bases, initial=(initial, Field(default_factory=initial))
    )


@cache
def _dynamics(source: UserFile, name: str) -> Dynamics:
    """Compiled and screened."""
    dynamics = named_in(
        source, name, Dynamics, "plant", "@dynamics(Parameters, State, Inputs, Outputs)"
    )
    module = ast.parse(source.text)
    for check in (_in_records, _in_source, _in_machine_code):
        for line, problem in check(dynamics, module, source.path):
            raise InputError(printable(f"{source.path}:{line}: {problem}"))
    return dynamics


def _first_line(dynamics: Dynamics) -> int:
    return dynamics.step.function.__code__.co_firstlineno


def _in_records(dynamics: Dynamics, module: ast.Module, path: str) -> Iterator[tuple[int, str]]:
    def line_of(record: type[Record], name: str = "") -> int:
        classes = [
            node
            for node in module.body
            if isinstance(node, ast.ClassDef) and node.name == record.__name__
        ]
        fields = [
            n.lineno
            for c in classes
            for n in ast.walk(c)
            if isinstance(n, ast.Name) and n.id == name
        ]
        return [*fields, *(node.lineno for node in classes), _first_line(dynamics)][0]

    for name, field in fields_of(dynamics.parameters).items():
        if name in _RESERVED:
            yield (
                line_of(dynamics.parameters, name),
                f"{name} is a key of every plant: rename this parameter",
            )
        if field.dtype.names:
            yield (
                line_of(dynamics.parameters, name),
                f"{name} is a record or a table: make it a number",
            )
    for record in (dynamics.state, dynamics.inputs, dynamics.outputs):
        if not 0 < len(fields_of(record)) <= MOST_STATES:
            yield (
                line_of(record),
                f"{record.__name__} has {len(fields_of(record))} fields: give 1 to {MOST_STATES}",
            )
        for name, field in fields_of(record).items():
            if field.dtype != np.float64:
                yield (
                    line_of(record, name),
                    f"{name} is not a float, as states, inputs and outputs are: make it one",
                )
            try:
                si_unit(field.unit)
            except ValueError as error:
                yield (
                    line_of(record, name),
                    f"{name}: {str(error).removesuffix(', and scale it in the driver')}",
                )


def _in_source(dynamics: Dynamics, module: ast.Module, path: str) -> Iterator[tuple[int, str]]:
    code = dynamics.step.function.__code__
    if code.co_argcount != len(_ARGUMENTS):
        yield code.co_firstlineno, f"must take five arguments: ({', '.join(_ARGUMENTS)})"
    functions = [
        node
        for node in ast.walk(module)
        if isinstance(node, ast.FunctionDef) and code.co_filename == path
    ]
    for function in functions:
        if code.co_firstlineno in (
            function.lineno,
            *(decorator.lineno for decorator in function.decorator_list),
        ):
            yield from _in_function(dynamics, function)


def _in_function(dynamics: Dynamics, function: ast.FunctionDef) -> Iterator[tuple[int, str]]:
    """Mistakes that would compile, and then give a plant that its author did not mean."""
    code = dynamics.step.function.__code__
    defined = {
        *code.co_varnames,
        *code.co_cellvars,
        *code.co_freevars,
        *dynamics.step.function.__globals__,
        *dir(builtins),
    }
    names = code.co_varnames[: len(_ARGUMENTS)]
    kinds = (dynamics.parameters, dynamics.state, dynamics.inputs, dynamics.state, dynamics.outputs)
    records, (rate, outputs) = dict(zip(names, kinds, strict=True)), names[-2:]
    nodes = [node for statement in function.body for node in ast.walk(statement)]
    assigned, handed_on = set(), set()
    for node in nodes:
        if isinstance(node, ast.Call):
            handed_on |= {argument.id for argument in node.args if isinstance(argument, ast.Name)}
            if getattr(node.func, "id", None) == "print":
                yield (
                    node.lineno,
                    "prints, which a tick may not: make the value an output, and log it as a channel",
                )
        elif isinstance(node, ast.Name) and node.id in code.co_names and node.id not in defined:
            yield node.lineno, f"{node.id} is not defined: define or import it"
        elif (
            isinstance(node, ast.Attribute) and (owner := getattr(node.value, "id", "")) in records
        ):
            if node.attr not in fields_of(records[owner]):
                yield (
                    node.lineno,
                    f"{owner} has no field {node.attr}: {suggest(node.attr, fields_of(records[owner]))}",
                )
            if isinstance(node.ctx, ast.Store):
                assigned.add((owner, node.attr))
                if owner not in (rate, outputs):
                    yield (
                        node.lineno,
                        f"sets {owner}.{node.attr}: set only the fields of {rate} and {outputs}",
                    )
    for owner in (rate, outputs):
        for field in fields_of(records[owner]):
            if owner not in handed_on and (owner, field) not in assigned:
                yield function.lineno, f"never sets {owner}.{field}: set it"


def _in_machine_code(
    dynamics: Dynamics, module: ast.Module, path: str
) -> Iterator[tuple[int, str]]:
    passed, line = dynamics.step.cache_folder / "screened", _first_line(dynamics)
    if passed.exists():
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            problems = impurities(dynamics.step)
    except InputError:  # an operation that cannot be checked
        raise
    except Exception as error:  # numba raises many kinds
        raise InputError(printable(_compile_error(error, path, line))) from None
    if problems:
        yield line, f"this function, or one that it calls, {problems[0]}"
    else:
        with suppress(OSError):
            passed.touch()
