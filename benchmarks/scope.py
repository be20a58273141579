"""The scope's time per frame on a log of 3 million rows, beside one of 40,000."""

import os
import time
from functools import partial

import numpy as np

import rtctl
from benchmarks.common import CONFIGS, interleave, ratios, report
from rtctl.runner.live.feeds import log_feed

DURATIONS = {"long": 596, "short": 4}  # s
FRAMES = 20


def time_per_frame(application, scope) -> float:
    """Zooms from the whole log in to 0.1 s, and returns the mean time of a frame in ms."""
    start = time.perf_counter()
    end = scope.traces.time[-1]
    for span in np.geomspace(end, 0.1, FRAMES):
        scope.view.setXRange(end / 2 - span / 2, end / 2 + span / 2)
        application.processEvents()
    return 1e3 * (time.perf_counter() - start) / FRAMES


def main() -> None:
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    import pyqtgraph

    from rtctl.views.scope import Scope

    application = pyqtgraph.mkQApp()
    contenders = {}
    for name, duration in DURATIONS.items():
        experiment = rtctl.load(CONFIGS / "sine_chosm.yaml", overrides={"duration": duration})
        scope = Scope(log_feed(rtctl.simulate(experiment)))
        scope.show()
        contenders[name] = partial(time_per_frame, application, scope)
    times = interleave(contenders, rounds=7)
    report("a frame, 3 million rows", times["long"], " ms")
    report("3 million / 40,000 rows", ratios(times["long"], times["short"]))
