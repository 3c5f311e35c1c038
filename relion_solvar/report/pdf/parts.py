"""The PDF's page on the parts: where each lies on the molecule, what it does, and which are coupled."""

import textwrap
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from relion_solvar.parts.shapes import SHOWN_ERRORS, Coupling
from relion_solvar.report.part_text import description
from relion_solvar.report.pdf.layout import MARGIN, new_page
from relion_solvar.report.pictures import VIEWS, colour, projections, to_unit
from relion_solvar.report.summary import Summary


def part_pages(summary: Summary) -> Iterator[Figure]:
    parts, couplings = summary.states.parts, summary.states.couplings
    if not parts:
        return
    figure = new_page(
        "Which parts vary?",
        "Each colour covers the region in which that part changes the map, over projections of the consensus. A "
        "coupling is 0 if two parts are independent, and 1 if one fixes the other. Those in bold exceed "
        f"{SHOWN_ERRORS:g} standard errors.",
    )
    depths = projections(np.stack([each.region for each in parts]))
    for view, (name, shade) in enumerate(zip(VIEWS, to_unit(projections(summary.fit.mean)).clip(0), strict=True)):
        axes = figure.add_axes((MARGIN + 0.295 * view, 0.47, 0.28, 0.38), title=name)
        axes.set_axis_off()
        axes.imshow(shade, cmap="gray_r", vmin=0, vmax=1.3, extent=(0, 1, 0, 1), interpolation="bilinear")
        for index in reversed(range(len(parts))):  # a belt, which is last, lies under the others
            paint = np.empty((*depths.shape[2:], 4))
            paint[..., :3], paint[..., 3] = to_rgb(colour(index)), 0.65 * np.sqrt(to_unit(depths[index, view]))
            axes.imshow(paint, extent=(0, 1, 0, 1), interpolation="bilinear")
    height = 0.43
    for index, part in enumerate(parts):
        lines = textwrap.wrap(f"Part {index + 1}{description(part)}.", 115)
        figure.text(MARGIN, height, "■", color=colour(index), va="top")
        figure.text(MARGIN + 0.015, height, "\n".join(lines), va="top", size=8)
        height -= 0.008 + 0.017 * len(lines)
    if couplings:
        _couplings(figure.add_axes((0.68, 0.06, 0.26, 0.35)), couplings)
    yield figure


def _couplings(axes: Axes, couplings: tuple[Coupling, ...]) -> None:
    count = couplings[-1].second
    table = np.full((count, count), np.nan)
    for each in couplings:
        table[each.second - 1, each.first] = each.strength
        text = f"{each.strength:.2f}" + f"\n± {each.error:.2f}" * (count < 7)
        look = {"size": 8 if count < 7 else 5, "weight": "bold" if each.is_shown else "normal"}
        axes.text(each.first + 1, each.second + 1, text, look, ha="center", va="center")
    axes.imshow(table, cmap="Oranges", vmin=0, vmax=1.6, extent=(0.5, count + 0.5, count + 1.5, 1.5))
    axes.set(title="Couplings", xlabel="Part", ylabel="Part", xticks=range(1, count + 1), yticks=range(2, count + 2))
