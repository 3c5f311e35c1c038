"""How far the domain goes, free of the shrinkage of each particle's own estimate.

Each image's likelihood is measured with the domain at even steps along its main motion. The shares of particles at
those steps are then fitted to all the images at once, so that no image has to be placed.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from relion_solvar.domain.hinge import RANGE_PERCENTILES
from relion_solvar.domain.rigid import from_twist
from relion_solvar.domain.sweeps import HalfImages, Part, held, residuals
from relion_solvar.kernels.interface import IMAGE, Kernel

# Constants that shape the result
STEPS = 36  # at which the domain is tried
MARGIN = 0.4  # of the estimates' range, added at each end. They fall short by less, unless images say next to nothing
SETTLED = 1e-5  # log-likelihood for each particle. A step of the fit that gains less only sharpens noise
RESAMPLES = 20  # of the particles, whose scatter gives the error to within a sixth
_MOST_FITTING_STEPS = 500  # a bound on the time, where the fit does not settle


@dataclass(frozen=True)
class Extent:
    """In degrees for a turn, and in box widths for a slide."""

    length: float  # between RANGE_PERCENTILES
    error: float  # one standard error


def tried_places(estimates: np.ndarray) -> np.ndarray:
    """(STEPS,) around the particles' (n,) own estimates."""
    low, high = np.percentile(estimates, RANGE_PERCENTILES)
    return np.linspace(low - MARGIN * (high - low), high + MARGIN * (high - low), STEPS)


def scan(
    kernel: Kernel, half: HalfImages, domain: Part, body: Part, twist: Tensor, own: Tensor, places: Tensor
) -> Tensor:
    """(n, STEPS) each view's log-likelihood with the domain at the `places`, less a constant.

    The domain's placements have it at the (count,) places `own`, and `twist` (6,) takes it one unit further.
    """
    grid = kernel.to_grid(domain.volume[None], domain.sampling.oversampling)
    position = half.views.tensor(half.views.position)
    found = half.contrast.new_zeros((len(places), len(half.views)))
    for owner, images in residuals(kernel, half, [body], domain.sampling.band, first_shell=1):
        contrast, index = half.contrast.index_select(0, owner), position.index_select(0, owner)
        for row, place in zip(found, places, strict=True):
            steps = from_twist((place - own.index_select(0, index))[:, None] * twist)
            gram = kernel.gram(grid, held(images, domain.placements.index_select(0, index) @ steps))
            row.index_add_(0, owner, contrast * (gram[:, 0, 1 + IMAGE] - contrast * gram[:, 0, 0] / 2))
    return found.T


def fitted_extent(log_likelihoods: np.ndarray, places: np.ndarray, seed: int) -> Extent | None:
    """From (n, STEPS) values of `scan`. None if the particles reach beyond the places that were tried."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True)) + 1e-30
    count, step = len(likelihoods), places[1] - places[0]
    resamples = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    weights = np.vstack([np.ones(count), resamples]) / count
    shares, score = np.full((len(weights), len(places)), 1 / len(places)), -np.inf
    for _ in range(_MOST_FITTING_STEPS):  # of expectation-maximisation
        each = shares @ likelihoods.T
        shares *= (weights / each) @ likelihoods
        last, score = score, np.log(each[0]).mean()
        if score - last < SETTLED:
            break
    edges = np.append(places - step / 2, places[-1] + step / 2)
    ends = np.array([np.interp(RANGE_PERCENTILES, 100 * np.append(0, row.cumsum()), edges) for row in shares])
    if ends[0, 0] < edges[1] or ends[0, 1] > edges[-2]:
        return None
    lengths = ends[:, 1] - ends[:, 0]
    return Extent(float(lengths[0]), float(np.hypot(lengths[1:].std(), step / 2)))
