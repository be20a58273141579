"""Compiles the widened tick, caches it with its premises, and finds code whose premises hold."""

import ctypes
import json
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from rtctl.jit import native
from rtctl.jit.cache import (
    COMPILE_LOGGER,
    cache_root,
    mark_used,
    prune_once,
    read_cached,
    write_cached,
)
from rtctl.jit.compiler import Compiled
from rtctl.jit.fingerprint import digest_of
from rtctl.simd.errors import TranslatorFault
from rtctl.simd.image import Image, Premises, Words
from rtctl.simd.listing import Listing
from rtctl.simd.widening import widen

# The numbers of lanes that code is made for. An empty lane costs as much as a full one, and more
# lanes would overflow the processor's cache.
WIDTHS = (16, 32) if native.has_feature("avx512f") else (8,)

_FUNCTION_NAME = "ticks"
_DIGEST_LENGTH = 24  # hexadecimal digits in the name of a file or folder of the cache

# Steps all lanes, given the address of their memory. The lowest bit of the result is 0 if a lane
# has reached unsupported code.
Ticks = Callable[[int], int]


class _Variant(NamedTuple):
    """The widened tick, specialised for one set of premises."""

    premises: Premises
    object_code: bytes


_variants: dict[Path, dict[str, _Variant]] = {}  # by the cache's folder and file name


def ticks_for(image: Image, words: Words, *, compiles: bool) -> Ticks | None:
    """Returns code for the runs in `words`, which the image has observed.

    Of the cached variants that fit, it takes the most specialised. If none fits, it `compiles` one,
    or returns None. Raises `TranslatorFault`, and then caches nothing.
    """
    lanes = words.shape[1]
    folder = _cache_folder(image, lanes)
    with global_compiler_lock:
        variants = _read_variants(folder)
        fitting = [variant for variant in variants.values() if variant.premises.hold_in(words)]
        if fitting:
            mark_used(folder)
            best = max(fitting, key=lambda variant: len(variant.premises.uniform))
            return _load(best.object_code)
        if not compiles:
            return None
        COMPILE_LOGGER.info("compiling for many runs side by side: the result is kept")
        module, premises = _translate(image, lanes)
        object_code = native.target().emit_object(module)
        # A file holds one line of JSON with the premises, and then the object code.
        first_line = json.dumps(premises).encode()
        name = f"{digest_of([first_line])[:_DIGEST_LENGTH]}.o"
        variants[name] = _Variant(premises, object_code)
        write_cached(folder / name, first_line + b"\n" + object_code)
        prune_once()
        return _load(object_code)


def assembly(image: Image, lanes: int) -> str:
    """Returns the widened tick in assembly language, for inspection."""
    with global_compiler_lock:
        module, _ = _translate(image, lanes)
        return str(native.target().emit_assembly(module))


def _read_variants(folder: Path) -> dict[str, _Variant]:
    """Returns the folder's variants, with any that another process has added meanwhile."""
    variants = _variants.setdefault(folder, {})
    for path in folder.glob("*.o"):
        if path.name in variants:
            continue
        contents = read_cached(path)
        if contents:
            first_line, _, object_code = contents.partition(b"\n")
            variants[path.name] = _Variant(Premises(*json.loads(first_line)), object_code)
    return variants


@cache
def _translator_digest() -> bytes:
    """Returns a hash of this package's source, so that an edit of it invalidates the cache."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return digest_of(path.read_bytes() for path in sources).encode()


def _cache_folder(image: Image, lanes: int) -> Path:
    functions = [function.cache_key for function in image.functions]
    shape = (lanes, image.records, image.arguments, functions)
    digest = digest_of([_translator_digest(), repr(shape).encode()])
    return cache_root() / digest[:_DIGEST_LENGTH]


@cache
def _load(object_code: bytes) -> Ticks:
    signature = ctypes.CFUNCTYPE(ctypes.c_uint8, ctypes.c_void_p)
    return signature(*native.load(object_code, _FUNCTION_NAME))


def _optimise(text: str) -> llvm.ModuleRef:
    """Parses, verifies and optimises a module, without vectorising it or unrolling its loops."""
    target = native.target()
    module = llvm.parse_assembly(text)
    module.triple = target.triple
    module.data_layout = str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = False
    options.slp_vectorization = False
    options.loop_unrolling = False
    builder = llvm.create_pass_builder(target, options)
    passes = builder.getModulePassManager()
    passes.add_lcssa_pass()  # whatever leaves a loop does so through a phi
    passes.run(module, builder)
    return module


@cache
def _listing(function: Compiled) -> Listing:
    # Numba's text has been through the code generator, which turns selects into branches.
    # Optimising it again turns them back.
    return Listing(str(_optimise(function.llvm())))


def _translate(image: Image, lanes: int) -> tuple[llvm.ModuleRef, Premises]:
    """Returns the widened tick as an optimised module, and its premises.

    `widen` turns unsupported code into an exit that is taken at run time. So any exception that
    arrives here, LLVM's refusal of the text included, is raised again as a `TranslatorFault`.
    """
    try:
        text, premises = widen(image, _listing, _FUNCTION_NAME, lanes)
        return _optimise(text), premises
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}:{frame.lineno}"
        first_line = str(error).partition("\n")[0]
        raise TranslatorFault(f"{type(error).__name__} at {place}: {first_line}") from error
