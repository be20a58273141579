"""Real-time control of a laboratory motion rig. docs/python.md describes this API."""

from rtctl._version import __version__
from rtctl.lazy import lazy_getattr

TYPE_CHECKING = False  # `rtctl stop --now` has no time to import typing
if TYPE_CHECKING:
    from rtctl.commissioning.autotune.findings import Autotuned
    from rtctl.commissioning.autotune.tuner import autotune
    from rtctl.commissioning.learn.procedure import learn
    from rtctl.commissioning.learn.result import Learnt
    from rtctl.config.loading import load
    from rtctl.errors import RtctlError
    from rtctl.identification.fit import Identification
    from rtctl.identification.identify import identify
    from rtctl.model.experiment import Experiment
    from rtctl.runner.engine.result import Result, open_log
    from rtctl.runner.engine.unpaced import simulate
    from rtctl.runner.replay.comparison import Replay
    from rtctl.runner.replay.recomputation import replay
    from rtctl.runner.run import run

__all__ = [
    "Autotuned",
    "Experiment",
    "Identification",
    "Learnt",
    "Replay",
    "Result",
    "RtctlError",
    "__version__",
    "autotune",
    "identify",
    "learn",
    "load",
    "open_log",
    "replay",
    "run",
    "simulate",
]

__getattr__ = lazy_getattr(
    __name__,
    {
        "Autotuned": "commissioning.autotune.findings",
        "Learnt": "commissioning.learn.result",
        "Experiment": "model.experiment",
        "Identification": "identification.fit",
        "Replay": "runner.replay.comparison",
        "Result": "runner.engine.result",
        "RtctlError": "errors",
        "autotune": "commissioning.autotune.tuner",
        "learn": "commissioning.learn.procedure",
        "identify": "identification.identify",
        "load": "config.loading",
        "open_log": "runner.engine.result",
        "replay": "runner.replay.recomputation",
        "run": "runner.run",
        "simulate": "runner.engine.unpaced",
    },
)


def __dir__() -> list[str]:
    return __all__
