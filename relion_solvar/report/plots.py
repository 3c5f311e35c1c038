"""What both reports plot of the latents."""

import numpy as np

from relion_solvar.latents.density import Density, deconvolve
from relion_solvar.latents.likelihood import Posteriors, sample_rows
from relion_solvar.results.records import Fit

MOST_KEPT = 10_000


def kept_sample(fit: Fit) -> np.ndarray:
    """Rows drawn at random from those that were kept, or from all if none was."""
    kept = np.flatnonzero(fit.used if fit.outlier.all() else ~fit.outlier)
    return kept[sample_rows(len(kept), MOST_KEPT, seed=0)]


def density_on(fit: Fit, count: int) -> Density:
    """The density of conformations on the first `count` latents, or on all if there are fewer."""
    axes = np.arange(min(count, fit.rank))
    return deconvolve(Posteriors(fit.latents, fit.latent_covariance, kept_sample(fit), axes), seed=0)
