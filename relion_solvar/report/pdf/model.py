"""The PDF's pages on the model: is each component real, what does it change, and did the solver converge?"""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relion_solvar.latents.confounds import LIMITS
from relion_solvar.report import pictures
from relion_solvar.report.fit_text import poses_changed
from relion_solvar.report.pdf.layout import BLUE, GREY, RED, count_along_x, new_page, panels, plot_curves, plot_fsc
from relion_solvar.report.summary import Summary
from relion_solvar.results.records import Fit

MOST_CURVES = 10
COLUMNS = 6
MOST_SLICED = 22


def evidence_pages(summary: Summary) -> Iterator[Figure]:
    fit = summary.fit
    if not fit.rank and not fit.dropped:
        return
    figure = new_page(
        "Is each component real?",
        "Each half-set is fitted on its own. A real component stands above the noise level, looks the same in both "
        "halves, holds up in particles that it was not fitted to, and does not follow the imaging. "
        "Agreement without evidence is not enough.",
    )
    eigenvalues, agreement, evidence, *others = panels(figure, 2 if fit.rank else 1, 3)
    _eigenvalues(eigenvalues, fit)
    _bars(agreement, fit, fit.agreement, [each.agreement for each in fit.dropped])
    agreement.set(title="Agreement between the halves", ylabel="Correlation", ylim=(None, 1))
    _bars(evidence, fit, fit.evidence, [each.evidence for each in fit.dropped])
    evidence.set(title="Evidence from unseen particles", ylabel="Variance beyond the noise (standard errors)")
    evidence.set_ylim(top=max(10, evidence.get_ylim()[1]))
    for axes in () if fit.rank else figure.axes:
        axes.set_box_aspect(1)
    if fit.rank:
        curves = fit.component_fsc[:MOST_CURVES]
        plot_fsc(others[0], fit.box * fit.pixel_size_angstrom, curves, [str(j + 1) for j in range(len(curves))])
        others[0].set_title("FSC of each component" if fit.rank <= MOST_CURVES else f"FSC of the first {MOST_CURVES}")
        _uncertainty(others[1], fit)
        _confounds(others[2], summary)
    yield figure


def _eigenvalues(axes: Axes, fit: Fit) -> None:
    dropped = [each.eigenvalue for each in fit.dropped]
    _bars(axes, fit, fit.eigenvalues, dropped)
    if fit.rank:
        numbers = np.arange(fit.rank) + 1
        axes.hlines(fit.noise_eigenvalues, numbers - 0.45, numbers + 0.45, color="black", label="noise level")
    values = np.concatenate([fit.eigenvalues, fit.noise_eigenvalues, dropped])
    top = values.max() or 1.0
    bottom = np.clip(values.min(), 1e-4 * top, 0.1 * top) / 2
    axes.set(ylim=(bottom, top * (top / bottom) ** 0.35), yscale="log")
    axes.set(title="Eigenvalues", ylabel="Variance (density², summed over voxels)")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(loc="upper right")


def _bars(axes: Axes, fit: Fit, kept: np.ndarray, dropped: list[float]) -> None:
    values = np.concatenate([kept, dropped])
    kinds = np.concatenate([np.where(fit.supported, 0, 1), np.full(len(dropped), 2)])
    for kind, (label, colour) in enumerate((("supported", BLUE), ("not supported", RED), ("tried and dropped", GREY))):
        if (chosen := kinds == kind).any():
            axes.bar(np.flatnonzero(chosen) + 1, values[chosen], color=colour, label=label)
    count_along_x(axes, "Component", len(values))


def _uncertainty(axes: Axes, fit: Fit) -> None:
    sigmas = np.sqrt(np.einsum("nii->ni", fit.latent_covariance)[fit.used])
    low, middle, high = np.percentile(sigmas, [5, 50, 95], axis=0)
    axes.errorbar(np.arange(fit.rank) + 1, middle, [middle - low, high - middle], fmt="o", color=BLUE, markersize=4)
    axes.set(title="Uncertainty of one particle", ylabel="s.d. (median, and 5% to 95%)", ylim=(0, 1.05))
    count_along_x(axes, "Latent", fit.rank)


def _confounds(axes: Axes, summary: Summary) -> None:
    numbers = np.arange(summary.fit.rank) + 1
    for index, confound in enumerate(summary.confounds):
        label = f"{confound.name} (warns at {LIMITS[confound.name]:.0%})"
        places = numbers + 0.15 * (index - 1.5)
        axes.plot(places, 100 * confound.explained, "osD^"[index], color=pictures.colour(index), ms=4, label=label)
    most = max(confound.explained.max() for confound in summary.confounds)
    top = max(25, 160 * most)
    axes.set(title="Does a latent follow the imaging?", ylabel="Variance explained (%)", ylim=(-0.03 * top, top))
    count_along_x(axes, "Latent", summary.fit.rank)
    axes.legend(loc="upper right", labelspacing=0.2)


def slice_pages(summary: Summary) -> Iterator[Figure]:
    fit = summary.fit
    columns = [_sections("Mean", fit, None)]
    if fit.rank:
        columns.append(_sections("Variance", fit, np.einsum("jzyx,jzyx->zyx", fit.components, fit.components)))
    columns += [_sections(f"Component {j + 1}", fit, volume) for j, volume in enumerate(fit.components[:MOST_SLICED])]
    caption = f"Slices {fit.box * fit.pixel_size_angstrom:.0f} A wide."
    if fit.rank:
        caption += (
            " Each column passes through its own strongest voxel, given as x, y, z from the centre, and has its own "
            "scale. Red is positive and blue negative, over the mean in grey. A motion shows as red beside blue; a "
            "part that comes and goes shows in one colour."
        )
    for page in np.array_split(np.arange(len(columns)), math.ceil(len(columns) / COLUMNS)):
        figure = new_page("What changes?" if fit.rank else "The mean", caption)
        titles, images = zip(*(columns[index] for index in page), strict=True)
        axes = figure.add_axes((0.07, 0.05, 0.87, 0.75), anchor="NW")
        axes.imshow(np.hstack(images), extent=(0, len(images), 3, 0), interpolation="none")
        axes.set_xticks(np.arange(len(images)) + 0.5, titles)
        axes.set_yticks(np.arange(3) + 0.5, ["x-y", "x-z", "y-z"])
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)
        yield figure


def _sections(name: str, fit: Fit, volume: np.ndarray | None) -> tuple[str, np.ndarray]:
    """A title, and an RGB column of three framed slices: through `volume` over the mean, or through the mean alone."""
    centre = len(fit.mean) // 2
    voxel = (centre,) * 3 if volume is None else np.unravel_index(np.abs(volume).argmax(), volume.shape)
    voxel = tuple(map(int, voxel))
    background = pictures.slices(fit.mean, voxel) / (np.abs(fit.mean).max() or 1)
    if volume is None:
        colours = (1 - background.clip(0, 1))[..., None].repeat(3, axis=-1)
    else:
        colours = pictures.tint(pictures.to_unit(pictures.slices(volume, voxel)), 1.5 * background)
    step = fit.box * fit.pixel_size_angstrom / len(fit.mean)
    place = ", ".join(f"{(index - centre) * step:.0f}" for index in voxel[::-1])
    framed = np.pad(colours, ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=0.85)
    return f"{name}\n{place} A", np.vstack(list(framed))


def convergence_pages(summary: Summary) -> Iterator[Figure]:
    fit = summary.fit
    figure = new_page(
        "Did the solver converge?",
        "The band widens while finer detail tells more. The likelihood rises with the band and the rank, and should "
        "level off over passes in which both stay the same.",
    )
    width = fit.box * fit.pixel_size_angstrom
    rank = [each.rank for each in fit.history]
    series: list[tuple[str, str, list]] = [
        ("Likelihood", "Gain in log-likelihood per particle", [each.log_likelihood_gain for each in fit.history]),
        ("Band", "Highest frequency (1/A)", [each.band / width for each in fit.history]),
        ("Rank", "Components", rank),
    ]
    if poses_changed(fit):
        series += [
            ("Learnt error of the input angles", "Degrees", [each.angle_error_degrees for each in fit.history]),
            ("Learnt error of the origins", "Angstroms", [each.shift_error for each in fit.history]),
        ]
    *others, noise = panels(figure, 2, len(series) // 2 + 1)
    for axes, (title, label, values) in zip(others, series, strict=True):
        axes.plot(np.arange(len(values)) + 1, values, ".-", color=BLUE)
        axes.set(title=title, ylabel=label)
        bottom, top = axes.get_ylim()
        axes.set_ylim(min(0, bottom), top + 0.04 * abs(top))
        axes.locator_params("y", integer=values is rank)
        count_along_x(axes, "Pass", len(values))
    plot_curves(noise, width, fit.noise_spectra, [group.name for group in summary.particles.groups])
    noise.set(title="Noise of each optics group", ylabel="Variance per pixel")
    noise.set_ylim(0, 1.3 * noise.get_ylim()[1])
    yield figure
