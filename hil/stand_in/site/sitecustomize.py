"""Runs first in every Python process that a test gives the stand-in to.

It ends the process unless the library that `nidaqmx` loads is the stand-in. On a laboratory's PC,
the real library would move a real coil.
"""

import os
import sys

_WRONG_LIBRARY_STATUS = 99
_FORKED_STATUS = 98
_FORKING_EVENTS = ("os.fork", "os.posix_spawn", "os.system", "subprocess.Popen")

try:
    from nidaqmx._lib import lib_importer

    count_open_tasks = lib_importer.windll.StandInOpenTasks  # only the stand-in has this function
except BaseException as error:
    print(f"the stand-in is not what nidaqmx loaded: {error}", file=sys.stderr, flush=True)
    os._exit(_WRONG_LIBRARY_STATUS)


def _forbid_forking(event, arguments):
    """Ends a process that forks with a task open, since NI's real driver would crash it."""
    if event in _FORKING_EVENTS and count_open_tasks():
        print("a process was started with a task open", file=sys.stderr, flush=True)
        os._exit(_FORKED_STATUS)


sys.addaudithook(_forbid_forking)
