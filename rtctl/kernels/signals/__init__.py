"""References, disturbances and feed-forward, computed from the time so that memory does not grow with duration."""

from rtctl.kernels.signals.move import Move
from rtctl.kernels.signals.multisine import Multisine
from rtctl.kernels.signals.noise import Noise
from rtctl.kernels.signals.options import SignalOptions
from rtctl.kernels.signals.sines import Chirp, Sine, SteppedSine
from rtctl.kernels.signals.steps import Constant, Ramp, Square, Step
from rtctl.kernels.signals.table import Tabulated

SIGNALS: dict[str, type[SignalOptions]] = {
    "constant": Constant,
    "step": Step,
    "ramp": Ramp,
    "square": Square,
    "sine": Sine,
    "chirp": Chirp,
    "stepped_sine": SteppedSine,
    "multisine": Multisine,
    "noise": Noise,
    "move": Move,
    "table": Tabulated,
}
