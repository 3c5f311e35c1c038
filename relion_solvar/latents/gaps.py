"""Which pieces of a mixture are separated by a real gap, and which are parts of one continuum.

A mixture cuts a continuum into pieces too, so its pieces are not classes. Two pieces are apart only if the particles
between them thin out. The test is made between neighbouring pieces, never between whole groups: the two halves of a
curved continuum can look well separated along a straight line.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import logsumexp, ndtr

from relion_solvar.latents.likelihood import Likelihood
from relion_solvar.latents.mixture import Mixture, separations
from relion_solvar.tuning import TUNING

NEIGHBOURS = 6
CLEAR_PATH = 1.4  # a third piece's squared distances to a pair, over theirs: 1 in a square, 2 in an even triangle
POSITIONS = (np.arange(24) + 0.5) / 24  # from one piece (0) to the other (1)
WIDTH_LEVELS = 4
LEAST_WIDTH = 0.04  # of the distance between the pieces: a bin of POSITIONS
STRAY_SHARE = 0.01
EM_STEPS = 100
MIDPOINT_STEPS = 15
NEAR_LOG_LIKELIHOOD = 5  # particles that other pieces explain better by more than this say nothing of a pair
BENDING_SIGMAS = 6  # between pieces further apart, no bend can hide a bridge

Pair = tuple[int, int]


class Gaps:
    """The evidence for a gap between any two pieces of a mixture, measured when it is first asked for."""

    def __init__(self, mixture: Mixture, blurred: Likelihood) -> None:
        self.mixture, self.blurred = mixture, blurred
        self.distance = separations(mixture.means, blurred)  # (K, K) standard deviations
        self._scores = mixture.scores(blurred)
        self._best = self._scores.max(axis=1)
        self._known: dict[Pair, float] = {}

    def evidence(self, first: int, second: int) -> float:
        """The log-likelihood ratio of a gap against a bridge."""
        larger, smaller = sorted((first, second), key=lambda piece: (-self.mixture.weights[piece], piece))
        if (larger, smaller) not in self._known:
            reach = self.distance[first, second] ** 2 / 4 + NEAR_LOG_LIKELIHOOD
            rows = np.flatnonzero(self._scores[:, [first, second]].max(axis=1) > self._best - reach)
            evidence = _evidence_of_dip(*self._in_tube(rows, larger, smaller))
            if evidence > 0 and self.distance[first, second] < BENDING_SIGMAS:
                evidence = min(evidence, self._evidence_against_midpoint(rows, larger, smaller))
            self._known[larger, smaller] = evidence
        return self._known[larger, smaller]

    def _in_tube(self, rows: np.ndarray, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Position (m,) from 0 to 1 and its standard deviation (m,), for the particles in a tube round both pieces.

        The tube holds those that would belong to one of the two if slid to the midpoint. Its cross-section is the
        same all along, so an even continuum of any dimension fills it evenly.
        """
        means, scores = self.mixture.means, self._scores
        step = means[second] - means[first]
        pull = self.blurred.precision[rows] @ step.astype(np.float32)
        precision = pull @ step + 1e-12
        position = (self.blurred.linear[rows] @ step - pull @ means[first]) / precision
        slid = scores[rows] - np.log(self.mixture.weights + 1e-30) + (0.5 - position)[:, None] * (pull @ means.T)
        inside = np.isin(slid.argmax(axis=1), (first, second))
        return position[inside], precision[inside] ** -0.5

    def _evidence_against_midpoint(self, rows: np.ndarray, larger: int, smaller: int) -> float:
        """How much likelier the particles are with a third piece level with one of the two than half-way between them.

        A tight bend in a continuum shows as a dip in any straight tube, but it gains from a piece half-way and a
        little to one side. A class that is wider than the others gains more from one beside its own centre.
        """
        means, pair = self.mixture.means, [larger, smaller]
        nearest = np.argsort(self.distance[pair].min(axis=0), kind="stable")
        beside = nearest[~np.isin(nearest, pair)][:4]
        root = np.linalg.cholesky(self.blurred.typical)
        # The first direction joins the pair. A bend lies in the plane of the pair and its neighbours.
        basis, lengths = np.linalg.qr(((means[[smaller, *beside]] - means[larger]) @ root).T)
        local = self.blurred.within(rows, means[larger], np.linalg.solve(root.T, basis).T)
        weights, scores = self.mixture.weights[pair], self._scores[rows].astype(float)
        scores -= scores[:, [larger]] - np.log(weights[0])
        scores[:, pair] = -1e30
        others = logsumexp(scores, axis=1)

        step, extra = lengths[:, 0], TUNING.bridge_midpoint * weights[1]
        bridged, points = _best_local_fit(
            local, others, np.outer([0, 1, 0.5], step), weights, extra, abs(step[0]) * TUNING.most_bend
        )
        aside = points[2] - points[:2].mean(axis=0)
        aside[0] = 0
        aside /= np.linalg.norm(aside) + 1e-9
        starts = (np.vstack([0 * step, step, end * step + aside]) for end in (0, 1))
        return max(_best_local_fit(local, others, start, weights, extra, np.inf)[0] for start in starts) - bridged


def find_classes(gaps: Gaps, linked: frozenset[Pair] = frozenset()) -> np.ndarray:
    """The class (K,) of each piece, from 0. `linked` pairs count as bridged whatever lies between them."""
    weights, tree = gaps.mixture.weights, spanning_pairs(gaps.distance)
    needed = _needed_evidence(np.array([gaps.evidence(*pair) for pair in tree if pair not in linked]))
    # The density of particles at each piece, in particles for each peak of a point-like class.
    height = np.exp(-0.5 * gaps.distance**2) @ weights * len(gaps.blurred)
    group = np.arange(len(weights))
    pairs = {*tree, *linked, *neighbours(gaps.distance)}
    for a, b in sorted(pairs, key=lambda pair: (-height[list(pair)].min(), gaps.distance[pair])):
        sides = group == group[a], group == group[b]
        if group[a] == group[b] or _is_valley(min(height[a], height[b]), height, weights, sides):
            continue
        # Pieces this close are what a continuum is cut into, so other pairs' gaps do not speak for them.
        is_close = gaps.distance[a, b] < TUNING.close_sigmas
        if (a, b) in linked or gaps.evidence(a, b) <= (max(needed, TUNING.gap_chance) if is_close else needed):
            group[sides[1]] = group[a]
    return np.unique(group, return_inverse=True)[1]


def leans_to_gaps(gaps: Gaps) -> bool:
    """Whether separate peaks explain the particles better than bridges do, even if not beyond doubt."""
    evidence = [gaps.evidence(*pair) for pair in spanning_pairs(gaps.distance)]
    return bool(evidence) and float(np.mean(evidence)) > TUNING.gap_chance * (1 - len(evidence) ** -0.5)


def _is_valley(link: float, height: np.ndarray, weights: np.ndarray, sides: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether a link is clearly far below the peaks on both `sides`, (K,) bool, with few particles off the peaks."""
    peak, both = min(height[side].max() for side in sides), sides[0] | sides[1]
    low_share = weights[both & (height < peak / 2)].sum() / weights[both].sum()
    return bool(link + 2 * np.sqrt(link) < TUNING.valley_depth * peak and low_share < TUNING.valley_share)


def spanning_pairs(distance: np.ndarray) -> list[Pair]:
    """The pairs of the shortest tree that joins all pieces, each with its lower index first."""
    first, second = minimum_spanning_tree(distance + 1e-6 * (1 - np.eye(len(distance)))).nonzero()
    return [(int(min(pair)), int(max(pair))) for pair in zip(first, second, strict=True)]


def _needed_evidence(evidence: np.ndarray) -> float:
    """What one pair must show to count as a gap, given the `evidence` (m,) of all, which must suffice together.

    The share of pairs with a gap is learnt. Among many clear classes a doubtful gap is likely real, and along a
    continuum it is likely chance.
    """
    share = np.append(np.linspace(0.01, 0.99, 50), 0.99)
    prior = np.append(np.full(50, 0.01), 0.5)  # as likely as not, a set with a gap has no motion
    fair = evidence[:, None] - TUNING.gap_chance
    posterior = np.log(prior) + np.logaddexp(np.log1p(-share), np.log(share) + fair).sum(axis=0)
    if logsumexp(posterior) < TUNING.gap_evidence:
        return float(evidence.max(initial=TUNING.gap_evidence))
    usual = float(np.exp(posterior - logsumexp(posterior)) @ share)
    return TUNING.gap_chance + float(np.log((1 - usual) / usual))


def neighbours(distance: np.ndarray) -> list[Pair]:
    """Pairs of near pieces with no third beside the line between them, whose particles would fill a gap."""
    return [
        (min(a, int(b)), max(a, int(b)))
        for a, row in enumerate(distance)
        for b in np.argsort(row, kind="stable")[1 : NEIGHBOURS + 1]
        if np.delete(row**2 + distance[b] ** 2, (a, b)).min(initial=np.inf) > CLEAR_PATH * row[b] ** 2
    ]


def _evidence_of_dip(position: np.ndarray, width: np.ndarray) -> float:
    """Whether the particles between a larger piece at 0 and a smaller one at 1 are likelier with a gap than a bridge.

    `position` (m,) is noisy, with standard deviation `width` (m,). Only the shape of the histogram between 0 and 1
    counts, so nothing that lies beyond the pieces can feign a gap. Each hypothesis is any sum of its profiles.
    """
    within = (position >= 0) & (position < 1)
    if not within.any():
        return 0.0
    levels = np.array_split(np.flatnonzero(within)[np.argsort(width[within], kind="stable")], WIDTH_LEVELS)
    levels = [level for level in levels if len(level)]
    counts = np.array([np.histogram(position[level], len(POSITIONS), (0, 1))[0] for level in levels])
    blur = np.hypot([np.median(width[level]) for level in levels], LEAST_WIDTH)[:, None]

    def peak(place: float) -> np.ndarray:
        return np.exp(-0.5 * ((POSITIONS - place) / blur) ** 2) / (blur * np.sqrt(2 * np.pi))

    def up_to(place: float) -> np.ndarray:
        return ndtr((place - POSITIONS) / blur)

    margins = np.linspace(0, (1 - TUNING.gap_width) / 2, 3)
    gap = [peak(0), peak(1), *map(up_to, margins), *(1 - up_to(1 - margin) for margin in margins)]
    floor = up_to(np.inf)
    bridge = [peak(0), *map(up_to, (0.25, 0.5, 0.75, 1)), floor, floor + TUNING.bridge_bump * peak(1)]
    return _best_likelihood(counts, np.array(gap)) - _best_likelihood(counts, np.array(bridge))


def _best_likelihood(counts: np.ndarray, profiles: np.ndarray) -> float:
    """The log-likelihood of `counts` (levels, bins) under the best sum of `profiles` (m, levels, bins), by EM."""
    profiles = profiles / profiles.mean(axis=2, keepdims=True)
    profiles = ((1 - STRAY_SHARE) * profiles + STRAY_SHARE).reshape(len(profiles), -1)
    counts, weights = counts.ravel(), np.full(len(profiles), 1 / len(profiles))
    for _ in range(EM_STEPS):
        weights *= profiles @ (counts / (weights @ profiles)) / counts.sum()
    return float(counts @ np.log(weights @ profiles))


def _best_local_fit(
    local: Likelihood, others: np.ndarray, start: np.ndarray, weights: np.ndarray, extra: float, most_aside: float
) -> tuple[float, np.ndarray]:
    """The log-likelihood of three pieces that are fitted from `start` (3, q), and where they end.

    They share the sum of `weights` (2,), of which the third has `extra`. It keeps its first coordinate, and stays
    within `most_aside` of that axis. `others` (m,) is each particle's log-density under all other pieces.
    """
    points, free = start.copy(), weights.sum() - extra
    weights = np.append(weights - extra / 2, extra)
    for _ in range(MIDPOINT_STEPS):
        scores = np.column_stack([local.at(points) + np.log(weights), others])
        top = scores.max(axis=1)
        shares = np.exp((scores - top[:, None]).clip(min=-30))
        total = shares.sum(axis=1)
        shares = shares[:, :3] / total[:, None]
        weights[:2] = free * shares[:, :2].sum(axis=0) / shares[:, :2].sum()
        sums = local.summed(shares)
        points += np.linalg.solve(sums.precision + np.eye(start.shape[1]), sums.slope(points)[..., None])[..., 0]
        points[2, 0] = start[2, 0]
        points[2, 1:] *= min(1.0, most_aside / (float(np.linalg.norm(points[2, 1:])) + 1e-30))
    return float(np.sum(top + np.log(total))), points
