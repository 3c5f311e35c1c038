"""How the particles are spread along a part's own axes, free of their noise."""

import numpy as np

from relion_solvar.latents.likelihood import SAMPLE, Posteriors, chunks
from relion_solvar.latents.mixture import Mixture, improve, improve_with_spread, many_points
from relion_solvar.parts.shapes import SHOWN_ERRORS

PLACES = 10  # that cover a motion. Steps are then short enough to follow a map through
LEAST_PLACE = 0.02  # of the particles. A place with fewer is a tail of the noise as often as an end of the motion


def along(particles: Posteriors, axes: np.ndarray) -> Posteriors:
    """The posteriors of `latents @ axes.T`. The rows of `axes` (d, r) are orthonormal, so the prior stays the same."""
    axes, rank = axes.astype(np.float32), axes.shape[1]
    rows = [particles.rows[part] for part in chunks(len(particles), rank**2)]
    means = np.concatenate([particles.all_means[each] @ axes.T for each in rows])
    covariance = np.concatenate([axes @ particles.all_covariances[each] @ axes.T for each in rows])
    return Posteriors(means, covariance, np.arange(len(particles)), np.arange(len(axes)))


def places(particles: Posteriors, count: int, seed: int) -> Mixture:
    """Two to `count` points that cover the true latents."""
    sample = particles.sample(SAMPLE, seed)
    data = sample.likelihood()
    found = improve(many_points(sample, data, count, seed), data, 60)
    return found.select(found.weights >= min(LEAST_PLACE, *np.sort(found.weights)[-2:]))


def two_levels(particles: Posteriors, seed: int) -> Mixture | None:
    """The lower and the higher of two points on one axis, if they explain the particles better than a bell curve."""
    data, starts = particles.sample(SAMPLE, seed).likelihood(), []
    for higher in (0.1, 0.5, 0.9):  # shares, each with the two places that give a unit variance
        means = np.array([[-higher], [1 - higher]]) / np.sqrt(higher * (1 - higher))
        starts.append(improve(Mixture(np.array([1 - higher, higher]), means, np.zeros((1, 1))), data, 10))
    levels = improve(max(starts, key=lambda start: start.weigh(data).log_likelihood.sum()), data, 200)
    bell = improve_with_spread(Mixture(np.ones(1), np.zeros((1, 1)), np.eye(1)), data, 3)
    gain = levels.weigh(data).log_likelihood - bell.weigh(data).log_likelihood
    is_better = gain.sum() > SHOWN_ERRORS**2 / 2 + 2  # that many standard errors, and two more parameters
    return levels.select(np.argsort(levels.means[:, 0])) if is_better else None
