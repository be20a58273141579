"""Loads cached object code straight into LLVM, and describes the machine that it is made for.

numba's own loader would first import everything that numba can compile, which slows every start.
"""

import sys
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_engines: list[llvm.ExecutionEngine] = []  # kept alive, since each owns its machine code


class _Processor(NamedTuple):
    name: str
    features: str  # in LLVM's notation, such as "+avx2,-avx512f"


@cache
def _processor() -> _Processor:
    """Returns the CPU that numba compiles for. NUMBA_CPU_NAME and NUMBA_CPU_FEATURES change it."""
    name = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return _Processor(name, features)


def has_feature(name: str) -> bool:
    """Returns whether the code may use a feature of the CPU, such as "avx2"."""
    return f"+{name}" in _processor().features.split(",")


def platform() -> str:
    """Returns all that decides whether machine code runs here. Unlike PCs may share a cache."""
    versions = (numba.__version__, llvm.llvm_version_info, sys.version)
    return repr((llvm.get_process_triple(), tuple(_processor()), *versions))


def target() -> llvm.TargetMachine:
    """Returns a new LLVM code generator for this CPU."""
    processor = _processor()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    return architecture.create_target_machine(
        processor.name, processor.features, opt=2, codemodel="jitdefault", jit=True
    )


def can_link(symbols: Iterable[str]) -> bool:
    """Returns whether LLVM knows every symbol. A missing one makes `load` abort the process."""
    context = cpu_target.target_context  # creating it registers numba's usual functions with LLVM
    missing = [name for name in symbols if not llvm.address_of_symbol(name)]
    if missing:
        with global_compiler_lock:
            context.refresh()  # this is slow, and registers the rest
    return all(llvm.address_of_symbol(name) for name in missing)


def load(code: bytes, *names: str) -> list[int]:
    """Loads object code, and returns the addresses of the named functions in it.

    Each call makes an engine of its own, since numba's names repeat from one object to the next.
    """
    with global_compiler_lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
        _engines.append(engine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return [engine.get_function_address(name) for name in names]
