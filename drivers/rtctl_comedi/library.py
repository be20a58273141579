"""libcomedi, called through ctypes: its constants and structures, and an open `Device`."""

import ctypes
import errno
import os
import sys
from ctypes import POINTER, c_char_p, c_double, c_int, c_uint, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rtctl.contract import RigError, address_of
from rtctl_comedi.tick import POLYNOMIAL_TERMS, Instruction, InstructionList

if sys.platform != "win32":  # where a rig file for this driver must still load
    import grp

NAME = "libcomedi.so.0"
PROC_FILE = Path("/proc/comedi")  # exists while the kernel has Comedi loaded

# The following constants have the names that they have in comedi.h and comedilib.h.

# Types of subdevice
SUBD_AI = 1  # analogue inputs
SUBD_AO = 2  # analogue outputs
SUBD_DI = 3  # digital inputs
SUBD_DO = 4  # digital outputs
SUBD_DIO = 5  # digital lines whose direction can be set

# Flags of a subdevice
SDF_SOFT_CALIBRATED = 0x2000  # software must correct the codes; other cards have trimmers
SDF_INTERNAL = 0x40000  # it reaches no pin

# Instructions
INSN_READ = 0x04000000
INSN_WRITE = 0x08000001
INSN_CONFIG = 0x0C000003
INSN_WAIT = 0x0A000005
INSN_CONFIG_DIO_QUERY = 28  # the first word of an INSN_CONFIG that asks for a line's direction

# Directions of a line
INPUT = 0
OUTPUT = 1

# Directions of a calibration polynomial
TO_PHYSICAL = 0
FROM_PHYSICAL = 1

UNIT_VOLT = 0  # of a range in volts, on the card's own reference


class Reference(NamedTuple):
    """What an analogue input is measured against."""

    code: int  # AREF_*, for a chanspec
    flag: int  # SDF_*, which a subdevice sets if it offers this reference


REFERENCES = {  # by the rig file's `terminal`
    "rse": Reference(code=0, flag=0x100000),
    "nrse": Reference(code=1, flag=0x200000),
    "differential": Reference(code=2, flag=0x400000),
}


class Range(ctypes.Structure):
    """A `comedi_range`."""

    _fields_ = (("low", c_double), ("high", c_double), ("unit", c_uint))


class Polynomial(ctypes.Structure):
    """A `comedi_polynomial_t`."""

    _fields_ = (
        ("coefficients", c_double * POLYNOMIAL_TERMS),
        ("origin", c_double),
        ("order", c_uint),
    )


class CalibrationHeader(ctypes.Structure):
    """The first two fields of a `comedi_calibration_t`, which name the card that it is for."""

    _fields_ = (("driver", c_char_p), ("board", c_char_p))


_CHANNEL = (c_void_p, c_uint, c_uint)  # the arguments device, subdevice and channel
_PROTOTYPES = {  # by the function's name without `comedi_`; the first type is the result's
    "open": ctypes.CFUNCTYPE(c_void_p, c_char_p),
    "close": ctypes.CFUNCTYPE(c_int, c_void_p),
    "errno": ctypes.CFUNCTYPE(c_int),
    "strerror": ctypes.CFUNCTYPE(c_char_p, c_int),
    "get_board_name": ctypes.CFUNCTYPE(c_char_p, c_void_p),
    "get_driver_name": ctypes.CFUNCTYPE(c_char_p, c_void_p),
    "get_n_subdevices": ctypes.CFUNCTYPE(c_int, c_void_p),
    "get_subdevice_type": ctypes.CFUNCTYPE(c_int, c_void_p, c_uint),
    "get_subdevice_flags": ctypes.CFUNCTYPE(c_int, c_void_p, c_uint),
    "get_n_channels": ctypes.CFUNCTYPE(c_int, c_void_p, c_uint),
    "get_maxdata": ctypes.CFUNCTYPE(c_uint, *_CHANNEL),
    "get_n_ranges": ctypes.CFUNCTYPE(c_int, *_CHANNEL),
    "get_range": ctypes.CFUNCTYPE(POINTER(Range), *_CHANNEL, c_uint),
    "dio_config": ctypes.CFUNCTYPE(c_int, *_CHANNEL, c_uint),
    "do_insnlist": ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p),
    "get_default_calibration_path": ctypes.CFUNCTYPE(c_void_p, c_void_p),
    "parse_calibration_file": ctypes.CFUNCTYPE(c_void_p, c_char_p),
    "cleanup_calibration": ctypes.CFUNCTYPE(None, c_void_p),
    "apply_parsed_calibration": ctypes.CFUNCTYPE(c_int, *_CHANNEL, c_uint, c_uint, c_void_p),
    "get_hardcal_converter": ctypes.CFUNCTYPE(c_int, *_CHANNEL, c_uint, c_int, POINTER(Polynomial)),
    "get_softcal_converter": ctypes.CFUNCTYPE(
        c_int, c_uint, c_uint, c_uint, c_int, c_void_p, POINTER(Polynomial)
    ),
}

_TIMED_OUT = "a conversion did not finish: look at `dmesg`, and restart the PC"
_EXPLANATIONS = {
    errno.EBUSY: "another program is using the card: close it",
    errno.EACCES: "another program has locked the card: close it",
    errno.ENODEV: "the card is gone: check its cable and power, and look at `dmesg`",
    errno.ETIMEDOUT: _TIMED_OUT,
    errno.ETIME: _TIMED_OUT,  # the kernel drivers of NI's cards give this one
    errno.EINVAL: "the card refuses a channel, a range or a value: see `rtctl doctor`",
}


def functions() -> dict[str, Any]:
    """Returns the library's functions, by their names without `comedi_`.

    The first call loads the library, and raises `RigError` if it is missing or too old.
    """
    return _load_functions(NAME)


@cache
def _load_functions(library_name: str) -> dict[str, Any]:
    if sys.platform != "linux":
        raise RigError("Comedi exists only on Linux: use the driver nidaq, or a simulated rig")
    try:
        library = ctypes.CDLL(library_name)
        return {
            name: prototype((f"comedi_{name}", library)) for name, prototype in _PROTOTYPES.items()
        }
    except OSError:
        raise RigError(
            "Comedi's library is not installed: `sudo apt install libcomedi0`, "
            "or name a simulated rig"
        ) from None
    except AttributeError as error:
        raise RigError(
            f"Comedi's library is too old ({error}): install version 0.10 or later"
        ) from None


def function_address(name: str) -> int:
    """Returns the address by which compiled code calls one of `functions()`."""
    return ctypes.cast(functions()[name], c_void_p).value or 0


def explain(status: int) -> str:
    """Returns the cause and remedy of a negative `errno` value, followed by Comedi's own text."""
    comedi_text = functions()["strerror"](-status).decode(errors="replace")
    explanation = _EXPLANATIONS.get(-status, "look at `dmesg`")
    return f"{explanation} (Comedi: {comedi_text})"


def check_module_loaded() -> None:
    """Raises `RigError` if the kernel has not loaded Comedi."""
    if not PROC_FILE.exists():
        raise RigError(
            "the kernel has not loaded Comedi: `sudo modprobe` the card's driver, "
            "such as ni_pcimio; if it is not found, use Debian's kernel"
        )


def device_files() -> list[Path]:
    """Returns the cards' device files, without those of subdevices such as `comedi0_subd1`."""
    return sorted(path for path in Path("/dev").glob("comedi[0-9]*") if "_" not in path.name)


class Device:
    """An open Comedi device. The constructor raises `RigError` if it cannot be opened."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.handle: int = functions()["open"](os.fsencode(path))  # 0 once it is closed
        if not self.handle:
            raise _open_error(Path(path), functions()["errno"]())
        if functions()["get_n_subdevices"](self.handle) <= 0:
            self.close()
            raise _no_card_error(path)
        self.board: str = functions()["get_board_name"](self.handle).decode()
        self.driver: str = functions()["get_driver_name"](self.handle).decode()  # the kernel's

    @property
    def is_simulated(self) -> bool:
        return self.driver == "comedi_test" or self.board == "stand-in"

    def call(self, name: str, *arguments: object) -> int:
        """Calls a function whose result is an integer. Raises `RigError` if that is negative."""
        result: int = functions()[name](self.handle, *arguments)
        if result < 0:
            status = -functions()["errno"]()
            raise RigError(f"{self.path}: comedi_{name} failed: {explain(status)}")
        return result

    def execute(self, opcode: int, subdevice: int, chanspec: int, *words: int) -> list[int]:
        """Executes one instruction outside the tick. Returns its words as the card left them."""
        data = (c_uint * len(words))(*words)
        instruction = Instruction(
            opcode=opcode,
            word_count=len(words),
            data_address=ctypes.addressof(data),
            subdevice=subdevice,
            chanspec=chanspec,
        )
        request = InstructionList(count=1, first_address=address_of(instruction))
        self.call("do_insnlist", address_of(request))
        return list(data)

    def subdevices(self, *types: int) -> list[int]:
        """Returns the numbers of the subdevices that have one of these types and reach a pin."""
        return [
            subdevice
            for subdevice in range(self.call("get_n_subdevices"))
            if self.call("get_subdevice_type", subdevice) in types
            and not self.flags(subdevice) & SDF_INTERNAL
        ]

    def flags(self, subdevice: int) -> int:
        return self.call("get_subdevice_flags", subdevice)

    def channel_count(self, subdevice: int) -> int:
        return self.call("get_n_channels", subdevice)

    def ranges(self, subdevice: int, channel: int) -> list[Range]:
        """Returns a channel's ranges, in the order of their indices."""
        return [
            functions()["get_range"](self.handle, subdevice, channel, index).contents
            for index in range(self.call("get_n_ranges", subdevice, channel))
        ]

    def default_calibration_file(self) -> Path:
        """Returns the path to which Comedi's calibration programs write this card's file."""
        string_address = functions()["get_default_calibration_path"](self.handle)
        if not string_address:
            return Path()
        path = Path(os.fsdecode(ctypes.string_at(string_address)))
        ctypes.CDLL(None).free(c_void_p(string_address))  # the library allocates it for the caller
        return path

    def close(self) -> None:
        """Closes the device, if it is open. The outputs keep their voltages."""
        handle = self.handle
        self.handle = 0
        if handle:
            functions()["close"](handle)


def _no_card_error(path: str | Path) -> RigError:
    return RigError(
        f"driver.device: {path} has no card attached: "
        "name another, or set it up with `comedi_config`"
    )


def _open_error(path: Path, error_number: int) -> RigError:
    """Returns the error for a failed `comedi_open`, with the remedy for its cause."""
    if error_number == errno.ENODEV:  # only root may open a device without a card
        return _no_card_error(path)
    if error_number == errno.ENOENT:
        check_module_loaded()
        devices = ", ".join(map(str, device_files()))
        devices = devices or "none: look at `dmesg` for the card's driver"
        return RigError(f"driver.device: there is no {path}. Comedi has {devices}")
    if error_number in (errno.EACCES, errno.EPERM):
        return RigError(f"you may not open {path}: {_permission_remedy(path)}, and log in again")
    return RigError(f"driver.device: {path} cannot be opened as a card: {explain(-error_number)}")


def _permission_remedy(path: Path) -> str:
    """Advises joining the file's group, unless that is root's."""
    if path.exists():
        group_id = path.stat().st_gid
        for group in grp.getgrall():
            if group.gr_gid == group_id and group_id != 0:
                return f"`sudo usermod -aG {group.gr_name} $USER`"
    return "give it to the group iocard by a udev rule, join that group"
