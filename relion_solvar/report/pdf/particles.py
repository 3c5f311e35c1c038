"""The PDF's pages on the particles: their latents and their poses."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from relion_solvar.report.fit_text import poses_changed
from relion_solvar.report.pdf.layout import BLUE, GREY, RED, new_page, panels
from relion_solvar.report.pictures import colour
from relion_solvar.report.plots import kept_sample
from relion_solvar.report.summary import Summary

MOST_NUMBERED = 40
COINCIDENT_FRACTION = 0.03
BADGE_POINTS = 12
BINS = 60


def latent_pages(summary: Summary) -> Iterator[Figure]:
    fit, states = summary.fit, summary.states
    if not fit.rank:
        return
    figure = new_page(
        "Where do the particles lie?",
        "Colours and numbers are states, and a line is the path of a continuum. Rejected particles are left out. "
        "Noise blurs each particle's latent and pulls it towards zero; the density of "
        "conformations has that taken out. An even motion piles up at its ends there, but not in a free-energy "
        "profile. In the UMAP, sizes, distances and small gaps mean nothing.",
    )
    rows, density = kept_sample(fit), summary.density
    latents, labels = fit.latents[rows], states.labels[rows]
    reach = 1.1 * max(2.0, np.percentile(np.abs(latents[:, :2]), 99.5))
    side = np.linspace(-reach, reach, 100)
    names = [f"Latent {j + 1} (s.d.)" for j in range(fit.rank)]

    if fit.rank == 1:
        measured, deconvolved = panels(figure, 1, 2)
        members = [latents[labels == state, 0] for state in range(len(summary.sizes))]
        colours = [colour(state) for state in range(len(members))]
        measured.hist(members, BINS, range=(-reach, reach), stacked=True, histtype="stepfilled", color=colours)
        measured.set(title="Particles", xlabel=names[0], ylabel=f"Particles, of {len(rows):,}")
        _number_states(measured, np.column_stack([states.centres, np.full(len(members), measured.get_ylim()[1] / 20)]))
        deconvolved.fill_between(side, density.at(side[:, None]), color=BLUE)
        deconvolved.set(title="Density of conformations", xlabel=names[0], ylabel="Probability per s.d.")
        yield figure
        return

    pairs = {2: [(0, 1)], 3: [(0, 1), (0, 2)]}.get(fit.rank, [(0, 1), (0, 2), (1, 2), (0, 3)])
    layout = {2: (1, 3), 3: (2, 2)}.get(fit.rank, (2, 3))
    first, deconvolved, umap, *others = panels(figure, *layout)
    for axes, (a, b) in zip([first, *others], pairs, strict=True):
        _scatter(axes, latents[:, [a, b]], labels, states.centres[:, [a, b]])
        for path in (each.path for each in states.continua if each.path is not None):
            axes.plot(path[:, a], path[:, b], color="black", linewidth=1)
        axes.set(title="Particles", xlabel=names[a], ylabel=names[b])
    height = density.at(np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)).reshape(len(side), -1)
    extent = (-reach, reach, -reach, reach)
    deconvolved.imshow(height, "Blues", origin="lower", extent=extent, aspect="auto", vmin=0, interpolation="none")
    deconvolved.set(title="Density of conformations (darker is higher)", xlabel=names[0], ylabel=names[1])
    first.set(xlim=extent[:2], ylim=extent[2:])
    _scatter(umap, states.umap[rows], labels, _middles(states.umap, states.labels))
    umap.set(title="UMAP of all latents", xlabel="UMAP 1", ylabel="UMAP 2", xticks=[], yticks=[])
    for axes in figure.axes if fit.rank == 2 else ():
        axes.set_box_aspect(1)
    yield figure


def _middles(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The median (K, 2) of each state's `points` (n, 2), which rejected particles far away hardly move.

    A state of a subunit may be the likeliest in no row. It then has NaN, and is not numbered.
    """
    members = (points[labels == state] for state in range(labels.max() + 1))
    return np.array([np.median(each, axis=0) if len(each) else np.full(2, np.nan) for each in members])


def _scatter(axes: Axes, points: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> None:
    colours = to_rgba_array([colour(state) for state in range(len(centres))], alpha=0.6)
    size = 2 if len(points) > 2000 else 10
    axes.scatter(points[:, 0], points[:, 1], s=size, c=colours[labels], linewidths=0, rasterized=True)
    _number_states(axes, centres)


def _number_states(axes: Axes, centres: np.ndarray) -> None:
    """Number the states at their centres. States that coincide on these axes are numbered side by side."""
    if len(centres) > MOST_NUMBERED:
        return
    places = centres / np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    first_nearby = (np.linalg.norm(places[:, None] - places, axis=-1) < COINCIDENT_FRACTION).argmax(axis=1)
    for state, (x, y) in enumerate(centres):
        if np.isnan(x):
            continue
        group = np.flatnonzero((first_nearby == first_nearby[state]) & ~np.isnan(centres[:, 0]))
        offset = (BADGE_POINTS * float(np.sum(group < state) - (len(group) - 1) / 2), 0)
        badge = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": colour(state), "alpha": 0.9}
        axes.annotate(
            str(state + 1), (x, y), offset, textcoords="offset points", ha="center", va="center", size=8, bbox=badge
        )


def pose_pages(summary: Summary) -> Iterator[Figure]:
    fit = summary.fit
    figure = new_page(
        "What changed for each particle?",
        "Rejected particles are red. Values beyond a plot's range are counted in its outermost bins, as are most "
        "poses that the search placed anew.",
    )
    quantities = [
        ("Change of angle", "Degrees from the input", fit.angle_change_degrees, poses_changed(fit)),
        ("Change of origin", "Angstroms from the input", fit.shift_change_angstrom, poses_changed(fit)),
        ("Contrast", "Scale relative to the mean map", fit.contrast, np.ptp(fit.contrast[fit.used]) > 0),
        ("Outlier score", "Log odds of being junk", fit.outlier_score, True),
    ]
    flagged = fit.outlier[fit.used]
    usual = slice(None) if fit.relocated is None or fit.relocated[fit.used].mean() > 0.5 else ~fit.relocated[fit.used]
    for axes, (title, label, column, varies) in zip(panels(figure, 2, 2), quantities, strict=True):
        axes.set_title(title)
        if not varies:
            axes.text(0.5, 0.5, "Not refined", ha="center", color=GREY, size=12)
            axes.set(xticks=[], yticks=[])
            continue
        values = column[fit.used].astype(float)
        low, middle, high = np.percentile(values[usual], [1, 50, 99])
        values = values.clip(middle - 2 * (middle - low), middle + 2 * (high - middle))
        axes.hist([values[~flagged], values[flagged]], BINS, stacked=True, histtype="stepfilled", color=[BLUE, RED])
        axes.set(xlabel=label, ylabel="Particles")
    yield figure
