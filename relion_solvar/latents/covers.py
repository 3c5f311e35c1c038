"""Divide particles into states: one for each peak, even stretches of a curve, or even patches of anything else."""

from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.latents.kmeans import cluster_means, kmeans
from relion_solvar.latents.lattices import Lattice
from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.mixture import Mixture, improve_with_spread
from relion_solvar.latents.populations import Populations, estimate_populations

PATCH_SD = 0.3  # prior on a patch's log share, about the fitted one. A curve's stretch, whose place is known, has half
PATH_TAIL = 0.03  # share of the particles beyond each end of a path. Where the very ends lie is a guess
PLAIN_SHARE = 0.2  # of the plain posterior in a particle's place. The mixture alone draws particles into lumps


@dataclass(frozen=True)
class Cover:
    """n particles in K states, none of them empty."""

    labels: np.ndarray  # (n,) from 0
    centres: np.ndarray  # (K, r) the expected true latent of each state's members
    populations: Populations
    path: np.ndarray | None = None  # (m, r) through the states, if they are stretches of a curve


def by_peaks(
    particles: Posteriors, mixture: Mixture, group: np.ndarray, scale: np.ndarray, seed: int, are_peaks: bool = True
) -> tuple[Cover, np.ndarray]:
    """A state for each `group` (pieces,) that some particle is likeliest to be in, and the group (K,) of each state.

    `scale` (r,) is each component's norm. The states are numbered along their main direction.
    """
    member = np.eye(group.max() + 1)[group]
    likelihoods, expected = _expectations(particles, mixture, member)
    groups, labels = np.unique(likelihoods.argmax(axis=1), return_inverse=True)
    order = _main_order(cluster_means(expected, labels) * scale)
    groups, labels, kept = groups[order], np.argsort(order)[labels], np.isin(group, groups)
    populations = estimate_populations(
        particles, mixture.select(kept), member[kept][:, groups], seed, are_peaks=are_peaks
    )
    return Cover(labels, cluster_means(expected, labels), populations), groups


def by_patches(particles: Posteriors, mixture: Mixture, count: int, scale: np.ndarray, seed: int) -> Cover:
    """`count` states of particles whose true latents follow the `mixture`. Those of a single point are all alike."""
    expected = _expectations(particles, mixture, np.zeros((len(mixture), 0)))[1]
    places = (1 - PLAIN_SHARE) * expected + PLAIN_SHARE * particles.all_means[particles.rows]
    labels = kmeans(places * scale, count, seed, restarts=4)
    labels = np.argsort(_main_order(cluster_means(expected, labels) * scale))[labels]
    peaks = Mixture.of_clusters(expected[:, particles.axes], labels)
    if count == 1 or not mixture.covariance().any():
        populations = Populations(peaks.weights, np.sqrt(peaks.weights * (1 - peaks.weights) / len(labels)))
    else:
        peaks = improve_with_spread(peaks, particles.sample(SAMPLE, seed).likelihood(), rounds=4)
        populations = estimate_populations(particles, peaks, np.eye(count), seed, PATCH_SD)
    return Cover(labels, cluster_means(expected, labels), populations)


def by_stretches(particles: Posteriors, curve: Lattice, count: int, scale: np.ndarray, seed: int) -> Cover:
    """`count` states in order along a `curve`, whose length is measured as the change of the map."""
    weight, is_closed = scale[particles.axes], curve.axes == ("closed",)
    if np.argmin(_main_order(curve.knots.means[[0, -1]] * weight)):
        curve = replace(curve, knots=curve.knots.select(np.arange(len(curve))[::-1]))
    arc = np.append(0, curve.lengths(0, np.diag(weight)).cumsum())  # where each knot's stretch begins
    middles, period = (arc[:-1] + arc[1:]) / 2, arc[-1] if is_closed else None
    # A particle's place is the mean direction of its knots, laid round a whole circle or a quarter of one.
    radians = 2 * np.pi / (period or 4 * arc[-1])
    directions = np.column_stack([np.cos(radians * middles), np.sin(radians * middles)])
    direction, expected = _expectations(particles, curve.knots, directions)
    position = np.arctan2(direction[:, 1], direction[:, 0]) % (2 * np.pi) / radians
    labels, cuts = _cut_evenly(position, count)
    below = np.clip((np.concatenate([[-np.inf], cuts, [np.inf]]) - arc[:-1, None]) / np.diff(arc)[:, None], 0, 1)
    populations = estimate_populations(particles, curve.knots, np.diff(below), seed, PATCH_SD / 2, are_peaks=False)

    centres, places = cluster_means(expected, labels), cluster_means(position[:, None], labels)[:, 0]
    ends = np.interp([PATH_TAIL, 1 - PATH_TAIL], np.append(0, curve.knots.weights.cumsum()), arc)
    start, end = places[0] + arc[[0, -1]] if is_closed else ends
    wanted = np.linspace(start, end, 200)
    path = np.column_stack([np.interp(wanted, places, column, period=period) for column in centres.T])
    for axis, column in zip(particles.axes, curve.knots.means.T, strict=True):
        path[:, axis] = np.interp(wanted, middles, column, period=period)
    return Cover(labels, centres, populations, path)


def _expectations(particles: Posteriors, prior: Mixture, values: np.ndarray) -> list[np.ndarray]:
    """Each particle's posterior mean (n, m) of the pieces' `values` (K, m), and that (n, r) of its latent."""

    def work(chunk: Posteriors) -> tuple[np.ndarray, np.ndarray]:
        weighed = prior.weigh(chunk.likelihood())
        return weighed.shares() @ values.astype(np.float32), chunk.on_all_axes(weighed.latents())

    return particles.in_chunks(work, len(prior))


def _main_order(points: np.ndarray) -> np.ndarray:
    """Sorts `points` (K, d) along their main direction, which rises with the axis that it is closest to."""
    direction = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
    return np.argsort(points @ (direction * np.sign(direction[np.abs(direction).argmax()])), kind="stable")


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
