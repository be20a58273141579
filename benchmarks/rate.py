"""The highest rate at which the simulated rig keeps pace and loses no row."""

import tempfile

import numpy as np

from benchmarks.peers import paced_log


def main() -> None:
    for rate in (50_000, 100_000, 200_000, 500_000):
        with tempfile.TemporaryDirectory() as folder:
            log = paced_log(
                folder,
                f"rate={rate}",
                "duration=6 s",
                "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}",
            )
            whole = log.status == "completed" and np.array_equal(
                log.signals["tick"], np.arange(7 * rate + 1)
            )
            timing = log.timing
        verdict = (
            "every row"
            if whole and timing["lateness_median"] < 1 / rate
            else f"FAILED: {log.stop_reason}"
        )
        print(
            f"  {rate // 1000} kHz: {verdict}; {timing['late_ticks'] / timing['rows']:.2%} later than a period",
            flush=True,
        )
