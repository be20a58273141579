"""Refuses, with the reason and the options, what a card cannot do."""

from typing import Any

from nidaqmx.constants import AcquisitionType, TerminalConfiguration
from nidaqmx.errors import DaqError
from nidaqmx.system import System

from rtctl.contract import RigError
from rtctl_nidaq.messages import ON_DEMAND
from rtctl_nidaq.options import NidaqOptions

TERMINALS = {
    "differential": TerminalConfiguration.DIFF,
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "pseudo_differential": TerminalConfiguration.PSEUDO_DIFF,
}


def find_device(name: str) -> Any:
    devices = System.local().devices
    # Indexing alone succeeds for any name.
    if name.lower() not in map(str.lower, devices.device_names):
        found = ", ".join(devices.device_names)
        mend = (
            f"choose from {found}"
            if found
            else "NI-DAQmx sees none; check `nilsdev`, and that Linux supports the model"
        )
        raise RigError(f"driver.device: there is no NI device {name}: {mend}")
    return devices[name]


def has_single_point(device: Any) -> bool:
    try:
        return all(
            AcquisitionType.HW_TIMED_SINGLE_POINT in modes for modes in (device.ai_samp_modes, device.ao_samp_modes)
        )
    except DaqError:
        return False


def check(device: Any, options: NidaqOptions, rate: float) -> None:
    card = f"{device.name} ({device.product_type})"
    sides = (
        ("input", device.ai_physical_chans, device.ai_voltage_rngs, options.input_range),
        ("output", device.ao_physical_chans, device.ao_voltage_rngs, options.output_range),
    )
    for key, channels, ends, (low, high) in sides:
        names = [name.rpartition("/")[2] for name in channels.channel_names]
        if getattr(options, key) not in names:
            raise RigError(f"driver.{key}: {card} has no {getattr(options, key)}: choose from {', '.join(names)}")
        ranges = list(zip(ends[::2], ends[1::2], strict=True))
        if not any(bottom <= low and high <= top for bottom, top in ranges):
            offered = ", ".join(f"[{bottom:g} V, {top:g} V]" for bottom, top in ranges)
            raise RigError(f"driver.{key}_range: {card} cannot span it: stay within one of {offered}")
    terminals = device.ai_physical_chans[options.input].ai_term_cfgs
    if TERMINALS[options.terminal] not in terminals:
        offered = ", ".join(name for name, value in TERMINALS.items() if value in terminals)
        raise RigError(
            f"driver.terminal: {options.input} of {card} cannot be {options.terminal}: choose from {offered}"
        )
    if options.clocked:
        if not has_single_point(device):
            raise RigError(f"driver.timing: {card} has no hardware-timed single point: {ON_DEMAND}")
        if rate > (fastest := min(device.ai_max_single_chan_rate, device.ao_max_rate)):
            raise RigError(f"rate: {card} converts at no more than {fastest:g} Hz: lower it")
