"""A job's states as one mixture in the latents, with its weights in each condition.

A class or a patch is one piece. A motion along a path is a row of pieces at even physical steps, between two ends that
are fitted too, and with log weights that vary smoothly along it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d

from relion_solvar.conditions.coordinate import MIDDLES, SHAPE_SD, STEPS, UNEVENNESS, Path
from relion_solvar.conditions.sampling import Sample
from relion_solvar.conditions.shapes import Profile, Shares
from relion_solvar.conditions.weights import Pieces, Weights, fit_weights
from relion_solvar.latents.likelihood import SAMPLE, Likelihood, Posteriors
from relion_solvar.latents.mixture import Mixture, improve, improve_with_spread
from relion_solvar.latents.shapes import Continuum

TERMS = 10  # of a motion's log weights, which so can have up to five wells
USUAL_WELLS = 1.5  # along a motion. The prior on finer detail falls with the square of its frequency
# Priors, shared and for each condition, on: the logarithm of the noise's variance; that of the latents' scale, which an
# error of the contrast changes; and their offset along the states' main direction, in standard deviations.
NUISANCE_SD = np.array([[0.15, 0.1, 0.1], [0.1, 0.03, 0.03]])
_ROUNDS = 3  # of spacing a motion's pieces evenly and refitting them, as each fit makes the steps uneven again


@dataclass(frozen=True)
class Motion:
    continuum: Continuum
    path: Path
    pieces: slice  # of the mixture


@dataclass(frozen=True)
class Landscape:
    weights: Weights
    member: np.ndarray  # (P, K) how much of each piece belongs to each state
    motions: list[Motion]
    offsets: np.ndarray  # (C, d) of each condition's particles from their pieces, in a typical particle's sigmas

    def shares(self, count: int) -> Shares:
        """Of the states, in the first `count` conditions."""
        return self.weights.shares(self.member, count)

    def profile(self, motion: Motion, count: int) -> Profile:
        """Of all particles and of the first `count` conditions, over the share of the motion that has been made."""
        sample = self.weights.sample
        weights, slopes = self.weights.averaged(np.eye(len(self.member))[:, motion.pieces], sample.views)
        mixing = np.vstack([sample.sizes / sample.sizes.sum(), np.eye(len(sample.sizes))[:count]])
        weights, slopes = mixing @ weights, np.tensordot(mixing, slopes, 1)
        relative = slopes / weights[..., None] - (slopes.sum(axis=1) / weights.sum(axis=1)[:, None])[:, None]
        error = np.hypot(self.weights.error(relative), UNEVENNESS)
        energy, own = -np.log(weights), motion.continuum
        kept = slice(None) if own.closed else slice(1, -1)
        energy = energy[:, kept] - energy[:, kept].min(axis=1, keepdims=True)
        return Profile(own.first, own.last, MIDDLES[kept], "fraction", energy, error[:, kept])


def fit_landscape(
    particles: Posteriors,
    sample: Sample,
    centres: np.ndarray,
    classes: np.ndarray,
    population: np.ndarray,
    continua: Sequence[Continuum],
    norms: np.ndarray,
) -> Landscape:
    """Of states with these `centres` (K, r), `classes` (K,) and `population` (K,), and components of `norms` (r,)."""
    axes, lines = particles.axes, [each for each in continua if each.path is not None]
    single = [k for k in range(len(centres)) if not any(each.first <= k <= each.last for each in lines)]
    motions = [
        Motion(each, Path(path[:, axes], norms[axes], each.closed), slice(first, first + STEPS))
        for each, first in zip(lines, len(single) + STEPS * np.arange(len(lines)), strict=True)
        if (path := each.path) is not None
    ]
    moving = [population[each.first : each.last + 1].sum() for each in lines]
    start = np.concatenate([population[single], np.repeat(moving, STEPS) / STEPS])
    points = [centres[single][:, axes], *(each.path.even_steps() for each in motions)]
    mixture = Mixture(start.clip(1e-6), np.vstack(points), np.zeros((len(axes),) * 2))
    mixture, motions = _refitted(mixture, motions, particles.sample(SAMPLE // 2, seed=0).likelihood())

    data = [replace(particles, rows=rows).likelihood().blurred(mixture.spread) for rows in sample.rows]
    model = _Model(replace(mixture, spread=0 * mixture.spread), motions, data)
    in_class = np.concatenate([classes[single], *(np.full(STEPS, classes[each.first]) for each in lines)])
    patches = np.eye(len(single))[:, np.bincount(classes)[classes[single]] > 1]
    detail = block_diag(patches, *(_smooth_terms(each.path) for each in motions))
    priors = np.hstack([NUISANCE_SD, np.outer([1, 0], np.tile(SHAPE_SD, len(lines)))])
    free = np.eye(in_class.max() + 1)[in_class]
    weights = fit_weights(sample, Pieces(model.log_densities, np.log(start + 1e-6), free, detail, priors))

    member = np.zeros((len(mixture), len(centres)))
    member[np.arange(len(single)), single] = 1
    pooled = _pooled(weights)
    for motion in motions:
        states = slice(motion.continuum.first, motion.continuum.last + 1)
        member[motion.pieces, states] = _overlaps(pooled[motion.pieces], population[states])
    offsets = np.array([model.offset(weights, index) for index in range(len(data))])
    return Landscape(weights, member, motions, offsets)


@dataclass(frozen=True)
class _Model:
    """Its nuisance parameters are those of NUISANCE_SD, then those of SHAPE_SD for each motion."""

    mixture: Mixture
    motions: list[Motion]
    data: list[Likelihood]  # of each condition

    def moved(self, nuisance: np.ndarray) -> Mixture:
        (noise, scale, offset), means = nuisance[:3], self.mixture.means.copy()
        for motion, own in zip(self.motions, nuisance[3:].reshape(-1, len(SHAPE_SD)), strict=True):
            means[motion.pieces] = motion.path.even_steps(own)
        main = np.linalg.eigh(self.mixture.covariance())[1][:, -1]
        means, even = means * np.exp(scale) + offset * main, np.full(len(means), 1 / len(means))
        return replace(self.mixture, weights=even, means=means, inflation=float(self.mixture.inflation * np.exp(noise)))

    def log_densities(self, condition: int, nuisance: np.ndarray) -> np.ndarray:
        """(n, P). A stray is as likely under any piece."""
        weighed = self.moved(nuisance).weigh(self.data[condition])
        good = weighed.good[:, None]
        return (
            np.log(good * len(self.mixture) * weighed.shares() + (1 - good + 1e-20)) + weighed.log_likelihood[:, None]
        )

    def offset(self, weights: Weights, condition: int) -> np.ndarray:
        """(d,) how far a condition's particles lie from the places that their pieces have in all, in sigmas."""
        data, own = self.data[condition], weights.sample.views[condition] @ weights.by_view[condition]
        weighed = replace(self.moved(weights.nuisance(condition)), weights=own).weigh(data)
        sizes = weights.sample.sizes
        usual = self.moved(sizes @ [weights.nuisance(each) for each in range(len(sizes))] / sizes.sum()).means
        precision = data.precision * weighed.good[:, None, None]
        pull = np.einsum("nij,nj->i", precision, data.measured - weighed.shares() @ usual)
        return np.linalg.solve(precision.sum(axis=0), pull) @ data.whitening


def _refitted(mixture: Mixture, motions: list[Motion], data: Likelihood) -> tuple[Mixture, list[Motion]]:
    """With the places and the noise that the particles show. The states' own fit allowed a motion no deep valley."""
    if not motions:
        return improve_with_spread(mixture, data, rounds=4), motions

    def smoothed(free: Mixture) -> Mixture:
        means, weights = free.means.copy(), free.weights.copy()
        for each in motions:
            own, root = weights[each.pieces], np.sqrt(len(data) * weights[each.pieces] + 1)[:, None]
            waves = each.path.waves(min(2 * means.shape[1] + 2, STEPS // 2))[0]
            means[each.pieces] = waves @ np.linalg.lstsq(root * waves, root * means[each.pieces], rcond=None)[0]
            level = np.exp(gaussian_filter1d(np.log(own), 1, mode="wrap" if each.path.closed else "reflect"))
            own[:] = level * own.sum() / level.sum()
        return replace(free, means=means, weights=weights)

    for _ in range(_ROUNDS):
        means = mixture.means.copy()
        for each in motions:
            means[each.pieces] = each.path.even_steps()
        mixture = improve(replace(mixture, means=means), data, 12, smoothed)
        motions = [replace(each, path=each.path.through(mixture.means[each.pieces])) for each in motions]
    return mixture, motions


def _smooth_terms(path: Path) -> np.ndarray:
    """(STEPS, TERMS) the finer the smaller."""
    waves, cycles = path.waves(TERMS + 1)
    return (waves / np.hypot(1, (cycles / USUAL_WELLS) ** 2))[:, 1:]


def _pooled(weights: Weights) -> np.ndarray:
    """(P,) in all particles."""
    sample = weights.sample
    return np.einsum("c,cv,cvp->p", sample.sizes / sample.sizes.sum(), sample.views, weights.by_view)


def _overlaps(pieces: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(P, K) how much of each piece lies in each state, if both divide one row of particles in these shares."""
    edges, cuts = (np.append(0, each.cumsum()) / each.sum() for each in (pieces, states))
    return np.diff(np.clip((cuts - edges[:-1, None]) / np.diff(edges).clip(1e-12)[:, None], 0, 1))
