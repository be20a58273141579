"""Each way of waiting at 5 kHz, while one process spins and another writes to the disk."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial

from benchmarks import peers
from benchmarks.common import interleave
from benchmarks.timing import describe

_WRITER = """
import os
with open("load", "wb") as file:
    while True:
        file.seek(0), file.write(bytes(64 << 20)), os.fsync(file.fileno())
"""


def main() -> None:
    contenders = {
        f"wait: {wait}": partial(peers.ours, f"rig.realtime.wait={wait}")
        for wait in ("hybrid", "spin", "sleep")
    }
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for script in ("while True: pass", _WRITER):
            process = stack.enter_context(
                subprocess.Popen(["timeout", "600", sys.executable, "-c", script], cwd=folder)
            )
            stack.callback(process.terminate)
        describe(interleave(contenders | {"bare spin": peers.bare_spin}, 5, warm_up=False))
