"""Particles that the model does not describe, judged against the spread of the others and not by a quota."""

import numpy as np
import torch
from torch import Tensor

from relion_solvar.solver.posterior import Observations, Posterior
from relion_solvar.tuning import TUNING

_LEAST_GROUP = 30  # particles, for an optics group to have a typical value of its own


def misfit_measures(whole: list[Observations], coarse: list[Observations], prior_factor: Tensor) -> Tensor:
    """(n, 4) terms of each view's likelihood, from the whole band and from its first `TUNING.coarse_band` shells.

    They are how much of the mean's finer detail the image holds (relative, less 1), the variance of that,
    and the Mahalanobis distances of the coarse shells and of all. The first ignores the components,
    because a common contaminant becomes one of them.
    """

    def terms(chunks: list[Observations]) -> Tensor:
        columns = [
            (observations.signal[:, 0], observations.precision[:, 0, 0], _distance(observations, prior_factor))
            for observations in chunks
        ]
        return torch.cat([torch.stack(column, 1) for column in columns])

    everything, low = terms(whole), terms(coarse)
    slope, curvature, _ = (everything - low).unbind(1)
    variance = 1 / (curvature.clamp(min=0) + 1e-2)
    return torch.stack([slope * variance, variance, low[:, 2], everything[:, 2]], 1)


def _distance(observations: Observations, prior_factor: Tensor) -> Tensor:
    return observations.energy - (
        Posterior.of(observations, prior_factor).unit_mean * (observations.signal @ prior_factor)
    ).sum(1)


def outlier_scores(measures: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(n,) the worst of: too little of the molecule's detail, and too much residual, in robust standard deviations."""
    loss, variance = -_centred(measures[:, 0], group), measures[:, 1]
    faintness = loss / np.sqrt(variance + max(_spread(loss) ** 2 - float(np.median(variance)), 0))
    faintness = np.minimum(faintness / _spread(faintness), TUNING.outlier_threshold * loss / TUNING.least_detail_loss)
    # The cube root of a chi-squared variable is close to normal.
    residuals = [_centred(np.cbrt(distance), group) for distance in measures[:, 2:].T]
    return np.max([faintness, *(values / _spread(values) for values in residuals)], axis=0)


def _centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    counts = np.bincount(group)
    ranked, middle = values[np.lexsort((values, group))], np.cumsum(counts) - counts // 2 - 1
    return values - np.where(counts >= _LEAST_GROUP, ranked[middle], np.median(values))[group]


def _spread(centred: np.ndarray) -> float:
    return max(1.4826 * float(np.median(np.abs(centred))), 1e-6)
