"""Loads a kernel from a user's Python file. Only a file that the user names is ever run, never a log's copy."""

import base64
import hashlib
import pickle
import re
import site
import sys
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rtctl.config.screening import screen
from rtctl.contract import Kernel
from rtctl.contract.compiler import code_objects
from rtctl.errors import InputError, printable, suggest
from rtctl.text import read_text

_MOST_BYTES = 1 << 20


class Source(NamedTuple):
    """Read once and passed on, so that every process runs the same code and data even if their files change."""

    path: str
    text: str
    data: str  # the numbers and arrays that the file had made or loaded, pickled. It never comes from a log
    fingerprint: str  # of its kernels

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


_modules: dict[Source, ModuleType] = {}
_reloadable: set[str] = set()  # the user's own modules that only kernels' files have imported


def split_type(written: str) -> tuple[str, str] | None:
    """The file and the name in "my_law.py:Twisting". None for a built-in type."""
    match = re.fullmatch(r"(.*\.py)(?:\s*:\s*(.*))?", written, re.IGNORECASE)
    return (match[1], match[2] or "") if match else None


def read_source(path: Path) -> Source:
    """Runs the file anew, so that what it loads is as it now stands."""
    name, text = str(path.absolute()), read_text(path, _MOST_BYTES)
    module = _execute(name, text)
    source = Source(name, text, base64.b64encode(pickle.dumps(_data(module, text))).decode(), _fingerprint(module))
    _modules.setdefault(source, module)
    return source


def kernel_from(source: Source, name: str, role: str) -> Kernel:
    """Compiled and screened."""
    kernels = _kernels(_module(source))
    if name not in kernels:
        mend = suggest(name, kernels) if kernels else "decorate its step function with @kernel(Gains, State)"
        raise InputError(printable(f'{source.path}: has no kernel "{name}", the name after the colon: {mend}'))
    screen(kernels[name], source.path, source.text, role)
    return kernels[name]


def _kernels(module: ModuleType) -> dict[str, Kernel]:
    return {key: value for key, value in vars(module).items() if isinstance(value, Kernel)}


def _fingerprint(module: ModuleType) -> str:
    return " ".join(kernel.step.fingerprint for kernel in _kernels(module).values())


def _data(module: ModuleType, text: str) -> dict[str, Any]:
    """The global values that the file's functions may freeze into machine code."""
    _, *functions = code_objects(compile(text, "", "exec", dont_inherit=True))
    used = {name for code in functions for name in code.co_names}
    return {name: value for name, value in vars(module).items() if name in used and _is_data(value)}


def _is_data(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_data, value))
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return type(value) in (bool, int, float, complex)


def _module(source: Source) -> ModuleType:
    """As `read_source` found it, also in another process."""
    if source not in _modules:
        module = _execute(source.path, source.text)
        vars(module).update(pickle.loads(base64.b64decode(source.data)))
        if _fingerprint(module) != source.fingerprint:
            raise InputError(
                printable(
                    f"{source.path}: a module or file that it uses has changed since the experiment was loaded, so "
                    "other code would run than was checked: load it again, in a new Python if yours imports that module"
                )
            )
        _modules[source] = module
    return _modules[source]


def _execute(path: str, text: str) -> ModuleType:
    module = ModuleType(f"rtctl_user_{hashlib.sha256(text.encode()).hexdigest()[:16]}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # numba's cache finds a function's module by name
    while _reloadable:
        sys.modules.pop(_reloadable.pop(), None)
    known = set(sys.modules)
    try:
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise InputError(printable(f"{path}:{error.lineno}: is not valid Python: {error.msg}")) from None
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f"{path}:{lines[-1] if lines else 1}"
        raise InputError(printable(f"{where}: fails on loading: {type(error).__name__}: {error}")) from None
    finally:
        _reloadable.update(name for name in set(sys.modules) - known if _is_the_users(name))
    return module


def _is_the_users(name: str) -> bool:
    file = getattr(sys.modules[name], "__file__", None) or ""
    return file.endswith(".py") and not file.startswith(_installed()) and not name.startswith("rtctl")


@cache
def _installed() -> tuple[str, ...]:
    return (sys.prefix, sys.base_prefix, site.getusersitepackages())
