"""Per-tick arithmetic. A step function may not allocate, lock, raise or print."""

from rtctl.kernels import chosm, lowpass, open_loop, pid, red

CONTROLLERS = {"chosm": chosm.step, "pid": pid.step, "open_loop": open_loop.step}
DIFFERENTIATORS = {"red": red.step, "lowpass": lowpass.step}
