"""`rtctl doctor`, on the NI stand-in and on the HIL bench."""

import ctypes
import io
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from hil import stand_in
from hil.runner import plant, read_pins
from hil.several import SECTIONS
from rtctl.config.loading import load_rig
from rtctl.contract import Plant, sensor
from rtctl.realtime import pacing
from rtctl.runner.paced import doctor
from tests.drivers.driving import driver_of
from tests.processes import IS_WINDOWS
from tests.support import CONFIGS, PATIENCE, sets


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    """No verdict here may depend on this machine's latency."""
    monkeypatch.setattr(doctor, "_MEASUREMENT_TIME", 0.02)


LOOSE = ["--set", "limits.longest_gap=1 s", "--set", "limits.missed_share=1", "--json"]


def by_topic(done):
    return {finding["topic"]: finding for finding in done.json["findings"]}


def test_a_pc_without_nis_driver_can_run_the_simulated_rig_but_no_card(cli, no_ni_driver):
    done = cli("doctor", "--json")
    assert done.status == 0 and by_topic(done)["nidaq"]["level"] == "note"
    settings = {"kernel", "throttling", "governor", "core"}
    if IS_WINDOWS:
        settings = {"power", "processor", "core parking", "USB suspend", "job", "session"}
    assert {"priority", "memory", "latency", "rate", *settings} <= set(by_topic(done))
    assert all(
        finding["mend"] for finding in done.json["findings"] if finding["level"] == "warning"
    )
    done = cli("doctor", "--rig", stand_in.RIG)
    assert done.status == 2 and done.out.count("ni.com") == 1


@pytest.mark.parametrize(
    ("missed", "level", "advice"),
    [
        ({5000: 0.009, 1000: 0.0}, "ok", ""),
        ({5000: 0.011, 2500: 0.02, 1000: 0.009, 500: 0.0}, "warning", "1000 Hz"),
        ({5000: 0.3, 1000: 0.011}, "warning", "another PC"),
    ],
)
def test_the_advised_rate_uses_a_fifth_of_the_rigs_budget(missed, level, advice):
    finding = doctor.rate_finding(missed, load_rig(stand_in.RIG, 5000))  # which allows 5 %
    assert finding.level == level
    assert advice in finding.remedy


def test_a_stall_counts_against_the_rates_at_which_it_would_cost_a_slot():
    """The clock is virtual, and the tenth sleep is 1.3 ms too long."""
    time = SimpleNamespace(ns=0, sleeps=0)
    clock_function = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_int64))

    @clock_function
    def read(clock):
        clock[0], clock[1] = divmod(time.ns, 10**9)
        return 0

    @clock_function
    def sleep(clock):
        time.sleeps += 1
        time.ns = clock[0] * 10**9 + clock[1] + (1_300_000 if time.sleeps == 10 else 0)
        return 0

    pacer = pacing.Pacer(period_ns=200_000, skips=True)
    pacer.clock.read = ctypes.cast(read, ctypes.c_void_p).value
    pacer.clock.sleep = ctypes.cast(sleep, ctypes.c_void_p).value
    test = pacing.LatencyTest(slots=100)
    pacing.measure_latency(pacer, test)
    # The next slot is 1.4 ms late. That is over half a period down to 500 Hz, but not at 200 Hz.
    assert list(test.time_lost) == pytest.approx([1.4e-3, 1.4e-3, 1.4e-3, 0, 0])


def test_it_reads_the_sensor_and_drives_no_output(cli, bench):
    bench.start()
    done = cli("doctor", "--rig", stand_in.RIG, *LOOSE)
    findings = by_topic(done)
    assert done.status == 0 and "SIMULATED; timing: hardware" in findings["NI device"]["text"]
    assert float(findings["sensor"]["text"].split()[-2]) == pytest.approx(4, rel=0.3)  # µm
    assert not bench.finish()["written"].any() and not [
        call for call in bench.calls if "AO" in call
    ]
    assert [findings[topic]["level"] for topic in ("ticks", "sensor", "pulled cable")] == ["ok"] * 3
    assert not {"noise", "input range", "output range", "settings"} & set(findings)


def test_it_gives_the_volts_of_a_rig_that_is_not_yet_calibrated(cli, bench):
    bench.start()
    done = cli(
        "doctor",
        "--rig",
        CONFIGS / "rigs/nidaq.yaml",
        "--set",
        f"driver.device={stand_in.DEVICE}",
        *LOOSE,
    )
    assert done.status == 2 and "driver.calibration" in by_topic(done)["rig file"]["text"]
    assert float(by_topic(done)["sensor"]["text"].split()[1]) == pytest.approx(1.0, abs=0.003)


@pytest.mark.parametrize(
    ("typed", "wired", "status"),
    [("y\n", True, 2), ("disconnected\n", True, 0), ("disconnected\n", False, 2)],
)
def test_loop_back_needs_confirming_and_ends_safe(cli, bench, monkeypatch, typed, wired, status):
    bench.start(**{"loop_back": "1"} if wired else {})
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    done = cli("doctor", "--rig", stand_in.RIG, "--loop-back", *LOOSE)
    volts = bench.finish()["volts"]
    assert (done.status, volts.max(), volts[-1]) == (status, 0 if typed == "y\n" else 0.5, 0)
    if status == 0:
        assert " 1 sample" in by_topic(done)["loop-back"]["text"]


@pytest.mark.parametrize(("worst", "level"), [(10e-6, "ok"), (1e-3, "warning"), (20e-3, "problem")])
def test_the_latency_verdict_heeds_the_rigs_budget(worst, level):
    assert (
        doctor.latency_finding(worst, 0.0, load_rig(CONFIGS / "rigs/nidaq.yaml", 5000), 5000).level
        == level
    )


def card_findings(cli, *overrides):
    done = cli("doctor", "--rig", stand_in.RIG, *LOOSE, *sets(overrides))
    return done.status, by_topic(done)


def test_a_clock_that_does_not_work_is_found_and_the_volts_are_still_shown(cli, bench):
    bench.start(fail="WaitForNextSampleClock=-50152")
    status, findings = card_findings(cli)
    assert (
        status == 2
        and findings["ticks"]["level"] == "problem"
        and "IOMMU" in findings["ticks"]["text"]
    )
    assert float(findings["sensor"]["text"].split()[1]) == pytest.approx(1.0, abs=0.003)


@pytest.mark.parametrize(
    ("line", "model", "words"),
    [
        ("port0/line0", "pcie", "accepts"),
        ("port7/line99", "pcie", "-200170"),
        ("port0/line0", "m_series", "-200662"),
    ],
)
def test_the_watchdog_is_tried_but_neither_started_nor_its_line_driven(
    cli, bench, line, model, words
):
    bench.start(model=model)
    status, findings = card_findings(cli, f"driver.watchdog.line={line}")
    assert words in findings["watchdog"]["text"] and status == (0 if words == "accepts" else 2)
    assert {call for call in bench.calls if call.startswith(("Start", "Line", "Write"))} == {
        "StartTask ai"
    }


def test_it_warns_of_a_wider_range_another_noise_and_a_refused_setting(cli, bench):
    bench.start(stand_in.PLANT | {"noise": "30 um"}, fail="SetReadAttribute=-200923")
    status, findings = card_findings(cli, "driver.input_range=[0, 10]")
    assert status == 0 and "[-10 V, 10 V]" in findings["input range"]["mend"]
    assert float(findings["noise"]["text"].split()[0]) == pytest.approx(30, rel=0.3)
    assert "the read's mode" in findings["settings"]["text"]


@pytest.mark.parametrize(
    ("override", "level"),
    [
        ("limits.reading=[-2.4 mm, 20 mm]", "ok"),
        ("limits.reading=[-2.6 mm, 20 mm]", "warning"),
        ("driver.calibration={gain: 2.5 mm/V, offset: 9 mm}", "warning"),
        ("driver.calibration={table: [[1 V, 0], [2 V, 1 mm], [8 V, 18 mm]]}", "warning"),  # -1 mm
    ],
)
def test_it_warns_if_a_pulled_cable_would_pass_for_a_position(cli, monkeypatch, override, level):
    monkeypatch.setattr(doctor, "_driver_findings", lambda *_: [])
    assert card_findings(cli, override)[1]["pulled cable"]["level"] == level


@pytest.mark.parametrize(
    ("readings", "noise", "step", "levels"),
    [
        ([0, 0], 4e-6, 1e-6, {"sensor": "problem"}),
        ([0, 0], 0.4e-6, 1e-6, {"sensor": "ok"}),
        ([0, 0], 0, 0, {"sensor": "ok"}),
        ([0, 1e-6], 0, 1e-6, {"sensor": "ok"}),
        ([-7e-6, 7e-6], 4e-6, 0, {"sensor": "ok"}),
        ([-9e-6, 9e-6], 4e-6, 0, {"sensor": "ok", "noise": "warning"}),
        ([-1e-6, 1e-6], 4e-6, 0, {"sensor": "ok", "noise": "warning"}),
        ([0, np.nan], 4e-6, 0, {"sensor": "problem"}),
    ],
)
def test_the_verdict_on_a_sensors_noise(readings, noise, step, levels):
    metres = np.tile(readings, 50).astype(float)
    findings = sensor.findings(
        1 + 400 * metres, metres, sensor.Expected(Plant(preset="paper"), noise, step), ""
    )
    assert {finding.topic: finding.level for finding in findings} == levels


@pytest.mark.parametrize("clock", ["virtual", "wall"])
@pytest.mark.parametrize("running", [False, True])
@pytest.mark.long
def test_it_reads_a_hil_sensor_at_either_stop_and_drives_no_output(
    cli, shm, tmp_path, clock, running
):
    """The sensor gives 1 V at the lower stop and 8.2 V at the upper one."""
    for name, force, volts, millimetres in (("lower", 0, 1.0, 0), ("upper", 8, 8.2, 18)):
        folder = tmp_path / name
        folder.mkdir()
        keys = {"clock": clock, "faults": [{"type": "load_step", "size": force}]}
        with plant(folder, keys, process=True) if running else nullcontext():
            overrides = []
            if not running:
                overrides = [f"driver.{key}={json.dumps(value)}" for key, value in keys.items()]
            done = cli("doctor", "--rig", CONFIGS / "rigs/hil.yaml", *LOOSE, *sets(overrides))
        findings = by_topic(done)
        words = findings["sensor"]["text"].split()
        assert words[0] == "SIMULATED" and float(words[1]) == pytest.approx(volts, abs=0.001)
        assert float(words[-5]) == pytest.approx(millimetres, abs=0.002)
        assert float(words[-2]) == pytest.approx(4, rel=0.3) and "noise" not in findings
        assert not running or not read_pins(folder)["written"].any()
        assert not list(shm.glob("rtctl-*"))


@pytest.mark.parametrize(
    ("rig", "aborts", "flags"),
    [
        ("sim", "loading", []),
        ("hil", "GetDeviceAttribute", []),
        ("card", "loading", []),
        ("card", "StartTask", []),
        ("card", "GetDeviceAttribute", ["--loop-back"]),
    ],
)
@pytest.mark.long
def test_it_survives_a_library_that_aborts(bench, rig, aborts, flags):
    environment = os.environ | stand_in.environment(bench.folder, aborts=aborts)
    bench.start()
    path = stand_in.RIG if rig == "card" else CONFIGS / f"rigs/{rig}.yaml"
    script = (
        "from rtctl.runner.paced import doctor; doctor._MEASUREMENT_TIME = 0.02; "
        "from rtctl.cli import main; main()"
    )
    words = [sys.executable, "-c", script, "doctor", "--rig", path, *LOOSE, *flags]
    done = subprocess.run(
        words, env=environment, input=b"disconnected\n", capture_output=True, timeout=PATIENCE
    )
    findings = {finding["topic"]: finding for finding in json.loads(done.stdout)["findings"]}
    assert (done.returncode, findings["nidaq"]["level"]) == (
        (2, "problem") if rig == "card" else (0, "note")
    )
    assert "libnipalu" in findings["nidaq"]["text"]
    assert ("restart" if IS_WINDOWS else "dkms autoinstall") in str(findings["nidaq"])
    assert ("sensor" in findings) == (rig == "hil")


@pytest.mark.parametrize(
    ("plant_keys", "position", "place"),
    [
        ({"rest": "18 mm"}, 0.018, None),
        ({"rest": "18 mm"}, 0.0, "upper stop"),
        ({"rest": "5 mm"}, 0.0, "5 mm"),
        ({"rest": "anywhere"}, 0.012, None),
        ({"rest": "anywhere"}, 0.03, "stroke"),
        ({"unit": "rad", "stroke": [-1, 1], "rest": "30 deg"}, 0.0, "30 deg"),
    ],
)
def test_a_sensor_is_expected_at_its_axis_rest(plant_keys, position, place):
    readings = position + np.tile([-4e-6, 4e-6], 50)
    (finding,) = sensor.findings(
        400 * readings, readings, sensor.Expected(Plant(preset="paper", **plant_keys), 4e-6, 0), ""
    )
    if place:
        assert finding.level == "warning"
        assert f" {place}:" in finding.remedy
    else:
        assert finding.level == "ok"


def test_it_reads_every_axis_and_input_of_a_bench_and_an_encoder_may_stand_still(shm, tmp_path):
    encoder = {"noise": 0, "sensor_resolution": "0.5 deg", "start": "90 deg"}
    options = {
        "clock": "virtual",
        "axes": {"turn": encoder},
        "faults": [{"type": "emergency_stop"}],
    }
    with plant(tmp_path, options, process=False, sections=SECTIONS):
        driver = driver_of(tmp_path, SECTIONS | {"driver": {"type": "hil"} | options})
        findings = {finding.topic: finding for finding in driver.examine()}
    levels = dict.fromkeys(["sensor lift", "sensor turn", "input amperes", "input flow"], "ok")
    assert {topic: finding.level for topic, finding in findings.items()} == levels | {
        "input button": "problem"
    }
    assert findings["sensor turn"].text == "SIMULATED 90.000 deg, noise 0 µrad"
    assert not read_pins(tmp_path)["written"].any()
