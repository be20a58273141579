"""Real-time control of a laboratory motion rig. docs/python.md describes this API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtctl._version import __version__
from rtctl.errors import RtctlError

if TYPE_CHECKING:
    from rtctl.config.experiment import Experiment
    from rtctl.config.loading import load
    from rtctl.runner.comparison import Replay
    from rtctl.runner.replay import replay
    from rtctl.runner.result import Result, open_log
    from rtctl.runner.run import run
    from rtctl.runner.unpaced import simulate

__all__ = [
    "Experiment",
    "Replay",
    "Result",
    "RtctlError",
    "__version__",
    "load",
    "open_log",
    "replay",
    "run",
    "simulate",
]

# Imported on first use, so that `rtctl --help` does not wait for numba.
_HOMES = {
    "Experiment": "config.experiment",
    "Replay": "runner.comparison",
    "Result": "runner.result",
    "load": "config.loading",
    "open_log": "runner.result",
    "replay": "runner.replay",
    "run": "runner.run",
    "simulate": "runner.unpaced",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtctl' has no attribute {name!r}")
    return getattr(import_module(f"rtctl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
