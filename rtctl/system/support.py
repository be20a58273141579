"""Says whether this operating system can do paced runs. Offline work runs anywhere."""

import sys

PACED_RUNS_SUPPORTED = sys.platform in ("linux", "win32")


def require_paced_runs(subject: str, remedy: str) -> None:
    """Raises `RigError`, naming the `subject` that needs them, where there are no paced runs."""
    if not PACED_RUNS_SUPPORTED:
        from rtctl.errors import RigError  # not above: an emergency stop imports this module

        raise RigError(f"{subject} needs Linux or Windows: {remedy}")
