"""The examples of the pages on plants, drivers and studies, run as they stand."""

import runpy

import pytest

import rtctl
from rtctl.config.loading import Portable
from tests.support import CONFIGS
from tests.test_docs import lay_out


@pytest.mark.long
@pytest.mark.parametrize(("page", "uses"), [("plants.md", ""), ("studies.md", "speed")])
def test_a_pages_commands_succeed(cli, page, uses):
    cli("init", ".")
    commands = [words[1:] for words in lay_out(page) if uses in " ".join(words)]
    assert len(commands) >= 2
    for words in commands:
        done = cli(*words, *(["--workers", 1] if words[0] == "tune" else []))
        assert done.status == 0, (words, done)


def test_the_example_driver_of_two_axes_draws_the_circle(cli, monkeypatch, tmp_path):
    lay_out("drivers.md")
    monkeypatch.syspath_prepend(tmp_path / "toy")
    driver = runpy.run_path("toy/rtctl_toy/table.py")["TableDriver"]
    circle = Portable.of(rtctl.load(CONFIGS / "xy_circle.yaml"))
    rig = (
        (tmp_path / "table.yaml").read_text().replace("toy_table", "sim")
    )  # a name that is installed
    result = rtctl.simulate(circle._replace(rig=rig).load(driver_type=driver))
    assert result.status == "completed", result.stop_reason
    assert [
        result.signals[name][0] for name in ("x.true_position", "y.true_position", "button")
    ] == [0, 1e-3, 1]
    assert max(result.metrics["x.rms_error"], result.metrics["y.rms_error"]) < 0.2e-3
