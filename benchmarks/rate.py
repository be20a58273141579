"""The highest rate at which the simulated rig keeps pace and loses no row."""

import tempfile

import numpy as np

from benchmarks.common import SHORT_TRANSFER
from benchmarks.peers import paced_log

RATES = (50_000, 100_000, 200_000, 500_000)  # Hz
DURATION = 6  # s
TRANSFER_TIME = 1  # s, of the approach and the park together


def main() -> None:
    for rate in RATES:
        with tempfile.TemporaryDirectory() as folder:
            log = paced_log(folder, f"rate={rate}", f"duration={DURATION} s", SHORT_TRANSFER)
            all_ticks = np.arange((DURATION + TRANSFER_TIME) * rate + 1)
            has_every_row = np.array_equal(log.signals["tick"], all_ticks)
            timing = log.timing
        if log.status == "completed" and has_every_row and timing["lateness_median"] < 1 / rate:
            outcome = "every row"
        else:
            outcome = f"FAILED: {log.stop_reason}"
        late = timing["late_ticks"] / timing["rows"]
        print(f"  {rate // 1000} kHz: {outcome}; {late:.2%} later than a period", flush=True)
