"""Compiles the widened tick, keeps it with its premises, and finds one whose premises hold."""

import ctypes
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from rtctl.jit import native
from rtctl.jit.cache import NEWS, cache_root, keep, kept, note_use, prune_once
from rtctl.jit.compiler import Compiled
from rtctl.jit.fingerprint import digest_of
from rtctl.simd.image import Image, Premises, Words
from rtctl.simd.listing import Listing
from rtctl.simd.widening import widened

# How many lanes there may be. An empty one costs as much as a full one, and more would overflow the processor's cache.
WIDTHS = (16, 32) if native.has_feature("avx512f") else (8,)
_NAME = "ticks"

Ticks = Callable[[int], int]  # takes the memory's address. Its lowest bit is 0 if it had to give up
_pieces: dict[Path, dict[str, tuple[Premises, bytes]]] = {}  # by folder and name


def ticks_for(image: Image, words: Words, *, compiles: bool) -> Ticks | None:
    """For the runs in `words`, which the image has seen. Of the pieces that fit, the one that assumes most."""
    folder = _folder(image, lanes := words.shape[1])
    with global_compiler_lock:
        pieces = _pieces.setdefault(folder, {})
        for path in folder.glob("*.o"):
            if path.name not in pieces and (stored := kept(path)):
                premises, _, code = stored.partition(b"\n")
                pieces[path.name] = Premises(*json.loads(premises)), code
        if fitting := [each for each in pieces.values() if each[0].hold_in(words)]:
            note_use(folder)
            return _loaded(max(fitting, key=lambda each: len(each[0].alike))[1])
        if not compiles:
            return None
        NEWS.info("compiling for many runs side by side: the result is kept")
        module, found = _module(image, lanes)
        code, head = native.target().emit_object(module), json.dumps(found).encode()
        pieces[name := f"{digest_of([head])[:24]}.o"] = found, code
        keep(folder / name, head + b"\n" + code)
        prune_once()
        return _loaded(code)


def assembly(image: Image, lanes: int) -> str:
    with global_compiler_lock:
        return str(native.target().emit_assembly(_module(image, lanes)[0]))


@cache
def _method() -> bytes:
    return digest_of(
        path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))
    ).encode()


def _folder(image: Image, lanes: int) -> Path:
    shape = (
        lanes,
        image.records,
        image.arguments,
        [function.identity for function in image.functions],
    )
    return cache_root() / digest_of([_method(), repr(shape).encode()])[:24]


@cache
def _loaded(code: bytes) -> Ticks:
    return ctypes.CFUNCTYPE(ctypes.c_uint8, ctypes.c_void_p)(*native.load(code, _NAME))


def _optimised(text: str) -> Any:
    module, target = llvm.parse_assembly(text), native.target()
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(target, options)
    passes = builder.getModulePassManager()
    passes.add_lcssa_pass()  # whatever leaves a loop does so through a phi
    passes.run(module, builder)
    return module


@cache
def _listing(function: Compiled) -> Listing:
    # Numba's listing has been through the code generator, which turns choices into branches. This undoes that.
    return Listing(str(_optimised(function.llvm())))


def _module(image: Image, lanes: int) -> tuple[Any, Premises]:
    try:
        text, premises = widened(image, _listing, _NAME, lanes)
        return _optimised(text), premises
    except (
        RuntimeError,
        ValueError,
        LookupError,
    ):  # code too strange to follow, or LLVM refuses what was written
        return _optimised(f"define i1 @{_NAME}() {{\n  ret i1 false\n}}"), Premises([], [], [])
