"""Builds the stand-ins for NI's and Comedi's C libraries, and makes a process load them.

A stand-in has the interface of the real library, and a simulated plant behind its pins. The C
sources are in this folder, and card.h lists the settings that choose a card's model and its faults.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import pytest

from rtctl.jit.record import dtype_of
from rtctl_sim import pins

HERE = Path(__file__).parent
_BUILD_FOLDER = tempfile.TemporaryDirectory(prefix="stand-in-", ignore_cleanup_errors=True)
# Under Wine there is no compiler, and this variable names a DLL that was built outside.
PREBUILT_DLL_VARIABLE = "RTCTL_TEST_STAND_IN_DLL"

# No real card has this name. Nor has another test process's, as only one run may claim a device.
DEVICE = f"StandIn{os.getpid()}"
RIG = Path(_BUILD_FOLDER.name, "rig.yaml")  # a rig file for the NI stand-in
RIG.write_text((HERE / "rig.yaml").read_text().replace("StandIn", DEVICE))

# The keys of the plant behind the pins. The card adds the sample of delay, so the plant has none.
PLANT = {"amplifier_gain": 2, "true_plant": {"delay": 0}}
# The overrides that fill in configs/rigs/comedi.yaml for the Comedi stand-in.
COMEDI = {
    "driver.device": f"/dev/{DEVICE}",
    "driver.calibration": {"gain": "2.5 mm/V", "offset": "-2.5 mm"},
    "driver.amplifier_gain": 2,
}
# The limits of configs/rigs/hil.yaml, for a run on the wall clock. A busy test machine may stall
# the loop or the plant.
LOOSE = (
    "rig.limits.longest_gap=150 ms",
    "rig.limits.missed_share=60 %",
    "rig.limits.frozen=150 ms",
)

_C_TYPES = {"float64": "double", "int64": "int64_t", "uint8": "uint8_t"}
_C_CONSTANTS = ("QUEUE", "SHOWN", "READINGS", "NEVER")  # of `rtctl_sim.pins`
_C_FLAGS = ("-O1", "-Wall", "-Werror", "-shared")
_COMEDI_SOURCES = ("bench.c", "system.c", "wiring.c", "comedi/library.c")


def _pins_header() -> str:
    """Returns a C header for the shared memory through which a stand-in reaches the plant."""
    lines = [f"#define {name} {getattr(pins, name)}LL" for name in _C_CONSTANTS]
    dtype = dtype_of(pins.Pins)
    lines.append("struct pins {")
    for name in dtype.names:
        dimensions = "".join(f"[{length}]" for length in dtype[name].shape)
        lines.append(f"    {_C_TYPES[dtype[name].base.name]} {name}{dimensions};")
    lines.append("};")
    lines.append(f'_Static_assert(sizeof(struct pins) == {dtype.itemsize}, "layout");')
    return "\n".join(lines) + "\n"


def _compile(compiler: str, library: Path, sources: list[Path], *flags: str) -> None:
    (library.parent / "pins.h").write_text(_pins_header())
    command = [compiler, *_C_FLAGS, "-I", library.parent, "-o", library, *sources, "-lm", *flags]
    subprocess.run(command, check=True)


def build_dll(compiler: str, folder: Path) -> Path:
    """Compiles NI's stand-in for Windows, and returns its path."""
    library = folder / "nicai_utf8.dll"
    _compile(compiler, library, list(HERE.glob("*.c")), "-static")
    return library


def _require(compiler: str) -> str:
    if not shutil.which(compiler):
        reason = f"the stand-ins need the C compiler {compiler}"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return compiler


def _build_shared_object(soname: str, sources: list[Path]) -> Path:
    """It has the real soname, so that LD_LIBRARY_PATH makes it win over an installed driver."""
    library = Path(_BUILD_FOLDER.name, soname)
    _compile(_require("cc"), library, sources, "-fPIC", "-pthread", f"-Wl,-soname,{soname}")
    return library


@cache
def ni_library() -> Path:
    """Returns the path of NI's stand-in, which is compiled once in each test process."""
    if PREBUILT_DLL_VARIABLE in os.environ:
        return Path(os.environ[PREBUILT_DLL_VARIABLE])
    if sys.platform == "win32":
        return build_dll(_require("gcc"), Path(_BUILD_FOLDER.name))
    library = _build_shared_object("libnidaqmx.so.1", list(HERE.glob("*.c")))
    link = library.with_name("libnidaqmx.so")
    link.symlink_to(library.name)
    return link


@cache
def comedi_library() -> Path:
    """Returns the path of Comedi's stand-in, which lies beside NI's. It is for Linux."""
    return _build_shared_object("libcomedi.so.0", [HERE / name for name in _COMEDI_SOURCES])


def environment(folder: Path, **settings: str) -> dict[str, str]:
    """Returns the environment variables with which a process loads the stand-ins.

    They write their list of calls into `folder`. card.h lists the settings.
    """
    # site/sitecustomize.py makes sure, in every process, that NI's library is the stand-in.
    variables = {"PYTHONPATH": _prepend("PYTHONPATH", HERE / "site")}
    if sys.platform == "linux":
        variables["LD_LIBRARY_PATH"] = _prepend("LD_LIBRARY_PATH", comedi_library().parent)
    settings["library"] = str(ni_library())
    settings["device"] = DEVICE
    settings["pins"] = str(pins.pins_path("bench"))
    settings["folder"] = str(folder)
    for name, value in settings.items():
        variables[f"STAND_IN_{name.upper()}"] = value
    return variables


def _prepend(variable: str, folder: Path) -> str:
    """Returns the value of a search path with `folder` at its front."""
    old_value = os.environ.get(variable)
    if old_value:
        return f"{folder}{os.pathsep}{old_value}"
    return str(folder)
