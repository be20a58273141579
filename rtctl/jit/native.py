"""Loads machine code that was made earlier. Numba's own loader would first import all that it can compile."""

import sys
from collections.abc import Iterable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_engines: list[Any] = []  # each holds its code, for as long as the process lives


@cache
def _processor() -> tuple[str, str]:
    """As numba has it, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can change."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return (
        name or llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten() if features is None else features,
    )


def has_feature(name: str) -> bool:
    return f"+{name}" in _processor()[1].split(",")


def platform() -> str:
    """All that decides whether machine code runs here. A home folder may be shared by unlike PCs."""
    return repr(
        (
            llvm.get_process_triple(),
            _processor(),
            numba.__version__,
            llvm.llvm_version_info,
            sys.version,
        )
    )


def target() -> Any:
    name, features = _processor()
    machines = llvm.Target.from_triple(llvm.get_process_triple())
    return machines.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


def can_link(symbols: Iterable[str]) -> bool:
    """LLVM would abort the process over a missing one."""
    context = cpu_target.target_context  # making it tells LLVM of numba's usual functions
    if missing := [name for name in symbols if not llvm.address_of_symbol(name)]:
        with global_compiler_lock:
            context.refresh()
    return all(map(llvm.address_of_symbol, missing))


def load(code: bytes, *names: str) -> list[int]:
    """The addresses of those functions. Each piece has an engine of its own, since numba's names repeat."""
    with global_compiler_lock:
        _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), target()))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return [engine.get_function_address(name) for name in names]
