"""The priors that explain the particles best: the spread of contrast, latents and pose errors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from relion_solvar.solver.collective import total
from relion_solvar.solver.model import Settings, blocks
from relion_solvar.solver.posterior import Observations, Posterior, matrix_power

# The share of a variable's prior variance that an image measures is kept above these. A prior could not
# widen again from exactly zero, and a candidate component that is too small is drawn to directions that
# lack variance as much as to those that have it.
_LEAST_INFORMATION = 0.01
_SEARCHING_INFORMATION = 0.3
# Poses that were fitted to these images share their noise, so they differ from ours by less than their error.
# The prior learnt from that difference is widened by this factor. Where there is no difference, poses still stay.
_FITTED_WIDENING = 2.0


def improve_root(
    seen: Sequence[Observations], root: Tensor, ranks: tuple[int, ...], settings: Settings, searching: bool = False
) -> Tensor:
    """One step of Fisher scoring on each block of the prior covariance, whose root is (v, v).

    Unlike an EM step, it is as fast for a variance near zero (good input poses, a weak component) as
    for a large one.
    """
    channels = 1 + sum(ranks)
    nuisances = [slice(0, 1)] * settings.refine_contrast + [slice(-5, -3), slice(-3, None)] * (len(root) > channels)
    widening = root.new_ones(len(root))
    widening[channels:].fill_(_FITTED_WIDENING if settings.poses_were_fitted else 1)
    root = root / widening
    parts = [
        (block, _SEARCHING_INFORMATION if searching else _LEAST_INFORMATION)
        for block in blocks(ranks)
        if block.stop > block.start
    ]
    parts += [(block, _LEAST_INFORMATION) for block in nuisances]
    sums, count = root.new_zeros((3, *root.shape)), root.new_zeros(1)
    for chunk in seen:
        posterior = Posterior.of(chunk, root)
        count += len(posterior.gain)
        for block, _ in parts:
            mean = posterior.unit_mean[:, block]
            measured = torch.eye(mean.shape[1], device=root.device) - posterior.unit_covariance[:, block, block]
            stacked = measured.flatten(0, 1)
            sums[:, block, block].add_(torch.stack([mean.T @ mean, measured.sum(0), stacked.T @ stacked]))
    sums = total(sums) / total(count).clamp(min=1)
    for block, least in parts:
        observed, expected, square = sums[:, block, block].unbind()
        inverse = matrix_power(square, -0.5, 1e-10)
        values, vectors = torch.linalg.eigh(inverse @ (observed - expected) @ inverse)
        information = ((expected @ vectors) * vectors).sum(0).clamp(min=1e-6)
        factor = torch.maximum((1 + values).clamp(0.2, 100), (least / information).clamp(max=9))
        root[block, block].copy_(root[block, block] @ (vectors * factor.sqrt()) @ vectors.T)
    return root * widening


def contrast_terms(seen: Observations, posterior: Posterior, root: Tensor) -> Tensor:
    """(n, 3) slope and curvature of each view's log-likelihood in its relative expected contrast, and 1."""
    coupling = seen.precision[:, 0] @ root
    slope = seen.signal[:, 0] - (coupling * posterior.unit_mean).sum(1)
    curvature = seen.precision[:, 0, 0] - ((posterior.unit_covariance * coupling[:, None]).sum(2) * coupling).sum(1)
    return torch.stack([slope, curvature.clamp(min=0), torch.ones_like(slope)], 1)


def improve_group_scale(scale: Tensor, terms: Tensor, group: Tensor) -> Tensor:
    """(groups,) expected contrast after one Newton step on the `contrast_terms`. It averages 1.

    Images are normalised by their noise, so groups differ in scale, which must not pass for variability.
    """
    slopes, curvatures, counts = total(terms.new_zeros((len(scale), 3)).index_add_(0, group, terms)).unbind(1)
    scale = scale * (1 + slopes / (curvatures + 4)).clamp(0.3, 3)
    return scale * counts.sum() / (scale * counts).sum()
