"""Particles that the model does not describe, judged against the spread of the others and not by a quota."""

import numpy as np
import torch
from torch import Tensor

from relion_solvar.solver.posterior import Observations, Posterior
from relion_solvar.solver.priors import contrast_terms

THRESHOLD = 4.0  # robust standard deviations
COARSE_BAND = 6  # shells in which any blob of the right size matches the molecule
_LEAST_GROUP = 30  # particles, for an optics group to have a typical value of its own


def misfit_measures(whole: list[Observations], coarse: list[Observations], root: Tensor) -> Tensor:
    """(n, 4) terms of each view's likelihood, from the whole band and from its first `COARSE_BAND` shells.

    They are the contrast of the finer detail (relative, less 1), its variance, and the Mahalanobis
    distances of the coarse shells and of all.
    """
    joined = Observations(*map(torch.cat, zip(*(vars(chunk).values() for chunk in coarse), strict=True)))
    parts = zip(*(values.split([len(chunk.energy) for chunk in whole]) for values in vars(joined).values()), strict=True)
    return torch.cat([_measures(chunk, Observations(*part), root) for chunk, part in zip(whole, parts, strict=True)])


def _measures(whole: Observations, coarse: Observations, root: Tensor) -> Tensor:
    fine, fixed = whole.without(coarse), root.clone()
    fixed[0, 0].zero_()
    slope, curvature, _ = contrast_terms(fine, Posterior.of(fine, fixed), fixed).unbind(1)
    variance = 1 / (curvature + 1e-2)
    distances = [
        seen.energy - (Posterior.of(seen, root).unit_mean * (seen.signal @ root)).sum(1) for seen in (coarse, whole)
    ]
    return torch.stack([slope * variance, variance, *distances], 1)


def outlier_scores(measures: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(n,) the worst of: too little of the molecule's detail, and too much residual, in robust standard deviations."""
    contrast, variance = _centred(measures[:, 0], group), measures[:, 1]
    true_spread = max(_spread(contrast) ** 2 - float(np.median(variance)), 0)
    faintness = -contrast / np.sqrt(variance + true_spread)
    # The cube root of a chi-squared variable is close to normal.
    residuals = [_centred(np.cbrt(distance), group) for distance in measures[:, 2:].T]
    return np.max([values / _spread(values) for values in (faintness, *residuals)], axis=0)


def _centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    counts = np.bincount(group)
    ranked, middle = values[np.lexsort((values, group))], np.cumsum(counts) - counts // 2 - 1
    return values - np.where(counts >= _LEAST_GROUP, ranked[middle], np.median(values))[group]


def _spread(centred: np.ndarray) -> float:
    return max(1.4826 * float(np.median(np.abs(centred))), 1e-6)
