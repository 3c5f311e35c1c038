"""The two objectives, as functions of the kernel's Gram matrices.

With y the whitened image less the projected mean and A the projected components, a view's loss is

    ml:  y' (A A' + I)^-1 y / 2 + log det(A A' + I) / 2
    ls:  |y y' - A A' - I|^2 / 4, less the term that holds only the number of pixels

The functions for the losses are differentiated by autograd. The scores are the same gradients written
out, as weights on the kernel's columns, and come with the curvature that Fisher scoring needs.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from relion_solvar.solver.posterior import Posterior


def loss_terms(gram: Tensor, contrast: Tensor, channels: int) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of a loss, from the (n, K, K) Gram matrices of the mean and components, at `contrast` (n,)."""
    residual = gram[:, : channels + 1, channels] - contrast[:, None] * gram[:, : channels + 1, 0]
    precision = gram[:, 1:channels, 1:channels] * contrast[:, None, None] ** 2
    return precision, contrast[:, None] * residual[:, 1:channels], residual[:, channels] - contrast * residual[:, 0]


def ml_loss(precision: Tensor, signal: Tensor, energy: Tensor) -> Tensor:
    """(n,) from A'A (n, r, r), A'y (n, r) and y'y (n,)."""
    factor = torch.linalg.cholesky_ex(precision + torch.eye(signal.shape[1], device=signal.device))[0]
    solved = torch.linalg.solve_triangular(factor, signal[..., None], upper=False)
    return (energy - solved.square().sum((1, 2))) / 2 + factor.diagonal(dim1=1, dim2=2).log().sum(1)


def ls_loss(precision: Tensor, signal: Tensor, energy: Tensor) -> Tensor:
    """(n,) from the same."""
    trace = precision.diagonal(dim1=1, dim2=2).sum(1)
    return (energy**2 - 2 * (signal.square().sum(1) + energy) + precision.square().sum((1, 2)) + 2 * trace) / 4


LOSSES = {"ml": ml_loss, "ls": ls_loss}


@dataclass(frozen=True)
class Score:
    """The descent direction of the c volumes, summed over some views."""

    mix: Tensor  # (n, K, c) for `Kernel.back_project`
    curvature: Tensor  # (c, c) expected second derivative, per unit of coverage
    variance: Tensor  # (c, c) of the score's noise, per unit of coverage


def ml_score(posterior: Posterior) -> Score:
    """Residual times coefficient, averaged over the posterior. It is back-projected at the posterior's mean pose."""
    layout = posterior.observations.layout
    coefficients = posterior.mean()[:, layout.coefficients]
    moments = posterior.covariance()[:, :, layout.coefficients]
    moments[:, layout.coefficients].add_(coefficients[:, :, None] * coefficients[:, None])
    trust = posterior.observations.weight[:, None]
    weight = trust / posterior.observations.noise[:, None]
    curvature, variance = ((coefficients * each).T @ coefficients for each in (weight, weight * trust))
    return Score(layout.on_columns(-moments, coefficients[:, None]).mul_(weight[..., None]), curvature, variance)


def ls_score(posterior: Posterior) -> Score:
    """y y'A - A (A'A + I) for the components; the mean keeps its likelihood score. Poses are fixed."""
    likelihood, observations = ml_score(posterior), posterior.observations
    contrast, scale, latent = (posterior.mean()[:, :1], observations.scale[:, 1:], posterior.prior_factor[1:, 1:])
    signal = (
        observations.signal[:, 1:]
        - observations.precision[:, 1:, 0] * (contrast - observations.centre[:, :1]) / observations.scale[:, :1]
    )
    covariance = latent @ latent.T
    weights = torch.cat([contrast, scale * (signal @ covariance)], 1)
    overlap = covariance @ observations.precision[:, 1:, 1:] @ covariance * scale[:, None] * scale[:, :, None]
    moments = torch.cat([(contrast * weights[:, 1:])[:, None], overlap + covariance * scale[:, :, None] ** 2], 1)
    trust = (observations.weight / observations.noise)[:, None, None]
    of_components = observations.layout.on_columns(-moments, weights[:, None, 1:])
    mix = torch.cat([likelihood.mix[:, :, :1], of_components * trust], 2)
    # A step within the span of A changes A A' twice as much as one across it, and would diverge on `overlap` alone.
    curvature = torch.block_diag(likelihood.curvature[:1, :1], 2 * (overlap * trust).sum(0))
    return Score(mix, curvature, (weights * trust[:, 0] ** 2).T @ weights)


SCORES = {"ml": ml_score, "ls": ls_score}
