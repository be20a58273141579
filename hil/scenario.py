"""The format of a scenario file. docs/hil.md describes it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from rtctl.config.document import read_document
from rtctl.config.validation import validate
from rtctl.contract import Metres, Options, Seconds

FOLDER = Path(__file__).parent / "scenarios"


class Action(Options):
    do: Literal[
        "SIGINT", "SIGTERM", "SIGHUP", "SIGSTOP", "SIGCONT", "SIGKILL",
        "kill_loop", "hang_loop", "kill_both", "close_pipe", "close_terminal", "fill_disk", "second_run",
    ]  # fmt: skip
    at: (
        Seconds | Literal["park", "end"]
    )  # a time of the run, the park's start, or the loop's last tick


class Expect(Options):
    exit: int
    # What the pins saw. parked: set down, then safe. cut: safe at once. held: never safe. untouched: no write.
    pins: Literal["parked", "cut", "held", "untouched"]
    safe_by: Seconds | None = None  # a time of the run
    highest: Metres = 0.0175  # of the carriage, from first to last
    highest_output: float = 10.0
    gaps: bool = False  # whether slots must have been missed
    rms_error: tuple[Metres, Metres] | None = (
        None  # of the true position about 9 mm, from 15 s to 65 s
    )
    last_calls: tuple[str, ...] = ()  # to the stand-in, in this order, with others between
    # What rtctl said.
    status: str | None = None
    says: str = ""
    recover: bool = False


class Scenario(Options):
    experiment: str = "sine_pid"
    set: tuple[str, ...] = ("duration=2 s", "disturbance.fade_in=0.5 s")
    flags: tuple[str, ...] = ()
    faults: tuple[dict[str, Any], ...] = ()
    actions: tuple[Action, ...] = ()
    plant: Literal["thread", "process"] = "thread"
    only: Literal["hil", "nidaq"] | None = None
    stand_in: dict[str, str] = Field(default_factory=dict)
    virtual_only: bool = False  # it needs exact times, or a limit that a shared machine cannot keep
    on_hardware: bool = False
    expect: Expect


def scenarios() -> dict[str, Scenario]:
    found = {}
    for path in sorted(FOLDER.glob("*.yaml")):
        document = read_document(path)
        for name, keys in document.data.items():
            found[name] = validate(Scenario, keys, document, (name,))
    return found
