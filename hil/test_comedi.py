"""The Comedi driver, on a card whose inputs read its outputs back.

In the guest of `make comedi`, that is the real library and the kernel's comedi_test. Anywhere else
it is the stand-in.
"""

import ctypes
import errno
import io
import os
import re
import struct
import subprocess
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np
import pytest
import yaml

import rtctl
from hil import stand_in
from hil.test_conformance import HALF_STEP
from rtctl.contract import RigError
from rtctl.runner.paced import doctor
from rtctl.runner.paced.driver_queries import findings_or_error
from rtctl.runner.paced.shared_run import live_runs
from rtctl_comedi import library
from rtctl_comedi.driver import ComediDriver
from tests.drivers.driving import driver_of, respond
from tests.processes import kill
from tests.support import PATIENCE, RTCTL, eventually

IN_GUEST = bool(os.environ.get("RTCTL_TEST_GUEST"))
DEVICE = "/dev/comedi0" if IN_GUEST else f"/dev/{stand_in.DEVICE}"
SPARE = {"outputs": {"spare": {"unit": "V", "range": [-4, 4], "safe": -1}}}
# Timing under emulation means nothing, so the overrun limits are loose.
RIG = SPARE | yaml.safe_load(f"""
driver:
  type: comedi
  device: {DEVICE}
  terminal: rse
  calibration: {{gain: 1 mm/V, offset: 0}}
  amplifier_gain: 2
  noise: 0
  inputs: {{echo: {{input: ai1, terminal: rse}}}}
  outputs: {{spare: {{output: ao1}}}}
plant: {{type: linear, inputs: output, outputs: position, A: [[-1000]], B: [[0.5]], C: [[1]]}}
limits: {{output: [-10, 10], coil_current: none, safe_output: 0.5,
         longest_gap: 1 s, missed_share: 1, frozen: 10 s}}
realtime: {{wait: sleep, priority: 0, unresponsive: 60 s}}
inputs: {{echo: {{unit: V}}}}
""")
EXPERIMENT = """
rate: 100 Hz
duration: 3 s
reference: {type: step, amplitude: 2 mm, at: 0.2 s}
differentiator: {type: lowpass, cutoff: 10 Hz}
controller: {type: pid, kp: 0, ki: 10000}
outputs: {spare: level}
blocks: {level: {type: constant, value: 3 V}}
"""
SAFE = [0.25, -1]
stand_in_only = pytest.mark.stand_in_only


@pytest.fixture
def card(request, tmp_path, shm):
    def start(**settings):
        if not IN_GUEST:
            bench = request.getfixturevalue("bench")
            bench.start(
                {}, SPARE, **{"wiring": "ao0=axis0,ao1=output0", "loop_back": "1"} | settings
            )
        with closing(library.Device(DEVICE)) as device:
            assert (
                device.driver == "comedi_test" and (device.board == "stand-in") != IN_GUEST
            )  # it moves nothing
        (tmp_path / "run.yaml").write_text(EXPERIMENT)
        return lambda *overrides: closing(driver_of(tmp_path, RIG, *overrides, period=0.01))

    return start


def pins():
    """Reads the first two outputs back on ±10 V, using nothing of the driver but its handle."""
    with closing(library.Device(DEVICE)) as device:
        widest = 0 if IN_GUEST else 1
        codes = (ctypes.c_uint * 2)()
        packed = b""
        for channel in range(2):
            address = ctypes.addressof(codes) + 4 * channel
            chanspec = widest << 16 | channel
            # A comedi_insn: INSN_READ of one word from subdevice 1.
            packed += struct.pack("IIPII16x", 0x04000000, 1, address, 1, chanspec)
        instructions = ctypes.create_string_buffer(packed)
        request = struct.pack("IP", 2, ctypes.addressof(instructions))
        assert device.call("do_insnlist", request) == 2
    return pytest.approx([code * 20 / 65535 - 10 for code in codes], abs=HALF_STEP)


def test_opening_leaves_the_safe_values_and_a_device_can_be_closed_twice_and_opened_again(card):
    make = card()
    for _ in range(2):
        with make() as driver:
            driver.close()
            port = driver.open()
            assert port.simulated and "comedi_test" in port.facts["card"] and pins() == SAFE
            driver.close()
            assert respond(driver, {"": [1.0]}, port)["status"][0] == -errno.ENODEV


def test_each_value_is_in_its_unit_and_shows_after_one_sample(card):
    volts = np.linspace(-9, 9, 40)
    spare = np.linspace(3, -3, 40)
    with card()() as driver:
        seen = respond(driver, {"": volts, "spare": spare})
    np.testing.assert_array_equal(seen["tick"], np.arange(40))
    np.testing.assert_allclose(1e3 * seen[""], np.r_[0.5, volts[:-1]] / 2, atol=HALF_STEP)
    np.testing.assert_allclose(seen["echo"], np.r_[-1, spare[:-1]], atol=HALF_STEP)


def test_an_output_past_its_range_is_clamped_and_not_refused(card):
    with card()("driver.input_range=[-5, 5]", "driver.output_range=[-5, 5]") as driver:
        seen = respond(driver, {"": [30.0, -30.0, 2.0, 0.0]})
    assert 1e3 * seen[""][1:] == pytest.approx([5, -5, 1], abs=HALF_STEP)


@pytest.mark.parametrize("way", ["go_safe", "rescue"])
def test_the_safe_values_reach_the_pins_which_would_keep_their_voltage(card, way):
    make = card()
    with make() as driver:
        respond(driver, {"": np.full(3, 3.0), "spare": np.full(3, 2.0)})
        assert pins() == [1.5, 2]
        if way == "go_safe":
            driver.go_safe()
    if way == "rescue":
        assert pins() == [1.5, 2]
        with make() as other:
            other.rescue()
    assert pins() == SAFE


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("driver.input=ai99", "driver.input: .* ai99.* ai0"),
        ("driver.output_range=[-12, 12]", r"output_range: [^[]*\[-10 V, 10 V\], \[-5 V, 5 V\]$"),
        ("driver.terminal=nrse", "driver.terminal: .* nrse.* rse"),
        ("driver.calibration_file=/nowhere", "driver.calibration_file: /nowhere"),
        (
            "driver.device=/dev/comedi99",
            "driver.device: .*/dev/comedi99" if IN_GUEST else "comedi99|modprobe",
        ),
    ],
)
def test_what_the_card_lacks_is_refused_with_the_remedy(card, override, words):
    with card()(override) as driver, pytest.raises(RigError, match=words):
        driver.open()


def test_doctor_reads_every_input_and_its_loop_back_ends_safe(card, cli, monkeypatch):
    with card()() as driver:
        driver.rescue()
        findings = {finding.topic: finding for finding in (*driver.survey(), *driver.examine())}
    assert float(findings["input echo"].text.split()[1]) == pytest.approx(-1, abs=HALF_STEP)
    assert "problem" not in {finding.level for finding in findings.values()}
    assert not IN_GUEST or findings["Comedi device"].text == "/dev/comedi0: comedi_test, SIMULATED"
    monkeypatch.setattr(doctor, "_MEASUREMENT_TIME", 0.02)
    monkeypatch.setattr("sys.stdin", io.StringIO("disconnected\n"))
    done = cli("doctor", "--rig", "rig.yaml", "--rate", 100, "--loop-back")
    assert done.status == 0, done.out
    assert re.search(r"loop-back .*SIMULATED .* 1 sample", done.out), done.out
    assert pins() == SAFE


def test_a_run_follows_its_reference_and_replays(card, cli):
    card()()
    done = cli("run", "run.yaml", "--rig", "rig.yaml", "-o", "a.h5")
    assert done.status == 0, done.err
    log = rtctl.open_log("a.h5")
    assert log.simulated and np.median(log.signals["position"][-20:]) == pytest.approx(
        2e-3, abs=2e-5
    )
    assert np.median(log.signals["echo"]) == pytest.approx(3, abs=HALF_STEP)
    assert rtctl.replay("a.h5").identical and pins() == SAFE


def test_the_outputs_read_back_safe_after_the_loop_is_killed(card, tmp_path):
    card()()
    words = [
        *RTCTL,
        "run",
        "run.yaml",
        "--rig",
        "rig.yaml",
        "--no-rehearsal",
        "--set",
        "duration=600 s",
    ]
    with subprocess.Popen(
        words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            (run,) = eventually(lambda: [run for run in live_runs() if run.exchange.written > 50])
            assert pins().expected[1] == pytest.approx(3, abs=HALF_STEP)
            kill(run.exchange.loop_process)
            printed = process.communicate(timeout=PATIENCE)[0]
        finally:
            process.kill()
    assert process.returncode == 3 and re.search("supervisor.*safe", printed) and pins() == SAFE


@pytest.mark.skipif(not IN_GUEST, reason="needs the kernel's device")
def test_the_real_device_is_refused_to_a_user_outside_its_group():
    library.functions()
    os.chown(DEVICE, 0, 20)
    os.seteuid(65534)
    try:
        with pytest.raises(RigError, match="usermod -aG dialout"):
            library.Device(DEVICE)
    finally:
        os.seteuid(0)


@stand_in_only
def test_a_tick_is_one_call(card, bench):
    with card()() as driver:
        port = driver.open()
        before = bench.comedi.StandInLists()
        respond(driver, {"": np.ones(30)}, port)
        assert bench.comedi.StandInLists() - before == 30


@stand_in_only
def test_a_card_that_is_calibrated_in_software_needs_its_file_but_is_made_safe_without(
    card, tmp_path
):
    make = card(soft="1")
    with make() as driver, pytest.raises(RigError, match="comedi_soft_calibrate"):
        driver.open()
    assert pins() == SAFE  # by its nominal codes
    with make() as driver, pytest.raises(RigError, match=r"ao0.*calibration"):
        driver.rescue()
    (tmp_path / "calibration").write_text("valid")
    with make() as driver:
        assert 1e3 * respond(driver, {"": [8.0, 8.0]})[""][1] == pytest.approx(4, abs=2 * HALF_STEP)
    assert pins().expected[0] * 1.04 + 0.1 == pytest.approx(
        4, abs=2 * HALF_STEP
    )  # what that code truly gives


@stand_in_only
def test_a_card_with_trimmers_gets_its_calibration(card, bench, tmp_path):
    make = card()
    (tmp_path / "calibration").write_text("valid")
    with make() as driver:
        assert driver.open().facts["card_calibration"] == str(tmp_path / "calibration")
    assert {"apply 0", "apply 1"} <= set(bench.calls)


@stand_in_only
@pytest.mark.parametrize(("line", "refused"), [(1, True), (8, False)])
def test_an_input_that_shares_its_direction_with_an_output_is_refused_and_left_undriven(
    card, bench, line, refused
):
    lines = ["inputs.echo={digital: true}", f"driver.inputs.echo={{input: port0/line{line}}}"]
    lines += ["outputs.spare={digital: true}", "driver.outputs.spare={output: port0/line0}"]
    make = card()
    for way in (lambda driver: list(driver.examine()), ComediDriver.open, ComediDriver.rescue):
        with (
            make(*lines) as driver,
            pytest.raises(RigError, match=r"echo.input: .*direction") if refused else nullcontext(),
        ):
            way(driver)
    assert bench.comedi.StandInDrivenLines() == (0 if refused else 0xFF)
    assert ("turn line0 out" in bench.calls) != refused  # not even for an instant
    bench.comedi.comedi_dio_config(None, 3, line, 1)  # as another program may have left it
    with make(*lines) as driver, pytest.raises(RigError, match=r"echo.input: .*direction"):
        list(driver.examine())


@stand_in_only
def test_a_safe_value_beyond_the_output_range_is_not_confirmed(card):
    with (
        card()("driver.outputs.spare.output_range=[0, 2]") as driver,
        pytest.raises(RigError, match=r"spare.safe .*spare.output_range"),
    ):
        driver.rescue()


@stand_in_only
@pytest.mark.parametrize("broken", ["ai1", "ao0"])
def test_a_failure_in_the_tick_is_a_status_and_the_other_output_goes_safe(
    card, monkeypatch, broken
):
    with card()() as driver:
        port = driver.open()
        respond(driver, {"": [3.0] * 2, "spare": [2.0] * 2}, port)
        with monkeypatch.context() as patch:
            patch.setenv("STAND_IN_FAIL", f"{broken}={errno.ENODEV}")
            assert "cable and power" in driver.explain(
                int(respond(driver, {"": [3.0]}, port)["status"][0])
            )
            with pytest.raises(RigError, match=r"^ao0 ") if broken == "ao0" else nullcontext():
                driver.go_safe()
    assert pins() == [1.5 if broken == "ao0" else 0.25, -1]


@stand_in_only
def test_doctor_says_what_is_missing_and_the_remedy(card, monkeypatch, tmp_path):
    def finding():
        with make() as driver:
            (problem,) = findings_or_error("comedi", "problem", driver.examine)
        return problem.text

    make = card()
    monkeypatch.setenv("STAND_IN_FAIL", f"open={errno.EACCES}")
    assert "iocard" in finding()
    monkeypatch.setenv("STAND_IN_FAIL", f"open={errno.ENOENT}")
    monkeypatch.setattr(library, "PROC_FILE", tmp_path)
    assert re.match(f"driver.device: .* no {DEVICE}", finding())
    monkeypatch.setattr(library, "PROC_FILE", Path("/nowhere"))
    assert "modprobe" in finding()
    monkeypatch.setattr(library, "NAME", "libnothing.so.0")
    assert "apt install libcomedi0" in finding()
    with pytest.raises(RigError, match="libcomedi0"):
        next(ComediDriver.survey())
