"""The commands that look after a rig, on rigs with several axes, channels and a shared plant."""

import subprocess
from pathlib import Path

import h5py
import pytest

from rtctl.runner.paced import doctor
from rtctl_sim import bench
from tests.processes import ask_to_end
from tests.support import CONFIGS, PATIENCE, RTCTL, eventually, sets

ON_THE_BENCH = ["driver.type=hil", "driver.clock=virtual"]


@pytest.mark.parametrize("name", ["xy_circle", "motor_speed", "furuta_lqr"])
def test_the_copies_that_init_makes_pass_their_check(cli, name):
    cli("init", "lab")
    done = cli("check", f"lab/configs/{name}.yaml", "--json")
    assert done.status == 0, done.err
    assert Path(done.json["rig"]).parts[0] == "lab", done.err


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "topics"),
    [
        ("xy", {"sensor x", "sensor y"}),
        ("motor", {"input current", "input button"}),
        ("furuta", {"input tilt"}),
    ],
)
def test_doctor_reads_every_sensor(cli, shm, monkeypatch, name, topics):
    monkeypatch.setattr(doctor, "_MEASUREMENT_TIME", 0.02)
    findings = cli(
        "doctor", "--rig", CONFIGS / f"rigs/{name}.yaml", *sets(ON_THE_BENCH), "--json"
    ).json["findings"]
    assert topics <= {finding["topic"] for finding in findings if finding["level"] == "ok"}


def test_safe_reaches_and_names_every_output_of_a_running_plant(cli, shm):
    Path("rig.yaml").write_text(
        "driver: {type: hil, clock: virtual, axes: {y: {amplifier_gain: 2}}}\n"
        "axes: {x: {plant: {preset: paper}, limits: {safe_output: 0.25 V}},"
        " y: {plant: {preset: paper, amplifier: current}, limits: {safe_output: 0.1 A}}}\n"
        "outputs: {valve: {unit: V, range: [0, 5], safe: 1.5}}"
    )
    with subprocess.Popen(
        [*RTCTL, "plant", "--rig", "rig.yaml", "-o", "pins.h5", "--duration", "100 s"]
    ) as plant:
        try:
            eventually(lambda: bench.is_running("bench"))
            printed = cli("safe", "--rig", "rig.yaml").out
            answer = cli("safe", "--rig", "rig.yaml", "--json").json
        finally:
            ask_to_end(plant)
            plant.wait(PATIENCE)
    assert "x.output 0.25 V, y.output 0.1 A, valve 1.5 V" in printed
    assert answer["safe_outputs"] == {"x.output": 0.25, "y.output": 0.1, "valve": 1.5}
    with h5py.File("pins.h5") as pins:
        assert [pins[name][-1] for name in ("axes/x/volts", "axes/y/volts", "outputs/valve")] == [
            0.25,
            0.05,
            1.5,
        ]
