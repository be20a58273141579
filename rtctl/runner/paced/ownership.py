"""Only one run at a time has a rig. When none has, `rtctl safe` may take it to make it safe."""

import os
import socket
from collections.abc import Mapping
from typing import NamedTuple

from rtctl.contract import OutputPin
from rtctl.errors import UNSAFE, RigError
from rtctl.model.rig import Rig
from rtctl.runner.paced.held_pins import HeldPin, RigOutputs, abandoned_pins, describe
from rtctl.stopping import run_files
from rtctl.system import linux as system


class SafeOutcome(NamedTuple):
    written: Mapping[str, OutputPin]  # the pins confirmed at their safe values, by axis or channel
    held: list[HeldPin]  # those that a dead run may have left driven
    problem: str | None  # None only if everything is confirmed


def claim_rig(
    resource: str, mend: str = "wait for it, or end it with `rtctl stop`"
) -> socket.socket:
    """Both processes hold the claim, so a loop that is parking on its own still has the rig."""
    if claim := system.claim_name(f"rig-{resource}"):
        return claim
    first = "another run"
    try:
        with system.connect_to_name(f"rig-{resource}", 1.0) as link:
            process, user = system.peer_of(link)
        first = f"process {process}" + ("" if user == os.getuid() else f" of user {user}")
        for facts in (run.facts for run in run_files()):
            if facts["supervisor"] == process:
                first = (
                    f"{facts['name']} (process {process}, log {facts['log'] or 'not yet begun'})"
                )
    except OSError:
        pass
    raise RigError(f"the rig {resource} is in use by {first}: {mend}")


def make_safe(rig: Rig, rate: float) -> SafeOutcome:
    """Raises `RigError` if a run has the rig.

    Whoever asks for this wants nothing to be driven, and may have named the wrong rig file in a hurry. So a pin that
    is held on any card counts against it.
    """
    driver = rig.driver(rate)
    outputs = RigOutputs(rig, driver)
    failure = None
    if driver.resource is not None:
        system.require_linux("this rig", "switch its amplifier off")
        remedy = "end that with `rtctl stop --now`. If it is suspended, resume it (`fg`) or kill it"
        with claim_rig(driver.resource, remedy):
            try:
                with driver.prepared():
                    driver.rescue()
            except (
                Exception
            ) as error:  # whatever it is, the user must hear that the coil may be driven
                failure = f"{UNSAFE}. {error}"
            else:
                outputs.note_safe(outputs.heat())
    held = [held for held in abandoned_pins() if held.on_card or outputs.shares_device_with(held)]
    if failure:
        return SafeOutcome({}, held, failure)
    return SafeOutcome(outputs.pins, held, f"{UNSAFE}. {describe(held)}" if held else None)
