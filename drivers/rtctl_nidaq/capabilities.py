"""Refuses, with the reason and the options, what a card cannot do."""

from collections.abc import Iterator
from typing import Any

from nidaqmx.constants import AcquisitionType, ProductCategory, TerminalConfiguration
from nidaqmx.errors import DaqError
from nidaqmx.system import System

from rtctl.contract import Finding, RigError
from rtctl_cards import trial
from rtctl_cards.pinout import Kind, Pin, Pinout, refuse_shared_leads
from rtctl_nidaq import power_up
from rtctl_nidaq.lines import lines_of
from rtctl_nidaq.messages import NO_SUCH_SETTING, NOT_LISTED, ON_DEMAND
from rtctl_nidaq.options import NidaqOptions

TERMINALS = {
    "differential": TerminalConfiguration.DIFF,
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "pseudo_differential": TerminalConfiguration.PSEUDO_DIFF,
}


_COLLECTIONS = {
    ("input", Kind.ANALOG): "ai_physical_chans",
    ("input", Kind.COUNTER): "ci_physical_chans",
    ("input", Kind.LINE): "di_lines",
    ("output", Kind.ANALOG): "ao_physical_chans",
    ("output", Kind.LINE): "do_lines",
}


def find_device(channel: Pin) -> Any:
    devices = System.local().devices
    # Indexing alone succeeds for any name.
    if channel.device.lower() not in map(str.lower, devices.device_names):
        found = ", ".join(devices.device_names)
        mend = f"choose from {found}" if found else f"NI-DAQmx sees none; {NOT_LISTED}"
        blamed = "device" if channel.name == channel.written else channel.key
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


def _channels(device: Any, pin: Pin) -> list[str]:
    """The full names of those of its kind. A chassis, or a module of another kind, has none."""
    try:
        return list(getattr(device, _COLLECTIONS[pin.side, pin.kind]).channel_names)
    except DaqError as error:
        if error.error_code not in NO_SUCH_SETTING:
            raise
        return []


def _device_with(pin: Pin) -> Any:
    device = find_device(pin)
    names = [full.partition("/")[2] for full in _channels(device, pin)]
    if pin.name not in names:
        offered = names or [
            full for other in System.local().devices for full in _channels(other, pin)
        ]
        mend = (
            f"choose from {', '.join(offered)}"
            if offered
            else f"no NI device here has such an {pin.side}"
        )
        raise RigError(f"driver.{pin.key}: {_title(device)} has no {pin.name}: {mend}")
    return device


def _range_in_use(device: Any, pin: Pin) -> tuple[float, float]:
    ends = device.ai_voltage_rngs if pin.side == "input" else device.ao_voltage_rngs
    return pin.narrowest(list(zip(ends[::2], ends[1::2], strict=True)), _title(device))


def check(options: NidaqOptions, pinout: Pinout) -> list[Any]:
    """Gives the devices."""
    pins = (*pinout.inputs, *pinout.outputs)
    devices = {pin.device.lower(): _device_with(pin) for pin in pins}
    for pin in pins:
        _check_pin(devices[pin.device.lower()], pin)
    refuse_shared_leads(
        [(pin, _leads(devices[pin.device.lower()], pin)) for pin in pinout.reading(Kind.ANALOG)]
    )
    power_up.check(lines_of(options, pinout))
    if options.clocked:
        reader, writer = (
            devices[pin.device.lower()] for pin in (pinout.inputs[0], pinout.outputs[-1])
        )
        clocked = [(reader, "ai_samp_modes"), (writer, "ao_samp_modes")]
        if options.counters_clocked:
            clocked += [
                (devices[pin.device.lower()], "ci_samp_modes")
                for pin in pinout.reading(Kind.COUNTER)
            ]
        for device, modes in clocked:
            if not _single_point(device, modes):
                raise RigError(
                    f"driver.timing: {_title(device)} has no hardware-timed single point: {ON_DEMAND}"
                )
        # Most cards convert their inputs one after another.
        count = len(pinout.reading(Kind.ANALOG))
        shared = count > 1 and not reader.ai_simultaneous_sampling_supported
        fastest = min(
            reader.ai_max_multi_chan_rate / count if shared else reader.ai_max_single_chan_rate,
            writer.ao_max_rate,
        )
        if pinout.setup.rate > fastest:
            raise RigError(
                f"rate: {_title(reader)} converts at no more than {fastest:g} Hz: lower it"
            )
    if options.stated_watchdog:
        guard = find_device(lines_of(options, pinout)[0].pin)
        # A chassis's timer cannot be started while other tasks run, and after it expires the chassis needs a reset.
        if guard.product_category in (
            ProductCategory.C_SERIES_MODULE,
            ProductCategory.COMPACT_DAQ_CHASSIS,
        ):
            raise RigError(
                "driver.watchdog: rtctl cannot use a CompactDAQ's: remove it, or name a line of another card"
            )
    return list(devices.values())


def _check_pin(device: Any, pin: Pin) -> None:
    if pin.kind == Kind.COUNTER and device.ci_max_size != 32:
        raise RigError(
            f"driver.{pin.key}: rtctl needs a counter of 32 bits, which {_title(device)} lacks: use another card"
        )
    if pin.kind != Kind.ANALOG:
        return
    _range_in_use(device, pin)
    if pin.side == "input":
        terminals, wanted = device.ai_physical_chans[pin.name].ai_term_cfgs, pin.options.terminal
        if TERMINALS[wanted] not in terminals:
            offered = ", ".join(word for word, value in TERMINALS.items() if value in terminals)
            raise RigError(
                f"driver.{pin.prefix}terminal: {pin.name} of {_title(device)} cannot be {wanted}: choose from {offered}"
            )


def _leads(device: Any, pin: Pin) -> list[int]:
    """The single-ended inputs whose pins it takes.

    Inputs come in banks, of eight or on a small card of four. Each second bank holds the negative leads of the one
    before, and cannot be differential itself. A card on which every input can be has no such banks.
    """
    number = pin.numbers[0]
    if pin.options.terminal == "differential":
        for index, channel in enumerate(device.ai_physical_chans):
            if TerminalConfiguration.DIFF not in channel.ai_term_cfgs:
                return [number, number + index]  # the second bank begins here
    return [number]


def coarser_ranges(pinout: Pinout) -> Iterator[Finding]:
    for pin in (*pinout.reading(Kind.ANALOG), *pinout.writing(Kind.ANALOG)):
        bottom, top = _range_in_use(find_device(pin), pin)
        yield from trial.coarser_steps(pin, (bottom, top), getattr(pin.options, f"{pin.side}_bits"))
