"""Cover a continuous spread of particles evenly with states, in order along it where it has an order."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.latents.curves import Curve, find_chain, fit_curve
from relion_solvar.latents.dimension import degrees_of_freedom
from relion_solvar.latents.gaps import Gaps
from relion_solvar.latents.kmeans import cluster_means, kmeans
from relion_solvar.latents.likelihood import Posteriors, sample_rows
from relion_solvar.latents.mixture import Mixture, improve
from relion_solvar.latents.populations import Populations, estimate_populations
from relion_solvar.latents.shapes import Continuum
from relion_solvar.tuning import TUNING

PATH_POINTS = 200
PATH_SHARES = (0.02, 0.98)  # of the particles, between which an open path runs: its very ends are guesses
FEW_STATES = 3
CURVE_POPULATION_SAMPLE = 40_000  # with more, the error is that of the curve and not of the count


@dataclass(frozen=True)
class Cover:
    """n particles in K states, none of them empty."""

    labels: np.ndarray  # (n,) from 0
    centres: np.ndarray  # (K, r)
    populations: Populations
    continuum: Continuum | None


def cover(
    particles: Posteriors, sample: Posteriors, gaps: Gaps, counts: tuple[int, int], scale: np.ndarray, seed: int
) -> Cover:
    """States of the `particles`. `gaps` describes their `sample`, and `scale` (r,) is each component's norm.

    `counts` are the least and the most states. Only a long curve gets more than the least.
    """
    count = counts[0]
    mixture, metric, weight = gaps.mixture, gaps.blurred.typical, scale[particles.axes]
    freedom = degrees_of_freedom(mixture, gaps.blurred, weight)
    chain = find_chain(gaps) if freedom == 1 else None
    if chain is None:
        expected = expected_latents(particles, mixture)
        # The mixture draws particles into lumps at its pieces. Some of the plain posterior lets states divide those.
        labels = kmeans((0.8 * expected + 0.2 * particles.all_means[particles.rows]) * scale, count, seed)
        centres = cluster_means(expected, labels)
        order = np.argsort(main_position(centres * scale), kind="stable")
        labels, centres = np.argsort(order)[labels], centres[order]
        populations = _as_peaks(particles, sample, labels, centres, seed)
        return Cover(labels, centres, populations, Continuum(0, count - 1, freedom, False, None))

    curve = fit_curve(chain, mixture, metric, sample)
    rising = main_position(curve.knots.means * weight)
    if rising[: len(rising) // 2].mean() > rising[len(rising) // 2 :].mean():
        curve = curve.reversed()
    length_sigmas = np.linalg.norm(np.diff(curve.knots.means @ np.linalg.cholesky(metric), axis=0), axis=1).sum()
    count = int(np.clip(round(length_sigmas / TUNING.state_sigmas), *counts))
    expected = expected_latents(particles, curve.knots)
    position = curve.positions(expected[:, particles.axes], metric, weight)
    labels, cuts = _cut_evenly(position, count)
    centres, arc = cluster_means(expected, labels), curve.arc(weight)
    if len(mixture) < count <= FEW_STATES:  # whoever asks for so few in one peak has overlapping classes in mind
        populations = _as_peaks(particles, sample, labels, centres, seed)
    else:
        some = particles.select(sample_rows(len(particles), CURVE_POPULATION_SAMPLE, seed))
        below = np.clip((np.concatenate([[-np.inf], cuts, [np.inf]]) - arc[:-1, None]) / np.diff(arc)[:, None], 0, 1)
        populations = estimate_populations(some, curve.knots, np.diff(below), TUNING.stretch_sd, False, seed)
    path = _path(curve, arc, particles.axes, centres, cluster_means(position[:, None], labels)[:, 0])
    return Cover(labels, centres, populations, Continuum(0, count - 1, 1, curve.closed, path))


def expected_latents(particles: Posteriors, prior: Mixture) -> np.ndarray:
    """Posterior means (n, r) with this `prior` in place of the unit normal."""
    parts = []
    for chunk in particles.chunks(len(prior)):
        blurred = chunk.likelihood(prior.spread)
        parts.append(chunk.on_all_axes(prior.expected(blurred, prior.shares(blurred))))
    return np.concatenate(parts)


def main_position(points: np.ndarray) -> np.ndarray:
    """(K,) of `points` (K, d) along their main direction, which rises with the axis that it is closest to."""
    direction = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
    return points @ (direction * np.sign(direction[np.abs(direction).argmax()]))


def _cut_evenly(position: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Labels (n,) of `count` stretches of `position` (n,), and the cuts (count - 1,) between them.

    Equal lengths would waste states on empty tails, and equal numbers would blur the sparse parts. So length times
    number of particles is what is equal.
    """
    order = np.argsort(position, kind="stable")
    ranked, total = position[order], len(position)
    marks = np.linspace(0, total - 1, 8 * count + 1)
    inner = np.interp(marks.clip(0.002 * total, 0.998 * total), np.arange(total), ranked)
    measure = np.concatenate([[0], np.sqrt(np.diff(inner) + 1e-12).cumsum()])
    number = np.arange(1, count)
    starts = np.rint(np.interp(number / count * measure[-1], measure, marks)).astype(int)
    starts = np.maximum.accumulate((starts - number).clip(0, total - count)) + number  # no state is empty
    labels = np.empty(total, int)
    labels[order] = np.searchsorted(starts, np.arange(total), side="right")
    return labels, (ranked[starts - 1] + ranked[starts]) / 2


def _as_peaks(
    particles: Posteriors, sample: Posteriors, labels: np.ndarray, centres: np.ndarray, seed: int
) -> Populations:
    """The populations of a mixture that starts with one piece at each of the `centres` (K, r)."""
    rank = len(particles.axes)
    start = Mixture(np.bincount(labels) / len(labels), centres[:, particles.axes], np.zeros((rank, rank)))
    peaks, _ = improve(start, sample, rounds=4, steps=int(np.clip(100 // len(start), 1, 25)))
    return estimate_populations(particles, peaks, np.eye(len(peaks)), TUNING.patch_sd, True, seed)


def _path(curve: Curve, arc: np.ndarray, axes: np.ndarray, centres: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Points (m, r) along the curve. Latents other than `axes` follow the `centres` (K, r) at these `places` (K,)."""
    middles, period = (arc[:-1] + arc[1:]) / 2, arc[-1] if curve.closed else None
    if curve.closed:
        wanted = places[0] + np.linspace(0, arc[-1], PATH_POINTS)
    else:
        start, end = np.interp(PATH_SHARES, np.concatenate([[0], curve.knots.weights.cumsum()]), arc)
        wanted = np.linspace(start, end, PATH_POINTS)
    path = np.column_stack([np.interp(wanted, places, column, period=period) for column in centres.T])
    path[:, axes] = np.column_stack([np.interp(wanted, middles, knot, period=period) for knot in curve.knots.means.T])
    return path
