"""The PDF's page on the rejected particles."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from relion_solvar.report import junk
from relion_solvar.report.pdf.layout import MARGIN, new_page
from relion_solvar.report.summary import Summary
from relion_solvar.solver.history import Fault


def junk_pages(summary: Summary) -> Iterator[Figure]:
    if not (strips := junk.strips(summary.fit)):
        return
    figure = new_page("Which particles were rejected?", junk.CAPTION)
    grid = figure.add_gridspec(len(Fault), 1, left=MARGIN, right=0.94, bottom=0.02, top=0.85, hspace=0.2)
    for row, (heading, picture) in enumerate(strips):
        axes = figure.add_subplot(grid[row], title=heading, anchor="W")
        axes.imshow(picture, "gray", vmin=0, vmax=1, interpolation="bilinear")
        axes.set_axis_off()
    yield figure
