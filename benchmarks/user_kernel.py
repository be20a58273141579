"""A user's copy of CHOSM, beside the built-in one."""

import shutil
import tempfile
from functools import partial

import rtctl
from benchmarks.common import CHIRP, interleave, ratios, report, seconds
from rtctl.kernels.controllers import chosm


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(chosm.__file__, folder)
        experiments = {
            "own": rtctl.load(CHIRP, overrides={"controller.type": f"{copy}:step"}),
            "built in": rtctl.load(CHIRP),
        }
        rounds = interleave({n: partial(seconds, partial(rtctl.simulate, e)) for n, e in experiments.items()}, 31)
    report("own / built in", ratios(*rounds.values()), at_most=1.1)
