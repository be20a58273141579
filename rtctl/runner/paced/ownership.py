"""Lets only one process at a time drive a rig, and makes a rig safe that no run holds."""

from collections.abc import Mapping
from typing import NamedTuple

from rtctl.contract import Driver, Options, OutputPin
from rtctl.errors import UNSAFE_MESSAGE, RigError
from rtctl.model.rig import Rig
from rtctl.runner.paced.held_pins import HeldPin, RigOutputs, abandoned_pins, describe_held_pins
from rtctl.stopping import run_files
from rtctl.system.names import NameClaim, claim_name, holder_of
from rtctl.system.support import require_paced_runs

_HOLDER_TIMEOUT = 1.0  # s to find out who holds a rig


class SafeOutcome(NamedTuple):
    """The result of `make_safe`."""

    written: Mapping[str, OutputPin]  # the pins confirmed at their safe values, by axis or channel
    held: list[HeldPin]  # the pins that a dead run may have left driven
    problem: str | None  # None only if everything is confirmed


def claim_rig(resource: str, remedy: str = "wait for it, or end it with `rtctl stop`") -> NameClaim:
    """Claims a driver's `resource`, or raises a `RigError` that names its holder and the `remedy`.

    Both processes of a run hold the claim, so a loop that is parking on its own still has the rig.
    """
    name = f"rig-{resource}"
    claim = claim_name(name)
    if claim is None:
        raise RigError(f"the rig {resource} is in use by {_describe_holder(name)}: {remedy}")
    return claim


def _describe_holder(claimed_name: str) -> str:
    try:
        holder = holder_of(claimed_name, _HOLDER_TIMEOUT)
        identities = [run.identity for run in run_files()]
    except OSError:
        return "another run"
    # Rings are listed last, and know the log better than a ticket of the same run does.
    for identity in reversed(identities):
        if identity.supervisor == holder.process_id:
            log = identity.log or "not yet begun"
            return f"{identity.name} (process {holder.process_id}, log {log})"
    if holder.is_same_user:
        return f"process {holder.process_id}"
    return f"process {holder.process_id} of another user"


def make_safe(rig: Rig, rate: float) -> SafeOutcome:
    """Writes every output's safe value, for `rtctl safe`. Raises `RigError` if a run has the rig.

    Whoever asks for this wants nothing to be driven, and may have named the wrong rig file in a
    hurry. So a pin that is still held on any card counts as a problem.
    """
    driver = rig.driver(rate)
    outputs = RigOutputs(rig, driver)
    failure = None
    if driver.resource is not None:
        require_paced_runs("this rig", "switch its amplifier off")
        remedy = "end that with `rtctl stop --now`. If it is suspended, resume it or kill it"
        with claim_rig(driver.resource, remedy):
            failure = _write_safe_outputs(driver, outputs)
    still_held = [
        held for held in abandoned_pins() if held.on_card or outputs.shares_device_with(held)
    ]
    if failure:
        return SafeOutcome({}, still_held, failure)
    if still_held:
        return SafeOutcome(
            outputs.pins, still_held, f"{UNSAFE_MESSAGE}. {describe_held_pins(still_held)}"
        )
    return SafeOutcome(outputs.pins, [], problem=None)


def _write_safe_outputs(driver: Driver[Options], outputs: RigOutputs) -> str | None:
    """Returns a message if the write fails. The pins' notes are removed only if it succeeds."""
    try:
        with driver.prepared():
            driver.rescue()
    except Exception as error:  # whatever it is, the user must hear that a coil may be driven
        return f"{UNSAFE_MESSAGE}. {error}"
    outputs.note_safe(outputs.heat())
    return None
