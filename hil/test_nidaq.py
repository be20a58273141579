"""The NI driver against the stand-in."""

import os
import subprocess
import sys
from contextlib import closing

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import AcquisitionType
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.stream_writers import AnalogSingleChannelWriter

import rtctl
from hil import stand_in
from hil.runner import read_pins
from hil.test_conformance import drive
from rtctl.config.loading import load_rig
from rtctl.contract import RigError, Sample
from rtctl_nidaq import library, status_codes
from tests.support import BRIEF, CONFIGS, PATIENCE, command, sets

STEP = CONFIGS / "step.yaml"
SHIPPED = CONFIGS / "rigs/nidaq.yaml"
FILLED_IN = [
    f"driver.device={stand_in.DEVICE}",
    "driver.calibration={gain: 2.5 mm/V, offset: -2.5 mm}",
    "driver.amplifier_gain=2",
]
ON_MODULES = [f"driver.input={stand_in.DEVICE}Mod1/AI0", f"driver.output={stand_in.DEVICE}Mod2/ao0"]
# On the virtual clock, no stall of the test machine may pass for a hang.
PATIENT = "rig.realtime.unresponsive=60 s"


def driver(*overrides, rate=5000):
    return closing(load_rig(stand_in.RIG, rate, overrides).driver(rate))


def test_the_shipped_rig_does_not_run_until_it_is_calibrated(cli):
    done = cli("run", STEP, "--rig", CONFIGS / "rigs/nidaq.yaml")
    assert done.status == 2 and "nidaq.yaml:12: driver.calibration:" in done.err


def test_without_nis_driver_one_sentence_says_so(cli, no_ni_driver, tmp_path, monkeypatch):
    monkeypatch.setenv("RTCTL_RIG", str(stand_in.RIG))
    done = cli("run", STEP, "-o", "a.h5")
    assert (done.status, done.err.count("\n")) == (2, 1) and "ni.com" in done.err
    assert not list(tmp_path.iterdir())
    assert cli("check", STEP).status == 0


@pytest.mark.linux
def test_a_process_ends_unless_the_stand_in_is_what_was_loaded(bench, monkeypatch, tmp_path):
    bench.start()
    subprocess.run(
        [
            "cc",
            "-shared",
            "-xc",
            "/dev/null",
            "-Wl,-soname,libnidaqmx.so.1",
            "-o",
            "libnidaqmx.so.1",
        ],
        cwd=tmp_path,
    )
    (tmp_path / "libnidaqmx.so").symlink_to("libnidaqmx.so.1")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))
    assert (
        subprocess.run(
            [sys.executable, "-c", "pass"], capture_output=True, timeout=PATIENCE
        ).returncode
        == 99
    )


@pytest.mark.linux
def test_the_scenarios_would_notice_a_fork_with_a_task_open(bench):
    bench.start()
    script = "import nidaqmx, subprocess; task = nidaqmx.Task(); subprocess.run('true')"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, timeout=PATIENCE
        ).returncode
        == 98
    )


def test_the_log_records_the_card_and_the_raw_volts(bench, tmp_path):
    bench.start(
        stand_in.PLANT | {"faults": [{"type": "loop_stall", "at": -2.3, "duration": "0.3 ms"}]}
    )
    experiment = rtctl.load(
        CONFIGS / "sine_pid.yaml", stand_in.RIG, [*BRIEF, "rig.realtime.unresponsive=60"]
    )
    log = rtctl.open_log(rtctl.run(experiment, tmp_path / "a.h5").path)
    attributes = {
        key: log.header.attributes[key]
        for key in ("card", "card_serial", "nidaqmx_version", "simulated")
    }
    assert attributes == {
        "card": "PCIe stand-in",
        "card_serial": "01ABCDEF",
        "nidaqmx_version": "26.8.0",
        "simulated": True,
    }
    np.testing.assert_allclose(
        log.signals["position"], 2.5e-3 * log.signals["sensor_volts"] - 2.5e-3, atol=1e-15
    )
    assert (log.signals["late_warnings"][-1], log.timing["missed_slots"]) == (1, 1)


def test_tasks_start_and_stop_in_order_and_a_tick_makes_no_other_call(bench):
    bench.start()
    with driver() as card:
        drive(card, np.ones(200))
        assert bench.calls[-2:] == ["StartTask ao", "StartTask ai"]
        card.go_safe()
    assert bench.calls[-4:] == ["StopTask ao", "StopTask ai", "ClearTask ao", "ClearTask ai"]


@pytest.mark.parametrize(
    ("overrides", "settings", "rate", "words"),
    [
        (["driver.device=Dev9"], {}, 5000, "driver.device: .*Dev9.* StandIn"),
        ([], {"model": "none"}, 5000, "nilsdev"),
        (["driver.input=ai99"], {}, 5000, "driver.input: .* ai99"),
        (["driver.input=ai8"], {}, 5000, "driver.terminal: .* rse, nrse"),
        ([], {"model": "usb"}, 5000, r"output_range: .*\[0 V, 5 V\]"),
        (["driver.output_range=[0, 5]"], {"model": "usb"}, 500, "driver.timing: .*on_demand"),
        (
            ["driver.output_range=[0, 5]", "driver.timing=on_demand"],
            {"model": "usb"},
            5000,
            "rate: .* 650 Hz",
        ),
        (
            [
                "driver.output_range=[0, 5]",
                "driver.timing=on_demand",
                "driver.watchdog.line=port0/line0",
            ],
            {"model": "usb"},
            500,
            "driver.watchdog.*-200662",
        ),
        (["driver.watchdog.line=port0/line9"], {}, 5000, "channel.*-200170"),
        ([], {}, 70000, "rate: .* 69979.006 Hz"),
        ([], {}, 200000, "rate.*-201410"),
        ([], {"fail": "WaitForNextSampleClock=-50152"}, 5000, "IOMMU"),
        ([], {"fail": "TaskControl=-89136"}, 5000, "on_demand.*-89136"),
        ([], {"fail": "StartTask=-50103"}, 5000, "another program.*-50103"),
        (
            [],
            {"fail": "SetRealTimeConvLateErrorsToWarnings=-50152"},
            5000,
            "IOMMU.*Call: SetRealTimeConvLate",
        ),
        (
            [],
            {"fail": "CfgSampClkTiming=-200452"},
            5000,
            "^(?!.*on_demand).*property.*Call: CfgSampClkTiming",
        ),
        (
            [],
            {"fail": "GetDeviceAttribute=-200197"},
            5000,
            "^(?!.*on_demand).*property.*-200197",
        ),
        ([], {"fail": "TaskControl ai=-200988"}, 5000, "waiting.*on_demand.*-200988"),
        ([], {"call_us": "75"}, 5000, "rate: .* 150 µs"),
        (
            ["driver.watchdog.line=port0/line0"],
            {"model": "m_series"},
            5000,
            "driver.watchdog.*-200662",
        ),
        (["driver.output=Dev9/ao0"], {}, 5000, "driver.output: .*Dev9"),
        ([], {"model": "cdaq"}, 5000, r"driver.input: .* StandIn\d+Mod1/ai0"),
        ([], {"fail": "CfgSampClkTiming=-12345"}, 5000, "-12345: The stand-in refuses"),
    ],
)
def test_what_a_card_cannot_do_is_refused_with_the_remedy_and_every_task_closed(
    bench, overrides, settings, rate, words
):
    bench.start(**settings)
    with pytest.raises(RigError, match=words), driver(*overrides, rate=rate) as card:
        card.open()
    assert not bench.finish()["volts"].any()


@pytest.mark.parametrize(("model", "timing"), [("cdaq", "on_demand"), ("pxi", "hardware")])
def test_input_and_output_may_be_on_devices_of_their_own(bench, model, timing):
    bench.start(model=model)
    with driver(*ON_MODULES, "driver.device=Unused", f"driver.timing={timing}") as card:
        assert card.resource == f"nidaq:{stand_in.DEVICE.lower()}mod2"
        assert drive(card, np.full(500, 3.0))[1, -1] > 0.004
        card.go_safe()
    volts = bench.finish()["volts"]
    assert (volts.max(), volts[-1]) == (1.5, 0)


def test_the_enable_line_may_be_on_another_card_but_not_in_a_compactdaq(bench, monkeypatch):
    bench.start(model="pxi")
    line = f"driver.watchdog.line={stand_in.DEVICE}Mod3/port0/line0"
    with driver(*ON_MODULES, line) as card:
        drive(card, np.ones(10))
        assert "LineHigh" in bench.calls
    monkeypatch.setenv("STAND_IN_MODEL", "cdaq")
    with (
        pytest.raises(RigError, match="CompactDAQ"),
        driver(*ON_MODULES, line, "driver.timing=on_demand") as card,
    ):
        card.open()


@pytest.mark.parametrize(
    ("overrides", "metres", "volts"),
    [
        ([], 0.762939453125e-6, 0.6103515625e-3),  # 20 V / 65536, times 2.5 mm/V and times 2
        (
            ["driver.input_bits=12", "driver.output_bits=14", "driver.amplifier_gain=-1"],
            12.20703125e-6,
            1.220703125e-3,
        ),
        (
            ["driver.input_range=[-5, 5]", "driver.output_range=[0, 5]"],
            0.3814697265625e-6,
            0.152587890625e-3,
        ),
        (
            ["driver.calibration={table: [[0, 9 mm], [2, 8 mm], [4, 0]]}"],
            1.220703125e-6,
            0.6103515625e-3,
        ),  # 4 mm/V
        (["driver.calibration=null", "driver.amplifier_gain=null"], 0, 0),
    ],
)
def test_the_converters_steps_are_known_without_the_device(no_ni_driver, overrides, metres, volts):
    with driver(*overrides) as card:
        assert card.converters("")[1:3] == pytest.approx((metres, volts), rel=1e-12)


def test_the_stated_steps_are_those_of_the_stand_ins_converters(bench):
    bench.start(input_bits="12", output_bits="10")
    with driver("driver.input_bits=12", "driver.output_bits=10") as card:
        position = drive(card, np.linspace(1.5, 3, 1000))[1]
    coil = 2 * bench.finish()["volts"]
    assert np.diff(np.unique(position)).min() == pytest.approx(
        card.converters("").sensor_resolution
    )
    assert np.diff(np.unique(coil)).min() == pytest.approx(card.converters("").output_resolution)


def test_the_stand_ins_rig_is_the_shipped_one_but_for_what_must_be_filled_in():
    assert load_rig(stand_in.RIG, 5000).resolved() == load_rig(SHIPPED, 5000, FILLED_IN).resolved()


@pytest.mark.long
def test_the_papers_chirp_completes_with_the_shipped_rig_and_replays(bench, tmp_path):
    bench.start(output_bits="16")
    rig = SHIPPED.read_text().replace("Dev1", stand_in.DEVICE)
    for key, value in (("gain", "2.5 mm/V"), ("offset", "-2.5 mm"), ("amplifier_gain", "2")):
        rig = rig.replace(f" {key}:  ", f" {key}: {value}  ")
    (tmp_path / "rig.yaml").write_text(rig)
    done = command(
        "run",
        CONFIGS / "chirp_chosm.yaml",
        "--rig",
        "rig.yaml",
        *sets([PATIENT]),
        "-o",
        "a.h5",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    log = rtctl.open_log(tmp_path / "a.h5")
    pins = bench.finish()
    assert (log.status, log.timing["missed_slots"], log.header.attributes["simulated"]) == (
        "completed",
        0,
        True,
    )
    assert rtctl.replay(tmp_path / "a.h5").identical
    assert 2 * np.abs(pins["volts"]).max() <= 5 and pins["volts"][-1] == pins["position"][-1] == 0


@pytest.mark.linux
def test_a_library_that_aborts_on_loading_is_refused_and_leaves_no_log(tmp_path, shm):
    lab = tmp_path / "lab"
    lab.mkdir()
    environment = os.environ | stand_in.environment(tmp_path, aborts="loading")
    done = command("run", STEP, "--no-rehearsal", "--rig", stand_in.RIG, env=environment, cwd=lab)
    assert done.returncode == 2 and "libnipalu" in done.stderr and "dkms" in done.stderr
    assert not list(lab.rglob("*.h5*"))


def test_a_usb_card_serves_a_rate_that_it_can_hold(bench):
    bench.start(model="usb")
    with driver("driver.output_range=[0, 5]", "driver.timing=on_demand", rate=500) as card:
        assert drive(card, np.full(50, 3.0))[0, -1] == 49
        card.go_safe()
    assert bench.finish()["volts"][-1] == 0


def test_a_reserved_card_is_refused(bench):
    bench.start()
    with driver() as first, driver() as second:
        first.open()
        with pytest.raises(RigError, match=r"another program.*-50103"):
            second.open()


def test_an_output_past_the_range_is_clamped_and_the_timeout_never_reaches_the_pin(bench):
    bench.start()
    with driver("driver.output_range=[-1, 1]") as card:
        drive(card, [1.0, 5.0, -5.0, 0.0, 0.0])
    pins = bench.finish()
    assert [volts for volts in pins["volts"][pins["written"] == 1] if volts] == [0.5, 1, -1]


def test_a_calibration_table_is_interpolated_and_extended(bench):
    bench.start()
    with driver("driver.calibration={table: [[6, 0.011], [1.5, 0.001], [3, 0.005]]}") as card:
        port = card.open()
        signals = card.signals_type()
        sample = Sample(output=4.0)
        seen = []
        card.start(0.0)
        for _ in range(1000):
            assert not any(
                function(port.state, signals, sample)
                for function in (port.wait, port.read, port.write)
            )
            seen.append((signals.sensor_volts, sample.position))
    read, position = np.transpose(seen)
    assert read.min() < 1.1 and read.max() > 7
    np.testing.assert_allclose(
        position, np.interp(read, [0, 3, 9], [-0.003, 0.005, 0.017]), atol=1e-15
    )


def test_closing_zeroes_the_loops_handles_and_clears_each_task_once(bench):
    bench.start()
    with driver() as card:
        port = card.open()
    with nidaqmx.Task() as other:  # gets a handle that the driver has had
        card.close()
        assert port.write(port.state, card.signals_type(), Sample()) == -200088
        assert other.name == "task"


def test_the_watchdog_is_not_disarmed_while_the_enable_line_is_stuck_high(bench, monkeypatch):
    bench.start()
    with driver("driver.watchdog.line=port0/line0") as card:
        drive(card, np.ones(10))
        monkeypatch.setenv("STAND_IN_FAIL", "LineLow=-50152")
        card.go_safe()
    pins = bench.finish()
    assert pins["enabled"][pins["volts"] != 0].all() and not pins["enabled"][-1]


def test_a_reset_is_not_trusted_with_a_safe_output_other_than_zero(bench):
    bench.start(fail="CreateAOVoltageChan=-50152")
    with (
        pytest.raises(RigError, match=r"ao0.*-50152.* 0 V"),
        driver("limits.safe_output=1") as card,
    ):
        card.rescue()


def test_the_sign_of_a_status_matters():
    assert "driver.timing" in status_codes.explain(
        -209803
    ) and "driver.timing" not in status_codes.explain(209803)


def test_a_reset_of_the_watchdog_that_comes_too_late_is_explained():
    assert "driver.watchdog.timeout" in status_codes.explain(
        DAQmxErrors.CANT_RESET_EXPIRED_WATCHDOG.value
    )


def test_a_fresh_process_finds_the_packages_private_names():
    done = subprocess.run(
        [sys.executable, "-c", "from rtctl_nidaq import library; library.load()"],
        capture_output=True,
    )
    assert done.returncode == 0 or b"ni.com" in done.stderr


def test_a_package_that_has_changed_its_private_names_is_refused():
    with pytest.raises(RigError, match="pip install 'nidaqmx"):
        library.task_handle(object())


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("calibration={gain: 2.5, offset: -2.5 mm}", "driver.calibration: .*metres"),
        ("calibration={gain: 1 mm/V, offset: 0}", "driver.calibration: .*input_range"),
        (
            "calibration={table: [[0, 0], [1, 9 mm], [2, 5 mm]]}",
            "calibration.table: .*rise or fall",
        ),
        ("amplifier_gain=0.25", "output_range: .* -20 V.* 20 V"),
        ("amplifier_gain=null", "driver.amplifier_gain: "),
        ("input=Dev1/ao0", 'driver.input: .*"ai0"'),
        ("input_bits=0", "input_bits"),
    ],
)
def test_mistakes_in_the_rig_file(override, words):
    with pytest.raises(rtctl.RtctlError, match=words):
        rtctl.load(STEP, stand_in.RIG, [f"rig.driver.{override}"])


class TestTheStandInIsStrict:
    """Otherwise the tests above could not fail."""

    @pytest.fixture
    def tasks(self, bench):
        bench.start()
        with nidaqmx.Task() as ai, nidaqmx.Task() as ao:
            ai.ai_channels.add_ai_voltage_chan(f"{stand_in.DEVICE}/ai0")
            ao.ao_channels.add_ao_voltage_chan(f"{stand_in.DEVICE}/ao0")
            for task, source in ((ai, ""), (ao, f"/{stand_in.DEVICE}/ai/SampleClock")):
                task.timing.cfg_samp_clk_timing(
                    5000,
                    source,
                    sample_mode=AcquisitionType.HW_TIMED_SINGLE_POINT,
                    samps_per_chan=1,
                )
            writer = AnalogSingleChannelWriter(ao.out_stream, auto_start=False)
            writer.verify_array_shape = False
            ai.in_stream.wait_mode = nidaqmx.constants.WaitMode.WAIT_FOR_INTERRUPT
            yield ai, ao, writer.write_one_sample

    def test_writes_obey_state_range_and_clock(self, tasks):
        ai, ao, write = tasks
        with pytest.raises(nidaqmx.DaqError, match="-200803"):
            write(1.0)
        ao.start()
        ai.start()
        with pytest.raises(nidaqmx.DaqError, match="-200561"):
            write(10.1)
        write(1.0)
        with pytest.raises(nidaqmx.DaqError, match="-200795"):
            write(1.0)

    def test_a_value_never_leaves_if_the_clock_stops_first(self, tasks, bench):
        ai, ao, write = tasks
        ao.start()
        ai.start()
        write(1.0)
        ai.stop()
        bench.stack.close()
        assert not read_pins(bench.folder)["volts"].any()


def test_check_warns_if_a_pulled_cable_would_pass_for_a_position(cli):
    words = ["check", STEP, "--rig", stand_in.RIG, "--json"]
    assert cli(*words).json["warnings"] == []
    assert (
        "pulled cable"
        in cli(*words, "--set", "rig.driver.calibration.offset=0").json["warnings"][0]
    )
