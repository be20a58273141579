"""Digital output lines: writing them outside the tick, and checking their power-up states."""

from collections.abc import Iterator, Sequence

import nidaqmx
from nidaqmx.constants import PowerUpStates
from nidaqmx.errors import DaqError, DaqFunctionNotSupportedError
from nidaqmx.stream_writers import DigitalSingleChannelWriter
from nidaqmx.system import System

from rtctl.contract import ChannelSetup, FieldError, Finding, RigError
from rtctl_cards.findings import level_name
from rtctl_cards.options import OutputOptions
from rtctl_cards.pinout import Kind, Output, Pinout, check_no_duplicates
from rtctl_nidaq import library, status_codes
from rtctl_nidaq.options import NidaqOptions
from rtctl_nidaq.tick import CALL_TIMEOUT

_WATCHDOG_LINE_KEY = "watchdog.line"


class WatchdogPin(Output):
    """The enable line that `driver.watchdog.line` names, where it is no channel of the rig.

    It is high while the watchdog is armed. The tick does not write it.
    """

    def __init__(self, spelling: str, default_device: str) -> None:
        super().__init__(
            owner=ChannelSetup(_WATCHDOG_LINE_KEY, unit="", digital=True, range=(0, 1), safe=0),
            frame_index=-1,  # it has no place in the frame
            spelling=spelling,
            default_device=default_device,
            options=OutputOptions.model_construct(output=spelling),
        )

    @property
    def key(self) -> str:
        return _WATCHDOG_LINE_KEY


class Line:
    """A digital output. Its methods raise `DaqError`, except `close`.

    Each line has a task of its own, so that one that fails holds up no other. None is clocked.
    """

    def __init__(self, pin: Output, *, is_enable: bool) -> None:
        self.pin = pin
        self.is_enable = is_enable  # whether it enables an amplifier
        self.is_guarded = False  # whether it is on the watchdog's device
        self.may_be_unsafe = False  # true from the arming of the watchdog until `make_safe`
        self._task: nidaqmx.Task | None = None

    @property
    def is_rig_channel(self) -> bool:
        return not isinstance(self.pin, WatchdogPin)

    @property
    def task(self) -> nidaqmx.Task:
        """The line's task, which is created on first use."""
        if self._task is None:
            task = nidaqmx.Task()
            with library.close_on_error(task):
                task.do_channels.add_do_chan(str(self.pin))
            self._task = task
        return self._task

    def write(self, level: bool) -> None:
        writer = DigitalSingleChannelWriter(self.task.out_stream, auto_start=True)
        writer.verify_array_shape = False
        writer.write_one_sample_one_line(level, timeout=CALL_TIMEOUT)

    def make_safe(self) -> None:
        try:
            self.write(bool(self.pin.safe_level))
        except DaqError as error:
            # An expired watchdog refuses every write, but itself holds the line at its safe level.
            if not (self.is_guarded and error.error_code in status_codes.BLOCKED_BY_WATCHDOG):
                raise
        self.may_be_unsafe = False

    def close(self) -> None:
        task = self._task
        self._task = None
        self.may_be_unsafe = False
        library.close_task(task)


def make_lines(options: NidaqOptions, pinout: Pinout) -> list[Line]:
    """Returns the rig's output lines and the watchdog's own, without touching the card.

    The enable lines come first. If there can be a watchdog, it is on the first line's device.
    Raises `FieldError` if `watchdog.line` does not suit the rig.
    """
    lines = [Line(pin, is_enable=pin is pinout.enable) for pin in pinout.outputs_of(Kind.LINE)]
    watchdog_pin = _find_watchdog_pin(options, pinout)
    if watchdog_pin is None:
        return lines
    if watchdog_pin is not pinout.enable:
        lines.insert(0, Line(watchdog_pin, is_enable=True))
    for line in lines:
        line.is_guarded = line.pin.device.lower() == watchdog_pin.device.lower()
    return lines


def _find_watchdog_pin(options: NidaqOptions, pinout: Pinout) -> Output | None:
    """Returns the enable line for a watchdog to guard: `watchdog.line`, else the rig's `enable`."""
    watchdog = options.watchdog
    if watchdog is None or watchdog.line is None:
        if options.requested_watchdog and pinout.enable is None:
            raise FieldError(
                _WATCHDOG_LINE_KEY,
                "is missing: name the amplifier's enable line, here or as the rig's `enable`",
            )
        return pinout.enable
    if not watchdog.armed:
        raise FieldError(
            _WATCHDOG_LINE_KEY,
            "is driven only while the watchdog is armed: make it the rig's `enable`",
        )

    pin = WatchdogPin(watchdog.line, options.device)
    if pinout.enable and str(pin).lower() == str(pinout.enable).lower():
        return pinout.enable
    check_no_duplicates([*pinout.pins, pin])
    if pinout.setup.emergency_stop:
        raise FieldError(
            _WATCHDOG_LINE_KEY,
            "would rise before the emergency stop is read: "
            "make the line an output of the rig, name it as `enable`, and remove this key",
        )
    return pin


# A line keeps its power-up state from power-up, or from a reset, until rtctl first writes it.


def check_power_up_states(lines: Sequence[Line]) -> None:
    """Raises `RigError` if an enable line is on at power-up.

    It would also come on when the card is reset, which is the last resort for ending a run.
    """
    for line in lines:
        if line.is_enable:
            _, level, text, remedy = _power_up_finding(line)
            if level == "problem":
                raise RigError(f"driver.{line.pin.key}: {text}: {remedy}")


def power_up_findings(lines: Sequence[Line]) -> Iterator[Finding]:
    """Reports each line's power-up state, for `rtctl doctor`."""
    return map(_power_up_finding, lines)


def _power_up_finding(line: Line) -> Finding:
    name = line.pin.name
    topic = f"power-up {name}"
    safe_level = level_name(bool(line.pin.safe_level))
    resistor_remedy = f"pull it {safe_level} with about 1 kΩ, and measure it after power-up"
    state = _power_up_state(line.pin)
    if state is None:
        return Finding(topic, "note", f"the card does not say how {name} comes up", resistor_remedy)
    if state == PowerUpStates.TRISTATE:
        return Finding(topic, "note", f"{name} comes up undriven", resistor_remedy)

    level = level_name(state == PowerUpStates.HIGH)
    if level == safe_level:
        return Finding(topic, "ok", f"{name} comes up {level}, which is safe")
    return Finding(
        topic,
        "problem" if line.is_enable else "warning",
        f"{name} is set to come up {level}, so it is on from power-up",
        f"set its power-up state to {safe_level}, "
        "in NI MAX or with nidaqmx's `set_digital_power_up_states`",
    )


def _power_up_state(pin: Output) -> PowerUpStates | None:
    """Returns None on a card whose power-up states cannot be programmed."""
    try:
        states = System.local().get_digital_power_up_states(pin.device)
    except (DaqError, DaqFunctionNotSupportedError):
        return None
    states_by_line = {state.physical_channel.lower(): state.power_up_state for state in states}
    return states_by_line.get(str(pin).lower())
