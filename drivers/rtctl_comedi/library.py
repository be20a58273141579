"""libcomedi, and a device that it has opened."""

import ctypes
import errno
import grp
import os
from ctypes import POINTER, c_char_p, c_double, c_int, c_uint, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from rtctl.contract import RigError
from rtctl.jit.record import address_of
from rtctl_comedi.ticking import Instruction, Instructions

NAME = "libcomedi.so.0"
MODULE = Path("/proc/comedi")

# From comedi.h.
ANALOG_IN, ANALOG_OUT, DIGITAL_IN, DIGITAL_OUT, DIGITAL = 1, 2, 3, 4, 5  # types of subdevice
SOFT_CALIBRATED, INTERNAL = 0x2000, 0x40000  # their flags
REFERENCES = {
    "rse": (0, 0x100000),
    "nrse": (1, 0x200000),
    "differential": (2, 0x400000),
}  # the number, and the flag
READ, WRITE, CONFIGURE, WAIT = 0x04000000, 0x08000001, 0x0C000003, 0x0A000005  # instructions
TO_VOLTS, FROM_VOLTS = 0, 1
AS_INPUT, AS_OUTPUT, WHICH_WAY = 0, 1, 28  # for a line


class Range(ctypes.Structure):
    _fields_ = (
        ("low", c_double),
        ("high", c_double),
        ("unit", c_uint),
    )  # 0 is volts, on the card's own reference


class Polynomial(ctypes.Structure):
    _fields_ = (("coefficients", c_double * 4), ("origin", c_double), ("order", c_uint))


class CalibrationNames(ctypes.Structure):
    """How a comedi_calibration_t begins."""

    _fields_ = (("driver", c_char_p), ("board", c_char_p))


_CHANNEL = (c_void_p, c_uint, c_uint)
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "open": (c_void_p, c_char_p),
    "close": (c_int, c_void_p),
    "errno": (c_int,),
    "strerror": (c_char_p, c_int),
    "get_board_name": (c_char_p, c_void_p),
    "get_driver_name": (c_char_p, c_void_p),
    "get_n_subdevices": (c_int, c_void_p),
    "get_subdevice_type": (c_int, c_void_p, c_uint),
    "get_subdevice_flags": (c_int, c_void_p, c_uint),
    "get_n_channels": (c_int, c_void_p, c_uint),
    "get_maxdata": (c_uint, *_CHANNEL),
    "get_n_ranges": (c_int, *_CHANNEL),
    "get_range": (POINTER(Range), *_CHANNEL, c_uint),
    "dio_config": (c_int, *_CHANNEL, c_uint),
    "do_insnlist": (c_int, c_void_p, c_void_p),
    "get_default_calibration_path": (c_void_p, c_void_p),
    "parse_calibration_file": (c_void_p, c_char_p),
    "cleanup_calibration": (None, c_void_p),
    "apply_parsed_calibration": (c_int, *_CHANNEL, c_uint, c_uint, c_void_p),
    "get_hardcal_converter": (c_int, *_CHANNEL, c_uint, c_int, POINTER(Polynomial)),
    "get_softcal_converter": (c_int, c_uint, c_uint, c_uint, c_int, c_void_p, POINTER(Polynomial)),
}
_TIMED_OUT = "a conversion did not finish: look at `dmesg`, and restart the PC"
_MEANINGS = {
    errno.EBUSY: "another program is using the card: close it",
    errno.EACCES: "another program has locked the card: close it",
    errno.ENODEV: "the card is gone: check its cable and power, and look at `dmesg`",
    errno.ETIMEDOUT: _TIMED_OUT,
    errno.ETIME: _TIMED_OUT,  # from NI's cards
    errno.EINVAL: "the card refuses a channel, a range or a value: see `rtctl doctor`",
}


@cache
def _loaded(name: str) -> dict[str, Any]:
    try:
        library = ctypes.CDLL(name)
        return {
            own: ctypes.CFUNCTYPE(*kinds)((f"comedi_{own}", library))
            for own, kinds in _PROTOTYPES.items()
        }
    except OSError:
        raise RigError(
            "Comedi's library is not installed: `sudo apt install libcomedi0`, or name a simulated rig"
        ) from None
    except AttributeError as error:
        raise RigError(
            f"Comedi's library is too old ({error}): install version 0.10 or later"
        ) from None


def functions() -> dict[str, Any]:
    return _loaded(NAME)


def address(name: str) -> int:
    return ctypes.cast(functions()[name], c_void_p).value or 0


def meaning(status: int) -> str:
    """Of a negative error number."""
    said = functions()["strerror"](-status).decode(errors="replace")
    return f"{_MEANINGS.get(-status, 'look at `dmesg`')} (Comedi: {said})"


def require_module() -> None:
    if not MODULE.exists():
        mend = "`sudo modprobe` the card's driver, such as ni_pcimio; if it is not found, use Debian's kernel"
        raise RigError(f"the kernel has not loaded Comedi: {mend}")


class Device:
    def __init__(self, path: str) -> None:
        self.path, self.handle = path, functions()["open"](os.fsencode(path))
        if not self.handle:
            _refuse(Path(path), functions()["errno"]())
        if functions()["get_n_subdevices"](self.handle) <= 0:
            self.close()
            raise _unattached(path)
        self.board, self.driver = (
            functions()[f"get_{part}_name"](self.handle).decode() for part in ("board", "driver")
        )

    @property
    def simulated(self) -> bool:
        return bool(self.driver == "comedi_test" or self.board == "stand-in")

    def __call__(self, function: str, *arguments: Any) -> Any:
        """Raises `RigError` if it fails."""
        if isinstance(result := functions()[function](self.handle, *arguments), int) and result < 0:
            raise RigError(
                f"{self.path}: comedi_{function} failed: {meaning(-functions()['errno']())}"
            )
        return result

    def ask(self, kind: int, subdevice: int, channel: int, *words: int) -> list[int]:
        """One instruction, outside the tick. Gives its words back, as the card has left them."""
        data = (c_uint * len(words))(*words)
        instruction = Instruction(kind=kind, count=len(words), data=ctypes.addressof(data))
        instruction.subdevice, instruction.channel = subdevice, channel
        listed = Instructions(count=1, first=address_of(instruction))
        self("do_insnlist", address_of(listed))
        return list(data)

    def subdevices(self, *types: int) -> list[int]:
        """But for those that reach no pin."""
        numbers = (
            number
            for number in range(self("get_n_subdevices"))
            if self("get_subdevice_type", number) in types
        )
        return [number for number in numbers if not self("get_subdevice_flags", number) & INTERNAL]

    def calibration_file(self) -> Path:
        """Where Comedi's own calibration programs write it."""
        if not (text := self("get_default_calibration_path")):
            return Path()
        path = Path(os.fsdecode(ctypes.string_at(text)))
        ctypes.CDLL(None).free(c_void_p(text))
        return path

    def close(self) -> None:
        handle, self.handle = self.handle, None
        if handle:
            functions()["close"](handle)


def _unattached(path: object) -> RigError:
    return RigError(
        f"driver.device: {path} has no card attached: name another, or set it up with `comedi_config`"
    )


def _refuse(path: Path, error: int) -> None:
    if error == errno.ENODEV:  # only root may open such a device
        raise _unattached(path)
    if error == errno.ENOENT:
        require_module()
        found = ", ".join(map(str, device_files())) or "none: look at `dmesg` for the card's driver"
        raise RigError(f"driver.device: there is no {path}. Comedi has {found}")
    if error in (errno.EACCES, errno.EPERM):
        number = path.stat().st_gid if path.exists() else 0
        group = next(
            (each.gr_name for each in grp.getgrall() if each.gr_gid == number and number), None
        )
        mend = (
            f"`sudo usermod -aG {group} $USER`"
            if group
            else "give it to the group iocard by a udev rule, join that"
        )
        raise RigError(f"you may not open {path}: {mend}, and log in again")
    raise RigError(f"driver.device: {path} cannot be opened as a card: {meaning(-error)}")


def device_files() -> list[Path]:
    return sorted(path for path in Path("/dev").glob("comedi[0-9]*") if "_" not in path.name)
