"""Refuses a user's kernel that could not run in a tick. It catches mistakes; it is no sandbox.

The guards do not rest on this: a kernel works on a copy of the sample, and `contract.checked` keeps it in its arrays.
"""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from rtctl.contract import Block, Kernel, Record, Sample
from rtctl.contract.block import OUTPUT
from rtctl.errors import InputError, printable, suggest
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import fields_of

_OUTPUTS = {"controller": "control", "differentiator": "velocity"}
_KEEP = "keep numbers in the State record, whose fields are logged"
_FORBIDDEN = (
    (
        (ast.Raise, ast.Assert, ast.Try),
        "raises or catches: to end the run, set what it gives to NaN",
    ),
    (
        (ast.List, ast.Dict, ast.Set, ast.ListComp, ast.DictComp, ast.SetComp, ast.JoinedStr),
        f"allocates: {_KEEP}",
    ),
    (
        (ast.With, ast.Import, ast.ImportFrom, ast.Global),
        "needs the interpreter: move it out of the function",
    ),
)
# C's mathematics, and numba's own helpers for it.
_ARITHMETIC = re.compile(
    r"llvm\..*|(numba_|npy_)?(a?(sin|cos|tan)h?|atan2|sincos|exp(2|m1)?|log(2|10|1p)?|pow|cbrt|sqrt|hypot|erfc?|"
    r"[lt]?gamma|fmod|floor|ceil|trunc|l*rint|round|nextafter|ldexp|frexp|copysign|fabs)f?"
)


class _Job(NamedTuple):
    """A step's third argument, and the fields of it that the step is there to set."""

    argument: str
    record: type[Record]
    outputs: list[str]


def screen(kernel: Kernel, path: str, text: str, role: str) -> None:
    step = kernel.step
    if isinstance(kernel, Block):
        job = _Job("ports", kernel.ports, kernel.ports_of(OUTPUT))
    else:
        job = _Job("sample", Sample, [_OUTPUTS[role]])
    if step.function.__code__.co_filename == path:
        for line, problem in _in_source(
            ast.parse(text), step.function.__code__.co_firstlineno, job
        ):
            raise InputError(printable(f"{path}:{line}: {problem}"))
    passed = step.cache_folder / "screened"
    if passed.exists():
        return
    line = step.function.__code__.co_firstlineno
    try:
        with warnings.catch_warnings(action="ignore"):
            problems = impurities(step)
    except InputError:  # an operation that cannot be checked
        raise
    except KeyError as error:  # how numba says that a record lacks a field
        name = str(error.args[0])
        uses = [
            n.lineno
            for n in ast.walk(ast.parse(text))
            if isinstance(n, ast.Attribute) and n.attr == name
        ]
        mend = suggest(
            name, [*fields_of(kernel.gains), *fields_of(kernel.state), *fields_of(job.record)]
        )
        raise InputError(
            f"{path}:{min(uses, default=line)}: there is no field {name} in that record: {mend}"
        ) from None
    except Exception as error:  # numba raises many kinds
        raise InputError(printable(_compile_error(error, path, line))) from None
    if problems:
        raise InputError(f"{path}:{line}: this function, or one that it calls, {problems[0]}")
    with suppress(OSError):
        passed.touch()


def _in_source(module: ast.Module, first_line: int, job: _Job) -> Iterator[tuple[int, str]]:
    """What can be seen in the text, and so be given its exact line."""
    functions = {node.name: node for node in module.body if isinstance(node, ast.FunctionDef)}
    steps = [
        f
        for f in functions.values()
        if first_line in (f.lineno, *(d.lineno for d in f.decorator_list))
    ]
    pending, assigned = list(steps), set()
    for step in steps:
        if len(step.args.args) != 3:
            yield step.lineno, f"must take three arguments: (gains, state, {job.argument})"
        else:
            yield from _stray_writes(step, job)
    for function in pending:
        for node in (inner for statement in function.body for inner in ast.walk(statement)):
            line = getattr(node, "lineno", function.lineno)
            yield from ((line, problem) for kinds, problem in _FORBIDDEN if isinstance(node, kinds))
            if isinstance(node, ast.Name) and node.id == "print":
                yield line, f"prints: {_KEEP}"
            elif isinstance(node, ast.Call) and (
                callee := functions.get(getattr(node.func, "id", ""))
            ):
                if callee not in pending:
                    pending.append(callee)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assigned.add(node.attr)
    for output in job.outputs:
        if steps and output not in assigned:
            yield (
                steps[0].lineno,
                f"never sets {job.argument}.{output}, which is its job here: set it",
            )


def _stray_writes(step: ast.FunctionDef, job: _Job) -> Iterator[tuple[int, str]]:
    """Writes that would not do what their author expects."""
    gains, _, third = (argument.arg for argument in step.args.args)
    allowed = ", ".join(f"{job.argument}.{output}" for output in job.outputs)
    for node in ast.walk(step):
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            while isinstance(node.value, ast.Attribute | ast.Subscript):  # an element of a field
                node = node.value
            owner, field = getattr(node.value, "id", None), getattr(node, "attr", None)
            if field and (owner == gains or (owner == third and field not in job.outputs)):
                yield (
                    node.lineno,
                    f"sets {owner}.{field}: set only {allowed} and the fields of the state",
                )


def impurities(function: Compiled) -> list[str]:
    """What the machine code does besides arithmetic, whatever the source looks like."""
    code = function.llvm()
    # numba's C wrapper holds a path for reporting exceptions, which is dead if nothing can raise.
    bodies = "".join(re.findall(r'^define (?![^\n]*@"?cfunc\.).*?^}', code, re.M | re.S))
    defined = set(re.findall(r'^define [^@\n]*@"?([^"(]+)', code, re.M))
    called = set(re.findall(r'\bcall [^@\n]*@"?([^"(\s]+)', bodies)) - defined
    problems = []
    for name in sorted(name for name in called if not _ARITHMETIC.fullmatch(name)):
        problems.append(
            f"allocates: {_KEEP}"
            if "NRT_" in name
            else f"calls {name}: use only arithmetic and `math`"
        )
    if re.search(r"\.const\.pickle", bodies):
        problems.append(
            "can raise an exception: use only arithmetic and `math`, float exponents, and fixed steps in `range`"
        )
    return problems


def _compile_error(error: Exception, path: str, line: int) -> str:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    name = re.escape(path.replace("\\", "/").rpartition("/")[2])
    located = re.search(rf'{name}(?:", line | \()(\d+)', text)
    reasons = [
        words.strip()
        for words in text.splitlines()
        if words.strip() and not words.startswith("Failed in")
    ]
    if re.search(r"NRT|function (zeros|ones|empty|full|array|arange|linspace)", text):
        problem = f"allocates: {_KEEP}"
    elif unknown := re.search(r"Untyped global name '(\w+)'", text):
        problem = f"{unknown[1]} cannot be used in compiled code: if it is a function of yours, decorate it with @helper"
    else:
        problem = f"does not compile: {reasons[0][:200] if reasons else type(error).__name__}"
    return f"{path}:{located[1] if located else line}: {problem}"
