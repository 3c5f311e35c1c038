"""The contrast and the noise that the particles of one micrograph or tomogram share.

Thick ice or another collection makes a good particle faint or noisy, so it is judged by its own micrograph's standard.
"""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.junk.measures import Measures
from relion_solvar.solver.model import Quality
from relion_solvar.solver.posterior import Posterior
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_DETAIL_VARIANCE = 0.1  # of good particles' true detail, relative to its mean. No one image then outweighs the others
_LEAST_DETAIL = 0.1  # of a group's typical particle, relative to the mean map's, as a divisor
_OWN_ERRORS = 3  # by which one micrograph must differ to have a level that the others do not vouch for


def levelled(views: Views, quality: Quality, measures: Measures, whole: list[Posterior]) -> tuple[Quality, Measures]:
    """With each micrograph's `contrast` and `noise` learnt anew, and the measures relative to those."""
    residual = torch.cat([each.residual_energy for each in whole]) * quality.noise / views.image_counts
    most, trust = TUNING.micrograph_range, quality.weight + TUNING.least_weight
    noise = _pooled(views, residual.clamp(min=1e-6).log(), trust)[0].exp().clamp(most**-2, most**2)

    detail = measures.detail * quality.contrast
    precision = 1 / (measures.detail_variance * quality.contrast**2 + _DETAIL_VARIANCE)
    (of_good, typical), (of_all, overall) = (_pooled(views, detail, precision * each) for each in (trust, 1))
    contrast = (1 + of_good / typical.clamp(min=_LEAST_DETAIL)).clamp(1 / most, most)
    # A micrograph with less detail than even that range allows is not faint, but junk.
    contrast = torch.where(overall + of_all > overall / most, contrast, 1)
    rescaled = measures.rescaled(contrast / quality.contrast, noise / quality.noise)
    return replace(quality, contrast=contrast, noise=noise), rescaled


def inherited(known: Views, quality: Quality, views: Views, new: Quality) -> Quality:
    """The `new` quality of these `views`, with the contrast and noise that the `known` have on their micrographs."""
    levels = torch.stack([quality.contrast.log(), quality.noise.log(), torch.ones_like(quality.noise)], 1)
    sums = levels.new_zeros((int(views.micrograph.max()) + 1, 3))
    sums = sum_over_processes(sums.index_add_(0, known.tensor(known.micrograph[known.particle]), levels))
    contrast, noise, count = sums.index_select(0, views.tensor(views.micrograph[views.particle])).T
    return replace(new, contrast=(contrast / count.clamp(min=1)).exp(), noise=(noise / count.clamp(min=1)).exp())


def _pooled(views: Views, values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """(n,) the mean value on each view's micrograph less that in its group, shrunk for its error; and the group's."""
    one_copy = weight * views.tensor(views.primary)

    def sums(index: Tensor, count: int, *terms: Tensor) -> Tensor:
        stacked = torch.stack(terms, 1)
        return sum_over_processes(stacked.new_zeros((count, len(terms))).index_add_(0, index, stacked)).T

    total, weights = sums(views.group, len(views.magnification), one_copy * values, one_copy)
    typical = (total / weights.clamp(min=1e-20)).index_select(0, views.group)
    departure, index = values - typical, views.tensor(views.micrograph[views.particle])
    terms = one_copy, one_copy**2, one_copy * departure, one_copy * departure**2
    weights, squares, total, spread = sums(index, int(views.micrograph.max()) + 1, *terms).double()
    weights = weights.clamp(min=1e-20)
    mean, share = total / weights, (squares / weights**2).clamp(min=1e-20)  # 1 over the number of particles, in effect
    error = share * (spread - mean * total).sum().clamp(min=1e-20) / (weights * (1 - share)).sum().clamp(min=1e-20)
    # The true means vary as the micrographs show on the whole, or as this one shows beyond its errors.
    variance = (weights @ (mean**2 - error) / weights.sum()).clamp(min=0).maximum(mean**2 - _OWN_ERRORS**2 * error)
    shrunk = mean * variance / (variance + error).clamp(min=1e-30) * (share < 0.999)
    return shrunk.float().index_select(0, index), typical
