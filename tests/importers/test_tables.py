import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from rtctl import RtctlError
from rtctl.importers.errors import Defect
from tests.importers.records import BODY, CSV, ROWS, TIME, U, Y, check, read, written
from tests.refusals import mentions, refusal_of

GERMAN = CSV.replace(",", ";").replace(".", ",")
LVM = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\n"
LVM += "Samples\t100\t100\t\nX0\t0\t0\nDelta_X\t0.001\t0.001\t\n"
LVM += "***End_of_Header***\t\nX_Value\tu\ty\tComment\n"


FORMS = {
    "plain": CSV,
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "aligned, with units": "time [s]  u [V]  y (m)\n" + BODY.replace(",", "    "),
    "title and unit rows": "Versuch 3, Prüfstand\nRate,1000\n\ntime,u,y\ns,V,m\n" + BODY,
    "blank rows and trailing separators": CSV.replace("\n", ",\r\n,,,\r\n\r\n"),
    "commented titles and a footer": "# made by a script\n# " + CSV + "End of data\n",
    "a column of words": "time,state,u,y\n"
    + "\n".join(row.replace(",", ",on,", 1) for row in ROWS),
    "a leading index": ",time,u,y\n" + "\n".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "other units": "Time (ms);U [mV];Y_mm\n"
    + "\n".join(f"{n};{1e3 * U[n]:.2f};{1e3 * Y[n]:.4f}" for n in range(200)),
    "clock times": "time,u,y\n" + "\n".join(f"2026-03-01 12:00:0{row}" for row in ROWS),
    "typographic minus": CSV.replace("-", "−"),
    "rigol": "X,u,y,Start,Increment,\nSequence,Volt,Volt,-7e-03,1e-03,\n"
    + "\n".join(f"{n},{row[6:]}," for n, row in enumerate(ROWS)),
    "lvm without times": LVM + "\n".join(row[5:].replace(",", "\t") for row in ROWS),
    "lvm with trailing spaces": (LVM + BODY.replace(",", "\t")).replace("\n", " \n"),
    "lvm with commas": LVM.replace(".", ",") + GERMAN.partition("\n")[2].replace(";", "\t"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_real_exports_read_as_they_are(tmp_path, form, encoding):
    check(read(written(tmp_path, FORMS[form], encoding)))


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        (CSV, {"output": "pos"}, refusal_of(Defect.UNKNOWN_COLUMN, "pos")),
        (CSV, {"input": None}, refusal_of(Defect.COLUMN_NOT_CHOSEN, "--input")),
        (
            CSV,
            {"input": None, "output": None},
            refusal_of(Defect.COLUMN_NOT_CHOSEN, "--input", "--output"),
        ),
        (CSV, {"input": 3}, refusal_of("--input", "--output", "same")),
        (CSV.replace("time,", "y,"), {}, refusal_of(Defect.DUPLICATE_COLUMN)),
        (CSV.replace("time,", "x,"), {}, refusal_of(Defect.NO_TIME)),
        (CSV.replace(".", ","), {}, refusal_of("3 titles", "6 columns")),
        (CSV.replace(ROWS[50], "0.050,n/a,0.1"), {}, refusal_of("line 52", "column 2", "n/a")),
        (CSV.replace(ROWS[0], "0.000,n/a,0.1"), {}, refusal_of("line 2", "column 2")),
        (CSV.replace(ROWS[50], "NaN,0.1,0.1"), {}, refusal_of("time", "sample 51", "nan")),
        (CSV.replace(ROWS[50], "0.050,,0.1"), {}, refusal_of("line 52", "column 2", "empty")),
        (CSV.replace(ROWS[50], "0.050,0.1"), {}, refusal_of("line 52", "2 cells")),
        (CSV.replace(ROWS[50], "#DIV/0!,0.1,0.1"), {}, refusal_of("line 52", "column 1")),
        (CSV + BODY, {}, refusal_of(Defect.TIME_NOT_RISING, "sample 201")),
        (CSV.replace("\n".join(ROWS[50:100]), ""), {}, refusal_of("jumps")),
        (GERMAN.replace("0,050;0,", "0,050;0."), {}, refusal_of("line 52", "column 2")),
        (
            "t;u;y\n" + "".join(f"{n};1,{n:03};2.{n:03}\n" for n in range(99)),
            {"rate": 1000},
            refusal_of(Defect.DECIMAL_MARK),
        ),
        (
            "t,u,y\n" + "".join(f"{400 * n},{n},{n}\n" for n in range(99)),
            {},
            refusal_of(Defect.TIME_UNIT),
        ),
        ("t,u,y\n", {}, refusal_of(Defect.NO_ROWS)),
        ("\n".join(CSV.splitlines()[:9]), {}, refusal_of("8 samples")),
    ],
    ids=range(20),
)
def test_what_is_ambiguous_or_missing_is_refused_by_name(tmp_path, text, columns, expected):
    with expected.raised():
        read(written(tmp_path, text), **columns)


@pytest.mark.parametrize("really", [True, False])
def test_jitter_in_the_sampling_is_told_from_jitter_in_the_stamps(tmp_path, really):
    stamps = TIME + np.r_[0, np.random.default_rng(0).uniform(-3e-4, 3e-4, 198), 0]
    taken = stamps if really else TIME
    np.savetxt(tmp_path / "a.csv", np.c_[stamps, taken, np.sin(40 * taken)], header="t u y")
    measurement = read(tmp_path / "a.csv")
    np.testing.assert_allclose(measurement.output, np.sin(40 * TIME), atol=6e-4)
    assert measurement.notes


def test_mat_version_5_with_a_struct_and_a_matrix(tmp_path):
    savemat(
        tmp_path / "a.mat",
        {"run": {"time": 1e6 * TIME, "data": np.c_[U, Y]}, "fs": 1000, "note": "text"},
    )
    check(read(tmp_path / "a.mat", input="run.data:1", output="run.data:2"))


def test_mat_version_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["t"], file["u"], file["y"], file["note"] = (
            TIME[None],
            U[None],
            Y[:, None],
            np.uint16([[104], [105]]),
        )
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    check(read(tmp_path / "a.mat", input=2, output=3))


def test_tdms(tmp_path):
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment(
            [ChannelObject("g", n, v, {"wf_increment": 1e-3}) for n, v in (("u", U), ("y", Y))]
        )
    check(read(tmp_path / "a.tdms"))


@pytest.mark.parametrize("name", ["a.mat", "a.tdms", "a.lvm", "a.xlsx"])
def test_a_damaged_file_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"TDSm" + bytes(range(200)))
    with pytest.raises(RtctlError, match=name):
        read(tmp_path / name)


@given(
    st.sampled_from(list(FORMS)),
    st.floats(0, 1),
    st.integers(0, 3),
    st.text(' \n\t,;."#-e0x', max_size=2),
)
def test_a_mangled_table_is_refused_or_differs_in_one_place_only(
    tmp_path_factory, form, share, cut, text
):
    start = int(share * len(FORMS[form]))
    path = written(
        tmp_path_factory.getbasetemp(), FORMS[form][:start] + text + FORMS[form][start + cut :]
    )
    try:
        measurement = read(path)
    except RtctlError as error:
        assert str(error).startswith(str(path))
    else:
        assert len(measurement.output) in (198, 199, 200)
        assert np.median(measurement.output) == pytest.approx(np.median(Y), rel=0.01)


@pytest.mark.skipif(
    not os.environ.get("RTCTL_DATASETS"), reason="RTCTL_DATASETS names no folder of measurements"
)
@pytest.mark.parametrize(
    ("name", "columns", "rows", "step"),
    [
        ("DATA_EMPS.mat", ("vir", "qm"), 24841, 1e-3),
        ("MultisineTypeA.mat", ("iq_adx", "theta_mx"), 50000, 4e-4),
        ("long_single_header_multi_ch.lvm", ("F", "m_2"), 16384, 0.000977),
        ("raw1.tdms", (1, 7), 2000, 2e-5),
        ("DS2072A-2.csv", ("CH1", "CH2"), 1400, 1e-5),
        ("ensaio.A.1.mat", ("forc", "dist"), 1501, 0.01),
    ],
)
def test_other_peoples_files(name, columns, rows, step):
    measurement = read(
        Path(os.environ["RTCTL_DATASETS"], name), input=columns[0], output=columns[1]
    )
    assert (len(measurement.output), measurement.step) == (rows, pytest.approx(step, rel=1e-5))


def test_a_refusal_lists_the_columns_by_their_numbers(tmp_path):
    with refusal_of(Defect.UNKNOWN_COLUMN).raised() as refusal:
        read(written(tmp_path, CSV), output="pos")
    assert mentions(str(refusal.value), "1 time", "2 u", "3 y")
