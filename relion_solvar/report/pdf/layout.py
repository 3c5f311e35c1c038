"""The look that the PDF's pages share. Margins are fixed, because automatic layout draws every page twice."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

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


def new_page(title: str, caption: str = "") -> Figure:
    figure = Figure(PAGE_INCHES)
    figure.text(MARGIN, 0.945, title, size=15, weight="bold")
    figure.text(MARGIN, 0.928, textwrap.fill(caption, 155), va="top", color="#444444")
    return figure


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
    axes.axhline(0.143, color=GREY, linestyle=":")
    # The legend gets a margin of its own, as an FSC can be high at any frequency.
    axes.set(ylabel="FSC between the halves", ylim=(-0.2, 1.05), xlim=(0, 1.25 * curves.shape[1] / width_angstrom))
