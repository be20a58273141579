"""A user's Python file as a value: read once, and run again in each process that needs its kernels or its plant."""

import base64
import hashlib
import logging
import pickle
import site
import sys
import traceback
from dataclasses import is_dataclass
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rtctl.contract import Block, Kernel
from rtctl.errors import InputError, printable, suggest
from rtctl.jit.compiler import Compiled
from rtctl.jit.fingerprint import code_objects
from rtctl.paths import check_path
from rtctl.text import read_text

_MOST_BYTES = 1 << 20
T = TypeVar("T")


class UserFile(NamedTuple):
    """Read once and passed on, so that every process runs the same code and data even if their files change."""

    path: str
    text: str
    data: str  # the numbers and arrays that the file had made or loaded, pickled. It never comes from a log
    fingerprint: str  # of its kernels

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


_modules: dict[UserFile, ModuleType] = {}
_reloadable: set[str] = set()  # the user's own modules that only kernels' files have imported


def read_source(path: Path) -> UserFile:
    """Runs the file anew, so that what it loads is as it now stands."""
    name, text = str(path.absolute()), read_text(check_path(path), _MOST_BYTES)
    logging.getLogger("rtctl.user_code").info("running the Python file %s", name)
    module = _execute(name, text)
    source = UserFile(
        name,
        text,
        base64.b64encode(pickle.dumps(_data(module, text))).decode(),
        _fingerprint(module),
    )
    sys.modules[module.__name__] = _modules.setdefault(
        source, module
    )  # where pickle looks for its classes
    return source


def named_in(source: UserFile, name: str, kind: type[T], noun: str, decorator: str) -> T:
    """What stands after the colon. It is exactly a `kind`, and has a compiled `step`."""
    found = {key: value for key, value in vars(_module(source)).items() if type(value) is kind}
    if name not in found:
        mend = suggest(name, found) if found else f"decorate its function with {decorator}"
        if isinstance(other := vars(_module(source)).get(name), Kernel):
            mend = (
                "it is a block, so put it under blocks"
                if isinstance(other, Block)
                else "it is a kernel"
            )
        raise InputError(
            printable(f'{source.path}: has no {noun} "{name}", the name after the colon: {mend}')
        )
    return found[name]


def defined_in(source: UserFile, name: str) -> Any:
    """What `named_in` has found before, also in another process."""
    return vars(_module(source))[name]


def origin_of(kernel: Kernel) -> tuple[UserFile, str]:
    """The file that defines a user's kernel or block, and its name there."""
    for source, module in _modules.items():
        for name, value in vars(module).items():
            if value is kernel:
                return source, name
    raise LookupError("this kernel comes from no file that rtctl has read")


def _fingerprint(module: ModuleType) -> str:
    made = [value for value in vars(module).values() if not isinstance(value, type | ModuleType)]
    steps = [getattr(value, "step", None) for value in made if is_dataclass(value)]
    return " ".join(step.fingerprint for step in steps if isinstance(step, Compiled))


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


def _module(source: UserFile) -> ModuleType:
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
        raise InputError(
            printable(f"{path}:{error.lineno}: is not valid Python: {error.msg}")
        ) from None
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == path
        ]
        where = f"{path}:{lines[-1] if lines else 1}"
        raise InputError(
            printable(f"{where}: fails on loading: {type(error).__name__}: {error}")
        ) from None
    finally:
        _reloadable.update(name for name in set(sys.modules) - known if _is_the_users(name))
    return module


def _is_the_users(name: str) -> bool:
    """Whether a module may be unloaded, to be read anew. A library may lie anywhere, through a `.pth` file."""
    file = _file_of(name)
    if not file.endswith(".py") or file.startswith(_installed()) or name.startswith("rtctl"):
        return False
    package = name.partition(".")[0]
    folder = next(
        (parent.parent for parent in Path(file).parents if parent.name == package),
        Path(file).parent,
    )
    if _is_site_folder(folder):
        return False
    # Machine code cannot be loaded twice, and it holds on to its package's first modules.
    relatives = [other for other in list(sys.modules) if other.startswith(f"{package}.")]
    return not any(_file_of(other).endswith(tuple(EXTENSION_SUFFIXES)) for other in relatives)


def _file_of(module: str) -> str:
    return str(getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or "")


@cache
def _is_site_folder(folder: Path) -> bool:
    """Whether an installer has put packages there."""
    return folder.name in ("site-packages", "dist-packages") or any(folder.glob("*.dist-info"))


@cache
def _installed() -> tuple[str, ...]:
    return (sys.prefix, sys.base_prefix, site.getusersitepackages())
