"""An output's notes go with its pin: its coil's heat, and that it was left driven."""

import hashlib
import json
import math
import os
import subprocess
from pathlib import Path

import psutil
import pytest
import yaml

import rtctl
from hil import stand_in
from hil.test_nidaq import PATIENT
from rtctl.config.loading import load_rig
from rtctl.runner.paced.held_pins import RigOutputs, abandoned_pins
from rtctl.runner.paced.shared_run import live_runs
from rtctl_sim.hil import HilDriver
from tests.processes import is_alive, suspend
from tests.support import BRIEF, CONFIGS, PATIENCE, RTCTL, eventually, sets

COIL = {
    "mass": "0.538 kg",
    "damping": 80.49,
    "force_constant": 17.16,
    "resistance": "5.23 ohm",
    "coil_time_constant": "1.2 ms",
    "stroke": ["0 mm", "40 mm"],
    "gravity": 9.81,
}
LIMITS = {"output": [-10, 10], "coil_current": "0.6 A", "coil_thermal_time": "1 h"}
CONTROL = {
    "differentiator": {"type": "lowpass", "cutoff": "100 Hz"},
    "controller": {"type": "pid", "kp": 900},
}
HIL = {"type": "hil", "clock": "virtual"}


def write_rig(path, driver, axes, **sections):
    """Writes a rig file. `axes` maps each axis's name to its mass."""
    keys = {"driver": driver, "limits": LIMITS, "realtime": {"unresponsive": "60 s"}} | sections
    keys["axes"] = {name: {"plant": COIL | {"mass": mass}} for name, mass in axes.items()}
    Path(path).write_text(yaml.safe_dump(keys, sort_keys=False))
    return path


def outputs_of(path, driver, names, **sections):
    rig = load_rig(write_rig(path, driver, dict.fromkeys(names, 0.5), **sections), 1000)
    return RigOutputs(rig, rig.driver(1000))


def card(kind, device, **pins):
    axes = {
        name: {"input": f"ai{number}", "output": pin}
        for number, (name, pin) in enumerate(pins.items())
    }
    return {"type": kind, "device": device, "axes": axes}, list(pins)


@pytest.fixture
def heat_after(tmp_path, shm):
    """What a second rig file finds after a first has left its axes x and y at 0.1 and 0.2 A²."""

    def heat(first, second):
        outputs_of(tmp_path / "first.yaml", *first).note_safe({"x": 0.1, "y": 0.2})
        return pytest.approx(outputs_of(tmp_path / "second.yaml", *second).heat(), rel=0.05)

    return heat


@pytest.mark.parametrize(
    ("device", "pins", "expected"),
    [
        ("Dev1", {"y": "ao1", "x": "ao0"}, {"x": 0.1, "y": 0.2}),
        ("Dev1", {"x": "ao1", "y": "ao0"}, {"x": 0.2, "y": 0.1}),
        ("Dev1", {"lift": "ao1"}, {"lift": 0.2}),
        ("DEV1", {"y": "AO01"}, {"y": 0.2}),
        ("Dev2", {"y": "dev1/ao1"}, {"y": 0.2}),
        ("Dev1", {"y": "Dev2/ao1"}, {"y": 0}),
        ("Dev1", {"y": "ao2"}, {"y": 0}),
    ],
)
def test_heat_goes_with_the_pin_of_an_ni_card(heat_after, device, pins, expected):
    assert (
        heat_after(card("nidaq", "Dev1", x="ao0", y="ao1"), card("nidaq", device, **pins))
        == expected
    )


@pytest.mark.parametrize(
    ("name", "heat"), [("comedi0", 0.2), ("link", 0.2), ("comedi0_subd1", 0.2), ("comedi1", 0)]
)
def test_heat_goes_with_the_pin_of_a_comedi_card_by_any_of_its_files(
    heat_after, tmp_path, name, heat
):
    (tmp_path / "link").symlink_to("comedi0")
    first = card("comedi", str(tmp_path / "comedi0"), x="ao0", y="ao1")
    assert heat_after(first, card("comedi", str(tmp_path / name), lift="ao1")) == {"lift": heat}


@pytest.mark.parametrize(
    ("bench_name", "expected"),
    [("bench", {"y": 0.2, "x": 0.1}), ("bench", {"z": 0, "x": 0.1}), ("other", {"y": 0})],
)
def test_heat_goes_with_the_bench_and_the_name_of_a_hil_axis(heat_after, bench_name, expected):
    assert heat_after((HIL, ["x", "y"]), (HIL | {"bench": bench_name}, list(expected))) == expected


def test_the_only_output_of_a_driver_of_one_axis_keeps_its_heat_under_any_name(
    tmp_path, shm, monkeypatch
):
    monkeypatch.setattr(HilDriver, "most_axes", 1)
    outputs_of(tmp_path / "a.yaml", HIL, ["x"]).note_safe({"x": 0.1})
    assert outputs_of(tmp_path / "b.yaml", HIL, ["lift"]).heat() == pytest.approx(
        {"lift": 0.1}, rel=0.05
    )


@pytest.mark.long
def test_a_coil_that_one_rig_file_has_heated_is_hot_in_another_that_has_it_alone(cli, shm):
    def run(axes, log):
        keys = {"rate": "1 kHz", "duration": "5 s", "axes": dict.fromkeys(axes, CONTROL)}
        Path("run.yaml").write_text(yaml.safe_dump(keys))
        done = cli(
            "run",
            "run.yaml",
            "--rig",
            write_rig("rig.yaml", HIL, axes),
            "--no-rehearsal",
            "-o",
            log,
        )
        assert done.status == 0, done.err
        return rtctl.open_log(log).signals

    both = run({"x": 0.1, "y": 0.538}, "both.h5")
    alone = run({"y": 0.538}, "alone.h5")
    # The weight takes 0.3076 A for about 9 s, and the light axis has a thirtieth of that heat.
    assert both["y.coil_heat"][-1] == pytest.approx(0.3076**2 * -math.expm1(-9 / 3600), rel=0.15)
    assert alone["y.coil_heat"][0] == pytest.approx(both["y.coil_heat"][-1], rel=0.05)


def test_notes_of_version_0_2_and_damaged_ones_are_passed_over(cli, tmp_path, shm):
    outputs = outputs_of("rig.yaml", HIL, ["x"])
    folder = Path(os.environ["XDG_STATE_HOME"], "rtctl")
    folder.mkdir(parents=True)
    digest = hashlib.sha256(outputs.pins["x"].device.encode()).hexdigest()[:16]
    old_note = {"time": 1e9, "heat": 0.3, "heading": 0.3, "thermal_time": 10, "held": True}
    (folder / f"coil-{digest}.json").write_text(json.dumps(old_note))
    for number, text in enumerate(["", "[1]", '{"pin": 3}', json.dumps(old_note)]):
        (folder / f"held-{number}.json").write_text(text)
        (folder / f"heat-{number}.json").write_text(text)
    assert outputs.heat() == {"x": 0}
    assert cli("safe", "--rig", "rig.yaml").status == 0


def kill_both_processes(*overrides):
    """Starts a run on the stand-in, and kills it once it has lifted the carriage."""
    arguments = [
        "run",
        CONFIGS / "sine_pid.yaml",
        "--rig",
        stand_in.RIG,
        "--no-rehearsal",
        "-o",
        "killed.h5",
    ]
    arguments += sets([*BRIEF, PATIENT, "duration=1 h", "disturbance=0", *overrides])
    with subprocess.Popen([*RTCTL, *arguments], stdout=subprocess.DEVNULL) as run:
        try:
            eventually(
                lambda: (
                    run.poll() is not None
                    or any(live.exchange.written > 5000 for live in live_runs())
                )
            )
            children = psutil.Process(run.pid).children()
            assert not abandoned_pins()  # its run is live
            suspend(run)
            for child in children:
                child.kill()
        finally:
            run.kill()
            run.wait(PATIENCE)
    eventually(lambda: not any(map(is_alive, children)))


def test_nothing_is_confirmed_while_a_killed_runs_pin_is_held(cli, bench):
    bench.start(wiring="ai0=axis0,ao0=axis0")
    kill_both_processes()
    ao0, ao1 = (f"ao{number} on nidaq:{stand_in.DEVICE.lower()}" for number in range(2))
    safe_on_ao1 = ["safe", "--rig", stand_in.RIG, "--set", "driver.output=ao1"]

    done = cli(*safe_on_ao1)
    assert done.status == 3
    assert f"wrote {ao1}" in done.out
    assert "at its safe value" not in done.out
    assert f"{ao0} may still be driven" in done.err
    assert "rtctl safe --rig" in done.err
    for command in ("run", "check"):
        done = cli(
            command, CONFIGS / "step.yaml", "--rig", stand_in.RIG, "--set", "rig.driver.output=ao1"
        )
        assert done.status == 2
        assert f"{ao0} may still be driven" in done.err
    assert cli("safe", "--rig", CONFIGS / "rigs/sim.yaml").status == 3
    done = cli("recover", "killed.h5")
    assert done.status == 3
    assert "MAY STILL HOLD" in done.out
    done = cli("stop", "--now")
    assert done.status == 3
    assert ao0 in done.err
    answer = cli(*safe_on_ao1, "--json").json
    assert (answer["ok"], answer["pins_written"], answer["pins_held"]) == (False, [ao1], [ao0])
    # The weight takes 1.61 V, at a gain of 2.
    assert bench.library.StandInMillivoltsOut(0) == pytest.approx(807, abs=100)

    done = cli(
        "safe", "--rig", stand_in.RIG, "--set", f"driver.output={stand_in.DEVICE.upper()}/AO0"
    )
    assert done.status == 0
    assert f"wrote {ao0}" in done.out
    assert cli(*safe_on_ao1).status == 0
    assert bench.library.StandInMillivoltsOut(0) == 0


@pytest.mark.parametrize(
    ("killed", "left"),
    [
        (["driver.watchdog.line=port0/line3"], "port0/line3"),
        (["outputs.valve={unit: V, range: [0, 5]}", "driver.outputs.valve.output=ao2"], "ao2"),
        (["driver.output=Other/ao0"], "ao0 on nidaq:other"),
    ],
)
def test_safe_answers_for_lines_channels_and_other_cards_too(cli, bench, tmp_path, killed, left):
    bench.start()
    rig = load_rig(stand_in.RIG, 5000, killed)
    RigOutputs(rig, rig.driver(5000)).note_driven(tmp_path / "gone.ring")
    done = cli("safe", "--rig", stand_in.RIG, "--json")
    assert done.status == 3
    assert [pin[: len(left)] for pin in done.json["pins_held"]] == [left]


def test_a_run_is_refused_for_a_pin_on_another_module_that_its_enable_line_serves(
    cli, tmp_path, shm
):
    def check(*overrides):
        return cli(
            "check",
            CONFIGS / "step.yaml",
            "--rig",
            stand_in.RIG,
            *sets(f"rig.{key}" for key in overrides),
        )

    line = "driver.watchdog.line=Mod3/port0/line0"
    rig = load_rig(stand_in.RIG, 5000, ["driver.output=Mod2/ao0", line])
    RigOutputs(rig, rig.driver(5000)).note_driven(tmp_path / "gone.ring")
    assert check("driver.output=Mod4/ao0", line).status == 2
    apart = check("driver.output=Mod4/ao0")
    assert apart.status == 0
    assert "ao0 on nidaq:mod2" in apart.err


def test_a_run_that_cannot_write_its_safe_output_leaves_its_pin_held_and_the_next_takes_it_over(
    cli, shm
):
    arguments = [
        "run",
        CONFIGS / "sine_pid.yaml",
        "--rig",
        CONFIGS / "rigs/hil.yaml",
        "--no-rehearsal",
    ]
    arguments += sets([*BRIEF, PATIENT, "rig.driver.clock=virtual"])
    done = cli(
        *arguments, "--set", "rig.driver.faults=[{type: write_error, at: 0.1 s}]", "-o", "stuck.h5"
    )
    assert done.status == 3
    assert "NOT CONFIRMED SAFE" in done.err
    for command in (["recover", "stuck.h5"], ["stop"]):
        done = cli(*command)
        assert done.status == 3
        assert "NOT CONFIRMED SAFE" in " ".join((done.out + done.err).split())
    assert (
        cli("safe", "--rig", CONFIGS / "rigs/hil.yaml", "--set", "driver.bench=other").status == 0
    )

    done = cli(*arguments, "-o", "sound.h5")
    assert done.status == 0
    assert "not confirmed" in done.err
    assert cli("recover", "sound.h5").status == 0
    assert not abandoned_pins()
