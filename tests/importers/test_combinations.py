"""One record, written in random combinations of forms: the same numbers come back, or a refusal."""

import random
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rtctl import RtctlError
from tests.importers.records import TIME, U, Y, read, shown
from tests.importers.test_containers import workbook

UNITS = {
    "time": {"s": 1, "ms": 1e3, "MS": 1e3, "µs": 1e6, "milliseconds": 1e3, "seconds": 1},
    "u": {"V": 1, "mV": 1e3, "Volt": 1, "millivolts": 1e3},
    "y": {"m": 1, "mm": 1e3, "MM": 1e3, "um": 1e6, "µm": 1e6, "microns": 1e6, "cm": 1e2},
}
TITLES = ["{} [{}]", "{} ({})", "{}[{}]", "{} {}", "{}_{}", "{}-{}", "{}/{}", "{}, {}", "{} in {}"]
CLOCKS = ["%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "%m/%d/%Y %I:%M:%S.%f %p"]
PREAMBLES = [
    [],
    ["Bench 2"],
    ["Model,X100", "Sample Interval,0.001", "", "Gain,1,2"],
    ["# made by a script"],
    ["12"],
]


def columns_and_heading(draw):
    """In a random order, with the units in the titles or in a row of their own."""
    names = draw.sample(["time", "u", "y"], 3)
    units = [draw.choice(list(UNITS[name])) for name in names]
    columns = [
        {"time": TIME, "u": U, "y": Y}[name] * UNITS[name][unit]
        for name, unit in zip(names, units, strict=True)
    ]
    columns = [np.round(values, 9).tolist() for values in columns]
    if draw.random() < 0.3:
        return columns, [names, [draw.choice(["{}", "[{}]"]).format(unit) for unit in units]]
    return columns, [[draw.choice(TITLES).format(*item) for item in zip(names, units, strict=True)]]


def as_text(draw, columns, heading, path):
    delimiter, mark = draw.choice(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("   ", "."), ("|", ".")]
    )
    form = draw.choice([".9f", ".10e", ".12g", "+.9E"])
    columns = [[format(value, form).replace(".", mark) for value in values] for values in columns]
    if draw.random() < 0.25:
        start, clock = datetime(2026, 3, 4, 23, 59, 59, 900_000), draw.choice(CLOCKS)
        place = [title[:4] for title in heading[0]].index("time")
        columns[place] = [format(start + timedelta(seconds=t), clock) for t in TIME]
    if extra := draw.choice(
        [None, None, [""] * 200, ["on"] * 200, [str(n) for n in range(200)], ["1", "?"] * 100]
    ):
        place = draw.randrange(4)
        columns.insert(place, [cell or "-" * (delimiter == "   ") for cell in extra])
        for row, cell in zip(heading, ("state", "-"), strict=False):
            row.insert(place, cell)
    quote = draw.random() < 0.2
    rows = [
        delimiter.join(f'"{c}"' if quote or delimiter in c else c for c in row)
        for row in [*heading, *zip(*columns, strict=True)]
    ]
    above, rows = (
        rows[: len(heading)],
        [row + delimiter * (len(form) == 4) for row in rows[len(heading) :]],
    )
    above = [draw.choice(["", "", "# "]) * (len(above) == 1) + row for row in above]
    between = draw.choice([[], [], [""], ["# second attempt"], ["-" * 20], [delimiter * 2]])
    footer = draw.choice([[], [""], ["End of data", ""], ["", ""]])
    text = draw.choice(["\n", "\r\n"]).join(
        [*draw.choice(PREAMBLES), *above, *between, *rows, *footer]
    )
    path.write_bytes(text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return path


def record(draw, folder):
    columns, heading = columns_and_heading(draw)
    kind = draw.choice(["text"] * 12 + ["files", "xlsx", "npz", "mat", "h5"])
    if kind == "text":
        return [as_text(draw, columns, heading, folder / "a.csv")]
    if kind == "xlsx":
        return [
            workbook(
                folder / "a.xlsx",
                data=[*draw.choice([[], [["Bench 2"], []]]), *heading, *zip(*columns, strict=True)],
            )
        ]
    titles = [
        " ".join(parts).replace("/", " ").replace("µ", "u") for parts in zip(*heading, strict=True)
    ]
    arrays = dict(zip(titles, map(np.array, columns), strict=True))
    if kind == "files":
        time = next(title for title in titles if title.startswith("time"))
        for title in arrays.keys() - {time}:
            np.savetxt(
                folder / f"{title[0]}.txt",
                np.c_[arrays[time], arrays[title]],
                header=f"{time}\t{title}",
                delimiter="\t",
            )
        return [folder / "u.txt", folder / "y.txt"]
    if kind == "npz":
        np.savez(folder / "a.npz", **arrays)
    elif kind == "mat":
        savemat(
            folder / "a.mat",
            {"run": {title.replace(" ", "_"): item for title, item in arrays.items()}},
        )
    else:
        with h5py.File(folder / "a.h5", "w") as file:
            file.create_group("run").update(arrays)
    return [folder / f"a.{kind}"]


def outcome(seed, folder):
    files = record(random.Random(seed), folder)
    try:
        result, description = read(files), shown(*files)
    except RtctlError as error:
        assert str(error).startswith(str(files[0])), seed
        return str(error)
    np.testing.assert_allclose(
        [result.input, result.output], [U, Y], atol=1e-9, err_msg=f"seed {seed}"
    )
    assert [result.step, description["step"]] == pytest.approx([1e-3] * 2, rel=1e-5), seed
    return None


@pytest.mark.long
def test_the_same_numbers_come_back_or_a_refusal(tmp_path):
    refusals = [refusal for seed in range(300) if (refusal := outcome(seed, tmp_path))]
    assert len(refusals) < 3, refusals
