"""Compiles a user's function, and everything that it calls, with `index_checks`.

A function that it calls may have machine code already: from a call in Python, from a declared signature, or from
numba's own cache. That code has no checks. So while a user's function compiles, each jitted function stands for a
checked copy of itself. numba reaches `@helper`, `njit`, `register_jitable` and `overload` alike through
`types.Dispatcher.dispatcher`, which is where the copy is put in.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
from numba import types
from numba.core import compiler, typed_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.registry import CPUDispatcher

from rtctl.jit.index_checks import CheckedLower
from rtctl.jit.unchecked_operations import refuse_unchecked_operations

_COPY_OPTIONS = {
    "nopython": True,
    "parallel": False,  # which has a lowering of its own
    "boundscheck": False,  # numba's own check raises
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

_active: list["_Compilation"] = []  # the innermost comes last
_finished: list["_Compilation"] = []  # numba goes on referring to their copies


def checked_cfunc(
    function: Callable[..., Any], signature: Any, options: dict[str, Any], files: Sequence[str]
) -> Any:
    """Raises `InputError` for what cannot be checked. `files` numbers the files for the checks."""
    with _compiling(files):
        return numba.cfunc(signature, pipeline_class=_CheckedCompiler, **options)(function)


class _Compilation:
    def __init__(self, files: Sequence[str]) -> None:
        self.files = files
        self.has_checks = False
        self._copies: dict[Any, Any] = {}

    def copy_of(self, original: Any) -> Any:
        if not isinstance(original, CPUDispatcher):
            return original
        if original not in self._copies:
            options = original.targetoptions | _COPY_OPTIONS
            copy = CPUDispatcher(original.py_func, original.locals, options, _CheckedCompiler)
            self._copies[original] = copy
            self._copies[copy] = copy
            if (
                not original._can_compile
            ):  # it has declared signatures, to which its arguments are converted
                for signature in original.nopython_signatures:
                    copy.compile(signature)
                copy.disable_compile()
        return self._copies[original]


@contextmanager
def _compiling(files: Sequence[str]) -> Iterator[_Compilation]:
    with global_compiler_lock:
        compilation = _Compilation(files)
        usual = types.Dispatcher.dispatcher
        types.Dispatcher.dispatcher = property(lambda kind: compilation.copy_of(kind._get_object()))
        _active.append(compilation)
        try:
            yield compilation
        finally:
            _finished.append(_active.pop())
            types.Dispatcher.dispatcher = usual


class _Lower(CheckedLower):
    def lower(self) -> None:
        compilation = _active[-1]
        refuse_unchecked_operations(
            self.func_ir, self.fndesc.typemap, self.fndesc.calltypes, _indexes_anything
        )
        self.files = compilation.files
        super().lower()
        compilation.has_checks |= self.has_checks


def _indexes_anything(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    with _compiling(()) as trial:
        trial.copy_of(numba.njit(function)).compile(arguments)
    return trial.has_checks


@register_pass(mutates_CFG=True, analysis_only=False)
class _CheckedLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "rtctl_checked_lowering"
    lowering_class = _Lower


class _CheckedCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        position = [stage for stage, _ in pipeline.passes].index(typed_passes.NativeLowering)
        pipeline.passes[position] = (_CheckedLowering, "lowering with a check on every index")
        pipeline.finalize()
        return [pipeline]
