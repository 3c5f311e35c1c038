"""The fewest points that explain the particles, and the islands into which wide gaps divide them."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from relion_solvar.latents.likelihood import MISFIT, Likelihood, Posteriors
from relion_solvar.latents.mixture import Expectation, Mixture, improve, improve_with_spread, many_points

MOST_PIECES = 256  # of any mixture, which finds up to about half as many classes
LEAST_CLASS = 0.003  # of the particles. A smaller island is more often junk than a class
ISLAND_SIGMAS = 5.0  # a gap this wide leaves no doubt, so what lies on its two sides is modelled separately
ROW_SIGMAS = 3.5  # points in a row that are closer than this are how a mixture imitates a continuum
MOST_STATES = 20  # of a continuum: as many maps as a user will look at. More points in a row are frames of a motion
LEAST_MEMBERS = 20  # particles of an island in a small set. Fewer are as often strays
STRETCHES = (0.1, 0.2)  # relative errors of the contrast that are tried, as they draw one class out into a row
IN_FRAMES = 0.8  # share of the particles that a row must hold to be the frames of one motion
LONGEST_FRAME = 2.2  # times its median step. A longer one is a gap between two motions


def fit_points(sample: Posteriors, data: Likelihood, seed: int) -> Mixture:
    """A point for each class, and a row or a net of them over a continuum. `data` is the `sample`'s likelihood."""
    count = min(16 + 6 * len(sample.axes), MOST_PIECES // 2)
    while True:
        start = many_points(sample, data, count, seed)
        points = pruned(improve(start, data, 5), data)
        # Where few points were spare, some of those that are left may each cover several classes.
        if 2 * len(points) <= count or len(start) < count or count == MOST_PIECES:
            return _stretched_if_better(points, data)
        count = min(2 * count, MOST_PIECES)


def _stretched_if_better(points: Mixture, data: Likelihood) -> Mixture:
    """Classes that are far from the mean are drawn out towards it by errors of contrast, and then take many points."""

    def score(mixture: Mixture) -> float:  # about what it would be on other particles
        return float(mixture.weigh(data).log_likelihood.mean()) - mixture.means.size / len(data)

    for stretch in STRETCHES if len(points) > 2 else ():
        fewer = pruned(improve(replace(points, stretch=stretch), data, 5), data)
        if score(fewer) < score(points) + 2 * MISFIT:
            break
        points = fewer
    return points


def with_split_classes_joined(points: Mixture, data: Likelihood) -> Mixture:
    """Fewer `points`, if the least error of the contrast explains two as one class, and nothing is lost by that.

    Such an error may split only the class that lies furthest out, and then gains too little to be fitted for all.
    """
    if points.stretch or len(points) < 3:
        return points
    fewer = pruned(improve(replace(points, stretch=STRETCHES[0]), data, 5), data, least=2)
    loss = (points.weigh(data).log_likelihood - fewer.weigh(data).log_likelihood).mean()
    return fewer if len(fewer) < len(points) and loss < data.misfit / 2 else points


def pruned(mixture: Mixture, data: Likelihood, least: int = 1) -> Mixture:
    """With neighbours merged while that loses no more than chance and misfit could gain, down to `least` pieces.

    A spread is fitted along the way, if the mixture has one.
    """
    has_spread, rank = mixture.spread.any(), mixture.means.shape[1]

    def refitted(start: Mixture, rounds: int) -> Mixture:
        return improve_with_spread(start, data, rounds) if has_spread else improve(start, data, 4 * rounds)

    while len(mixture) > least:
        now = mixture.weigh(data)
        partner = (sigmas(mixture, now.blurred) + np.diag(np.full(len(mixture), np.inf))).argmin(axis=1)
        joint = mixture.weights + mixture.weights[partner]
        allowed = 1.5 * rank + np.log(len(data)) + data.misfit * len(data) * joint
        excess = _merging_loss(now, partner) - allowed
        into, order = np.arange(len(mixture)), np.argsort(excess, kind="stable")
        untouched = np.ones(len(mixture), bool)
        for piece in order[: np.clip(np.sum(excess < 0), 1, len(mixture) - least)]:
            if untouched[[piece, partner[piece]]].all():
                into[piece], untouched[[piece, partner[piece]]] = partner[piece], False
        # Where no merge is cheap as things stand, the best may be once the others and the noise have made up for it.
        is_cheap = excess.min() < 0
        fewer = refitted(merged(mixture, into), 1 if is_cheap else 4)
        if not is_cheap and np.sum(now.log_likelihood - fewer.weigh(data).log_likelihood) > allowed[order[0]]:
            break
        mixture = fewer
    return refitted(mixture, 3)


def _merging_loss(now: Expectation, partner: np.ndarray) -> np.ndarray:
    """(K,) the log-likelihood that is lost if one piece takes the place of each piece and its `partner` (K,)."""
    mixture, shares = now.mixture, now.shares() * now.good[:, None]
    joint, moments = mixture.weights + mixture.weights[partner], mixture.weights[:, None] * mixture.means
    middles = (moments + moments[partner]) / joint[:, None]
    after = Expectation(replace(mixture, weights=joint, means=middles), now.blurred)
    gained = after.shares() * (after.good * np.exp(after.log_likelihood - now.log_likelihood))[:, None]
    return -np.log((1 - shares - shares[:, partner]).clip(min=1e-9) + gained).sum(axis=0)


def merged(mixture: Mixture, group: np.ndarray) -> Mixture:
    """With one piece for all those that have the same value of `group` (K,)."""
    member = (np.unique(group)[:, None] == group) * mixture.weights
    return replace(mixture, weights=member.sum(axis=1), means=member @ mixture.means / member.sum(axis=1)[:, None])


def sigmas(mixture: Mixture, blurred: Likelihood) -> np.ndarray:
    """Distances (K, K) between the pieces, in the standard deviations of a typical particle about its piece."""
    places = mixture.means @ blurred.whitening / np.sqrt(mixture.inflation)
    return cdist(places, places)


def close_rows(points: Mixture, data: Likelihood) -> np.ndarray:
    """(K, K) from the middle of three points in a close row, which turns by under 60 degrees, to its ends. Else inf."""
    distance = sigmas(points, data)
    steps = np.where((distance > 0) & (distance < ROW_SIGMAS), distance, np.inf)
    a, b = steps[:, :, None], steps[:, None]  # from each middle point to two others, which lie `distance` apart
    return np.where((a**2 + b**2 + a * b < distance**2).any(axis=2), steps, np.inf)


def without_close_rows(points: Mixture, data: Likelihood) -> Mixture:
    while np.isfinite(steps := close_rows(points, data)).any():
        group, (middle, end) = np.arange(len(points)), divmod(int(steps.argmin()), len(steps))
        group[middle] = end
        points = improve(merged(points, group), data, 5 + 100 // len(points))
    return points


def backbone(points: Mixture, data: Likelihood) -> np.ndarray:
    """The points (m,), in order, on the path through their shortest tree that holds the most particles."""
    tree = minimum_spanning_tree(sigmas(points, data) + 1e-6).toarray() > 0
    mass = tree * (points.weights[:, None] + points.weights)
    total, previous = dijkstra(mass, directed=False, return_predecessors=True)
    start, end = divmod(int(total.argmax()), len(total))
    path = [end]
    while path[-1] != start:
        path.append(previous[start, path[-1]])
    return np.array(path)


def unrolled(points: Mixture, data: Likelihood) -> np.ndarray:
    """The corners (6, 6, d) of a sheet through the points, laid flat by their distances along it (Isomap)."""
    distance = sigmas(points, data)
    near = distance <= np.sort(distance, axis=1)[:, :5].max(axis=1, keepdims=True)
    squared = dijkstra(distance * near + minimum_spanning_tree(distance).toarray() * ~near, directed=False) ** 2
    squared = np.nan_to_num(squared, posinf=0)
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1)[:, None] + squared.mean()
    flat = np.linalg.eigh(centred)[1][:, :2]
    # The grid's sides follow those of the smallest rectangle round the points.
    turns = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in np.radians(np.arange(0, 90, 5))]
    flat = min((flat @ turn for turn in turns), key=lambda turned: np.ptp(turned, axis=0).prod())
    places = 5 * (flat - flat.min(axis=0)) / (np.ptp(flat, axis=0) + 1e-9)
    closeness = softmax(-2 * cdist(np.indices((6, 6)).reshape(2, -1).T, places, "sqeuclidean"), axis=1)
    return (closeness @ points.means).reshape(6, 6, -1)


def are_frames(points: Mixture, data: Likelihood, scale: np.ndarray) -> bool:
    """Whether nearly all lie in one long, smooth row. That is one motion, even if its steps can be told apart."""
    row = backbone(points, data)
    if len(row) <= MOST_STATES or points.weights[row].sum() < IN_FRAMES:
        return False
    lengths = sigmas(points, data)[row[:-1], row[1:]]
    if lengths.max() > LONGEST_FRAME * np.median(lengths):
        return False
    steps = np.diff(points.means[row] * scale, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    return bool(np.median((steps[1:] * steps[:-1]).sum(axis=1)) > 0.5)  # unrelated classes turn by 120 degrees


def find_islands(points: Mixture, data: Likelihood, scale: np.ndarray) -> tuple[Mixture, np.ndarray]:
    """The points but for those of tiny islands, and the island (K,) of each, from 0.

    A gap is measured against how far each point's own particles reach towards the other, so a wide cloud that was cut
    into a few distant points stays whole.
    """
    if are_frames(points, data, scale):
        return points, np.zeros(len(points), int)
    owner, places = points.weigh(data).shares().argmax(axis=1), points.means @ data.whitening
    distance, reach = cdist(places, places), np.ones((len(points), len(points)))
    for piece in np.unique(owner):
        towards = (data.measured[owner == piece] @ data.whitening - places[piece]) @ (places - places[piece]).T
        reach[piece] = np.quantile(towards / (distance[piece] + 1e-9), 0.84, axis=0).clip(min=1)  # one sigma
    island = connected_components(distance < ISLAND_SIGMAS * (reach + reach.T) / 2)[1]
    sizes = np.bincount(island[owner], minlength=island.max() + 1)
    kept = sizes[island] >= min(max(LEAST_CLASS * len(data), LEAST_MEMBERS), sizes.max())
    return points.select(kept), np.unique(island[kept], return_inverse=True)[1]
