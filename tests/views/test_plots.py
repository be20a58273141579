import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

from rtctl.views import plots


@pytest.fixture
def drawn(cli, monkeypatch):
    """Runs a command, and gives its figure's panels by label."""
    pages = []
    save = Figure.savefig
    monkeypatch.setattr(
        Figure,
        "savefig",
        lambda page, path, **options: (pages.append(page), save(page, path, dpi=20, **options)),
    )

    def draw(*words):
        done = cli(*words, "--plot" if words[0] == "replay" else "-o", "a.png")
        assert done.status == 0, done.err
        draw.err = done.err
        return {panel.get_ylabel(): panel for panel in pages[-1].axes}

    return draw


def curves(panel):
    return [line for line in panel.lines if len(line.get_xdata())]


def peak(log, name):
    with h5py.File(log) as file:
        return file["signals"][name][:][file["signals/phase"][:] == 1].max()


def test_the_papers_rig_has_its_two_panels(drawn, sine_log):
    assert list(drawn("plot", sine_log)) == ["error $e$ (mm)", "control $v$ (V)"]


def test_every_axis_and_channel_is_drawn_in_its_unit(drawn, mixed_log):
    panels = drawn("plot", mixed_log, "--blocks")
    expected = {
        "lift.error (µm)": 1e6 * peak(mixed_log, "lift/error"),
        "lift.control (V)": peak(mixed_log, "lift/control"),
        "spin.error (rad)": peak(mixed_log, "spin/error"),
        "spin.control (A)": peak(mixed_log, "spin/control"),
        "amps (A)": peak(mixed_log, "amps"),
        "valve (V)": peak(mixed_log, "valve"),
        "opening (V)": peak(mixed_log, "opening"),
    }
    assert {
        label: curves(panel)[0].get_ydata().max() for label, panel in panels.items()
    } == expected


def test_only_an_axis_with_a_theory_gets_the_envelope_and_it_is_near_the_error(drawn, mixed_log):
    panels = drawn("plot", mixed_log)
    _, upper, _ = curves(panels["lift.error (µm)"])
    assert upper.get_ydata()[-1] == pytest.approx(1e6 * peak(mixed_log, "lift/error"), rel=0.5)
    assert len(curves(panels["spin.error (rad)"])) == 1


def test_axis_draws_one_axis_alone(drawn, mixed_log):
    assert list(drawn("plot", mixed_log, "--axis", "spin")) == [
        "spin.error (rad)",
        "spin.control (A)",
    ]
    replayed = drawn("replay", mixed_log, "--simulate", "--axis", "spin")
    assert {label: len(curves(panel)) for label, panel in replayed.items()} == {
        "spin.position (rad)": 2,
        "spin.control (A)": 2,
    }


def test_an_axis_without_a_reference_shows_its_motion_and_no_error(drawn, motor_log):
    panels = drawn("plot", motor_log)
    assert list(panels)[:3] == ["position $y$ (rad)", "velocity (rad/s)", "control $v$ (V)"]
    assert curves(panels["velocity (rad/s)"])[0].get_ydata()[-1] == pytest.approx(
        1200 * np.pi / 30, rel=0.01
    )
    assert list(panels["button"].get_yticks()) == [0, 1]


def test_named_signals_share_a_panel_only_with_their_own_unit(drawn, mixed_log):
    panels = drawn("plot", mixed_log, "--signal", "position,reference", "--signal", "amps")
    assert list(panels) == ["(mm)", "(rad)", "amps (A)"]
    assert [text.get_text() for text in panels["(rad)"].get_legend().texts] == [
        "spin.position",
        "spin.reference",
    ]
    assert curves(panels["(rad)"])[1].get_ydata().max() == pytest.approx(np.pi / 6)


def test_logs_of_different_layouts_keep_their_colours_and_never_mix_units(
    drawn, sine_log, motor_log
):
    panels = drawn("plot", sine_log, motor_log, "--signal", "position", "--signal", "control")
    first, second = (line.get_color() for line in curves(panels["control $v$ (V)"]))
    assert first != second
    assert [line.get_color() for line in curves(panels["position $y$ (mm)"])] == [first]
    assert [line.get_color() for line in curves(panels["position $y$ (rad)"])] == [second]


def test_too_many_panels_are_cut_short_with_a_warning(drawn, mixed_log, monkeypatch):
    monkeypatch.setattr(plots, "_MAX_PANELS", 3)
    assert len(drawn("plot", mixed_log)) == 3 and "3 of 6" in drawn.err
