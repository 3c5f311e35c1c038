"""Latents with known truth, and the posteriors that the solver would give for them."""

import numpy as np
from scipy.stats import ortho_group


def standardise(points):
    """The same cloud on its principal axes, with unit variance on each."""
    return np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(points))


def observe(true, variances, rng, excess=1.0, information=1.0):
    """Posterior means and covariances for `true` (n, r). The precision varies between particles, as with the view.

    The noise's variance is `excess` times what the covariances say. `information` (n,) scales a particle's precision.
    """
    count, rank = true.shape
    pixels = max(12, rank + 4)
    views = rng.normal(size=(count, rank, pixels)) * np.sqrt(np.reshape(information, (-1, 1, 1)) / pixels)
    factor = np.sqrt(1 / np.asarray(variances) - 1)[:, None] * views
    precision = factor @ factor.transpose(0, 2, 1)
    linear = precision @ true[..., None] + np.sqrt(excess) * factor @ rng.normal(size=(count, pixels, 1))
    covariance = np.linalg.inv(precision + np.eye(rank))
    return (covariance @ linear)[..., 0].astype("f4"), covariance.astype("f4")


def cube(count, rng):
    """Three subunits, each present or absent, on rotated axes; and each particle's class."""
    kind = rng.integers(8, size=count)
    corners = 2.0 * (kind[:, None] >> np.arange(3) & 1) - 1
    return corners @ ortho_group.rvs(3, random_state=rng), kind


def arc(count, rank, rng):
    """One continuous motion, which bends through every component; and each particle's place on it, from 0 to 1."""
    place = rng.random(count)
    return np.sqrt(2) * np.cos(np.pi * (1 - place[:, None]) * np.arange(1, rank + 1)), place


def ring(count, rng):
    angle = rng.uniform(0, 2 * np.pi, count)
    return np.sqrt(2) * np.column_stack([np.cos(angle), np.sin(angle)])


def loop(turns, harmonics):
    """A domain that turns right round, at `turns` (n,) from 0 to 1: a closed curve through 2 * `harmonics` axes."""
    angles = 2 * np.pi * turns[:, None] * np.arange(1, harmonics + 1)
    return np.sqrt(2) * np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(turns), -1)


def two_classes(count, share, rng):
    """One latent, on which a class with this `share` lies above the other; and each particle's class."""
    kind = (rng.random(count) < share).astype(int)
    return (kind[:, None] - share) / np.sqrt(share * (1 - share)), kind
