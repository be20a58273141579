"""`rtctl safe`: writes the safe outputs of a rig that no run holds."""

from typing import TYPE_CHECKING, NamedTuple

import typer

from rtctl.cli import exit_status, options, printing
from rtctl.errors import InputError

if TYPE_CHECKING:
    from rtctl.model.rig import Rig
    from rtctl.runner.paced.ownership import SafeOutcome


class _SafeValue(NamedTuple):
    value: float
    unit: str

    def __str__(self) -> str:
        return f"{self.value:g} {self.unit}".strip()


def safe(
    rig: options.RigOption = None,
    overrides: options.SetOption = None,
    rate: options.RateOption = "5 kHz",
    as_json: options.JsonOption = False,
) -> None:
    """Write every output's safe value on a rig that no run holds, as after a killed run.

    It names the pins that it wrote. The exit status is 3 if one cannot be confirmed, or if a killed
    run has left a pin driven that this rig file does not have.

    Example: rtctl safe --rig configs/rigs/nidaq.yaml
    """
    from rtctl.config.loading import load_rig_to_make_safe
    from rtctl.runner.paced.ownership import make_safe

    rig_file = rig or options.environment_rig()
    if rig_file is None:
        raise InputError("--rig: is missing: name the rig to make safe, or set RTCTL_RIG")
    hertz = options.parse_rate(rate)
    try:
        loaded_rig = load_rig_to_make_safe(rig_file, hertz, overrides)
        outcome = make_safe(loaded_rig, hertz)
    except InputError as error:
        raise InputError(
            f"{error}. NOTHING WAS WRITTEN, so switch the amplifier off meanwhile"
        ) from None
    if outcome.problem:
        printing.print_message(outcome.problem, style="bold red")
    lines = [f"{loaded_rig.name}: {_verdict(loaded_rig, outcome)}"]
    lines += [f"wrote {pin}" for pin in outcome.written.values()]
    printing.print_result("\n".join(lines), _as_json(loaded_rig, outcome), as_json)
    if outcome.problem:
        raise typer.Exit(exit_status.FAULT)


def _safe_values(rig: "Rig") -> dict[str, _SafeValue]:
    """Returns the safe value of each axis's output and each output channel, by signal name."""
    from rtctl.log.layout import qualified_name

    values = {}
    for name, axis in rig.axes.items():
        values[qualified_name(name, "output")] = _SafeValue(
            axis.limits.safe_output, axis.units.output
        )
    for channel in rig.outputs:
        values[channel.name] = _SafeValue(channel.safe, channel.unit)
    return values


def _verdict(rig: "Rig", outcome: "SafeOutcome") -> str:
    if outcome.problem:
        return "is NOT confirmed safe"
    if not outcome.written:
        return "is a stepped simulation, so no output outlives a run"
    values = _safe_values(rig)
    if len(values) == 1:
        (value,) = values.values()
        return f"the output is at its safe value, {value}"
    listing = ", ".join(f"{name} {value}" for name, value in values.items())
    return f"every output is at its safe value: {listing}"


def _as_json(rig: "Rig", outcome: "SafeOutcome") -> dict[str, object]:
    return {
        "rig": rig.name,
        "ok": outcome.problem is None,
        "safe_output": rig.limits.safe_output if len(rig.axes) == 1 else None,
        "safe_outputs": {name: safe.value for name, safe in _safe_values(rig).items()},
        "pins_written": [str(pin) for pin in outcome.written.values()],
        "pins_held": [str(held.pin) for held in outcome.held],
        "problem": outcome.problem,
    }
