"""Per-tick arithmetic. A step function may not allocate, lock, raise or print."""

from rtctl.kernels.controllers import chosm, open_loop, pid
from rtctl.kernels.differentiators import lowpass, red

CONTROLLERS = {"chosm": chosm.step, "pid": pid.step, "open_loop": open_loop.step}
DIFFERENTIATORS = {"red": red.step, "lowpass": lowpass.step}
