"""A formula that was never calculated refuses its column, and one with a saved value gives that."""

import zipfile

import openpyxl
import pytest

import rtctl
from tests.axes.rigs import write
from tests.importers.records import TIME, U, Y, check, notes, read, shown
from tests.kernels.playing import IDLE, OPEN
from tests.refusals import mentions


def workbook(folder, cells, replacements=()):
    """Saves the record with formulas. `replacements` make its XML that of another program."""
    book = openpyxl.Workbook()
    for row in [("t [s]", "u [V]", "y [m]"), *zip(TIME, U, Y, strict=True)]:
        book.active.append(row)
    for cell in cells:
        book.active[cell] = "=1+1"
    book.save(folder / "draft.xlsx")
    with (
        zipfile.ZipFile(folder / "draft.xlsx") as draft,
        zipfile.ZipFile(folder / "a.xlsx", "w") as archive,
    ):
        for name in draft.namelist():
            text = draft.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for old, new in replacements:
                text = text.replace(old, new)
            archive.writestr(name, text)
    return folder / "a.xlsx"


def cells_in(columns, first, last):
    return [f"{column}{row}" for column in columns for row in range(first, last + 1)]


@pytest.mark.parametrize("saved", ["", "0"], ids=["openpyxl", "XlsxWriter"])
@pytest.mark.parametrize(
    ("cells", "named"),
    [
        (cells_in("ABC", 102, 201), "[AC]102"),
        (cells_in("C", 150, 201), "C150"),
        (cells_in("C", 2, 30), "C2"),
        (cells_in("C", 2, 201), "C2"),
        (cells_in("A", 3, 201), "A3"),
        (["C77"], "C77"),
        (["C1"], "C1"),
    ],
    ids=["last rows", "its end", "its start", "all of it", "its time", "one cell", "its title"],
)
def test_a_column_with_an_uncalculated_formula_is_refused_wherever_it_is_used(
    tmp_path, cells, named, saved
):
    path = workbook(tmp_path, cells, [("<v></v>", f"<v>{saved}</v>")])
    words = rf"formula.*\b{named}\b"
    with pytest.raises(rtctl.RtctlError, match=words):
        read(path, output=3)
    with pytest.raises(rtctl.RtctlError, match=words):
        rtctl.load(
            write(tmp_path, IDLE, OPEN),
            overrides={"reference": {"type": "table", "file": path.name, "column": 3}},
        )


def test_show_names_the_cell_and_the_other_columns_stay_usable(tmp_path):
    description = shown(workbook(tmp_path, cells_in("C", 150, 201)))
    assert [(column["name"], column["rows"]) for column in description["columns"]] == [
        ("t", 200),
        ("u", 200),
    ]
    assert mentions(notes(description), "column 3", "formula", "C150")


def test_saved_values_are_read_even_if_they_are_zero_or_an_empty_text(tmp_path):
    calculated = (' fullCalcOnLoad="1"', "")
    check(read(workbook(tmp_path, ["A2"], [("<v></v>", "<v>0</v>"), calculated])))
    check(read(workbook(tmp_path, ["A3"], [("<v></v>", "<v>0.001</v>")])))
    check(
        read(workbook(tmp_path, ["C201"], [('r="C201"', 'r="C201" t="str"'), calculated])),
        slice(-1),
    )
