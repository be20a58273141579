"""Kills at random moments on the HIL bench: does every log survive?"""

import os
import tempfile
from pathlib import Path

import numpy as np

import rtctl
from hil.runner import hil_target, play
from hil.scenario import Scenario
from hil.verdict import judge_log
from rtctl.runner.paced.recovery import recover

KILLS = 100


def kill(deed: str, at: float, folder: str):
    scenario = Scenario(
        set=("duration=60 s", "rig.transfer={lift: 0.5 s, settle: 0.1 s}"),
        actions=[{"at": at, "do": deed}],
        expect={"exit": 0, "pins": "cut"},  # not judged here
    )
    target = hil_target(virtual=True)
    return play(scenario, target, Path(folder)), target


def main() -> None:
    random = np.random.default_rng(0)
    whole = unreadable = in_flight = 0
    with tempfile.TemporaryDirectory(dir="/dev/shm") as shared:
        os.environ["RTCTL_SHM_DIR"] = shared
        for number in range(KILLS):
            with tempfile.TemporaryDirectory() as folder:
                deed = "SIGKILL" if number % 5 == 0 else "kill_both"
                outcome, target = kill(deed, random.uniform(-0.6, 25), folder)
                try:
                    rtctl.open_log(outcome.log)
                except rtctl.RtctlError:
                    unreadable += 1
                rows = recover(outcome.log).signals.rows
                judge_log(outcome, target)  # raises unless it opens, matches the pins and replays
                in_flight += deed == "kill_both" and int(outcome.pins["written"].sum()) > rows
                whole += 1
        print(
            f"  {whole} of {KILLS} logs whole and identical in replay after recover; {unreadable} unreadable before it"
        )
        print(f"  kills that fell between a tick's write and its row: {in_flight}", flush=True)
        del os.environ["RTCTL_SHM_DIR"]
