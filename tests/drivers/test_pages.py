"""The manual's driver for two axes runs as it stands. tests/test_docs.py has the other examples."""

import runpy

import rtctl
from rtctl.config.loading import Portable
from tests.support import CONFIGS
from tests.test_docs import lay_out


def test_the_example_driver_of_two_axes_draws_the_circle(cli, monkeypatch, tmp_path):
    lay_out("drivers.md")
    monkeypatch.syspath_prepend(tmp_path / "toy")
    driver = runpy.run_path("toy/rtctl_toy/table.py")["TableDriver"]
    circle = Portable.of(rtctl.load(CONFIGS / "xy_circle.yaml"))
    # The rig file must name a driver that is installed, although `driver_type` replaces it.
    rig = (tmp_path / "table.yaml").read_text().replace("toy_table", "sim")
    result = rtctl.simulate(circle._replace(rig=rig).load(driver_type=driver))
    assert result.status == "completed", result.stop_reason
    first_row = [
        result.signals[name][0] for name in ("x.true_position", "y.true_position", "button")
    ]
    assert first_row == [0, 1e-3, 1]
    assert max(result.metrics["x.rms_error"], result.metrics["y.rms_error"]) < 0.2e-3
