"""Workbooks, MAT files, NumPy's files, HDF5 and TDMS."""

import errno
import struct
import sys
import zipfile
import zlib
from datetime import datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matio import save_to_mat
from matio.utils import MatlabOpaque
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from rtctl.importers.errors import Defect
from tests.importers.records import CSV, TIME, U, Y, check, notes, read, shown
from tests.refusals import mentions, refusal_of

VERSIONS = ["v7", "v7.3"]
COLUMN = (-1, 1)


def structs(*elements):
    array = np.empty((1, len(elements)), [(key, object) for key in elements[0]])
    for index, element in enumerate(elements):
        array[0, index] = tuple(as_matlab(value) for value in element.values())
    return array


def as_matlab(value):
    if isinstance(value, dict):
        return structs(value)
    if isinstance(value, list):
        cells = np.empty((1, len(value)), object)
        for index, item in enumerate(value):
            cells[0, index] = as_matlab(item)
        return cells
    if isinstance(value, str):
        return np.array([value])
    return (
        np.array(value, float).reshape(COLUMN)
        if isinstance(value, int | float) or getattr(value, "ndim", 0) == 1
        else value
    )


def mat(folder, version, **variables):
    save_to_mat(
        str(folder / "a.mat"),
        {key: as_matlab(value) for key, value in variables.items()},
        version=version,
    )
    return folder / "a.mat"


def opaque(kind, **properties):
    return MatlabOpaque({key: as_matlab(value) for key, value in properties.items()}, kind)


def timeseries(values, unit="", even=True):
    times = {"Start_": 0.0, "Increment_": 1.0} if even else {"Time_": 1e3 * TIME}
    timing = opaque("tsdata.timemetadata", Units="milliseconds", Length=200.0, **times)
    about = opaque("tsdata.datametadata", **{"Units": unit} if unit else {"Version": 1.0})
    return opaque("timeseries", Name="unnamed", Data_=values, TimeInfo=timing, DataInfo=about)


def dataset(**signals):
    elements = [
        opaque("Simulink.SimulationData.Signal", Name=name, Values=values)
        for name, values in signals.items()
    ]
    storage = opaque("Simulink.SimulationData.Storage.RamDatasetStorage", Elements=elements)
    return opaque("Simulink.SimulationData.Dataset", Storage_=storage)


WORKSPACES = {
    "dSPACE": lambda: {
        "rec": {
            "X": structs({"Name": "slow", "Data": 10 * TIME}, {"Name": "fast", "Data": TIME}),
            "Y": structs(
                {"Name": "heat", "Unit": "K", "XIndex": 1, "Data": 300 + TIME},
                {"Name": "u", "Unit": "V", "XIndex": 2, "Data": U},
                {"Name": "y", "Unit": "mm", "XIndex": 2, "Data": 1e3 * Y},
            ),
        }
    },
    "a scope's structure with time": lambda: {
        "Scope": {
            "time": TIME,
            "signals": structs({"values": U, "label": "u"}, {"values": 1e3 * Y, "label": "y [mm]"}),
        }
    },
    "a structure with time for each signal": lambda: {
        "u": {"time": TIME, "signals": {"values": U.reshape(1, 1, -1), "dimensions": 1}},
        "y": {"time": TIME, "signals": {"values": Y, "dimensions": 1}},
        "other": {"time": 2 * TIME, "signals": {"values": Y, "dimensions": 1}},
    },
    "a struct for each sample": lambda: {
        "log": structs(*({"t": t, "u": u, "y": y} for t, u, y in np.c_[TIME, U, Y].tolist()))
    },
    "a matrix with its titles": lambda: {
        "data": np.c_[TIME, U, 1e3 * Y],
        "colheaders": ["t", "u", "y [mm]"],
    },
    "a step and no time": lambda: {"u": U, "y": Y, "Ts": 0.001},
    "timeseries": lambda: {"u": timeseries(U), "y": timeseries(1e3 * Y, "mm", even=False)},
    "a simulation's output": lambda: {
        "out": opaque(
            "Simulink.SimulationOutput",
            Data={"tout": TIME, "u": timeseries(U), "logsout": dataset(y=timeseries(Y))},
        )
    },
    "a table": lambda: {"run": pd.DataFrame({"t": TIME, "u": U, "y_mm": 1e3 * Y})},
    "a timetable": lambda: {
        "run": pd.DataFrame({"u": U, "y": Y}, pd.to_timedelta(np.arange(200), "ms"))
    },
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("workspace", WORKSPACES)
def test_a_workspace_is_read_by_its_names(tmp_path, workspace, version):
    check(read(mat(tmp_path, version, **WORKSPACES[workspace]())))


def test_version_4_and_text_that_is_called_mat(tmp_path):
    savemat(tmp_path / "a.mat", {"t": TIME, "u": U, "y": Y}, format="4")
    check(read(tmp_path / "a.mat"))
    (tmp_path / "a.mat").write_text(CSV)
    check(read(tmp_path / "a.mat"))


@pytest.mark.parametrize("version", VERSIONS)
def test_an_object_that_cannot_be_opened_is_named_with_the_way_round(
    tmp_path, version, monkeypatch
):
    path = mat(tmp_path, version, u=timeseries(U), y=timeseries(Y), G=opaque("tf", num=1.0), t=TIME)
    assert mentions(notes(shown(path)), "G", "tf")
    monkeypatch.setitem(sys.modules, "matio", None)
    with refusal_of(Defect.UNKNOWN_COLUMN, "y", "timeseries", "mat-io").raised():
        read(path)


def test_what_is_no_signal_is_named_and_plain_variables_keep_their_numbers(tmp_path):
    cells = np.array([[Y, "text"]], dtype=object)
    savemat(
        tmp_path / "a.mat",
        {"c": cells, "t": TIME, "z": 1j * U, "picture": np.eye(99), "u": U, "gain": 3.0},
    )
    description = shown(tmp_path / "a.mat")
    assert [column["name"] for column in description["columns"]] == ["t", "u", "c{1}"]
    assert mentions(notes(description), "z", "picture", "c{2}", "gain")


def test_numpy_files(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", t=TIME, u=U, y_mm=1e3 * Y)
    check(read(tmp_path / "a.npz"))
    np.save(tmp_path / "b.npy", np.rec.fromarrays([TIME, U, Y], names="time,u,y"))
    check(read(tmp_path / "b.npy"))
    np.save(tmp_path / "c.npy", np.array([TIME, U, Y]))
    check(read(tmp_path / "c.npy", input=2, output=3))
    for name, values in (("t", TIME), ("u", U), ("y", Y)):
        np.save(tmp_path / name, values)
    check(read([tmp_path / f"{name}.npy" for name in "tuy"]))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", t=TIME, u=U, y=Y, more=np.array([Trap()]))
    check(result := read(tmp_path / "a.npz"))
    assert "pickled" in notes(result)


def test_plain_hdf5_with_attributes_links_and_a_loop(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        run = file.create_group("run")
        run.attrs["sample_rate"], run["u"], run["y"] = 1000, U, np.rint(1e6 * Y - 5).astype(int)
        run["y"].attrs.update(units="mm", scale_factor=1e-3, add_offset=5e-3)
        run["again"], file["far"] = run, h5py.ExternalLink("other.h5", "/y")
    check(result := read(tmp_path / "a.h5"))
    assert mentions(notes(result), "far")
    with h5py.File(tmp_path / "b.hdf5", "w") as file:
        file["table"] = np.rec.fromarrays([TIME, U, Y], names="time,u,y")
    check(read(tmp_path / "b.hdf5"))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_cover_a_margin_and_dates(tmp_path):
    dates = [datetime(2026, 3, 4, 14) + timedelta(seconds=t) for t in TIME]
    rows = [["Bench 2"], [], [None, "Time", "u", "y"], [None, None, "V", "mm"]]
    rows += [[None, *row] for row in zip(dates, U, np.round(1e3 * Y, 3), strict=True)]
    check(result := read(workbook(tmp_path / "a.xlsx", about=[["made on the bench"]], data=rows)))
    assert mentions(notes(result), "about")


def test_sheets_are_joined_and_a_name_that_repeats_takes_its_sheets(tmp_path):
    sheets = {
        name: [["t", "u", "y"], *np.c_[TIME, U, gain * Y].tolist()]
        for name, gain in (("one", 2), ("two", 1))
    }
    path = workbook(tmp_path / "a.xlsx", **sheets)
    check(read(path, input="two/u", output="two/y"))
    with refusal_of(Defect.DUPLICATE_COLUMN, "y").raised():
        read(path)


def test_tdms_with_time_stamps_or_cut_short(tmp_path):
    stamps = np.datetime64("2024-01-01") + np.arange(200).astype("timedelta64[ms]")
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment(
            [
                ChannelObject("g", *values)
                for values in (("Time", stamps), ("u", U), ("y", Y), ("who", ["me"]))
            ]
        )
    check(result := read(tmp_path / "a.tdms"))
    assert "g/who" in notes(result)
    with TdmsWriter(path := tmp_path / "b.tdms") as writer:
        for part in (np.s_[:100], np.s_[100:]):
            writer.write_segment(
                [
                    ChannelObject("g", n, v[part], {"wf_increment": 1e-3})
                    for n, v in (("u", U), ("y", Y))
                ]
            )
    path.write_bytes(path.read_bytes()[: -8 * 30])
    check(result := read(path), slice(170))
    assert "cut short" in notes(result)


def huge(path):
    """Claims 3 GiB, in a few bytes of the disk."""
    size = 3 << 30
    if path.suffix == ".csv":
        with path.open("w") as file:
            file.truncate(size)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("y", (size // 8,), float)
    elif path.suffix == ".npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": (size // 8,)}
            )
    elif path.suffix == ".mat":
        packed = zlib.compress(struct.pack("<II", 14, size))
        path.write_bytes(
            b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
        )
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("y.npy", b"")
            archive.infolist()[0].file_size = size


@pytest.mark.parametrize("suffix", ["csv", "h5", "npy", "npz", "mat", "xlsx"])
def test_a_size_is_refused_before_it_is_read(tmp_path, suffix):
    huge(tmp_path / f"a.{suffix}")
    with refusal_of("3 GiB", "2 GiB").raised():
        read(tmp_path / f"a.{suffix}")


def counted(folder, counts, **attributes):
    with h5py.File(folder / "a.h5", "w") as file:
        file["t"], file["u"], file["y"] = TIME, U, counts
        file["y"].attrs.update(attributes)
    return folder / "a.h5"


def test_a_gain_beside_whole_numbers_is_left_to_the_user(tmp_path):
    path = counted(tmp_path, np.rint(1e6 * Y), gain=0.001, units="mm")
    with refusal_of('--unit "y=0.001 mm"', "--unit y=mm").raised():
        read(path)
    check(read(path, units={"y": "0.001 mm"}))


def test_a_gain_beside_other_numbers_is_noted(tmp_path):
    check(result := read(counted(tmp_path, Y, gain=20, units="m")))
    assert mentions(notes(result), "y", "gain", 20)


def test_an_oscilloscopes_counts_are_scaled_as_their_group_says(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in {"u": U, "y": Y}.items():
            file[f"{name}/samples"] = np.rint(1e6 * values - 5000).astype("i4")
            file[name].attrs.update(XInc=1e-3, YInc=1e-3, YOrg=5.0, YUnits="mV")
    check(read(tmp_path / "a.h5"))


def test_the_blocks_of_a_data_frame_keep_their_titles(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["df/block0_items"], file["df/block0_values"] = (
            np.array([b"u", b"y_mm"]),
            np.c_[U, 1e3 * Y],
        )
        file["df/block1_items"], file["df/block1_values"] = (
            np.array([b"t_ms"]),
            np.arange(200).reshape(COLUMN),
        )
    check(read(tmp_path / "a.h5"))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("at", "byte"), [(48, 0), (48, 14), (49, 200), (17, 8)], ids=["0", "array", "high", "complex"]
)
def test_a_wrong_tag_in_a_mat_file_is_refused_before_scipy_can_crash(
    tmp_path, monkeypatch, at, byte, packed
):
    savemat(path := tmp_path / "a.mat", {"y": Y})
    header, variable = path.read_bytes()[:128], bytearray(path.read_bytes()[128:])
    variable[at] = byte
    deflated = zlib.compress(variable)
    path.write_bytes(
        header + (struct.pack("<II", 15, len(deflated)) + deflated if packed else variable) * 2
    )
    monkeypatch.setattr(
        "scipy.io.loadmat", lambda *_, **__: pytest.fail("SciPy was given the file")
    )
    with refusal_of("damaged").raised():
        shown(path)


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
def test_hdf5_is_read_on_a_share_without_locks(tmp_path, monkeypatch, name):
    with h5py.File(tmp_path / name, "w") as file:
        file.update(time=TIME, u=U, y=Y)
    real = h5py.File.__init__

    def on_the_share(self, name, *arguments, locking=None, **keys):
        if locking is not False and isinstance(name, str | Path):
            raise OSError(
                errno.ENOLCK, "Unable to synchronously open file (unable to lock file, errno = 37)"
            )
        real(self, name, *arguments, locking=locking, **keys)

    monkeypatch.setattr(h5py.File, "__init__", on_the_share)
    check(read(tmp_path / name))
