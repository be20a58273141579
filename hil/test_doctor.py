import io

import pytest

from hil import stand_in
from rtctl.config.loading import load_rig
from rtctl.runner import doctor
from tests.support import CONFIGS


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    """No verdict here may depend on this machine's latency."""
    monkeypatch.setattr(doctor, "_MEASURED", 0.02)


LOOSE = ["--set", "limits.longest_gap=1 s", "--set", "limits.missed_share=1", "--json"]


def by_topic(done):
    return {finding["topic"]: finding for finding in done.json["findings"]}


def test_a_pc_without_nis_driver_can_run_the_simulated_rig_but_no_card(cli, no_ni_driver):
    done = cli("doctor", "--json")
    assert done.status == 0 and by_topic(done)["nidaq"]["level"] == "note"
    assert {"priority", "memory", "kernel", "throttling", "governor", "core", "latency"} <= set(by_topic(done))
    assert all(finding["mend"] for finding in done.json["findings"] if finding["level"] == "warning")
    done = cli("doctor", "--rig", stand_in.RIG)
    assert done.status == 2 and done.out.count("is not installed") == 1


def test_it_reads_the_sensor_and_drives_no_output(cli, bench):
    bench.start()
    done = cli("doctor", "--rig", stand_in.RIG, *LOOSE)
    found = by_topic(done)
    assert done.status == 0 and "SIMULATED; timing: hardware" in found["NI device"]["text"]
    assert float(found["sensor"]["text"].split()[-2]) == pytest.approx(4, rel=0.45)  # µm, from 19 independent readings
    assert not bench.finish()["written"].any() and not [call for call in bench.calls if "AO" in call]


def test_it_gives_the_volts_of_a_rig_that_is_not_yet_calibrated(cli, bench):
    bench.start()
    done = cli("doctor", "--rig", CONFIGS / "rigs/nidaq.yaml", "--set", f"driver.device={stand_in.DEVICE}", *LOOSE)
    assert done.status == 2 and "not filled in" in by_topic(done)["rig file"]["text"]
    assert float(by_topic(done)["sensor"]["text"].split()[1]) == pytest.approx(1.0, abs=0.003)


@pytest.mark.parametrize(
    ("typed", "wired", "status"), [("y\n", True, 2), ("disconnected\n", True, 0), ("disconnected\n", False, 2)]
)
def test_loop_back_needs_confirming_and_ends_safe(cli, bench, monkeypatch, typed, wired, status):
    bench.start(**{"loop_back": "1"} if wired else {})
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    done = cli("doctor", "--rig", stand_in.RIG, "--loop-back", *LOOSE)
    volts = bench.finish()["volts"]
    assert (done.status, volts.max(), volts[-1]) == (status, 0 if typed == "y\n" else 0.5, 0)
    if status == 0:
        assert "after 1 sample" in by_topic(done)["loop-back"]["text"]


@pytest.mark.parametrize(("worst", "level"), [(10e-6, "ok"), (1e-3, "warning"), (20e-3, "problem")])
def test_the_latency_verdict_heeds_the_rigs_budget(worst, level):
    assert doctor.latency(worst, 0.0, load_rig(CONFIGS / "rigs/nidaq.yaml", 5000), 5000).level == level
