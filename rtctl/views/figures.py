"""Creates matplotlib figures in rtctl's style, and saves them. Sizes are in inches.

Each context manager yields something to draw on, and writes the file when the context ends. A
"page" is a matplotlib `Figure`, and a "plot" is an `Axes`, since "axis" means a rig's axis here.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtctl.errors import InputError, printable
from rtctl.log.derived_files import replace_file
from rtctl.log.display_units import choose_display_unit
from rtctl.log.provenance import FileKind, blank_seal

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
COLUMN_WIDTH = 3.45  # of one column in a two-column journal
_FULL_WIDTH = 6.8
_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg")
_MAX_LABEL_LENGTH = 80  # characters
_LEGEND_CHARACTERS_PER_INCH = 14  # (empirical)
_LEGEND_KEY_CHARACTERS = 8  # the width of an entry's line sample and spacing (empirical)

_STYLE: dict[Any, object] = {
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
    "pdf.fonttype": 42,  # TrueType, because publishers refuse Type 3 fonts
    "savefig.dpi": 200,
}
_PAPER_STYLE: dict[Any, object] = _STYLE | {
    "font.size": 8,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "savefig.dpi": 600,
}


@contextmanager
def new_page(
    path: Path, width: float, height: float, *, for_paper: bool = False
) -> Iterator[Figure]:
    """Yields an empty page, and saves it in the format that the suffix of `path` names."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    with mpl.rc_context(_PAPER_STYLE if for_paper else _STYLE):
        page = Figure(figsize=(width, height), layout="constrained")
        yield page
        page.align_ylabels()
        with replace_file(path, FileKind.FIGURE) as draft, warnings.catch_warnings():
            # A user's note may hold a character that the font lacks. It is drawn as a box.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            _save_with_blank_seal(page, draft, path.suffix.lower())


def _save_with_blank_seal(page: Figure, path: Path, suffix: str) -> None:
    """Puts the seal where the format keeps the name of the program that wrote it."""
    seal = blank_seal(FileKind.FIGURE)
    if suffix == ".jpg":
        page.savefig(path, pil_kwargs={"comment": seal})
    elif suffix == ".png":
        page.savefig(path, metadata={"Software": seal})
    else:
        page.savefig(path, metadata={"Creator": seal})


@contextmanager
def new_report(path: Path, width: float, height: float, count: int) -> Iterator[list[Figure]]:
    """Yields `count` empty pages, and saves them as one PDF report."""
    from matplotlib.backends.backend_pdf import PdfPages

    with mpl.rc_context(_STYLE):
        report = [Figure(figsize=(width, height), layout="constrained") for _ in range(count)]
        yield report
        metadata = {"Creator": blank_seal(FileKind.REPORT)}
        with (
            replace_file(path, FileKind.REPORT) as draft,
            PdfPages(draft, metadata=metadata) as file,
        ):
            for page in report:
                file.savefig(page)


@contextmanager
def new_figure(
    path: Path,
    rows: int = 1,
    height: float = 4.2,
    *,
    heights: tuple[float, ...] | None = None,
    share_x: bool = True,
    column: bool = False,
) -> Iterator[list[Any]]:
    """Yields `rows` stacked plots, and saves them under a legend of the first plot's labels.

    `heights` are the plots' relative heights. With `share_x`, they have a common x axis. `column`
    sizes and letters the figure for one column of a paper.
    """
    width = COLUMN_WIDTH if column else _FULL_WIDTH
    with new_page(path, width, height, for_paper=column) as page:
        grid = page.subplots(rows, 1, sharex=share_x, height_ratios=heights, squeeze=False)
        plots = list(grid[:, 0])
        yield plots
        add_page_legend(page, plots[0])


def add_page_legend(page: Figure, plot: Axes) -> None:
    """Puts the labels of `plot` at the top of the page, in as many columns as fit."""
    handles, labels = plot.get_legend_handles_labels()
    if not labels:
        return
    page_characters = round(_LEGEND_CHARACTERS_PER_INCH * page.bbox.width / page.dpi)
    entry_characters = max(map(len, labels)) + _LEGEND_KEY_CHARACTERS
    columns = max(1, min(len(labels), page_characters // entry_characters))
    legend = page.legend(handles, labels, loc="outside upper center", ncols=columns)
    for line in legend.get_lines():
        line.set(linewidth=1.6, alpha=1)


def peak_magnitude(values: np.ndarray) -> float:
    """Returns the largest magnitude among the finite values, or 0 if there is none."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def rescale(plot: Axes, unit: str) -> tuple[float, str]:
    """Converts the lines drawn so far from the SI `unit` to the display unit that suits their size.

    Returns the factor, and the name of the display unit.
    """
    line_values = [np.asarray(line.get_ydata(), float) for line in plot.lines]
    size = max(map(peak_magnitude, line_values), default=0.0)
    factor, display_unit = choose_display_unit(unit, size)
    for line, values in zip(plot.lines, line_values, strict=True):
        line.set_ydata(factor * values)
    plot.relim()
    plot.autoscale_view()
    return factor, display_unit


def escape_label(text: str) -> str:
    """Escapes a label. matplotlib would read `$` as mathematics, and hide one that starts `_`."""
    return printable(text[:_MAX_LABEL_LENGTH]).replace("$", r"\$").lstrip("_")
