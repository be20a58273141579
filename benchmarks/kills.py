"""Kills at random moments on the HIL bench: does every log survive?

KILLS in the environment sets their number.
"""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rtctl
from hil.runner import hil_target, play
from hil.scenario import Scenario
from hil.verdict import judge_log
from rtctl.runner.paced.recovery import recover
from tests.processes import shared_memory_folder

KILLS = 100


class Damage(NamedTuple):
    """What a kill did to the log."""

    needed_recovery: bool  # to be opened at all
    lost_last_row: bool  # the kill fell between a tick's write and its row


def kill_and_recover(action: str, at: float) -> Damage:
    """Returns the damage of one kill. Raises unless the log recovers, and then replays."""
    scenario = Scenario(
        set=("duration=60 s", "rig.transfer={lift: 0.5 s, settle: 0.1 s}"),
        actions=[{"at": at, "do": action}],
        expect={"exit": 0, "pins": "cut"},  # not judged here
    )
    target = hil_target(virtual=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        outcome = play(scenario, target, Path(folder))
        needed_recovery = False
        try:
            rtctl.open_log(outcome.log)
        except rtctl.RtctlError:
            needed_recovery = True
        rows = recover(outcome.log).signals.rows
        judge_log(outcome, target)
        writes = int(outcome.pins["written"].sum())
    return Damage(needed_recovery, lost_last_row=action == "kill_both" and writes > rows)


def main() -> None:
    random = np.random.default_rng(0)
    damages = []
    kills = int(os.environ.get("KILLS", KILLS))
    with shared_memory_folder() as shared_memory:
        os.environ["RTCTL_SHM_DIR"] = shared_memory
        for number in range(kills):
            action = "SIGKILL" if number % 5 == 0 else "kill_both"
            damages.append(kill_and_recover(action, random.uniform(-0.6, 25)))
        del os.environ["RTCTL_SHM_DIR"]
    unreadable = sum(damage.needed_recovery for damage in damages)
    print(
        f"  {len(damages)} of {kills} logs whole and identical in replay after recover; "
        f"{unreadable} unreadable before it"
    )
    lost_rows = sum(damage.lost_last_row for damage in damages)
    print(f"  kills that fell between a tick's write and its row: {lost_rows}", flush=True)
