import typer

from rtctl.cli import common
from rtctl.errors import InputError


def safe(
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    rate: common.RateOption = "5 kHz",
    as_json: common.JsonOption = False,
) -> None:
    """Write every output's safe value on a rig that no run holds, as after a killed run.

    It names the pins that it wrote. The exit status is 3 if one cannot be confirmed, or if a killed run has left
    a pin driven that this rig file does not have.

    Example: rtctl safe --rig configs/rigs/nidaq.yaml
    """
    from rtctl.config.loading import load_rig_to_make_safe
    from rtctl.log.layout import qualified
    from rtctl.runner.paced.ownership import make_safe

    named = rig or common.environment_rig()
    if named is None:
        raise InputError("--rig: is missing: name the rig to make safe, or set RTCTL_RIG")
    hertz = common.rate_value(rate)
    try:
        loaded = load_rig_to_make_safe(named, hertz, overrides)
        written, held, problem = make_safe(loaded, hertz)
    except InputError as error:
        raise InputError(
            f"{error}. NOTHING WAS WRITTEN, so switch the amplifier off meanwhile"
        ) from None
    outputs = {
        qualified(name, "output"): (axis.limits.safe_output, axis.units.output)
        for name, axis in loaded.axes.items()
    } | {channel.name: (channel.safe, channel.unit) for channel in loaded.outputs}
    facts = {
        "rig": loaded.name,
        "ok": problem is None,
        "safe_output": loaded.limits.safe_output if len(loaded.axes) == 1 else None,
        "safe_outputs": {name: value for name, (value, _) in outputs.items()},
        "pins_written": [str(pin) for pin in written.values()],
        "pins_held": [str(record.pin) for record in held],
        "problem": problem,
    }
    shown = {name: f"{value:g} {unit}".strip() for name, (value, unit) in outputs.items()}
    if problem:
        common.say(problem, style="bold red")
        text = "is NOT confirmed safe"
    elif not written:
        text = "is a stepped simulation, so no output outlives a run"
    elif len(shown) == 1:
        text = "the output is at its safe value, " + "".join(shown.values())
    else:
        text = "every output is at its safe value: " + ", ".join(
            f"{name} {value}" for name, value in shown.items()
        )
    lines = [f"{loaded.name}: {text}", *(f"wrote {pin}" for pin in written.values())]
    common.answer("\n".join(lines), facts, as_json)
    if problem:
        raise typer.Exit(common.FAULT)
