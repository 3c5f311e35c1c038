"""A continuum with one degree of freedom, as a smooth curve through the latents: open, or closed into a loop."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse.csgraph import dijkstra

from relion_solvar.latents.gaps import Gaps, Pair, neighbours, spanning_pairs
from relion_solvar.latents.kmeans import nearest
from relion_solvar.latents.likelihood import Likelihood, Posteriors
from relion_solvar.latents.mixture import Mixture, with_next_spread
from relion_solvar.tuning import TUNING

KNOTS_PER_PIECE = 4
KNOTS = (32, 256)  # least and most
MOST_COEFFICIENTS = 2500  # of the spline, over all axes: they are solved for together
ROUNDS, STEPS = 3, 4


@dataclass(frozen=True)
class Chain:
    """Pieces of a mixture that lie in a row."""

    pieces: np.ndarray  # (m,) in order
    closed: bool  # the last is a neighbour of the first


@dataclass(frozen=True)
class Curve:
    """A mixture whose pieces, the knots, lie close together and in order."""

    knots: Mixture
    closed: bool

    def arc(self, scale: np.ndarray) -> np.ndarray:
        """(M + 1,) the distance along the curve at which each knot's stretch begins, with axes weighted by `scale`."""
        lengths = np.linalg.norm(self._tangents() * scale, axis=1)
        return np.concatenate([[0], np.cumsum(lengths + 1e-9)])

    def positions(self, points: np.ndarray, metric: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(n,) on the `arc`, of the places nearest to `points` (n, d) under the precision `metric` (d, d)."""
        root = np.linalg.cholesky(metric)
        points, knots, tangents = points @ root, self.knots.means @ root, self._tangents() @ root
        knot = nearest(points, knots)
        beyond = (
            np.einsum("ni,ni->n", points - knots[knot], tangents[knot]) / (np.square(tangents).sum(1) + 1e-30)[knot]
        )
        return np.interp(knot + 0.5 + beyond.clip(-0.5, 0.5), np.arange(len(knots) + 1), self.arc(scale))

    def reversed(self) -> "Curve":
        return replace(self, knots=self.knots.select(np.arange(len(self.knots))[::-1]))

    def _tangents(self) -> np.ndarray:
        means = self.knots.means
        return (np.roll(means, -1, 0) - np.roll(means, 1, 0)) / 2 if self.closed else np.gradient(means, axis=0)


def find_chain(gaps: Gaps) -> Chain | None:
    """The row of pieces that holds the most particles, or None if many lie on other branches."""
    weights, distance = gaps.mixture.weights, gaps.distance
    if len(weights) == 1:
        return Chain(np.zeros(1, int), False)
    # Where a curve folds back, a piece may lie nearer to one across the gap than to the next along the curve.
    cost = 2 * distance
    for a, b in neighbours(distance):
        if gaps.evidence(a, b) < TUNING.gap_evidence:
            cost[a, b] = cost[b, a] = distance[a, b]
    pieces = _heaviest_path(spanning_pairs(cost), weights)
    steps = distance[pieces[:-1], pieces[1:]]
    if weights[distance[pieces].min(axis=0) > TUNING.branch_steps * np.median(steps)].sum() > TUNING.branch_share:
        return None
    return Chain(pieces, _is_closed(gaps, pieces))


def _is_closed(gaps: Gaps, pieces: np.ndarray) -> bool:
    """Whether the step from the last of `pieces` (m,) to the first is like the steps between them."""
    steps, closing = gaps.distance[pieces[:-1], pieces[1:]], gaps.distance[pieces[0], pieces[-1]]
    if closing > min(TUNING.longest_step * np.median(steps), 0.6 * steps.sum()):
        return False
    others = [gaps.evidence(a, b) for a, b in zip(pieces[:-1], pieces[1:], strict=True)]
    if np.median(others) > TUNING.gap_evidence:  # every step is a gap, as between the frames of a simulation
        return True
    is_usual = len(pieces) >= TUNING.long_row and closing < TUNING.usual_step * np.median(steps)
    return gaps.evidence(pieces[0], pieces[-1]) < (TUNING.gap_evidence if is_usual else -TUNING.gap_chance)


def fine_steps(gaps: Gaps, scale: np.ndarray) -> frozenset[Pair]:
    """The neighbours in a long, smooth row of pieces. Such a row is one motion, even if its steps can be told apart."""
    weights, tree = gaps.mixture.weights, spanning_pairs(gaps.distance)
    if len(weights) <= TUNING.most_automatic_states:
        return frozenset()
    pieces = _heaviest_path(tree, weights)
    steps = np.diff(gaps.mixture.means[pieces] * scale, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-30
    if len(pieces) <= TUNING.most_automatic_states or np.median((steps[1:] * steps[:-1]).sum(1)) < TUNING.smooth_turn:
        return frozenset()
    longest = TUNING.longest_step * np.median(gaps.distance[pieces[:-1], pieces[1:]])
    return frozenset(pair for pair in tree if gaps.distance[pair] < longest and np.isin(pair, pieces).any())


def fit_curve(chain: Chain, mixture: Mixture, metric: np.ndarray, sample: Posteriors) -> Curve:
    """A spline that starts through the chain, fitted by EM. `metric` (d, d) is the precision of a typical particle.

    EM is stopped early on purpose: run to its end, it would gather the knots' weights into a few spikes.
    """
    knots = _first_knots(mixture.select(chain.pieces), chain.closed, metric)
    count = int(np.clip(len(chain.pieces) + 2 * (not chain.closed), 4, MOST_COEFFICIENTS // len(metric)))
    basis = _spline_basis(len(knots), min(count, len(knots) // 2), chain.closed)
    for _ in range(ROUNDS):
        blurred = sample.likelihood(knots.spread)
        for _ in range(STEPS):
            shares = knots.shares(blurred)
            means = _best_spline(basis, blurred.summed(shares), knots.means, metric)
            knots = Mixture(shares.mean(axis=0, dtype=float), means, knots.spread)
        knots = with_next_spread(knots, blurred)
    return Curve(knots, chain.closed)


def _heaviest_path(tree: list[Pair], weights: np.ndarray) -> np.ndarray:
    mass = np.zeros((len(weights), len(weights)))
    for a, b in tree:
        mass[a, b] = weights[a] + weights[b]
    total, previous = dijkstra(mass, directed=False, return_predecessors=True)
    start, end = np.unravel_index(total.argmax(), total.shape)
    path = [end]
    while path[-1] != start:
        path.append(previous[start, path[-1]])
    return np.array(path)


def _first_knots(row: Mixture, closed: bool, metric: np.ndarray) -> Mixture:
    """Evenly spaced knots on the line through the pieces of `row`, which share out those pieces' weights."""
    root = np.linalg.cholesky(metric)
    corners, spread = row.means @ root, root.T @ row.spread @ root
    if closed:
        corners = np.vstack([(corners[0] + corners[-1]) / 2, corners, (corners[0] + corners[-1]) / 2])
    elif len(row) == 1:
        values, vectors = np.linalg.eigh(spread)
        corners = corners + np.outer([-1, 0, 1], vectors[:, -1]) * (0.1 + 3 * np.sqrt(max(values[-1], 0)))
    else:
        outward = corners[[0, -1]] - corners[[1, -2]]
        step = np.linalg.norm(outward, axis=1, keepdims=True) + 1e-9
        width = np.sqrt(np.einsum("ei,ij,ej->e", outward, spread, outward).clip(0))[:, None] / step
        ends = corners[[0, -1]] + outward * np.maximum(0.5, 2.5 * width / step)
        corners = np.vstack([ends[0], corners, ends[1]])

    steps = np.diff(corners, axis=0)
    lengths = np.linalg.norm(steps, axis=1) + 1e-9
    arc = np.concatenate([[0], lengths.cumsum()])
    count = int(np.clip(KNOTS_PER_PIECE * len(row), *KNOTS))
    places = (np.arange(count) + 0.5) / count * arc[-1]
    along = np.einsum("ei,ij,ej->e", steps[1:], spread, steps[1:]).clip(0) / lengths[1:] ** 2
    variance = along + (len(row) > 1) * (0.2 * (lengths[:-1] + lengths[1:])) ** 2 + (arc[-1] / count) ** 2
    bumps = np.exp(-0.5 * (places[:, None] - arc[1:-1]) ** 2 / variance)
    weights = bumps / bumps.sum(axis=0) @ row.weights + 1e-3 / count
    means = np.column_stack([np.interp(places, arc, column) for column in corners.T]) @ np.linalg.inv(root)
    return Mixture(weights / weights.sum(), means, np.zeros_like(spread))


def _spline_basis(knots: int, count: int, closed: bool) -> np.ndarray:
    """(knots, count) cubic B-splines, evenly spaced."""
    spans = count if closed else count - 3
    basis = BSpline.design_matrix((np.arange(knots) + 0.5) / knots * spans, np.arange(-3.0, spans + 4), 3).toarray()
    if closed:
        basis[:, :3] += basis[:, count:]
    return basis[:, :count]


def _best_spline(basis: np.ndarray, sums: Likelihood, before: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The knots (M, d) on the likeliest spline. Each is tied to its place `before` as if by one more particle."""
    (knots, count), rank = basis.shape, len(metric)
    products = (basis[:, :, None] * basis[:, None]).reshape(knots, -1)
    blocks = (products.T @ (sums.precision + metric).reshape(knots, -1)).reshape(count, count, rank, rank)
    matrix = blocks.transpose(0, 2, 1, 3).reshape(count * rank, -1)
    return basis @ np.linalg.solve(matrix, (basis.T @ (sums.linear + before @ metric)).ravel()).reshape(count, rank)
