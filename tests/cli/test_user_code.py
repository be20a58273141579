import pytest

from tests.support import CONFIGS

TWISTING = CONFIGS / "chirp_twisting.yaml"
PENDULUM = CONFIGS / "rigs/../furuta.py"


@pytest.mark.parametrize("words", [["check"], ["sensitivity"], ["design", "chosm"]])
def test_a_python_file_is_named_before_it_runs(cli, tmp_path, words):
    (tmp_path / "law.py").write_text("import sys\nprint('I run', file=sys.stderr)")
    (tmp_path / "a.yaml").write_text("duration: 1 s\ncontroller: law.py:Law")
    first, second, *_ = cli(*words, "a.yaml").err.splitlines()
    assert str(tmp_path / "law.py") in first and second == "I run"


def test_a_rigs_plant_is_named_too(cli):
    assert f"{PENDULUM}\n" in cli("safe", "--rig", CONFIGS / "rigs/furuta.yaml").err


def test_check_lists_the_files_and_run_stays_calm(cli):
    assert cli("check", TWISTING, "--json").json["python_files"] == [str(CONFIGS / "twisting.py")]
    assert "RUN" in cli("check", "--help").out
    done = cli("run", TWISTING, "--fast", "--set", "duration=20 s")
    assert done.status == 0 and "Python" not in done.err + done.out
