"""Per-tick arithmetic. A step function may not allocate, lock, raise or print."""

from rtctl.kernels.blocks import clamp, delay, derivative, gain, product, source, summation
from rtctl.kernels.blocks import pid as pid_block
from rtctl.kernels.controllers import chosm, open_loop, pid, signal
from rtctl.kernels.differentiators import lowpass, red

CONTROLLERS = {"chosm": chosm.step, "pid": pid.step, "open_loop": open_loop.step, "signal": signal.step}
DIFFERENTIATORS = {"red": red.step, "lowpass": lowpass.step}
BLOCKS = {
    "gain": gain.step,
    "sum": summation.step,
    "product": product.step,
    "clamp": clamp.step,
    "delay": delay.step,
    "derivative": derivative.step,
    "pid": pid_block.step,
    **source.SOURCES,
}
