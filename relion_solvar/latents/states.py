"""Divide the particles into states: distinct classes where there are some, and otherwise even parts of a continuum."""

from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.latents.continua import Cover, cover, main_position
from relion_solvar.latents.curves import fine_steps
from relion_solvar.latents.dimension import degrees_of_freedom, resolved_variance
from relion_solvar.latents.gaps import Gaps, find_classes, leans_to_gaps
from relion_solvar.latents.kmeans import cluster_means, nearest
from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.mixture import Mixture, fit_peaks, separations
from relion_solvar.latents.populations import Populations, estimate_populations
from relion_solvar.latents.shapes import Continuum, Partition
from relion_solvar.tuning import TUNING

SAMPLE = 30_000


@dataclass(frozen=True)
class _Survey:
    """What a sample says of the shape of the true latents' distribution."""

    sample: Posteriors
    mixture: Mixture  # with every piece, however small
    gaps: Gaps  # between the pieces that are large enough to judge
    judged: np.ndarray  # (pieces,) for each of the mixture's, the nearest of those

    @classmethod
    def of(cls, particles: Posteriors, seed: int) -> "_Survey":
        sample = particles.sample(SAMPLE, seed)
        mixture, blurred = fit_peaks(sample, seed)
        least = max(TUNING.least_class_particles / len(sample), TUNING.least_class_share)
        large = np.flatnonzero(mixture.weights >= min(least, mixture.weights.max()))
        judged = separations(mixture.means, blurred)[:, large].argmin(axis=1)
        return cls(sample, mixture, Gaps(mixture.select(large), blurred), judged)


def find_states(
    latents: np.ndarray,
    covariance: np.ndarray,
    count: int | None,
    seed: int,
    scale: np.ndarray | None = None,
    rows: np.ndarray | None = None,
) -> Partition:
    """States from posterior means `latents` (N, r) and `covariance` (N, r, r) under a unit normal prior.

    `count` is the number of states, or None to choose it. `scale` (r,) is the norm of each component, the square root
    of its eigenvalue: with it, distances are those between maps. `rows` (n,) are the particles to divide, if not all.
    Rank 0 gives one state whatever the count.
    """
    total, rank = len(latents if rows is None else rows), latents.shape[1]
    if rank == 0:
        return Partition(np.zeros((1, 0)), np.zeros(total, int), np.zeros(1, int), np.ones(1), np.zeros(1), ())
    if count is not None and count > total:
        raise SolvarError(f"{count} states were asked of only {total} particles. Lower --states.")
    scale = np.ones(rank) if scale is None else scale / max(scale.max(), np.finfo(float).tiny)

    particles = Posteriors.of(latents, covariance, rows, TUNING.class_axes)
    survey = _Survey.of(particles, seed)
    linked = fine_steps(survey.gaps, scale[particles.axes])
    group = find_classes(survey.gaps, linked)
    if count is not None and count <= group.max():
        group = _joined(survey.gaps.mixture, group, count, scale[particles.axes])
    if group.max() > 0:
        return _from_classes(particles, survey, group, count, scale, seed)
    has_peaks = count in (None, len(group)) and not linked and leans_to_gaps(survey.gaps)
    if has_peaks or count == len(group) == 2:
        peaks = _overlapping_peaks(particles, survey, scale, seed)
        if len(peaks.centres) == len(group):
            return peaks
    usual = automatic_count(total)
    counts = (count, count) if count else (min(total, usual), min(total, 2 * usual))
    found = cover(particles, survey.sample, survey.gaps, counts, scale, seed)
    return _assembled([found], np.zeros(total, int), Populations(np.ones(1), np.zeros(1)))


def automatic_count(particles: int) -> int:
    """More particles support finer steps and better maps alike: 4 states for 1,000, 8 for 10,000, 17 for 100,000."""
    return int(np.clip(round((particles / 20) ** (1 / 3)), 2, TUNING.most_automatic_states))


def _from_classes(
    particles: Posteriors, survey: _Survey, group: np.ndarray, count: int | None, scale: np.ndarray, seed: int
) -> Partition:
    """One state for each class, or several for one that holds much of the change. `group` is each piece's class."""
    pieces, weight = survey.gaps.mixture, scale[particles.axes]
    order = np.argsort(main_position(_class_means(pieces, group) * weight), kind="stable")
    group, classes, centres, populations = _sorted_into(particles, survey, np.argsort(order)[group], scale, seed)
    members = [pieces.select(np.flatnonzero(group == index)) for index in range(len(centres))]
    inner = populations.share * [resolved_variance(each, survey.gaps.blurred, weight) for each in members]
    inner /= resolved_variance(pieces, survey.gaps.blurred, weight) + 1e-30
    parts = _parts(inner, np.bincount(classes), count)

    covers = []
    for index, (own, states) in enumerate(zip(members, parts, strict=True)):
        rows = particles.select(classes == index)
        if states > 1:
            inside = _Survey.of(rows, seed)
            covers.append(cover(rows, inside.sample, inside.gaps, (states, states), scale, seed))
            continue
        moves = np.sum(own.weights > TUNING.valley_depth * own.weights.max()) > 1
        continuum = (
            Continuum(0, 0, degrees_of_freedom(own, survey.gaps.blurred, weight), False, None) if moves else None
        )
        covers.append(
            Cover(np.zeros(len(rows), int), centres[[index]], Populations(np.ones(1), np.zeros(1)), continuum)
        )
    return _assembled(covers, classes, populations)


def _overlapping_peaks(particles: Posteriors, survey: _Survey, scale: np.ndarray, seed: int) -> Partition:
    """One state for each piece, all in one class: they may be classes, but no gap between them is proven."""
    order = np.argsort(main_position(survey.gaps.mixture.means * scale[particles.axes]), kind="stable")
    _, labels, centres, populations = _sorted_into(particles, survey, np.argsort(order), scale, seed)
    return Partition(centres, labels, np.zeros(len(centres), int), populations.share, populations.error, ())


def _sorted_into(
    particles: Posteriors, survey: _Survey, group: np.ndarray, scale: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Populations]:
    """Each judged piece's class, each particle's (n,), and the classes' centres (K, r) and populations.

    A particle joins the class whose map is expected to lie nearest to that of its true class. A class that no particle
    joins is given to the nearest other one.
    """
    mixture, weight = survey.mixture, scale[particles.axes]
    places = _class_means(survey.gaps.mixture, group) * weight
    member = _membership(mixture, group[survey.judged], places, weight)
    labels, sums = [], np.zeros((len(places), len(scale)))
    for chunk in particles.chunks(len(mixture)):
        blurred = chunk.likelihood(mixture.spread)
        shares = mixture.shares(blurred)
        labels.append(nearest(shares @ member @ places, places))
        sums += np.eye(len(places))[labels[-1]].T @ chunk.on_all_axes(mixture.expected(blurred, shares))
    joined, classes, sizes = np.unique(np.concatenate(labels), return_inverse=True, return_counts=True)
    heir = nearest(places, places[joined])
    member = member @ np.eye(len(joined))[heir]
    found = estimate_populations(particles, mixture, member, TUNING.class_sd, True, seed)
    error = np.hypot(found.error, mixture.weights @ (member * (1 - member)))
    return heir[group], classes, sums[joined] / sizes[:, None], Populations(found.share, error)


def _membership(mixture: Mixture, group: np.ndarray, places: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(pieces, K) how much of each piece belongs to each class, given its `group` and the classes' `places` (K, d).

    A small piece in the valley between two classes stands for intermediates all along it, so they share it.
    """
    member = np.eye(len(places))[group]
    peak = (member * mixture.weights[:, None]).max(axis=0)
    for piece in np.flatnonzero(mixture.weights < TUNING.valley_depth * peak[group]):
        squared = np.square(places - mixture.means[piece] * weight).sum(axis=1) + 1e-12
        closeness = (squared <= np.sort(squared)[:2].max()) / squared**2
        member[piece] = closeness / closeness.sum()
    return member


def _class_means(pieces: Mixture, group: np.ndarray) -> np.ndarray:
    weights = pieces.weights[:, None]
    return cluster_means(weights * pieces.means, group) / cluster_means(weights, group)


def _joined(pieces: Mixture, group: np.ndarray, count: int, weight: np.ndarray) -> np.ndarray:
    """`group` with only `count` classes: those are joined whose union blurs the maps least (Ward's rule)."""
    while group.max() >= count:
        means, sizes = _class_means(pieces, group) * weight, np.bincount(group, pieces.weights)
        cost = np.square(means[:, None] - means).sum(axis=2) / (1 / sizes[:, None] + 1 / sizes)
        a, b = np.unravel_index((cost + np.diag(np.full(len(sizes), np.inf))).argmin(), cost.shape)
        group = np.unique(np.where(group == b, a, group), return_inverse=True)[1]
    return group


def _parts(inner: np.ndarray, sizes: np.ndarray, count: int | None) -> np.ndarray:
    """The number of states for each class, given its particles `sizes` and the share of all variance `inner` to it."""
    if count is None:
        wanted = np.maximum(2, np.rint(inner * automatic_count(sizes.sum()))).astype(int)
        return np.where(inner > TUNING.divided_class, np.minimum(wanted, sizes), 1)
    parts = np.ones(len(sizes), int)
    for _ in range(count - len(sizes)):
        parts[np.where(parts < sizes, (inner + 1e-9 * sizes) / (parts * (parts + 1)), -1).argmax()] += 1
    return parts


def _assembled(covers: list[Cover], classes: np.ndarray, of_classes: Populations) -> Partition:
    """The states of all classes in one list. `classes` (n,) is the index of each particle's cover."""
    counts = np.array([len(each.centres) for each in covers])
    labels, continua = np.empty(len(classes), int), []
    for index, (each, first) in enumerate(zip(covers, (counts.cumsum() - counts).tolist(), strict=True)):
        labels[classes == index] = first + each.labels
        if each.continuum is not None:
            continua.append(replace(each.continuum, first=first, last=first + each.continuum.last))
    owner = np.repeat(np.arange(len(covers)), counts)
    share = np.concatenate([each.populations.share for each in covers])
    error = np.concatenate([each.populations.error for each in covers])
    return Partition(
        centres=np.vstack([each.centres for each in covers]),
        labels=labels,
        classes=owner,
        population=of_classes.share[owner] * share,
        population_error=np.hypot(of_classes.share[owner] * error, of_classes.error[owner] * share),
        continua=tuple(continua),
    )
