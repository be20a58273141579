"""What a card's output lines do from power-up, or a reset, until rtctl first writes them."""

from collections.abc import Iterator, Sequence

from nidaqmx.constants import PowerUpStates
from nidaqmx.errors import DaqError, DaqFunctionNotSupportedError
from nidaqmx.system import System

from rtctl.contract import Finding, RigError
from rtctl_cards.pinout import Output
from rtctl_nidaq.lines import Line


def check(lines: Sequence[Line]) -> None:
    """Refuses a card that enables the amplifier by itself. It would also do so when it is reset to end a run."""
    for line in lines:
        if line.enables and (finding := _finding(line.pin)).level == "problem":
            raise RigError(f"driver.{line.pin.key}: {finding.text}: {finding.mend}")


def findings(lines: Sequence[Line]) -> Iterator[Finding]:
    for line in lines:
        finding = _finding(line.pin)
        if finding.level == "problem" and not line.enables:
            finding = finding._replace(level="warning")
        yield finding


def _finding(pin: Output) -> Finding:
    topic = f"power-up {pin.name}"
    safe = "high" if pin.safe_on_pin else "low"
    state = _state(pin)
    if state in (None, PowerUpStates.TRISTATE):
        text = (
            f"{pin.name} comes up undriven"
            if state
            else f"the card does not say how {pin.name} comes up"
        )
        return Finding(
            topic, "note", text, f"pull it {safe} with about 1 kΩ, and measure it after power-up"
        )
    level = "high" if state == PowerUpStates.HIGH else "low"
    if level == safe:
        return Finding(topic, "ok", f"{pin.name} comes up {level}, which is safe")
    remedy = f"set its power-up state to {safe}, in NI MAX or with nidaqmx's `set_digital_power_up_states`"
    return Finding(
        topic, "problem", f"{pin.name} is set to come up {level}, so it is on from power-up", remedy
    )


def _state(pin: Output) -> PowerUpStates | None:
    """None on a card without programmable states."""
    try:
        states = System.local().get_digital_power_up_states(pin.device)
    except (DaqError, DaqFunctionNotSupportedError):
        return None
    by_line = {state.physical_channel.lower(): state.power_up_state for state in states}
    return by_line.get(str(pin).lower())
