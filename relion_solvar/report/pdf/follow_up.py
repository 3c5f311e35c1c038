"""What the PDFs of the domain and flex jobs share: the file, and a first page that leads with the verdict."""

import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from relion_solvar.io.atomic import atomic_path
from relion_solvar.report.pdf import layout


def write_pages(path: Path, title: str, pages: Sequence[Callable[[], Figure]]) -> None:
    """Write the PDF, whole or not at all. Equal results give equal bytes."""
    with style.context(["default", layout.STYLE]), warnings.catch_warnings(), atomic_path(path) as partial:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's file name
        with PdfPages(partial, metadata={"Title": title, "CreationDate": None}) as document:
            for page in pages:
                document.savefig(page())


def verdict_page(title: str, verdict: list[str], cautions: Sequence[str], columns: int) -> tuple[Figure, list[Axes]]:
    """The page, and a row of panels below its sentences."""
    figure, height = layout.new_page(title), 0.915
    for number, text in enumerate([*verdict, *(f"Warning: {text}" for text in cautions)]):
        lines = textwrap.wrap(layout.printable(text), 130 if number else 110, max_lines=3)
        look = {"size": 10 if number else 11, "weight": "normal" if number else "bold"}
        colour = layout.RED if text.startswith("Warning:") else "black"
        figure.text(layout.MARGIN, height, "\n".join(lines), look, va="top", color=colour)
        height -= 0.021 * len(lines) + 0.012
    grid = figure.add_gridspec(1, columns, left=layout.MARGIN, right=0.96, bottom=0.1, top=height - 0.06, wspace=0.3)
    return figure, [figure.add_subplot(grid[index]) for index in range(columns)]
