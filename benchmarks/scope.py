"""The scope's time per frame on a log of 3 million rows, beside one of 40,000."""

import os
from functools import partial

import numpy as np

import rtctl
from benchmarks.common import CONFIGS, interleave, ratios, report, seconds
from rtctl.runner.live.feeds import log_feed


def main() -> None:
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    import pyqtgraph

    from rtctl.views.scope import Scope

    application = pyqtgraph.mkQApp()

    def zoom_in(scope) -> None:
        end = scope.traces.time[-1]
        for span in np.geomspace(end, 0.1, 20):
            scope.view.setXRange(end / 2 - span / 2, end / 2 + span / 2)
            application.processEvents()

    scopes = {}
    for duration in (596, 4):
        scopes[duration] = Scope(
            log_feed(
                rtctl.simulate(
                    rtctl.load(CONFIGS / "sine_chosm.yaml", overrides={"duration": duration})
                )
            )
        )
        scopes[duration].show()
    long, short = interleave(
        {key: partial(seconds, partial(zoom_in, s)) for key, s in scopes.items()}, 7
    ).values()
    report("a frame, 3 million rows", [1e3 * each / 20 for each in long], " ms")
    report("3 million / 40,000 rows", ratios(long, short))
