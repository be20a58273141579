"""A numba pipeline that compiles a user's function, and all that it calls, with `index_checks`.

A function that it calls may have machine code already: from a call in Python, from a declared
signature, or from numba's own cache. That code has no checks. So while a user's function compiles,
each jitted function is replaced by a checked copy of itself. numba reaches `@helper`, `njit`,
`register_jitable` and `overload` alike through the property `types.Dispatcher.dispatcher`, so that
property is patched for the duration.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numba
from numba import types
from numba.core import compiler, typed_passes
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.registry import CPUDispatcher
from numba.core.typing import Signature

from rtctl.jit.index_checks import CheckedLower
from rtctl.jit.unchecked_operations import refuse_unchecked_operations

# These override a jitted function's own options in its checked copy.
_COPY_OPTIONS = {
    "nopython": True,
    "parallel": False,  # parallel loops have a lowering of their own, without the checks
    "boundscheck": False,  # numba's own check raises
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


class _Compilation:
    """The state of one checked compilation, shared by all the functions that it reaches."""

    def __init__(self, files: Sequence[str]) -> None:
        self.files = files
        self.has_checks = False  # whether any of the functions has needed a check
        self._copies: dict[Dispatcher, Dispatcher] = {}

    def checked_copy(self, original: Dispatcher) -> Dispatcher:
        """Returns the checked copy of a jitted function. A copy is its own copy."""
        if not isinstance(original, CPUDispatcher):
            return original
        if original in self._copies:
            return self._copies[original]

        options = original.targetoptions | _COPY_OPTIONS
        copy = CPUDispatcher(original.py_func, original.locals, options, _CheckedCompiler)
        self._copies[original] = copy
        self._copies[copy] = copy
        if not original._can_compile:
            # It has declared signatures. The copy must convert its arguments to the same types.
            for signature in original.nopython_signatures:
                copy.compile(signature)
            copy.disable_compile()
        return copy


_active_compilations: list[_Compilation] = []  # a stack, with the innermost last
_finished_compilations: list[_Compilation] = []  # kept alive, since numba refers to their copies


def checked_cfunc(
    function: Callable[..., object],
    signature: Signature,
    options: Mapping[str, object],
    files: Sequence[str],
) -> CFunc:
    """Compiles `function` with checks. Raises `InputError` for an operation that cannot be checked.

    A check reports its file as a position in `files`.
    """
    with _checked_compilation(files):
        return numba.cfunc(signature, pipeline_class=_CheckedCompiler, **options)(function)


@contextmanager
def _checked_compilation(files: Sequence[str]) -> Iterator[_Compilation]:
    """Makes numba use checked copies of all jitted functions, and keeps other threads out."""
    compilation = _Compilation(files)

    def checked_dispatcher(dispatcher_type: types.Dispatcher) -> Dispatcher:
        return compilation.checked_copy(dispatcher_type._get_object())

    with global_compiler_lock:
        original_property = types.Dispatcher.dispatcher
        types.Dispatcher.dispatcher = property(checked_dispatcher)
        _active_compilations.append(compilation)
        try:
            yield compilation
        finally:
            _finished_compilations.append(_active_compilations.pop())
            types.Dispatcher.dispatcher = original_property


def _uses_indices(function: Callable[..., object], argument_types: tuple[types.Type, ...]) -> bool:
    """Returns whether the function or a callee needs an index check, by a trial compilation."""
    with _checked_compilation(()) as trial:
        trial.checked_copy(numba.njit(function)).compile(argument_types)
    return trial.has_checks


class _ScreeningLower(CheckedLower):
    """Refuses what cannot be checked, and then lowers the function with checks."""

    def lower(self) -> None:
        compilation = _active_compilations[-1]
        refuse_unchecked_operations(
            self.func_ir, self.fndesc.typemap, self.fndesc.calltypes, _uses_indices
        )
        self.files = compilation.files
        super().lower()
        compilation.has_checks |= self.has_checks


@register_pass(mutates_CFG=True, analysis_only=False)
class _CheckedLoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "rtctl_checked_lowering"
    lowering_class = _ScreeningLower


class _CheckedCompiler(compiler.CompilerBase):  # type: ignore[misc]
    """numba's usual nopython pipeline, with its lowering pass replaced."""

    def define_pipelines(self) -> list[PassManager]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pass_classes = [pass_class for pass_class, _ in pipeline.passes]
        position = pass_classes.index(typed_passes.NativeLowering)
        pipeline.passes[position] = (_CheckedLoweringPass, "lowering with a check on every index")
        pipeline.finalize()
        return [pipeline]
