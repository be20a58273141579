"""The format of a scenario file. docs/simulation.md describes it."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from rtctl.config.document import read_document
from rtctl.config.validation import validate
from rtctl.contract import Metres, Options, Seconds

FOLDER = Path(__file__).parent / "scenarios"


class Action(Options):
    """Something that is done to the run. A signal goes to its supervisor."""

    do: Literal[
        "SIGINT", "SIGTERM", "SIGHUP", "SIGSTOP", "SIGCONT", "SIGKILL",
        "kill_loop", "hang_loop", "kill_both",
        "close_pipe", "close_terminal", "fill_disk", "second_run",
        "SIGBREAK", "close_console", "log_off", "log_off_loop", "sleep", "sleep_loop",
    ]  # fmt: skip
    # A time of the run, the park's start, or the loop's last tick.
    at: Seconds | Literal["park", "end"]


class Expect(Options):
    """What must be true afterwards."""

    exit: int | Literal["killed"]
    # What the pins saw:
    #   parked: the carriage was set down, and then the output went safe
    #   cut: the output went safe at once
    #   held: the output never went safe
    #   untouched: nothing was written
    pins: Literal["parked", "cut", "held", "untouched"]
    safe_by: Seconds | None = None  # a time of the run
    highest: Metres = 0.0175  # of the carriage, from first to last
    highest_output: float = 10.0  # V
    gaps: bool = False  # whether slots must have been missed
    # The bounds of the true position's error about 9 mm, from 15 s to 65 s.
    rms_error: tuple[Metres, Metres] | None = None
    last_calls: tuple[str, ...] = ()  # to the stand-in, in this order, with others between
    # What rtctl said.
    status: str | None = None
    says: str = ""
    recover: bool = False


class Scenario(Options):
    """One run, with the plant's faults and the actions that disturb it."""

    experiment: str = "sine_pid"
    set: tuple[str, ...] = ("duration=2 s", "disturbance.fade_in=0.5 s")
    flags: tuple[str, ...] = ()
    faults: tuple[dict[str, object], ...] = ()
    actions: tuple[Action, ...] = ()
    plant: Literal["thread", "process"] = "thread"
    only: Literal["hil", "nidaq"] | None = None
    system: Literal["linux", "windows"] | None = None  # if its actions exist on one alone
    stand_in: dict[str, str] = Field(default_factory=dict)
    virtual_only: bool = False  # it needs exact times, or a limit that a shared machine cannot keep
    on_hardware: bool = False
    expect: Expect


def scenarios() -> dict[str, Scenario]:
    """Returns the scenarios of all the files in `FOLDER`."""
    by_name = {}
    for path in sorted(FOLDER.glob("*.yaml")):
        document = read_document(path)
        for name, keys in document.data.items():
            by_name[name] = validate(Scenario, keys, document, (name,))
    return by_name
