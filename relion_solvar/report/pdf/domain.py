"""logfile.pdf of a domain job: the motion in words and histograms, then the maps."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from relion_solvar.report.domain_summary import DomainSummary, verdict
from relion_solvar.report.pdf import layout
from relion_solvar.report.pictures import VIEWS, projections, slices, tint, to_unit

_PLANES = ((0, 1), (0, 2), (1, 2))  # the coordinates that run across and up in each of the VIEWS
_BINS = 72


def write_domain_pdf(path: Path, summary: DomainSummary) -> None:
    pages = _motion_page, _axis_page, _sections_page
    layout.write_pages(path, "relion_solvar domain", (page(summary) for page in pages))


def _motion_page(summary: DomainSummary) -> Figure:
    figure, (turn, slide, curves) = layout.verdict_page("The moving domain", verdict(summary), summary.warnings, 3)
    motion = summary.motion
    moved = "hinge" if motion.hinge.turns else "centre"
    for axes, values, title, label in (
        (turn, motion.turn_degrees, "Turn about the axis", "solvarTurn (degrees)"),
        (slide, motion.slide_angstrom, f"Slide of the {moved}", "solvarSlide (A)"),
    ):
        shown = values[motion.in_maps]
        axes.hist(shown, _BINS, range=tuple(np.percentile(shown, (0.05, 99.95))), color=layout.BLUE)
        axes.axvline(0, color=layout.GREY, linestyle=":")
        axes.set(title=title, xlabel=label, ylabel="Particles")
    note = "Each estimate is drawn towards the middle of its neighbours, so particles pile up at the ends of a range."
    figure.text(layout.MARGIN, 0.015, note, color="#444444")
    compared = (summary.after, *summary.before)
    labels = [f"{each.name}, {each.angstrom:.1f} A" for each in compared]
    layout.plot_fsc(curves, motion.box * motion.pixel_size_angstrom, np.stack([each.fsc for each in compared]), labels)
    curves.legend(curves.lines[: len(labels)], labels, loc="lower left")
    curves.set(title="Inside the domain's mask", xlim=(0, 0.5 / motion.pixel_size_angstrom))
    return figure


def _axis_page(summary: DomainSummary) -> Figure:
    motion, pixel = summary.motion, summary.motion.pixel_size_angstrom
    drawn = (
        "axis, with a dot at the hinge" if motion.hinge.turns else "direction of the slide, from the domain's centre"
    )
    figure = layout.new_page(
        "Where it moves",
        f"The domain is red and the rest of the molecule grey. The arrow is the {drawn}. A positive turn is "
        "right-handed about the axis. Coordinates count from the map's first voxel, as in axis.cxc.",
    )
    domain = to_unit(projections(summary.domain_map * summary.mask).clip(0))
    body = to_unit(projections(summary.body_map).clip(0))
    edges = (-pixel / 2, (motion.box - 0.5) * pixel) * 2
    for axes, view, picture, plane in zip(
        layout.panels(figure, 1, 3), VIEWS, tint(domain, body**0.5), _PLANES, strict=True
    ):
        axes.imshow(picture, extent=edges, interpolation="bilinear")
        start, end = summary.line_angstrom[:, plane]
        axes.annotate("", tuple(end), tuple(start), arrowprops={"arrowstyle": "->", "color": layout.BLUE, "lw": 1.5})
        axes.plot(*motion.hinge_angstrom[list(plane)], "o", color=layout.BLUE)
        axes.set(title=f"Seen {view}", xlabel=f"{'xyz'[plane[0]]} (A)", ylabel=f"{'xyz'[plane[1]]} (A)")
    return figure


def _sections_page(summary: DomainSummary) -> Figure:
    figure = layout.new_page(
        "Before and after",
        "Sections through the domain, on one grey scale. The line is its mask. A state's half-maps borrow "
        "the consensus, so their FSC is no proof of detail in the part that moves: compare the maps themselves.",
    )
    inside = np.argwhere(summary.mask >= 0.5 * summary.mask.max())
    middle, reach = inside.mean(0).round().astype(int), 0.7 * np.ptp(inside, axis=0).max() + 2
    maps = {f"State {summary.motion.state}": summary.state_map, "Domain": summary.domain_map}
    shown = {name: volume for name, volume in maps.items() if volume is not None}
    top, box = float((summary.domain_map * summary.mask).max()), summary.motion.box
    grid = iter(layout.panels(figure, len(shown), 3))
    for name, volume in shown.items():
        cuts = zip(VIEWS, slices(volume, tuple(middle)), slices(summary.mask, tuple(middle)), _PLANES, strict=True)
        for view, section, outline, plane in cuts:
            axes, across, down = next(grid), middle[2 - plane[0]], box - 1 - middle[2 - plane[1]]
            axes.imshow(section, cmap="gray", vmin=-0.2 * top, vmax=top, interpolation="bicubic")
            axes.contour(outline, [0.5], colors=layout.RED, linewidths=0.7)
            axes.set(title=f"{name}, {view}", xlim=(across - reach, across + reach), ylim=(down + reach, down - reach))
            axes.set_axis_off()
    return figure
