"""The ways of waiting at 5 kHz, while one process spins and another writes to the disk."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial

from benchmarks import peers
from benchmarks.common import interleave
from benchmarks.timing import report_jitter

_CPU_LOAD = "while True: pass"
_DISK_LOAD = """
import os
with open("load", "wb") as file:
    while True:
        file.seek(0)
        file.write(bytes(64 << 20))
        os.fsync(file.fileno())
"""


def main() -> None:
    contenders = {
        f"wait: {wait}": partial(peers.rtctl_round, f"rig.realtime.wait={wait}")
        for wait in ("hybrid", "spin", "sleep")
    }
    contenders["bare spin"] = peers.bare_spin
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for script in (_CPU_LOAD, _DISK_LOAD):
            command = ["timeout", "600", sys.executable, "-c", script]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder))
            stack.callback(process.terminate)
        report_jitter(interleave(contenders, rounds=5, warm_up=False))
