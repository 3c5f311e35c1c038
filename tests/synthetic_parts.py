"""Linear models of small scenes made of blobs, with the posteriors that the solver would give."""

import numpy as np
from synthetic_latents import observe

from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.parts.belt import find_belt
from relion_solvar.parts.finding import find_parts
from relion_solvar.parts.volumes import Volumes

BOX, VOXEL = 32, 6.0
Z, Y, X = (np.indices((BOX,) * 3, np.float32) - BOX // 2) * VOXEL


def ball(x, y, z, radius):
    """Protein, with a soft edge. Lengths are in angstroms."""
    return 1 / (1 + np.exp((np.sqrt((X - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2) - radius) / 3))


BODY = ball(0, 0, 0, 32)


def belt(rng):
    """Detergent round the body, with an outline of its own."""
    bearing = np.arctan2(Y, X)
    waves = sum(rng.normal(0, 3) * np.cos(m * bearing + rng.uniform(0, 7) * (m > 0)) for m in range(3))
    outside = np.hypot((np.hypot(X, Y) - 42 - waves).clip(0), Z) - 20
    return 0.35 * (1 - BODY) / (1 + np.exp(outside / 3))


def model_of(maps, shares, rank, noise=0.2, count=3000, seed=0):
    """The Volumes and Posteriors of `maps` in these `shares`, and each particle's map.

    `noise` is the posterior variance of the first latent. Weaker components have more.
    """
    rng, maps = np.random.default_rng(seed), np.array(maps, np.float32)
    state = rng.choice(len(maps), count, p=np.divide(shares, np.sum(shares)))
    weights = np.bincount(state, minlength=len(maps)) / count
    mean = np.tensordot(weights, maps, 1)
    centred = (maps - mean).reshape(len(maps), -1)
    weighted = centred * np.sqrt(weights)[:, None]
    variances, vectors = (each[..., ::-1][..., :rank] for each in np.linalg.eigh(weighted @ weighted.T))
    components = vectors.T @ weighted
    true = (centred @ components.T / variances)[state]
    latents, covariance = observe(true, 1 / (1 + (1 / noise - 1) * variances / variances[0]), rng)
    volumes = Volumes.of(mean, components.reshape(rank, *mean.shape), 1.0 * (X**2 + Y**2 + Z**2 < 90**2), BOX * VOXEL)
    return volumes, Posteriors(latents, covariance, np.arange(count), np.arange(rank)), state


def parts_in(volumes, particles, classes=None):
    return find_parts(volumes, find_belt(volumes), particles, classes, seed=0)
