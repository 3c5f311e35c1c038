"""The file and the look that all PDFs share. Margins are fixed, as automatic layout draws every page twice."""

import textwrap
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relion_solvar.fourier.volumes import FSC_THRESHOLD
from relion_solvar.io.atomic import atomic_path
from relion_solvar.report.pictures import colour

PAGE_INCHES = (11.69, 8.27)
MARGIN = 0.07
MOST_LEGEND_ENTRIES = 20
BLUE, RED, GREY = "#4477aa", "#c4500b", "#8a939d"
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "text.parse_math": False,
    "savefig.dpi": 130,
}


def write_pages(path: Path, title: str, pages: Iterable[Figure]) -> None:
    """Write the PDF, whole or not at all. Equal results give equal bytes. Only lazily made `pages` get the STYLE."""
    with style.context(["default", STYLE]), warnings.catch_warnings(), atomic_path(path) as partial:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's file name
        with PdfPages(partial, metadata={"Title": title, "CreationDate": None}) as document:
            for page in pages:
                document.savefig(page)


def new_page(title: str, caption: str = "") -> Figure:
    figure = Figure(PAGE_INCHES)
    figure.text(MARGIN, 0.945, title, size=15, weight="bold")
    figure.text(MARGIN, 0.928, textwrap.fill(caption, 155), va="top", color="#444444")
    return figure


def verdict_page(title: str, verdict: list[str], cautions: Sequence[str], columns: int) -> tuple[Figure, list[Axes]]:
    """The page, and a row of panels below its sentences."""
    figure, height = new_page(title), 0.915
    for number, text in enumerate([*verdict, *(f"Warning: {text}" for text in cautions)]):
        lines = textwrap.wrap(printable(text), 130 if number else 110, max_lines=3)
        look = {"size": 10 if number else 11, "weight": "normal" if number else "bold"}
        colour = RED if text.startswith("Warning:") else "black"
        figure.text(MARGIN, height, "\n".join(lines), look, va="top", color=colour)
        height -= 0.021 * len(lines) + 0.012
    grid = figure.add_gridspec(1, columns, left=MARGIN, right=0.96, bottom=0.1, top=height - 0.06, wspace=0.3)
    return figure, [figure.add_subplot(grid[index]) for index in range(columns)]


def panels(figure: Figure, rows: int, columns: int) -> list[Axes]:
    grid = figure.add_gridspec(rows, columns, left=MARGIN, right=0.94, bottom=0.08, top=0.84, wspace=0.28, hspace=0.36)
    return [figure.add_subplot(grid[index]) for index in range(rows * columns)]


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def count_along_x(axes: Axes, label: str, count: int) -> None:
    """Make the x axis number things from 1 to `count`."""
    axes.set(xlabel=label, xlim=(0.4, count + 0.6))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))


def plot_curves(axes: Axes, width_angstrom: float, curves: np.ndarray, names: Sequence[str]) -> None:
    """Plot `curves` (m, shells) against spatial frequency, but for shell 0. A long list of `names` is left out."""
    frequency = np.arange(1, curves.shape[1]) / width_angstrom
    lines = [axes.plot(frequency, curve[1:], color=colour(j), linewidth=1.2)[0] for j, curve in enumerate(curves)]
    axes.set(xlabel="Spatial frequency (1/A)", xlim=(0, None))
    axes.locator_params("x", nbins=5)
    if 0 < len(names) <= MOST_LEGEND_ENTRIES:
        labels = [printable(name[:24]) for name in names]
        axes.legend(lines, labels, loc="upper right", ncols=1 + (len(lines) > 10), handlelength=1, labelspacing=0.3)


def plot_fsc(axes: Axes, width_angstrom: float, curves: np.ndarray, names: Sequence[str]) -> None:
    plot_curves(axes, width_angstrom, curves, names)
    axes.axhline(FSC_THRESHOLD, color=GREY, linestyle=":")
    # The legend gets a margin of its own, as an FSC can be high at any frequency.
    axes.set(ylabel="FSC between the halves", ylim=(-0.2, 1.05), xlim=(0, 1.25 * curves.shape[1] / width_angstrom))
