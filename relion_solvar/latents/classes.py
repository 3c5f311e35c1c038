"""Find the classes that the particles show, what varies inside each, and the verdict on them all."""

from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.latents.covers import PATH_TAIL, by_peaks
from relion_solvar.latents.kmeans import nearest
from relion_solvar.latents.lattices import Lattice
from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.mixture import Mixture, improve, many_points
from relion_solvar.latents.models import Model
from relion_solvar.latents.points import are_frames, find_islands, fit_points, pruned, with_split_classes_joined
from relion_solvar.latents.populations import Populations
from relion_solvar.latents.shapes import Finding, Reading, Verdict
from relion_solvar.latents.verdict import Comparison, compare_models

MOST_COMPARED = 100_000  # particles. What more would show is smaller than the models' own errors


@dataclass(frozen=True)
class Class:
    """Particles that gaps separate from all others."""

    members: np.ndarray  # (m,) indices among the particles
    mixture: Mixture  # of their true latents
    share: float = 1.0  # of all the particles
    error: float = 0.0  # one standard error of that
    freedom: int | None = 0  # the degrees of freedom that were shown inside it. None if no model fits
    curve: Lattice | None = None  # the same mixture, if it is one line
    peaks: Mixture | None = None  # the points that it may consist of, if that is undecided


def find_classes(particles: Posteriors, scale: np.ndarray, seed: int) -> tuple[list[Class], Finding]:
    """`scale` (r,) is the norm of each component."""
    sample, weight = particles.sample(SAMPLE, seed), scale[particles.axes]
    data = sample.likelihood()
    points, island = find_islands(fit_points(sample, data, seed), data, weight)
    islands, members, populations = _divided(particles, points, island, scale, seed)
    comparisons = [
        _compared(particles.select(rows), points.select(island == each), len(islands) == 1, weight, seed)
        for rows, each in zip(members, islands, strict=True)
    ]
    if any(each.allowed[0].reading.freedom and len(each.allowed) == 1 for each in comparisons):
        # Where one class has been shown to move, another that could be moving is not doubted for being smaller.
        comparisons = [
            replace(each, allowed=tuple(model for model in each.allowed if model.reading.freedom) or each.allowed)
            for each in comparisons
        ]
    classes = [
        replace(
            each,
            members=rows[each.members],
            share=share * each.share,
            error=np.hypot(share * each.error, error * each.share),
        )
        for rows, comparison, share, error in zip(
            members, comparisons, populations.share, populations.error, strict=True
        )
        for each in _classes_of(particles.select(rows), comparison, scale, seed)
    ]
    line = _line(comparisons[0], particles) if len(islands) == 1 else None
    return classes, replace(_finding(classes, comparisons, len(particles)), line=line)


def _divided(
    particles: Posteriors, mixture: Mixture, group: np.ndarray, scale: np.ndarray, seed: int, are_peaks: bool = True
) -> tuple[np.ndarray, list[np.ndarray], Populations]:
    """The groups (C,) of the mixture's pieces that hold particles, the indices of those, and their shares."""
    if not group.any():
        return group[:1], [np.arange(len(particles))], Populations(np.ones(1), np.zeros(1))
    found, groups = by_peaks(particles, mixture, group, scale, seed, are_peaks)
    return groups, [np.flatnonzero(found.labels == index) for index in range(len(groups))], found.populations


def _line(comparison: Comparison, particles: Posteriors) -> np.ndarray | None:
    """The knots (m, r) of an allowed line with gaps, less its empty ends."""
    for model in comparison.allowed:
        is_line = model.lattice and model.lattice.axes in (("open",), ("gapped",))
        if comparison.fits and is_line and model.reading.freedom:
            first, last = np.searchsorted(model.mixture.weights.cumsum(), [PATH_TAIL, 1 - PATH_TAIL])
            knots = model.mixture.means[first : last + 1] @ np.eye(particles.all_means.shape[1])[particles.axes]
            return knots if len(knots) > 1 else None
    return None


def _compared(particles: Posteriors, points: Mixture, is_alone: bool, weight: np.ndarray, seed: int) -> Comparison:
    """The models that one island allows, on a sample of its `particles`, and on a larger one if that cannot tell."""
    sample = particles.sample(SAMPLE, seed)
    data = sample.likelihood()
    if is_alone and len(points) == 1:  # the components have shown that the particles are not all alike
        points = many_points(sample, data, 2, seed)
    points = pruned(improve(points, data, 10), data, least=1 + is_alone)
    found = compare_models(points, data, are_frames(points, data, weight), seed)
    larger = particles.sample(MOST_COMPARED, seed)
    if len(found.allowed) > 1 and len(larger) > len(sample):
        found = compare_models(points, data := larger.likelihood(), False, seed)
    only, *others = found.allowed
    if others or only.lattice or only.mixture.spread.any():
        return found
    return replace(found, allowed=(Model.of_points(with_split_classes_joined(only.mixture, data), data),))


def _classes_of(particles: Posteriors, comparison: Comparison, scale: np.ndarray, seed: int) -> list[Class]:
    """Those of one island's model with the fewest classes, which the other allowed models only divide further."""
    model, finest = comparison.allowed[0], comparison.allowed[-1]
    if not comparison.fits:
        return [Class(np.arange(len(particles)), model.mixture, freedom=None)]
    groups, members, populations = _divided(particles, model.mixture, model.classes, scale, seed, model.lattice is None)
    shown = min(each.reading.freedom for each in comparison.allowed)
    weight, classes = scale[particles.axes], []
    for group, rows, share, error in zip(groups, members, populations.share, populations.error, strict=True):
        own, curve, peaks = model.mixture.select(model.classes == group), None, None
        if model.lattice and model.freedoms[group] == 1 and len(own) > 1:
            curve = Lattice(own, model.lattice.axes[-1:], (len(own),))
        if finest is not model and not finest.reading.freedom:
            inside = model.classes[nearest(finest.mixture.means * weight, model.mixture.means * weight)] == group
            peaks = finest.mixture.select(inside) if inside.any() and not finest.lattice else None
        freedom = min(int(model.freedoms[group]), shown)
        classes.append(Class(rows, own, share, error, freedom, curve, peaks))
    return classes


def _finding(classes: list[Class], comparisons: list[Comparison], total: int) -> Finding:
    shown = Reading(len(classes), max(each.freedom or 0 for each in classes))
    shares, errors = np.array([(each.share, each.error) for each in classes]).T
    doubtful = [each for each in comparisons if len(each.allowed) > 1]
    if not all(each.fits for each in comparisons) or shown == Reading(1, 0) and not doubtful:
        return Finding("undecided", shown, shares, errors)
    if not doubtful:
        verdict: Verdict = "classes" if not shown.freedom else "continuum" if shown.classes == 1 else "mixed"
        return Finding(verdict, shown, shares, errors)
    extremes = ([each.allowed[end].reading for each in comparisons] for end in (0, -1))
    readings = (Reading(sum(one.classes for one in each), max(one.freedom for one in each)) for each in extremes)
    needed = total * max(each.shortfall for each in doubtful)
    rounded = int(float(f"{needed:.1g}")) if needed <= MOST_COMPARED else None
    return Finding("undecided", shown, shares, errors, tuple(readings), rounded)
