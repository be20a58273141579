"""Runs first in every Python process that a test gives the stand-in to.

It ends the process unless the library that `nidaqmx` loads is the stand-in. On a laboratory's PC,
the real library would move a real coil.
"""

import ctypes
import os
import sys

_WRONG_LIBRARY_STATUS = 99
_FORKED_STATUS = 98
_NI_LIBRARIES = ("nicai_utf8", "nicaiu")
_FORKING_EVENTS = ("os.fork", "os.posix_spawn", "os.system", "subprocess.Popen")


def _check_library():
    try:
        from nidaqmx._lib import lib_importer

        count_open_tasks = lib_importer.windll.StandInOpenTasks  # only the stand-in has this
    except BaseException as error:
        print(f"the stand-in is not what nidaqmx loaded: {error}", file=sys.stderr, flush=True)
        os._exit(_WRONG_LIBRARY_STATUS)

    def forbid_forking(event, arguments):
        """Ends a process that forks with a task open, since NI's real driver would crash it."""
        if event in _FORKING_EVENTS and count_open_tasks():
            print("a process was started with a task open", file=sys.stderr, flush=True)
            os._exit(_FORKED_STATUS)

    sys.addaudithook(forbid_forking)


def _load_stand_in_by_name(loader):
    load = loader.LoadLibrary
    stand_in = os.environ["STAND_IN_LIBRARY"]
    loader.LoadLibrary = lambda name: load(stand_in if name in _NI_LIBRARIES else name)


if sys.platform == "win32":  # where no search path can come before the system's own folder
    _load_stand_in_by_name(ctypes.windll)
    _load_stand_in_by_name(ctypes.cdll)
# No process would survive the check of a library that aborts on loading.
if os.environ.get("STAND_IN_ABORTS") != "loading":
    _check_library()
