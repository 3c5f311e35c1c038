"""From the coordinates of every copy to the subunit's states, the counts, and the patterns."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import binom

from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.mixture import Mixture, improve, improve_with_spread
from relion_solvar.latents.points import LEAST_CLASS, MOST_STATES
from relion_solvar.latents.populations import Populations, estimate_populations, for_clusters, of_memberships
from relion_solvar.latents.shapes import Partition, Reading
from relion_solvar.latents.states import find_states
from relion_solvar.optics.symmetry import product_table, symmetry_operators
from relion_solvar.subunits.cooperativity import find_neighbours
from relion_solvar.subunits.decoding import DRAWS, MOST_WEIGHED, Belief, Sampled, Weighed, can_decode, fit_decoder
from relion_solvar.subunits.shapes import Copies, Counts, Patterns, Subunits

LEAST_MEMBERS = 10  # particles of a pattern that gets a map
_PATH_KNOTS = 40  # along a subunit's motion: closer than one copy's noise can tell apart


def find_subunits(copies: Copies, kept: np.ndarray, seed: int) -> tuple[Subunits, Partition, Populations | None]:
    """Of the particles that are `kept` (m,). Also the states of one subunit, and the populations of any patterns.

    Whatever the record says of single rows, it says here of the m particles.
    """
    size, (count, total) = len(copies.components), copies.coordinates.shape
    order = total // size
    own = np.einsum("ncicj->ncij", copies.covariance.reshape(count, order, size, order, size)).reshape(-1, size, size)
    every = Posteriors(copies.coordinates.reshape(-1, size), own, np.arange(count * order), np.arange(size))
    single, scale = every.select(np.repeat(kept, order)), np.sqrt(np.square(copies.components).sum(axis=(1, 2, 3)))
    found = find_states(every.all_means, own, None, seed, scale, single.rows)
    subunit, errors = _classes(found, single, seed)
    coordinate = _along_motion(found, every).reshape(count, order) if found.continua else None

    particles, neighbours = Posteriors(copies.coordinates, copies.covariance, np.arange(count), np.arange(total)), None
    has_classes, counts, patterns, populations = len(subunit) > 1, None, None, None
    if has_classes and can_decode(subunit, single.sample(SAMPLE, seed).likelihood(), order):
        subunit, shares, counts, patterns, populations = _decoded(copies, subunit, particles, kept, seed)
        subunit = replace(subunit, weights=shares[kept].mean(axis=(0, 1), dtype=float))
    else:
        if not has_classes:
            stretches = Mixture(found.population, found.centres, np.zeros((size, size)))
            spread = improve_with_spread(stretches, single.sample(SAMPLE, seed).likelihood(), 2).spread
            subunit, errors = replace(stretches, spread=spread), found.population_error
        shares = _shares(subunit, every).reshape(count, order, -1)
    if has_classes:
        neighbours = counts.neighbours if counts else find_neighbours(subunit, particles.select(kept), copies, seed)
        found = replace(found, centres=subunit.means, classes=np.arange(len(subunit)), continua=())
    labels = shares.argmax(axis=2).astype(np.int8)
    errors = errors * for_clusters(shares[kept].reshape(-1, len(subunit)), np.repeat(np.arange(kept.sum()), order))
    fields = subunit.means, subunit.weights, errors, labels, shares.max(axis=2), coordinate, kept, counts, patterns
    found = replace(found, population=subunit.weights, population_error=errors, labels=labels[:, 0])
    return Subunits(copies.group, found.finding, has_classes, *fields, neighbours or ()), found, populations


def _classes(found: Partition, single: Posteriors, seed: int) -> tuple[Mixture, np.ndarray]:
    """The subunit's classes, the commonest first, and their errors. If undecided, those that it would have."""
    finding, count = found.finding, len(found.centres)
    group, errors = found.classes, finding.population_error
    if finding.readings[-1:] == (Reading(count, 0),):
        group, errors = np.arange(count), found.population_error
    member = np.eye(group.max() + 1)[group].T * found.population
    shares, spread = member.sum(axis=1), np.zeros((found.centres.shape[1],) * 2)
    start = Mixture(shares, member @ found.centres / shares[:, None], spread)
    data = single.sample(SAMPLE, seed).likelihood()
    fitted = improve_with_spread(start, data, 6) if len(shares) < count else start
    order = np.argsort(-shares, kind="stable")
    return improve(fitted, data, 50).select(order), errors[order]


def _shares(mixture: Mixture, particles: Posteriors) -> np.ndarray:
    return particles.in_chunks(lambda chunk: (mixture.weigh(chunk.likelihood()).shares(),), len(mixture))[0]


def _along_motion(found: Partition, every: Posteriors) -> np.ndarray:
    """Each copy's expected place from 0 to 1 along the longest motion, or along its widest axis if that is no line."""
    moving = max(found.continua, key=lambda each: each.last - each.first)
    path, centres = moving.path, found.centres[moving.first : moving.last + 1]
    if path is None:
        axis = np.linalg.svd(centres - centres.mean(axis=0))[2][0]
        ends = np.quantile(every.means @ axis, [0.01, 0.99])
        return np.interp(every.means @ axis, ends, [0, 1]).astype(np.float32)
    knots = path[np.linspace(0, len(path) - 1, _PATH_KNOTS).astype(int)]
    line = Mixture(np.full(_PATH_KNOTS, 1 / _PATH_KNOTS), knots, np.zeros((path.shape[1],) * 2))
    places = np.linspace(0, 1, _PATH_KNOTS, dtype=np.float32)
    if moving.closed:
        return np.angle(_shares(line, every) @ np.exp(2j * np.pi * places)) / (2 * np.pi) % 1
    return _shares(line, every) @ places


def _decoded(
    copies: Copies, subunit: Mixture, particles: Posteriors, kept: np.ndarray, seed: int
) -> tuple[Mixture, np.ndarray, Counts, Patterns | None, Populations | None]:
    """The subunit's states as fitted in whole particles, each copy's (m, g, S) probabilities, and what they form."""
    operators = symmetry_operators(copies.group)
    order, products, good = len(operators), product_table(operators), particles.select(kept)
    decoder = fit_decoder(subunit, good, products, seed)

    def beliefs(among: Posteriors) -> Iterator[Belief]:
        return map(decoder.belief, among.chunks(max(MOST_WEIGHED, DRAWS * order) // 4))

    common = _common(np.concatenate([each.likeliest() for each in beliefs(good.sample(SAMPLE, seed))]), products)
    frame_of, columns = _frames(common, products), []
    for belief in beliefs(particles):
        frames = belief.tally(frame_of(belief.patterns), (len(common) + 1) * order).reshape(-1, len(common) + 1, order)
        by_count = belief.tally((belief.patterns > 0).sum(axis=2), order + 1)
        columns.append((belief.of_copies(len(subunit)), by_count, frames.sum(axis=2), frames.argmax(axis=2)))
    shares, by_count, by_pattern, turns = (np.concatenate(column) for column in zip(*columns, strict=True))

    found = _populations(decoder, good, lambda patterns: (patterns > 0).sum(axis=1), by_count[kept], seed)
    independent = binom.pmf(np.arange(order + 1), order, found.share @ np.arange(order + 1) / order)
    neighbours = find_neighbours(decoder.subunit, good, copies, seed)
    counts = Counts(found.share, found.error, independent, _log_likelihood(by_count, found), neighbours)

    # A pattern that is the likeliest for no particle is pooled, and a pool too small for a map is shared out.
    sizes = np.bincount(by_pattern[kept].argmax(axis=1), minlength=len(common) + 1)
    if not sizes[:-1].any():
        return decoder.subunit, shares, counts, None, None
    listed = np.vstack([common, np.full(order, -1)])
    states = np.flatnonzero(sizes >= np.append(np.ones(len(common)), max(LEAST_MEMBERS, LEAST_CLASS * kept.sum())))
    pooled = _populations(decoder, good, lambda patterns: frame_of(patterns) // order, by_pattern[kept], seed)
    populations = Populations(pooled.share[states] / pooled.share[states].sum(), pooled.error[states])
    log_likelihood = _log_likelihood(by_pattern[:, states], populations)
    turn = turns[np.arange(len(turns)), states[(log_likelihood + np.log(populations.share)).argmax(axis=1)]]
    pool = np.einsum("n,ncs->s", by_pattern[kept, -1] + 1e-9, shares[kept])
    places = np.vstack([decoder.places(common), np.tile(pool / pool.sum() @ decoder.subunit.means, order)])
    return decoder.subunit, shares, counts, Patterns(listed[states], turn, log_likelihood, places[states]), populations


def _codes(order: int) -> np.ndarray:
    """(g,) numbers whose sum, weighted by a pattern, stands for it. Two patterns share one once in 2^50."""
    return np.random.default_rng(0).integers(1 << 50, size=order)


def _common(patterns: np.ndarray, products: np.ndarray) -> np.ndarray:
    """(K, g) the commonest of the (n, g) `patterns`, by rising count. Each stands for all its symmetry mates."""
    least_code = (patterns @ _codes(len(products))[np.argsort(products, axis=0)]).min(axis=1)
    _, first, sizes = np.unique(least_code, return_index=True, return_counts=True)
    ranked = np.argsort(-sizes, kind="stable")[: MOST_STATES - (len(sizes) > MOST_STATES)]
    ranked = ranked[sizes[ranked] >= max(LEAST_MEMBERS, LEAST_CLASS * len(patterns))]
    chosen = [max(map(tuple, pattern[products.T])) for pattern in patterns[first[ranked]]]
    return np.array(sorted(chosen, key=lambda each: (np.count_nonzero(each), each)), int).reshape(-1, len(products))


def _frames(common: np.ndarray, products: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function of patterns (..., g): `g k + t` if operator t turns one into the `common` pattern k, or else `g K`."""
    codes = _codes(len(products))
    known, frames = np.unique(common[:, np.argsort(products, axis=0).T] @ codes, return_index=True)
    known, frames = np.append(known, np.iinfo(np.int64).max), np.append(frames, common.size)

    def frame_of(patterns: np.ndarray) -> np.ndarray:
        place = np.searchsorted(known, code := patterns @ codes)
        return np.where(known[place] == code, frames[place], common.size)

    return frame_of


def _populations(
    decoder: Weighed | Sampled, particles: Posteriors, kind_of: Callable, memberships: np.ndarray, seed: int
) -> Populations:
    """Of the kinds into which `kind_of` sorts patterns, and in which the particles have `memberships` (n, K)."""
    if isinstance(decoder, Sampled):
        found = of_memberships(memberships)
    else:
        member = np.eye(memberships.shape[1])[kind_of(decoder.patterns)]
        # The patterns' places were fitted together, so freeing each pair's would only add noise. The errors allow it.
        tied, free = (
            estimate_populations(particles, decoder.mixture, member, seed, are_peaks=each) for each in (False, True)
        )
        found = Populations(tied.share, free.error)
    return replace(found, error=np.hypot(found.error, 1 / len(particles)))  # what no particle shows may still exist


def _log_likelihood(memberships: np.ndarray, populations: Populations) -> np.ndarray:
    ratio = np.log(memberships + 1e-30) - np.log(populations.share + 1e-9).astype(np.float32)
    return ratio - ratio.max(axis=1, keepdims=True)
