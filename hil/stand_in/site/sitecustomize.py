"""Runs first in every Python process that a test gives the stand-in to.

It ends the process unless the stand-in is what `nidaqmx` loads: on a lab PC the other library moves a real coil.
"""

import os
import sys

try:
    from nidaqmx._lib import lib_importer

    open_tasks = lib_importer.windll.StandInOpenTasks
except BaseException as error:
    print(f"the stand-in is not what nidaqmx loaded: {error}", file=sys.stderr, flush=True)
    os._exit(99)


def _forbid_forking(event, arguments):
    """NI's driver crashes a process that forks with a task open."""
    if event in ("os.fork", "os.posix_spawn", "os.system", "subprocess.Popen") and open_tasks():
        print("a process was started with a task open", file=sys.stderr, flush=True)
        os._exit(98)


sys.addaudithook(_forbid_forking)
