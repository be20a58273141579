"""The docs' examples, run as they stand."""

import math
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import rtctl
from rtctl.config.loading import load_rig
from tests.support import GENTLE, PATIENCE, ROOT, command, sets


def listings(page, *languages):
    found = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    return [text for language, text in found if language in languages]


def lay_out(page):
    """Writes each listing that begins with its file's name, and gives the page's commands."""
    for text in listings(page, "python", "yaml", "toml"):
        if named := re.match(r"# (\S+\.\w+)\n", text):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(text)
    return [
        shlex.split(line, comments=True)
        for text in listings(page, "sh")
        for line in text.splitlines()
    ]


@pytest.mark.parametrize(
    "page",
    [
        *(
            "controllers.md",
            "design.md",
            "axes.md",
            "blocks.md",
            "signals.md",
            "linear.md",
            "your-rig.md",
        ),
        pytest.param("method.md", marks=pytest.mark.long),
    ],
)
def test_a_pages_commands_succeed(cli, page):
    cli("init", ".")
    commands = lay_out(page)
    assert len(commands) >= 3
    for words in commands:
        assert cli(*words[1:]).status == 0, words


@pytest.mark.parametrize(
    ("page", "script"), [("python.md", "example.py"), ("linear.md", "from_control.py")]
)
def test_a_python_example_runs(cli, page, script):
    cli("init", ".")
    lay_out(page)
    assert runpy.run_path(script)["result"].status == "completed"


@pytest.mark.long
def test_the_tutorial_finds_the_true_plant_and_cuts_the_error_tenfold(cli, shm):
    for words in lay_out("tutorial.md"):
        assert cli(*words[1:]).status == 0, words
    plant = load_rig("tuned/identified_rig.yaml", 5000).plant
    assert (plant.mass, plant.coulomb) == pytest.approx((0.65, 0.2), rel=0.15)
    assert plant.modes[0].frequency == pytest.approx(math.tau * 220, rel=0.02)
    guess, tuned = (
        run["metrics"]["rms_error"]
        for run in cli("show", "runs/guess.h5", "runs/tuned.h5", "--json").json["runs"]
    )
    assert tuned < guess / 10


@pytest.mark.long
def test_the_learning_page_learns_by_its_commands_and_by_its_own_law(cli, shm):
    cli("init", ".")
    for words in lay_out("learning.md"):
        assert cli(*words[1:]).status == 0, words
    errors = runpy.run_path("own_law.py")["errors"]
    assert errors[-1] < errors[0] / 10


@pytest.mark.long
def test_the_identification_page_finds_the_friction_that_it_sets(cli):
    cli("init", ".")
    for words in lay_out("identification.md"):
        assert cli(*words[1:]).status == 0, words
    assert load_rig("configs/rigs/mine.yaml", 5000).plant.coulomb == pytest.approx(0.5, rel=0.03)


def test_every_link_between_pages_leads_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
            ], anchor


def test_the_example_driver_works_once_installed_beside_rtctl(cli, tmp_path, shm):
    cli("init", ".")
    install, run, replay = lay_out("drivers.md")
    offline = ["--quiet", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run([sys.executable, "-m", *install, *offline], check=True, timeout=PATIENCE)
    brief = sets([*GENTLE, "rig.transfer={lift: 0.4 s, settle: 0.2 s, park: 0.4 s}"])
    done = command(*run[1:], *brief, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert done.returncode == 0, done.stderr
    assert cli(*replay[1:]).status == 0  # here the driver is not installed, and is not needed
    log = rtctl.open_log("toy.h5")
    assert (log.header.attributes["stage"], log.signals["true_position"][0]) == ("toy", 2e-4)
