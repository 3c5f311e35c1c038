"""The PDF's pages of text: the verdict, and the tables."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from relion_solvar.report.pdf.layout import MARGIN, PAGE_INCHES, RED, new_page, printable
from relion_solvar.report.state_text import state_table
from relion_solvar.report.summary import Summary, component_table, next_steps, verdict

TOP, BOTTOM = 0.91, 0.05
LINE_POINTS = (1 - 2 * MARGIN) * PAGE_INCHES[0] * 72
CHARACTER_WIDTH = 0.61  # of the font's size: that of the monospaced font, and ample for prose in the other
MOST_TABLE_ROWS = 20
SCALES = (1, 0.9, 0.8, 0.7, 0.6)  # of the type. The last is as small as can be read in print


@dataclass(frozen=True)
class _Paragraph:
    text: str
    size: float = 10.5
    space_before: float = 0.6  # lines
    style: dict[str, Any] = field(default_factory=dict)


def verdict_pages(summary: Summary) -> Iterator[Figure]:
    yield _page("Verdict", list(_paragraphs(summary)))


def table_pages(summary: Summary) -> Iterator[Figure]:
    tables = [*_table(state_table(summary.states, summary.sizes), "states")] * (len(summary.sizes) > 1)
    tables += [*_table(component_table(summary.fit), "components")] * bool(summary.fit.rank)
    if tables:
        yield _page("The states and the components in figures", tables)


def _page(title: str, paragraphs: list[_Paragraph]) -> Figure:
    """One page, in the largest type that holds all paragraphs. If even the smallest does not, it says so."""
    for scale in SCALES:
        lines, height = [], TOP
        for paragraph in paragraphs:
            size = scale * paragraph.size
            leading, columns = 1.35 * size / 72 / PAGE_INCHES[1], int(LINE_POINTS / (CHARACTER_WIDTH * size))
            height -= paragraph.space_before * leading
            for line in textwrap.wrap(printable(paragraph.text), columns, break_on_hyphens=False):
                height -= leading
                lines.append((height, line, {"size": size, **paragraph.style}))
        if height >= BOTTOM:
            break
    else:
        lines = [each for each in lines if each[0] >= BOTTOM]
        lines.append((BOTTOM / 2, "This page is full. report.html holds the rest.", {"color": RED}))
    figure = new_page(title)
    for height, line, style in lines:
        figure.text(MARGIN, height, line, **style)
    return figure


def _paragraphs(summary: Summary) -> Iterator[_Paragraph]:
    fit, bold, typed = summary.fit, {"weight": "bold"}, {"family": "monospace"}
    answer, *details = verdict(summary)
    yield _Paragraph(answer, 12, 0, bold)
    for text in (*details, *(f"Warning: {warning}" for warning in summary.warnings)):
        yield _Paragraph(text, style={"color": RED} if text.startswith("Warning:") else {})
    yield _Paragraph(
        f"{summary.job_directory}: box {fit.box} at {fit.pixel_size_angstrom:.3f} A per pixel, working box "
        f"{len(fit.mean)}, symmetry {fit.symmetry}. Resolutions are at FSC 0.143.",
        style={"color": "#555555"},
    )
    yield _Paragraph("Next", 12, 1.2, bold)
    yield _Paragraph("Open report.html in a browser to see the molecule in 3D, and to select particles with a lasso.")
    for step in next_steps(summary):
        yield _Paragraph(f"{step.purpose}:", space_before=0.4)
        yield _Paragraph(step.command, 8, 0.1, typed)


def _table(rows: list[list[str]], subject: str) -> Iterator[_Paragraph]:
    """The first of `rows` is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for number, row in enumerate(rows[: MOST_TABLE_ROWS + 1]):
        text = "   ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        style = {"family": "monospace", "weight": "normal" if number else "bold"}
        yield _Paragraph(text, 9, 0 if number else 1.5, style)
    if len(rows) > MOST_TABLE_ROWS + 1:
        yield _Paragraph(f"report.html lists the other {subject}.", 9)
