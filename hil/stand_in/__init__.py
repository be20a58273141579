"""Builds the stand-ins for NI's and Comedi's C libraries, and gives the environment in which they are loaded."""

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
_BUILD = tempfile.TemporaryDirectory(prefix="stand-in-")
# A name that no real card has, nor another test process's: only one run at a time may claim a device.
DEVICE = f"StandIn{os.getpid()}"
RIG = Path(_BUILD.name, "rig.yaml")
RIG.write_text((HERE / "rig.yaml").read_text().replace("StandIn", DEVICE))
# The card adds the sample of delay, so the plant behind it has none.
PLANT = {"amplifier_gain": 2, "true_plant": {"delay": 0}}
COMEDI = {
    "driver.device": f"/dev/{DEVICE}",
    "driver.calibration": {"gain": "2.5 mm/V", "offset": "-2.5 mm"},
    "driver.amplifier_gain": 2,
}
# On the wall clock a shared machine may stall the loop or the plant, so it gets the limits of configs/rigs/hil.yaml.
LOOSE = (
    "rig.limits.longest_gap=150 ms",
    "rig.limits.missed_share=60 %",
    "rig.limits.frozen=150 ms",
)
_C_TYPES = {"f8": "double", "i8": "int64_t", "u1": "uint8_t"}


def _pins_header() -> str:
    dtype = dtype_of(pins.Pins)
    members = [
        f"{_C_TYPES[dtype[n].base.str[1:]]} {n}{''.join(f'[{k}]' for k in dtype[n].shape)};"
        for n in dtype.names
    ]
    sizes = "".join(
        f"#define {name} {getattr(pins, name)}LL\n"
        for name in ("QUEUE", "SHOWN", "READINGS", "NEVER")
    )
    return (
        f"{sizes}struct pins {{ {' '.join(members)} }};\n"
        f'_Static_assert(sizeof(struct pins) == {dtype.itemsize}, "layout");\n'
    )


@cache
def library_folder() -> Path:
    if not shutil.which("cc"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the stand-ins need a C compiler")
    folder = Path(_BUILD.name)
    (folder / "pins.h").write_text(_pins_header())
    # With the real sonames, so that LD_LIBRARY_PATH makes them win over an installed driver.
    of_comedi = [HERE / name for name in ("bench.c", "wiring.c", "comedi/library.c")]
    for name, sources in (("libnidaqmx.so.1", HERE.glob("*.c")), ("libcomedi.so.0", of_comedi)):
        flags = [
            "-O1",
            "-Wall",
            "-Werror",
            "-shared",
            "-fPIC",
            f"-Wl,-soname,{name}",
            f'-DDEVICE="{DEVICE}"',
        ]
        subprocess.run(
            ["cc", *flags, "-o", folder / name, *sources, "-I", folder, "-lm", "-pthread"],
            check=True,
        )
    (folder / "libnidaqmx.so").symlink_to("libnidaqmx.so.1")
    return folder


def environment(folder: Path, **settings: str) -> dict[str, str]:
    """card.h lists the settings."""

    def first_in(variable, path):
        return {variable: os.pathsep.join(filter(None, [str(path), os.environ.get(variable)]))}

    settings |= {"pins": str(pins.pins_path("bench")), "folder": str(folder)}
    found_first = first_in("LD_LIBRARY_PATH", library_folder())
    if (
        settings.get("aborts") != "loading"
    ):  # else proving what was loaded would abort every process
        found_first |= first_in("PYTHONPATH", HERE / "site")
    return found_first | {f"STAND_IN_{name.upper()}": value for name, value in settings.items()}
