"""Refuses, with the reason and the options, what a card cannot do."""

from collections.abc import Iterator
from typing import Any

from nidaqmx.constants import AcquisitionType, ProductCategory, TerminalConfiguration
from nidaqmx.errors import DaqError
from nidaqmx.system import System

from rtctl.contract import Finding, RigError
from rtctl_nidaq.messages import NO_SUCH_SETTING, ON_DEMAND
from rtctl_nidaq.options import NidaqOptions

TERMINALS = {
    "differential": TerminalConfiguration.DIFF,
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "pseudo_differential": TerminalConfiguration.PSEUDO_DIFF,
}


def find_device(options: NidaqOptions, key: str, written: str) -> Any:
    """The device of the channel that is `written` under `key`."""
    devices, channel = System.local().devices, options.channel(written)
    # Indexing alone succeeds for any name.
    if channel.device.lower() not in map(str.lower, devices.device_names):
        found = ", ".join(devices.device_names)
        mend = (
            f"choose from {found}"
            if found
            else "NI-DAQmx sees none; check `nilsdev`, and that Linux supports the model"
        )
        blamed = "device" if channel.name == written else key
        raise RigError(f"driver.{blamed}: there is no NI device {channel.device}: {mend}")
    return devices[channel.device]


def _single_point(device: Any, modes: str) -> bool:
    try:
        return AcquisitionType.HW_TIMED_SINGLE_POINT in getattr(device, modes)
    except DaqError:
        return False


def has_single_point(device: Any) -> bool:
    return _single_point(device, "ai_samp_modes") and _single_point(device, "ao_samp_modes")


def _title(device: Any) -> str:
    return f"{device.name} ({device.product_type})"


def _channels(device: Any, key: str) -> list[str]:
    """Their full names. A chassis, or a module of another kind, has none."""
    try:
        return list((device.ai_physical_chans if key == "input" else device.ao_physical_chans).channel_names)
    except DaqError as error:
        if error.error_code not in NO_SUCH_SETTING:
            raise
        return []


def _device_with_channel(options: NidaqOptions, key: str) -> Any:
    written = getattr(options, key)
    device, name = find_device(options, key, written), options.channel(written).name
    names = [full.rpartition("/")[2] for full in _channels(device, key)]
    if name not in names:
        offered = names or [full for other in System.local().devices for full in _channels(other, key)]
        mend = f"choose from {', '.join(offered)}" if offered else f"no NI device here has an analogue {key}"
        raise RigError(f"driver.{key}: {_title(device)} has no {name}: {mend}")
    return device


def _range_in_use(device: Any, options: NidaqOptions, key: str) -> tuple[float, float]:
    """The narrowest of the card's that spans the rig file's."""
    ends = device.ai_voltage_rngs if key == "input" else device.ao_voltage_rngs
    low, high = getattr(options, f"{key}_range")
    ranges = list(zip(ends[::2], ends[1::2], strict=True))
    spanning = [(bottom, top) for bottom, top in ranges if bottom <= low and high <= top]
    if not spanning:
        offered = ", ".join(f"[{bottom:g} V, {top:g} V]" for bottom, top in ranges)
        raise RigError(f"driver.{key}_range: {_title(device)} cannot span it: stay within one of {offered}")
    return min(spanning, key=lambda pair: pair[1] - pair[0])


def check(options: NidaqOptions, rate: float) -> list[Any]:
    """Gives the input's device, and the output's if that is another."""
    reader, writer = _device_with_channel(options, "input"), _device_with_channel(options, "output")
    _range_in_use(reader, options, "input")
    _range_in_use(writer, options, "output")
    name = options.channel(options.input).name
    terminals = reader.ai_physical_chans[name].ai_term_cfgs
    if TERMINALS[options.terminal] not in terminals:
        offered = ", ".join(word for word, value in TERMINALS.items() if value in terminals)
        raise RigError(
            f"driver.terminal: {name} of {_title(reader)} cannot be {options.terminal}: choose from {offered}"
        )
    if options.clocked:
        for device, modes in ((reader, "ai_samp_modes"), (writer, "ao_samp_modes")):
            if not _single_point(device, modes):
                raise RigError(f"driver.timing: {_title(device)} has no hardware-timed single point: {ON_DEMAND}")
        if rate > (fastest := min(reader.ai_max_single_chan_rate, writer.ao_max_rate)):
            raise RigError(f"rate: {_title(reader)} converts at no more than {fastest:g} Hz: lower it")
    if options.watchdog:
        guard = find_device(options, "watchdog.line", options.watchdog.line)
        # A chassis's timer cannot be started while other tasks run, and after it expires the chassis needs a reset.
        if guard.product_category in (ProductCategory.C_SERIES_MODULE, ProductCategory.COMPACT_DAQ_CHASSIS):
            raise RigError(
                "driver.watchdog: rtctl cannot use a CompactDAQ's: remove it, or name a line of another card"
            )
    return [reader] if reader.name.lower() == writer.name.lower() else [reader, writer]


def coarser_ranges(options: NidaqOptions) -> Iterator[Finding]:
    """A card widens a range to one that it has, and its steps with it."""
    for key in ("input", "output"):
        bottom, top = _range_in_use(_device_with_channel(options, key), options, key)
        low, high = getattr(options, f"{key}_range")
        if top - bottom > 1.2 * (high - low):
            text = f"the card widens it, so its steps are {(top - bottom) / (high - low):.2g} times what rtctl assumes"
            yield Finding(f"{key} range", "warning", text, f"set driver.{key}_range to [{bottom:g} V, {top:g} V]")
