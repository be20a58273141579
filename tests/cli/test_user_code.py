import pytest

from tests.support import CONFIGS

TWISTING, PENDULUM = CONFIGS / "chirp_twisting.yaml", CONFIGS / "rigs/../furuta.py"


@pytest.mark.parametrize("words", [["check"], ["sensitivity"], ["design", "chosm"]])
def test_a_python_file_is_named_before_it_runs(cli, tmp_path, words):
    (tmp_path / "law.py").write_text("import sys\nprint('I run', file=sys.stderr)")
    (tmp_path / "a.yaml").write_text("duration: 1 s\ncontroller: law.py:Law")
    assert cli(*words, "a.yaml").err.splitlines()[:2] == [
        f"running the Python file {tmp_path / 'law.py'}",
        "I run",
    ]


def test_a_rigs_plant_is_named_too(cli):
    assert (
        f"running the Python file {PENDULUM}\n"
        in cli("safe", "--rig", CONFIGS / "rigs/furuta.yaml").err
    )


def test_check_lists_the_files_and_run_stays_calm(cli):
    assert cli("check", TWISTING, "--json").json["python_files"] == [str(CONFIGS / "twisting.py")]
    assert "RUN each Python file" in " ".join(cli("check", "--help").out.split())
    done = cli("run", TWISTING, "--fast", "--set", "duration=20 s")
    assert done.status == 0 and "Python" not in done.err + done.out
