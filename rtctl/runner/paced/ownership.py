"""Only one run at a time has a rig. When none has, `rtctl safe` may take it to make it safe."""

import os
import socket

from rtctl.config.rig import Rig
from rtctl.errors import UNSAFE, RigError
from rtctl.realtime import system
from rtctl.runner.engine.warmth import coil_notes
from rtctl.stopping import run_files


def claim_rig(resource: str, mend: str = "wait for it, or end it with `rtctl stop`") -> socket.socket:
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
                first = f"{facts['name']} (process {process}, log {facts['log'] or 'not yet begun'})"
    except OSError:
        pass
    raise RigError(f"the rig {resource} is in use by {first}: {mend}")


def make_safe(rig: Rig, rate: float) -> str | None:
    """Gives what went wrong, if the safe output cannot be confirmed. Raises `RigError` if a run has the rig."""
    driver = rig.driver(rate)
    if driver.resource is None:
        return None
    system.require_linux("this rig", "switch its amplifier off")
    with claim_rig(
        driver.resource, "end that with `rtctl stop --now`. If it is suspended, resume it (`fg`) or kill it"
    ):
        try:
            with driver.prepared():
                driver.rescue()
        except Exception as error:  # whatever it is, the user must hear that the coil may be driven
            return f"{UNSAFE}. {error}"
        for coil in coil_notes(rig, driver.resource).values():
            coil.write_safe(coil.read().heat)
    return None
