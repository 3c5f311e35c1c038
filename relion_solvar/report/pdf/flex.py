"""logfile.pdf of a flex job: the verdict and the FSC, then the maps before and after, and what was measured on them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from relion_solvar.report.flex_summary import FlexSummary, verdict
from relion_solvar.report.pdf import layout
from relion_solvar.report.pictures import VIEWS, projections, slices


def write_flex_pdf(path: Path, summary: FlexSummary) -> None:
    pages = _verdict_page, _sections_page, _local_page
    layout.write_pages(path, "relion_solvar flex", (page(summary) for page in pages))


def _verdict_page(summary: FlexSummary) -> Figure:
    title = "The molecule with its motions undone"
    figure, (curves, patches) = layout.verdict_page(title, verdict(summary), summary.warnings, 2)
    both = summary.after, summary.before
    labels = [f"{each.name}, {each.angstrom:.1f} A" for each in both]
    layout.plot_fsc(curves, summary.width_angstrom, np.stack([each.fsc for each in both]), labels)
    curves.set(title="Inside the molecule's mask")
    travel, before, after = map(summary.by_patch, (summary.travel, summary.local_before, summary.local_after))
    patches.vlines(travel, before, after, color=layout.GREY)
    patches.plot(travel, before, "o", color=layout.GREY, label="Consensus")
    patches.plot(travel, after, "o", color=layout.BLUE, label="Flex")
    patches.set(title="Each patch", xlabel="Travel that was undone (A)", ylabel="Local resolution (A)")
    patches.legend()
    return figure


def _sections_page(summary: FlexSummary) -> Figure:
    figure = layout.new_page("Before and after", "Sections through the patch that moves most, on one grey scale.")
    piece, top = summary.pieces[summary.by_patch(summary.travel).argmax()], summary.maps[1].max()
    middle = tuple((np.argwhere(piece).mean(0) * len(summary.maps[1]) / len(piece)).round().astype(int))
    grid = iter(layout.panels(figure, 2, 3))
    for name, volume in zip(("Consensus", "Flex"), summary.maps, strict=True):
        for view, section, axes in zip(VIEWS, slices(volume, middle), grid, strict=False):
            axes.imshow(section, cmap="gray", vmin=-0.2 * top, vmax=top, interpolation="bicubic")
            axes.set(title=f"{name}, {view}", xticks=[], yticks=[])
    return figure


def _local_page(summary: FlexSummary) -> Figure:
    figure = layout.new_page(
        "From place to place",
        "Averages through the molecule, in angstroms. Local resolutions are at FSC 0.5. Travel is the root mean square "
        "distance from the mean place, as far as it was undone: where images are weak, the true one is larger.",
    )
    inside, grid = np.asarray(summary.pieces.any(0)), iter(layout.panels(figure, 3, 3))
    depth = np.ma.masked_equal(projections(inside), 0)
    scale = np.percentile([summary.local_before[inside], summary.local_after[inside]], (1, 99))
    for name, values, limits, colours in (
        ("Resolution before", summary.local_before, scale, "viridis"),
        ("Resolution after", summary.local_after, scale, "viridis"),
        ("Travel", summary.travel, (0, summary.travel[inside].max() or 1), "plasma"),
    ):
        for view, picture, axes in zip(VIEWS, projections(values * inside) / depth, grid, strict=False):
            figure.colorbar(axes.imshow(picture, cmap=colours, vmin=limits[0], vmax=limits[1]), ax=axes)
            axes.set(title=f"{name}, {view}", xticks=[], yticks=[])
    return figure
