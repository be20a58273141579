"""Builds the stand-ins for NI's and Comedi's C libraries, and makes a process load them.

A stand-in has the interface of the real library, and a simulated plant behind its pins. The C
sources are in this folder, and card.h lists the settings that choose a card's model and its faults.
"""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest

from rtctl.jit.record import dtype_of
from rtctl_sim import pins

HERE = Path(__file__).parent
_BUILD_FOLDER = tempfile.TemporaryDirectory(prefix="stand-in-")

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
_C_FLAGS = ("-O1", "-Wall", "-Werror", "-shared", "-fPIC", f'-DDEVICE="{DEVICE}"')
_COMEDI_SOURCES = ("bench.c", "wiring.c", "comedi/library.c")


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


def _compile(folder: Path, soname: str, sources: list[Path]) -> None:
    command = ["cc", *_C_FLAGS, f"-Wl,-soname,{soname}", "-I", folder, "-o", folder / soname]
    subprocess.run([*command, *sources, "-lm", "-pthread"], check=True)


@cache
def library_folder() -> Path:
    """Compiles both stand-ins, once in each test process, and returns their folder."""
    if not shutil.which("cc"):
        reason = "the stand-ins need a C compiler"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    folder = Path(_BUILD_FOLDER.name)
    (folder / "pins.h").write_text(_pins_header())
    # They have the real sonames, so that LD_LIBRARY_PATH makes them win over an installed driver.
    _compile(folder, "libnidaqmx.so.1", list(HERE.glob("*.c")))
    _compile(folder, "libcomedi.so.0", [HERE / name for name in _COMEDI_SOURCES])
    (folder / "libnidaqmx.so").symlink_to("libnidaqmx.so.1")
    return folder


def environment(folder: Path, **settings: str) -> dict[str, str]:
    """Returns the environment variables with which a process loads the stand-ins.

    They write their list of calls into `folder`. card.h lists the settings.
    """
    variables = {"LD_LIBRARY_PATH": _prepend("LD_LIBRARY_PATH", library_folder())}
    # site/sitecustomize.py loads the library in every process, to prove that it is the stand-in.
    # With a library that aborts on loading, no process would survive that.
    if settings.get("aborts") != "loading":
        variables["PYTHONPATH"] = _prepend("PYTHONPATH", HERE / "site")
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
