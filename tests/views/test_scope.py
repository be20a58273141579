import os
import sys

import numpy as np
import psutil
import pytest

import rtctl
from rtctl.runner.live import scope_process
from rtctl.runner.live.feeds import LiveFeed, log_feed
from rtctl.views.scope_feed import Feed, Traces
from tests.runner.test_live import LONG, live
from tests.support import PATIENCE, eventually, simulated
from tests.views.mixed import mixed_job, running


@pytest.fixture
def window(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    try:
        scope_process.require_window()
    except rtctl.RtctlError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    import pyqtgraph

    from rtctl.views.scope import Scope

    application = pyqtgraph.mkQApp()
    opened = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: errors.append(error))
    errors = []

    def open_(feed, *chosen):
        scope = Scope(feed, *chosen)
        opened.append(scope)
        scope.show()
        scope.until = lambda condition: eventually(
            lambda: application.processEvents() or condition()
        )
        application.processEvents()
        return scope

    yield open_
    for scope in opened:
        scope.close()
    assert not errors


def test_a_saved_log_shows_its_trip_and_zooms_to_single_samples(window):
    result = simulated("chirp_chosm", "disturbance.fade_in=0")
    scope = window(log_feed(result))
    assert (
        scope.badge.text() == "SIMULATED"
        and "position_window" in scope.state.text()
        and not scope.stop.isVisible()
    )
    scope.view.setXRange(1.0, 1.01, padding=0)
    time, values = scope.curves["control"].getData()
    np.testing.assert_array_equal(
        values, result.signals["control"][np.isin(result.signals["time"], time)]
    )
    assert 50 <= len(time) <= 53
    assert scope.curves["lateness"].getViewBox().viewRange()[0] == pytest.approx(
        [1.0, 1.01], abs=1e-4
    )


def test_one_spike_in_three_million_rows_is_drawn_with_few_points(window):
    names = simulated("step").signals
    signals = dict.fromkeys(names, np.zeros(3_000_000)) | {"time": np.arange(3_000_000) / 5000}
    signals["error"] = np.zeros(3_000_000)
    signals["error"][1_234_567] = 1e-3
    scope = window(Feed("long", True, Traces(signals, indexed=True), "completed"))
    for span in ((0, 600), (200, 300), (246, 248)):
        scope.view.setXRange(*span)
        time, values = scope.curves["error"].getData()
        assert time[values.argmax()] == 1_234_567 / 5000 and len(values) < 5000


def test_a_live_run_is_followed_paused_retuned_and_stopped(window, tmp_path, shm):
    with live(tmp_path) as (process, run):
        scope = window(LiveFeed(run))
        scope.until(lambda: scope.fields and scope.state.text() == "experiment")
        scope.pause.click()
        frozen = scope.curves["position"].getData()[0][-1]
        for text, answer in (("-5", "at least 0"), ("500", "changed at")):
            scope.fields["controller.kp"].setText(text)
            scope.apply.click()
            scope.until(lambda answer=answer: answer in scope.message.text())
        assert scope.curves["position"].getData()[0][-1] == frozen
        scope.pause.click()
        scope.until(lambda: scope.curves["position"].getData()[0][-1] > frozen)
        scope.stop.click()
        scope.until(lambda: scope.state.text().startswith("stopped"))
        assert process.wait(PATIENCE) == 0
    log = rtctl.open_log(tmp_path / "a.h5")
    np.testing.assert_array_equal(scope.feed.traces.time, log.signals["time"])
    assert [event.detail for event in log.events if event.kind == "change"] == ["controller.kp=500"]


def units_of(scope):
    return [plot.getAxis("left").labelUnits for plot in scope.plots]


def test_the_choosers_switch_between_axes_and_extra_signals_with_their_units(window, mixed_log):
    log = rtctl.open_log(mixed_log)
    scope = window(log_feed(log), "spin", "valve")
    assert units_of(scope) == ["rad", "rad", "A", "V", "s"]
    assert scope.curves["spin.error"].getData()[1].max() == log.signals["spin.error"].max()
    scope.axis.setCurrentText("lift")
    scope.extra_signal.setCurrentText("amps")
    assert units_of(scope) == ["m", "m", "V", "A", "s"] and "spin.error" not in scope.curves
    for name in ("lift.error", "amps"):
        assert scope.curves[name].getData()[1].max() == log.signals[name].max()


def test_an_axis_without_a_reference_shows_its_velocity_in_place_of_its_error(window, motor_log):
    scope = window(log_feed(rtctl.open_log(motor_log)))
    assert list(scope.curves) == [
        "position",
        "velocity",
        "output",
        "control",
        "current",
        "lateness",
    ]
    assert units_of(scope)[:2] == ["rad", "rad/s"] and not scope.axis.isVisible()


@pytest.mark.parametrize(
    ("flag", "choices"), [("--axis", "lift, spin"), ("--signal", "amps, valve, opening")]
)
def test_an_unknown_name_is_refused_before_the_window_opens(window, cli, mixed_log, flag, choices):
    done = cli("scope", mixed_log, flag, "zzz")
    assert done.status == 2 and choices in done.err


def test_the_fields_are_those_of_the_chosen_axis_and_block(window, tmp_path, shm):
    with running(mixed_job(tmp_path)) as (_, run):
        scope = window(LiveFeed(run))
        scope.until(lambda: scope.fields)
        assert (
            scope.fields["axes.lift.reference"].text() == "9 mm"
            and "blocks.opening.gain" not in scope.fields
        )
        scope.axis.setCurrentText("spin")
        scope.extra_signal.setCurrentText("opening")
        scope.until(lambda: "blocks.opening.gain" in scope.fields)
        assert not any("lift" in key for key in scope.fields)
        scope.fields["axes.spin.controller.kp"].setText("3")
        scope.fields["blocks.opening.gain"].setText("100")
        scope.apply.click()
        scope.until(
            lambda: scope.curves["opening"].getData()[1][-1] == pytest.approx(0.9, rel=0.05)
        )
    changes = [
        event.detail
        for event in rtctl.open_log(tmp_path / "live.h5").events
        if event.kind == "change"
    ]
    assert changes == ["axes.spin.controller.kp=3 blocks.opening.gain=100"]


@pytest.mark.long
def test_freezing_and_killing_the_scope_changes_nothing(window, tmp_path, shm):
    with live(tmp_path, "sine_pid", "--scope") as (process, run):
        (scope,) = (
            child for child in psutil.Process(process.pid).children() if "scope" in child.cmdline()
        )
        try:
            eventually(
                lambda: (
                    scope.nice() > 0 and any(m.path.endswith(".ring") for m in scope.memory_maps())
                )
            )
            scope.suspend()
            frozen = run.exchange.written
            eventually(lambda: run.exchange.written > frozen + 1000)
        finally:
            scope.kill()
        eventually(lambda: run.exchange.written > frozen + 2000)
    signals = rtctl.open_log(tmp_path / "a.h5").signals
    count = np.argmax(signals["phase"] == 2)
    np.testing.assert_array_equal(
        signals["output"][:count], simulated("sine_pid", *LONG).signals["output"][:count]
    )


@pytest.mark.linux
def test_without_a_display_or_the_extra_it_says_what_to_do(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert "display" in cli("scope").err
    monkeypatch.setattr(scope_process, "find_spec", lambda name: None)
    done = cli("scope")
    assert done.status == 2 and "pip install" in done.err
