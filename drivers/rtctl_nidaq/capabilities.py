"""Checks the rig file against what the cards can do, by queries alone.

NI's driver would refuse most of these mistakes too, but later, and with a status code that names
no key. The errors here name the key, and list what the card offers instead.
"""

from collections.abc import Iterator, Mapping

from nidaqmx.constants import AcquisitionType, ProductCategory, TerminalConfiguration
from nidaqmx.errors import DaqError
from nidaqmx.system import Device, System

from rtctl.contract import Finding, RigError
from rtctl_cards import findings
from rtctl_cards.pinout import Input, Kind, Pin, Pinout, check_no_shared_leads
from rtctl_nidaq import status_codes
from rtctl_nidaq.lines import check_power_up_states, make_lines
from rtctl_nidaq.options import NidaqOptions

TERMINALS = {  # by the rig file's `terminal`
    "differential": TerminalConfiguration.DIFF,
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "pseudo_differential": TerminalConfiguration.PSEUDO_DIFF,
}

_CHANNEL_LISTS = {  # the attribute of a `Device` that lists its pins of each direction and kind
    ("input", Kind.ANALOG): "ai_physical_chans",
    ("input", Kind.COUNTER): "ci_physical_chans",
    ("input", Kind.LINE): "di_lines",
    ("output", Kind.ANALOG): "ao_physical_chans",
    ("output", Kind.LINE): "do_lines",
}
_COUNTER_BITS = 32  # `rtctl_cards.scaling` unwraps the count at this size
_COMPACT_DAQ = (ProductCategory.C_SERIES_MODULE, ProductCategory.COMPACT_DAQ_CHASSIS)


def check(options: NidaqOptions, pinout: Pinout) -> list[Device]:
    """Returns the devices that the rig uses. Raises `RigError` if they cannot serve it."""
    # NI ignores the case of a device's name.
    devices = {pin.device.lower(): _find_device_with_pin(pin) for pin in pinout.pins}
    for pin in pinout.pins:
        _check_pin(devices[pin.device.lower()], pin)
    leads_by_pin = [
        (pin, _leads_of(devices[pin.device.lower()], pin)) for pin in pinout.inputs_of(Kind.ANALOG)
    ]
    check_no_shared_leads(leads_by_pin)

    lines = make_lines(options, pinout)
    check_power_up_states(lines)
    if options.is_clocked:
        _check_hardware_timing(options, pinout, devices)
    if options.requested_watchdog:
        _check_watchdog_device(find_device(lines[0].pin))
    return list(devices.values())


def find_device(pin: Pin) -> Device:
    """Returns the device that a pin names. Raises `RigError` if there is none of that name."""
    devices = System.local().devices
    # Indexing alone would succeed for any name.
    if pin.device.lower() in map(str.lower, devices.device_names):
        return devices[pin.device]
    names = ", ".join(devices.device_names)
    if names:
        remedy = f"choose from {names}"
    else:
        remedy = f"NI-DAQmx sees none; {status_codes.NO_DEVICE_REMEDY}"
    key = "device" if pin.spelling == pin.name else pin.key
    raise RigError(f"driver.{key}: there is no NI device {pin.device}: {remedy}")


def has_hardware_timing(device: Device) -> bool:
    """Returns whether both its analogue inputs and outputs offer hardware-timed single point."""
    return _has_single_point(device, "ai_samp_modes") and _has_single_point(device, "ao_samp_modes")


def range_findings(pinout: Pinout) -> Iterator[Finding]:
    """Warns of each analogue pin for which the card uses a wider range than the rig file's."""
    analog_pins: list[Pin] = [*pinout.inputs_of(Kind.ANALOG), *pinout.outputs_of(Kind.ANALOG)]
    for pin in analog_pins:
        card_range = _select_range(find_device(pin), pin)
        yield from findings.range_findings(pin, card_range, pin.bits)


def _describe(device: Device) -> str:
    return f"{device.name} ({device.product_type})"


def _find_device_with_pin(pin: Pin) -> Device:
    """Returns the pin's device. Raises `RigError`, with the choices, if it lacks the pin."""
    device = find_device(pin)
    choices = [full_name.partition("/")[2] for full_name in _list_pins_like(device, pin)]
    if pin.name in choices:
        return device
    if not choices:  # the rig file may name a chassis, where it should name one of its modules
        for other_device in System.local().devices:
            choices += _list_pins_like(other_device, pin)
    if choices:
        remedy = f"choose from {', '.join(choices)}"
    else:
        remedy = f"no NI device here has such an {pin.direction}"
    raise RigError(f"driver.{pin.key}: {_describe(device)} has no {pin.name}: {remedy}")


def _list_pins_like(device: Device, pin: Pin) -> list[str]:
    """Returns the full names of a device's pins that have this pin's direction and kind."""
    try:
        return list(getattr(device, _CHANNEL_LISTS[pin.direction, pin.kind]).channel_names)
    except DaqError as error:
        if error.error_code not in status_codes.UNSUPPORTED_PROPERTY:
            raise
        return []  # a chassis, or a module of another kind


def _check_pin(device: Device, pin: Pin) -> None:
    if pin.kind == Kind.COUNTER and device.ci_max_size != _COUNTER_BITS:
        raise RigError(
            f"driver.{pin.key}: rtctl needs a counter of {_COUNTER_BITS} bits, "
            f"which {_describe(device)} lacks: use another card"
        )
    if pin.kind == Kind.ANALOG:
        _select_range(device, pin)
        if isinstance(pin, Input):
            _check_terminal(device, pin)


def _select_range(device: Device, pin: Pin) -> tuple[float, float]:
    """Returns the range that the card will use for a pin. Raises `RigError` if none is enough."""
    # NI lists the ranges flat: low, high, low, high and so on.
    ends = device.ai_voltage_rngs if isinstance(pin, Input) else device.ao_voltage_rngs
    card_ranges = list(zip(ends[::2], ends[1::2], strict=True))
    return pin.select_range(card_ranges, _describe(device))


def _check_terminal(device: Device, pin: Input) -> None:
    supported = device.ai_physical_chans[pin.name].ai_term_cfgs
    terminal = pin.options.terminal
    if TERMINALS[terminal] not in supported:
        choices = ", ".join(name for name, value in TERMINALS.items() if value in supported)
        raise RigError(
            f"driver.{pin.prefix}terminal: {pin.name} of {_describe(device)} "
            f"cannot be {terminal}: choose from {choices}"
        )


def _leads_of(device: Device, pin: Input) -> list[int]:
    """Returns the single-ended inputs whose pins an analogue input takes.

    Inputs come in banks of eight, or of four on a small card. Every second bank holds the negative
    leads of the bank before it, and cannot be differential itself. So the index of the first input
    that cannot be differential is the size of a bank. If there is none, the card has no such banks.
    """
    if pin.options.terminal == "differential":
        for index, channel in enumerate(device.ai_physical_chans):
            if TerminalConfiguration.DIFF not in channel.ai_term_cfgs:
                return [pin.number, pin.number + index]
    return [pin.number]


def _has_single_point(device: Device, modes_attribute: str) -> bool:
    try:
        return AcquisitionType.HW_TIMED_SINGLE_POINT in getattr(device, modes_attribute)
    except DaqError:
        return False


def _check_single_point(device: Device, modes_attribute: str) -> None:
    if not _has_single_point(device, modes_attribute):
        raise RigError(
            f"driver.timing: {_describe(device)} has no hardware-timed single point: "
            f"{status_codes.ON_DEMAND_REMEDY}"
        )


def _check_hardware_timing(
    options: NidaqOptions, pinout: Pinout, devices: Mapping[str, Device]
) -> None:
    """Checks that every clocked task can run on the sample clock, at the experiment's rate."""
    input_device = devices[pinout.inputs[0].device.lower()]
    output_device = devices[pinout.outputs_of(Kind.ANALOG)[0].device.lower()]
    _check_single_point(input_device, "ai_samp_modes")
    _check_single_point(output_device, "ao_samp_modes")
    if options.counters_are_clocked:
        for pin in pinout.inputs_of(Kind.COUNTER):
            _check_single_point(devices[pin.device.lower()], "ci_samp_modes")

    # Most cards convert their inputs one after another, through a multiplexer.
    input_count = len(pinout.inputs_of(Kind.ANALOG))
    if input_count > 1 and not input_device.ai_simultaneous_sampling_supported:
        max_input_rate = input_device.ai_max_multi_chan_rate / input_count
    else:
        max_input_rate = input_device.ai_max_single_chan_rate
    max_rate = min(max_input_rate, output_device.ao_max_rate)
    if pinout.setup.rate > max_rate:
        raise RigError(
            f"rate: {_describe(input_device)} converts at no more than {max_rate:g} Hz: lower it"
        )


def _check_watchdog_device(device: Device) -> None:
    # A chassis's timer cannot be started while other tasks run, and the chassis needs a reset
    # after it has expired.
    if device.product_category in _COMPACT_DAQ:
        raise RigError(
            "driver.watchdog: rtctl cannot use the watchdog of a CompactDAQ: "
            "remove this key, or name a line of another card"
        )
