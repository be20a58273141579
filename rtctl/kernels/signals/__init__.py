"""The signals that serve as reference, disturbance or feed-forward.

A tick computes a signal from the time, so that memory does not grow with a run's duration.

To add a signal, write one file with a subclass of `options.SignalOptions` (`steps.Step` is the
smallest), and enter it in `SIGNALS`. That also makes it a block. Its `term` method describes it by
one of the shapes in `records.Shape`: a step, a ramp, a sum of sines, a sequence of moves, and so
on. A waveform that none of them can express also needs a new member at the end of `Shape`, a
`@helper` such as `steps.ramp_at`, and a branch in `evaluation` that calls it.
"""

from rtctl.kernels.signals.move import Move
from rtctl.kernels.signals.multisine import Multisine
from rtctl.kernels.signals.noise import Noise
from rtctl.kernels.signals.options import SignalOptions
from rtctl.kernels.signals.sines import Chirp, Sine, SteppedSine
from rtctl.kernels.signals.steps import Constant, Ramp, Square, Step
from rtctl.kernels.signals.table import TableSignal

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
    "table": TableSignal,
}
