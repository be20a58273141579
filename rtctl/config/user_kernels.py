"""Loads a kernel from a user's Python file. Only a file that the user names is ever run, never a log's copy."""

import hashlib
import re
import sys
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from rtctl.config.screening import screen
from rtctl.contract import Kernel
from rtctl.errors import InputError, printable, suggest
from rtctl.text import read_text

_MOST_BYTES = 1 << 20


class Source(NamedTuple):
    """Read once and passed on, so that every process runs the same text even if the file is being edited."""

    path: str
    text: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


def split_type(written: str) -> tuple[str, str] | None:
    """The file and the name in "my_law.py:Twisting". None for a built-in type."""
    match = re.fullmatch(r"(.*\.py)(?:\s*:\s*(.*))?", written, re.IGNORECASE)
    return (match[1], match[2] or "") if match else None


def read_source(path: Path) -> Source:
    return Source(str(path.absolute()), read_text(path, _MOST_BYTES))


def kernel_from(source: Source, name: str, role: str) -> Kernel:
    """Compiled and screened."""
    kernels = {key: value for key, value in vars(_module(source)).items() if isinstance(value, Kernel)}
    if name not in kernels:
        mend = suggest(name, kernels) if kernels else "decorate its step function with @kernel(Gains, State)"
        raise InputError(printable(f'{source.path}: has no kernel "{name}", the name after the colon: {mend}'))
    screen(kernels[name], source.path, source.text, role)
    return kernels[name]


@cache
def _module(source: Source) -> ModuleType:
    module = ModuleType(f"rtctl_user_{source.sha256[:16]}")
    module.__file__ = source.path
    sys.modules[module.__name__] = module  # numba's cache finds a function's module by name
    try:
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise InputError(printable(f"{source.path}:{error.lineno}: is not valid Python: {error.msg}")) from None
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source.path]
        where = f"{source.path}:{lines[-1] if lines else 1}"
        raise InputError(printable(f"{where}: fails on loading: {type(error).__name__}: {error}")) from None
    return module
