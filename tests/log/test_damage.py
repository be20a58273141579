"""Damage that HDF5's own checksum accepts, and a share that has no locks."""

import errno
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import rtctl
from rtctl.log.integrity import DamagedLog
from rtctl.log.reader import find_damages
from tests.support import BRIEF, CONFIGS, GENTLE, command, experiment, sets

HERE = Path(__file__).parent


def overwrite_chunk(path, signal, number, content):
    """`content` gives the new bytes, checksum included, from the bytes of each chunk."""
    with h5py.File(path) as file:
        dataset = file["signals"][signal.replace(".", "/")]
        chunks = [dataset.id.get_chunk_info(n) for n in range(dataset.id.get_num_chunks())]
        rows = slice(number * dataset.chunks[0], (number + 1) * dataset.chunks[0])
    data = bytearray(Path(path).read_bytes())
    place = chunks[number]
    data[place.byte_offset : place.byte_offset + place.size] = content(
        [data[chunk.byte_offset : chunk.byte_offset + chunk.size] for chunk in chunks]
    )
    Path(path).write_bytes(data)
    return rows


def zeros(chunks):
    return bytes(len(chunks[0]))


DAMAGES = {
    "zeroed": zeros,
    "erased": lambda chunks: b"\xff" * len(chunks[0]),
    "misplaced": lambda chunks: chunks[1],
    "torn": lambda chunks: bytes(512) + chunks[0][512:],
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_every_reader_refuses_it_and_the_rest_can_be_read(cli, sine_log, damage):
    shutil.copy(sine_log, "a.h5")
    assert cli("show", ".", "--json").json["runs"][0]["status"] == "completed"
    overwrite_chunk("a.h5", "position", 0, DAMAGES[damage])
    assert cli("show", ".", "--json").json["runs"][0]["status"] == "damaged"
    for words in (
        "show",
        "export -o a.csv",
        "export -o a.mat",
        "plot",
        "identify",
        "replay --simulate",
    ):
        outcome = cli(*words.split(), "a.h5")
        assert outcome.status == 2 and "position, rows 0 to" in outcome.err, words
    assert cli("replay", "a.h5").status == (1 if damage == "misplaced" else 2)
    assert [path.name for path in Path().iterdir()] == ["a.h5"]
    log = rtctl.open_log("a.h5")
    with pytest.raises(DamagedLog):
        log.metrics_between(1)
    assert (log.signals["output"] == rtctl.open_log(sine_log).signals["output"]).all()


def test_salvage_writes_every_intact_row(cli):
    shutil.copy(HERE / "format_1.h5", "a.h5")
    lost = overwrite_chunk("a.h5", "position", 1, zeros)
    assert "500 rows" in cli("export", "a.h5", "-o", "a.csv", "--salvage").err
    titles = [title.split()[0] for title in Path("a.csv").read_text().partition("\n")[0].split(",")]
    with h5py.File(HERE / "format_1.h5") as file:
        expected = np.array([file["signals"][title][:] for title in titles], float).T
    expected[lost, titles.index("position")] = np.nan
    np.testing.assert_array_equal(np.loadtxt("a.csv", delimiter=",", skiprows=1), expected)


@pytest.mark.parametrize(
    "name", ["format_1", "format_1_tripped", "format_1_overwriting", "format_2"]
)
def test_a_released_log_is_intact(name):
    assert find_damages(rtctl.open_log(HERE / f"{name}.h5")) == []


AXIS_SIGNALS = (
    "position",
    "reference",
    "error",
    "velocity",
    "control",
    "feedforward",
    "output",
    "coil_heat",
)


@pytest.mark.parametrize(("name", "axis"), [("format_1", ""), ("format_2", "lift.")])
@pytest.mark.parametrize("signal", ["tick", "time", "phase", *AXIS_SIGNALS])
def test_a_wiped_chunk_is_noticed_in_a_released_log(tmp_path, name, axis, signal):
    path = shutil.copy(HERE / f"{name}.h5", tmp_path)
    if signal in AXIS_SIGNALS:
        signal = axis + signal
    overwrite_chunk(path, signal, 1, zeros)
    with pytest.raises(DamagedLog):
        rtctl.open_log(path).signals[signal]


@pytest.mark.parametrize(
    ("signal", "chunk"), [("button", 0), ("button", 2), ("amperes", 1), ("amperes", 2)]
)
def test_a_wiped_chunk_of_an_input_is_noticed_in_a_released_log(tmp_path, signal, chunk):
    path = shutil.copy(HERE / "format_2.h5", tmp_path)
    overwrite_chunk(path, signal, chunk, zeros)
    with pytest.raises(DamagedLog):
        rtctl.open_log(path).signals[signal]


@pytest.mark.parametrize(
    ("level", "noise", "zero", "damaged"),
    [
        (0, 1, (500, 1000), True),
        (0, 1, (497, 1000), False),
        (5, 0.01, (490, 1010), False),
        (1, 0, (500, 1000), False),
    ],
    ids=["noise up to both edges", "noise that ends before", "a contact force", "a switch"],
)
def test_an_inputs_true_zeros_are_told_from_a_wiped_chunk(tmp_path, level, noise, zero, damaged):
    path = shutil.copy(HERE / "format_2.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        values = np.random.default_rng(0).normal(level, noise, len(file["signals/amperes"]))
        values[slice(*zero)] = 0
        file["signals/amperes"][:] = values
    assert bool(find_damages(rtctl.open_log(path))) == damaged


def test_an_edit_must_be_declared(cli, sine_log):
    shutil.copy(sine_log, "a.h5")
    with h5py.File("a.h5", "r+") as file:
        file["signals/position"][15000] += 1
    assert cli("show", "a.h5").status == 2
    with h5py.File("a.h5", "r+") as file:
        del file["summary"]
    assert cli("show", "a.h5", "--json").json["metrics"]["peak_error"] == pytest.approx(1, rel=0.01)


@pytest.mark.long
@pytest.mark.linux
def test_a_paced_run_needs_no_lock_on_its_journal(tmp_path, shm, monkeypatch):
    import fcntl

    real = fcntl.flock

    def flock(file, operation):
        descriptor = file if isinstance(file, int) else file.fileno()
        if Path(f"/proc/self/fd/{descriptor}").resolve().is_relative_to(tmp_path):
            raise OSError(errno.ENOLCK, "No locks available")
        real(file, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    result = rtctl.run(experiment("sine_pid", *BRIEF, *GENTLE), tmp_path / "a.h5")
    assert result.signals.rows > 0 and result.status != "fault"


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.linux
def test_hdf5_needs_no_lock(tmp_path, monkeypatch):
    source = "#include <errno.h>\nint flock(int file, int operation) { errno = ENOLCK; return -1; }"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "lockless.so"],
        input=source.encode(),
        check=True,
    )
    monkeypatch.setenv("LD_PRELOAD", str(tmp_path / "lockless.so"))
    monkeypatch.chdir(tmp_path)
    expect = sets(["duration=2 s", "expect=[{metric: rms_error, max: 1 mm}]"])
    ran = command("run", CONFIGS / "sine_pid.yaml", "--fast", "-o", "a.h5", *expect)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    Path("s.yaml").write_text(f"experiment: {CONFIGS / 'step.yaml'}\ngrid: {{duration: [1 s]}}")
    assert command("sweep", "s.yaml", "--workers", "1").returncode == 0
