"""The look that all figures share, and saving them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.figure import Figure

from rtctl.errors import InputError, printable
from rtctl.log.display import shown_as
from rtctl.log.output import replacing
from rtctl.log.provenance import FileKind, blank_seal

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
COLUMN = 3.45  # inches: the width of one in a journal of two
_IN_A_PAPER = {
    "font.size": 8,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "savefig.dpi": 600,
}
_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg")
_STYLE: Any = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.xmargin": 0.0,
    "axes.formatter.min_exponent": 4,
    "font.size": 9,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 200,
}


@contextmanager
def sheet(path: Path, width: float, height: float, *, in_a_paper: bool = False) -> Iterator[Figure]:
    """Gives an empty page in rtctl's look, then saves it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name must end in one of {', '.join(_FORMATS)}")
    with mpl.rc_context(_STYLE | (_IN_A_PAPER if in_a_paper else {})):
        page = Figure(figsize=(width, height), layout="constrained")
        yield page
        page.align_ylabels()
        with replacing(path, FileKind.FIGURE) as draft, warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Glyph .* missing"
            )  # of a note: the figure shows a box in its place
            page.savefig(draft, **_room_for_seal(path.suffix.lower()))


def _room_for_seal(suffix: str) -> dict[str, Any]:
    """Arguments of `savefig`. Each format has its own place for the name of the program."""
    remark = blank_seal(FileKind.FIGURE)
    if suffix == ".jpg":
        return {"pil_kwargs": {"comment": remark}}
    return {"metadata": {"Software" if suffix == ".png" else "Creator": remark}}


@contextmanager
def pages(path: Path, width: float, height: float, count: int) -> Iterator[list[Figure]]:
    """The same for a PDF of several pages."""
    from matplotlib.backends.backend_pdf import PdfPages

    with mpl.rc_context(_STYLE):
        sheets = [Figure(figsize=(width, height), layout="constrained") for _ in range(count)]
        yield sheets
        metadata = {"Creator": blank_seal(FileKind.REPORT)}
        with replacing(path, FileKind.REPORT) as draft, PdfPages(draft, metadata=metadata) as file:
            for page in sheets:
                file.savefig(page)


@contextmanager
def figure(
    path: Path,
    rows: int = 1,
    height: float = 4.2,
    *,
    heights: tuple[float, ...] | None = None,
    share: bool = True,
    column: bool = False,
) -> Iterator[list[Any]]:
    """Gives axes stacked on one x axis, then saves them with a legend of the first one's labels."""
    with sheet(path, COLUMN if column else 6.8, height, in_a_paper=column) as page:
        axes = list(
            page.subplots(rows, 1, sharex=share, height_ratios=heights, squeeze=False)[:, 0]
        )
        yield axes
        legend_above(page, axes[0])


def legend_above(page: Any, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        columns = max(
            1,
            min(len(labels), round(14 * page.bbox.width / page.dpi) // (max(map(len, labels)) + 8)),
        )
        for line in page.legend(
            handles, labels, loc="outside upper center", ncols=columns
        ).get_lines():
            line.set(linewidth=1.6, alpha=1)


def rescale(axes: Any, unit: str) -> tuple[float, str]:
    """Turns the lines drawn so far from SI into the unit that suits their size. Gives the factor, and that unit."""
    values = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    size = max((np.abs(each[np.isfinite(each)]).max(initial=0.0) for each in values), default=0.0)
    factor, name = shown_as(unit, size)
    for line, each in zip(axes.lines, values, strict=True):
        line.set_ydata(factor * each)
    axes.relim()
    axes.autoscale_view()
    return factor, name


def literal(text: str) -> str:
    """A label that matplotlib shows as it is: not as mathematics, and not hidden by a leading underscore."""
    return printable(text[:80]).replace("$", r"\$").lstrip("_")
