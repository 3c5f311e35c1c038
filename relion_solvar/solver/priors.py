"""The priors that explain the particles best: the spread of contrast, latents and pose errors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.model import blocks
from relion_solvar.solver.posterior import Observations, Posterior, matrix_power
from relion_solvar.solver.problem import Shared
from relion_solvar.tuning import TUNING

# Factors within which one step changes a variance, as a Newton step overshoots from far off: in a pass, in raising it
# to its least information, and in cutting a new latent's to what it shows. Then the same for a group's contrast.
_STEP, _MOST_RAISING, _CUTTING, _SCALE_STEP = (0.2, 100), 9, (0.01, 10), (0.3, 3)
_SCALE_DAMPING = 4  # curvature added for a group's contrast: that of a prior as wide as half of it


def improve_prior_factor(shared: Shared, observations: Sequence[Observations], factor: Tensor) -> Tensor:
    """One step of Fisher scoring on each block of the prior covariance, given by its factor (v, v).

    Unlike an EM step, it is as fast for a variance near zero (good input poses, a weak component) as
    for a large one.
    """
    layout, settings = observations[0].layout, shared.settings
    nuisances = [layout.contrast] * settings.refine_contrast + [layout.shift, layout.turn] * layout.has_pose
    widening = factor.new_ones(len(factor))
    widening[layout.pose].fill_(TUNING.fitted_widening if settings.poses_were_fitted else 1)
    factor = factor / widening
    parts = [
        (block, TUNING.searching_information if shared.searching else TUNING.least_information)
        for block in blocks(shared.ranks)
        if block.stop > block.start
    ]
    parts += [(block, TUNING.least_information) for block in nuisances]
    sums = factor.new_zeros((4, *factor.shape))
    for chunk in observations:
        posterior = Posterior.of(chunk, factor)
        for block, _ in parts:
            weight = (chunk.pose_weight if block in (layout.shift, layout.turn) else chunk.weight)[:, None]
            mean = posterior.unit_mean[:, block]
            measured = torch.eye(mean.shape[1], device=factor.device) - posterior.unit_covariance[:, block, block]
            weighted = measured * weight[..., None]
            moments = (mean * weight).T @ mean, weighted.sum(0), weighted.flatten(0, 1).T @ measured.flatten(0, 1)
            sums[:3, block, block].add_(torch.stack(moments))
            sums[3, block, block].add_(weight.sum())
    sums = sum_over_processes(sums)
    sums = sums[:3] / sums[3].clamp(min=1)
    for block, least in parts:
        observed, expected, square = sums[:, block, block].unbind()
        inverse = matrix_power(square, -0.5, 1e-10)
        values, vectors = torch.linalg.eigh(inverse @ (observed - expected) @ inverse)
        information = ((expected @ vectors) * vectors).sum(0).clamp(min=1e-6)
        change = torch.maximum((1 + values).clamp(*_STEP), (least / information).clamp(max=_MOST_RAISING))
        factor[block, block].copy_(factor[block, block] @ (vectors * change.sqrt()) @ vectors.T)
    return factor * widening


def with_shown_latents(observations: Sequence[Observations], factor: Tensor) -> Tensor:
    """The `factor` (v, v), with each latent's variance cut to what these views show."""
    latents, factor = observations[0].layout.latents, factor.clone()
    for _ in range(2):
        sums = factor.new_zeros((2, latents.stop - latents.start))
        for chunk in observations:
            posterior = Posterior.of(chunk, factor)
            measured = 1 - posterior.unit_covariance.diagonal(dim1=1, dim2=2)[:, latents]
            sums += chunk.weight @ torch.stack([posterior.unit_mean[:, latents] ** 2 - measured, measured**2])
        excess, information = sum_over_processes(sums).unbind()
        factor[:, latents].mul_((1 + excess / information.clamp(min=1e-20)).clamp(*_CUTTING).sqrt())
    return factor


def contrast_terms(posterior: Posterior) -> Tensor:
    """(n, 3) slope and curvature of each view's log-likelihood in its relative expected contrast, and 1, weighted."""
    signal, precision = posterior.observations.signal[:, 0], posterior.observations.precision[:, 0]
    coupling = precision @ posterior.prior_factor
    slope = signal - (coupling * posterior.unit_mean).sum(1)
    curvature = precision[:, 0] - ((posterior.unit_covariance * coupling[:, None]).sum(2) * coupling).sum(1)
    return (
        torch.stack([slope, curvature.clamp(min=0), torch.ones_like(slope)], 1) * posterior.observations.weight[:, None]
    )


def improve_group_scale(scale: Tensor, terms: Tensor, group: Tensor) -> Tensor:
    """(groups,) expected contrast after one Newton step on the `contrast_terms`. It averages 1.

    Images are normalised by their noise, so groups differ in scale, which must not pass for variability.
    """
    slopes, curvatures, counts = sum_over_processes(terms.new_zeros((len(scale), 3)).index_add_(0, group, terms)).T
    scale = scale * (1 + slopes / (curvatures + _SCALE_DAMPING)).clamp(*_SCALE_STEP)
    return scale * counts.sum() / (scale * counts).sum()
