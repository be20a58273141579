"""rtctl replaces only what it wrote itself as the same kind, unless it is forced."""

import shutil
from pathlib import Path

import pytest
from PIL import Image
from scipy.io import loadmat

import rtctl
from tests.support import BRIEF, CONFIGS, experiment

USERS_DATA = b"time [s],x [mm]\n0,1\n1,2\n"


@pytest.fixture(scope="module")
def brief_log(tmp_path_factory):
    return rtctl.run(
        experiment("sine_pid", *BRIEF), tmp_path_factory.mktemp("brief") / "a.h5", fast=True
    ).path


@pytest.fixture
def cli(cli, brief_log):
    shutil.copy(brief_log, "a.h5")
    return cli


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("export a.h5 -o x.csv", "x.csv"),
        ("export a.h5 -o x.mat", "x.mat"),
        ("show a.h5 -o x.csv", "x.csv"),
        ("plot a.h5 --no-prediction", "a.png"),
        *(
            pytest.param(f"plot a.h5 -o x.{suffix}", f"x.{suffix}", marks=pytest.mark.long)
            for suffix in ("pdf", "svg", "eps", "jpg")
        ),
    ],
)
def test_a_users_file_is_kept_and_rtctls_is_replaced(cli, words, name):
    Path(name).write_bytes(USERS_DATA)
    refused = cli(*words.split())
    assert (refused.status, Path(name).read_bytes()) == (2, USERS_DATA)
    assert "--force" in refused.err
    assert cli(*words.split(), "--force").status == 0
    assert Path(name).read_bytes() != USERS_DATA
    shutil.copyfile(name, "copy")
    Path("copy").replace(name)  # as from a backup
    assert cli(*words.split()).status == 0
    if name.endswith(".png"):
        Image.open(name).verify()
    if name.endswith(".mat"):
        assert len(loadmat(name)["time"]) == rtctl.open_log("a.h5").signals.rows
    Path("copy").write_bytes(Path(name).read_bytes() + b"an annotation")
    Path("copy").replace(name)  # as an editor saves, which loses any extended attribute
    assert cli(*words.split()).status == 2


def test_an_export_that_cannot_be_noted_is_written_and_then_kept(cli, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("a.h5").absolute()))
    assert cli("export", "a.h5", "-o", "x.csv").status == 0
    assert cli("export", "a.h5", "-o", "x.csv").status == 2


def test_one_kind_does_not_replace_another_and_force_spares_a_log(cli):
    cli("export", "a.h5", "-o", "signals.csv")
    cli("show", "a.h5", "-o", "listing.csv")
    assert cli("show", "a.h5", "-o", "signals.csv").status == 2
    assert cli("export", "a.h5", "-o", "listing.csv").status == 2
    shutil.copy("a.h5", "log.mat")
    assert cli("export", "a.h5", "-o", "log.mat", "--force").status == 2
    assert rtctl.open_log("log.mat").status == "completed"


@pytest.mark.parametrize(
    "words",
    [
        ["sweep", CONFIGS / "studies/L_and_r.yaml", "--workers", "1", "-o", "x"],
        ["sensitivity", CONFIGS / "sine_pid.yaml", "-o", "x.png"],
        ["replay", "a.h5", "-o", "b.h5", "--plot", "x.png"],
        ["identify", "a.h5", "-o", "x.png"],
        ["design", "red", "a.h5", "-o", "x.png"],
    ],
)
def test_a_figures_name_is_refused_before_the_work(cli, words):
    Path("x.png").write_bytes(USERS_DATA)
    outcome = cli(*words)
    assert outcome.status == 2 and "x.png" in outcome.err and "--force" in outcome.err
    assert sorted(path.name for path in Path().iterdir()) == ["a.h5", "x.png"]
    assert Path("x.png").read_bytes() == USERS_DATA


def test_init_keeps_a_schema_that_is_not_its_own(cli):
    cli("init", ".")
    schema = Path("configs/schemas/rig.schema.json")
    schema.write_text("{}")
    assert cli("init", ".").err.count("is kept") == 1
    assert schema.read_text() == "{}"
