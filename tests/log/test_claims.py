"""Logs that claim more than they hold, and logs that another program holds."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

import rtctl


@pytest.fixture
def log(sine_log, tmp_path):
    return shutil.copy(sine_log, tmp_path / "a.h5")


def remake(file, name, **options):
    """Replaces a dataset with a new one of the same type and attributes."""
    attributes = {}
    if name in file:
        old = file.pop(name)
        options.setdefault("dtype", old.dtype)
        attributes = old.attrs
    new = file.create_dataset(name, **options)
    new.attrs.update(attributes)
    return new


def unallocated(file):
    for name in list(file["signals"]):
        remake(file, f"signals/{name}", shape=(10**12,))


def with_holes(file):
    for name in list(file["signals"]):
        dataset = remake(file, f"signals/{name}", shape=(10**9,))
        dataset[-1] = 0


def packed(file, name, shape, chunks, **options):
    """Makes a compressed dataset in which every chunk exists, but holds one byte."""
    dataset = remake(file, name, shape=shape, chunks=chunks, compression="gzip", **options)
    for first in range(0, shape[0], chunks[0]):
        dataset.id.write_direct_chunk((first, *[0] * len(shape[1:])), b"x")


def packed_signals(file):
    for name in list(file["signals"]):
        packed(file, f"signals/{name}", (10**9,), (4 * 10**6,))


def linked(file):
    del file["events"]
    file["events"] = h5py.ExternalLink("other.h5", "events")


@pytest.mark.parametrize(
    ("spoil", "key_term"),
    [
        (unallocated, "lacks"),
        pytest.param(with_holes, "claims", marks=pytest.mark.linux),  # Windows fills holes in
        (packed_signals, "claims"),
        (
            lambda file: packed(file, "signals/error", (42501,), (4 * 10**8,), maxshape=(None,)),
            "chunks",
        ),
        (lambda file: file["events"].resize((10**5,)), "events lacks"),
        (lambda file: packed(file, "events", (10**7,), (10**5,)), "events claims"),
        (
            lambda file: remake(file, "parameters/0/controller", shape=(1, 10**6)),
            "controller lacks",
        ),
        (lambda file: remake(file, "parameters/0/limits", shape=(10**5,)), "limits lacks"),
        (
            lambda file: packed(file, "parameters/0/hold", (10**7,), (10**6,), dtype="f8"),
            "hold is larger",
        ),
        (lambda file: remake(file, "tables/a", shape=(10**6, 8), dtype="f8"), "a lacks"),
        (
            lambda file: remake(file, "kernels/controller/source", shape=(), dtype="S100000000"),
            "source lacks",
        ),
        (
            lambda file: remake(file, "kernels/controller/source", shape=(10**6,), dtype="S9"),
            "source is not",
        ),
        (linked, "events is a link"),
    ],
)
def test_a_claim_is_checked_before_it_is_read(log, spoil, key_term):
    with h5py.File(log, "r+") as file:
        spoil(file)
    with pytest.raises(rtctl.RtctlError, match=rf"a\.h5: is damaged \(.*{key_term}"):
        rtctl.open_log(log)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "gzip", "compression_opts": 9, "shuffle": True}]
)
def test_a_log_that_another_program_has_repacked_still_replays(log, options):
    with h5py.File(log, "r+") as file:
        for name in ["events", *(f"signals/{name}" for name in file["signals"])]:
            remake(file, name, data=np.array(file[name]), **options)
    assert rtctl.replay(log).identical


@contextmanager
def held_by_another_program(path):
    script = (
        "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        yield


def test_a_locked_log_is_not_called_damaged(cli, log):
    opened = rtctl.open_log(log)
    with held_by_another_program(log):
        for words in (["show"], ["replay"], ["identify"], ["recover"], ["export", "-o", "a.csv"]):
            done = cli(*words, log)
            assert done.status == 2 and "another program" in done.err, words
        with pytest.raises(rtctl.RtctlError, match="in another program"):
            opened.signals["position"]
    assert cli("show", log).status == 0
