"""Each particle's contrast, latents and pose, given its Gram matrix.

About the current pose, an image is linear in v *variables*: the c coefficients of the volumes and, when
poses are refined, a step in the shift (2, or 3 in tomography) and the turn (3). Their prior is Gaussian, so
the posterior is too, and every gradient can marginalise over all of them.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.optics.poses import composed
from relion_solvar.solver.model import HalfModel, Prior
from relion_solvar.solver.views import Poses
from relion_solvar.tuning import TUNING

POSE_TURN = slice(-3, None)  # among the variables: the contrast, the latents, the shift and the turn


def pose_shift(channels: int) -> slice:
    return slice(channels, -3)


@dataclass(frozen=True)
class Observations:
    """Each view's likelihood, in terms of the variables' departure from their prior means."""

    centre: Tensor  # (n, v) prior means
    scale: Tensor  # (n, v) the variables are centre + scale * (root @ unit normal)
    precision: Tensor  # (n, v, v) of `departure / scale`
    signal: Tensor  # (n, v) linear term of `departure / scale`
    energy: Tensor  # (n,) squared residual at the prior mean
    weight: Tensor  # (n,) of the view in every sum
    pose_weight: Tensor  # (n,) the same in sums about the input's poses, of which a relocated view says nothing

    @classmethod
    def of(cls, gram: Tensor, group: Tensor, half: HalfModel) -> "Observations":
        """From (n, K, K) Gram matrices. Poses are variables if these have the tangent's columns."""
        channels = half.coefficients.shape[1]
        rows = torch.cat([gram[:, :channels], gram[:, channels + 2 :]], 1)
        precision, signal = torch.cat([rows[:, :, :channels], rows[:, :, channels + 2 :]], 2), rows[:, :, channels]
        contrast = half.coefficients[:, :1].clamp(min=TUNING.least_contrast)
        expected = half.prior.group_scale.index_select(0, group)[:, None]
        to_anchor = half.anchor.shift - half.poses.shift, composed(-half.poses.turn, half.anchor.turn)
        centre = torch.cat([expected, 0 * half.coefficients[:, 1:], *to_anchor], 1)
        scale = torch.cat([expected, contrast.expand(-1, channels - 1), _pose_scale(half)], 1)
        centre, scale = centre[:, : signal.shape[1]], scale[:, : signal.shape[1]]
        residual = signal - (precision * centre[:, None]).sum(2)
        energy = gram[:, channels, channels] - ((signal + residual) * centre).sum(1)
        precision.mul_(scale[:, None]).mul_(scale[:, :, None])
        weight = half.standing.weight
        return cls(centre, scale, precision, residual * scale, energy, weight, weight * ~half.relocated)

    def whitened(self, prior_factor: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior precision (n, v, v) and linear term (n, v) of the unit normal variables."""
        precision = (self.precision @ prior_factor).mT @ prior_factor
        return precision.add_(torch.eye(prior_factor.shape[1], device=prior_factor.device)), self.signal @ prior_factor


@dataclass(frozen=True)
class Posterior:
    observations: Observations
    prior_factor: Tensor  # (v, v) takes unit normal variables to the prior's
    unit_mean: Tensor  # (n, v) of the unit normal variables
    unit_covariance: Tensor  # (n, v, v)
    log_likelihood_gain: Tensor  # (n,) over the prior mean

    @classmethod
    def of(cls, observations: Observations, prior_factor: Tensor) -> "Posterior":
        precision, signal = observations.whitened(prior_factor)
        factor, identity = cholesky(precision), torch.eye(signal.shape[1], device=signal.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        covariance = inverse.mT @ inverse
        mean = (covariance * signal[:, None]).sum(2)
        gain = (mean * signal).sum(1) / 2 - factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return cls(observations, prior_factor, mean, covariance, gain)

    def mean(self) -> Tensor:
        """(n, v) of the variables themselves."""
        return self.observations.centre + self.observations.scale * (self.unit_mean @ self.prior_factor.T)

    def drawn(self, normal: Tensor) -> "Posterior":
        """With a draw in place of the mean, made from unit `normal` numbers (n, v)."""
        step = (cholesky(self.unit_covariance.clone()) * normal[:, None]).sum(2)
        return replace(self, unit_mean=self.unit_mean + step)

    def covariance(self) -> Tensor:
        """(n, v, v) of the variables themselves."""
        scale, factor = self.observations.scale, self.prior_factor
        return ((self.unit_covariance @ factor.T).mT @ factor.T).mul_(scale[:, None]).mul_(scale[:, :, None])


def reweighted(observations: list[Observations], half: HalfModel) -> list[Observations]:
    """Of all the half's views, with the weights that they have now."""
    sizes, weight = [len(chunk.weight) for chunk in observations], half.standing.weight
    parts = zip(observations, weight.split(sizes), (weight * ~half.relocated).split(sizes), strict=True)
    return [replace(chunk, weight=weight, pose_weight=pose_weight) for chunk, weight, pose_weight in parts]


def _pose_scale(half: HalfModel) -> Tensor:
    """(n, d + 3) 1, or what widens a relocated view's prior: however good the input's poses are, its own is a guess."""
    pairs = (half.prior.shift, TUNING.placed_shift_sd), (half.prior.turn, TUNING.placed_turn_sd)
    wider = [(sd / factor.norm(dim=1).clamp(min=1e-9)).clamp(min=1) for factor, sd in pairs]
    return torch.where(half.relocated[:, None], torch.cat(wider), 1.0)


def cholesky(precision: Tensor) -> Tensor:
    """Lower factors of (n, v, v) precisions. The diagonal is raised by its rounding error, to keep them definite."""
    precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 2e-5)
    return torch.linalg.cholesky_ex(precision)[0]


def variable_columns(channels: int, columns: int, device: torch.device) -> Tensor:
    """The kernel's columns that belong to variables: all but the image and the transfer function."""
    return torch.cat([torch.arange(channels, device=device), torch.arange(channels + 2, columns, device=device)])


def residual_mix(posterior: Posterior, channels: int) -> Tensor:
    """(n, K) weights on the kernel's columns that give each image less its expected prediction."""
    mean = posterior.mean()
    return torch.cat([-mean[:, :channels], torch.ones_like(mean[:, :1]), 0 * mean[:, :1], -mean[:, channels:]], 1)


def factor_of(prior: Prior, channels: int, variables: int) -> Tensor:
    """(v, v) block-diagonal factor of the variables' prior covariance."""
    latent = torch.eye(channels - 1, device=prior.contrast.device)
    return torch.block_diag(prior.contrast, latent, prior.shift, prior.turn)[:variables, :variables]


def with_factor(prior: Prior, prior_factor: Tensor, channels: int) -> Prior:
    """The prior with the contrast and pose blocks of `prior_factor`."""
    prior = replace(prior, contrast=prior_factor[:1, :1].clone())
    if len(prior_factor) == channels:
        return prior
    return replace(
        prior,
        shift=prior_factor[pose_shift(channels), pose_shift(channels)].clone(),
        turn=prior_factor[POSE_TURN, POSE_TURN].clone(),
    )


def with_unit_latents(half: HalfModel, prior_factor: Tensor) -> HalfModel:
    """The half with the latents' block of `prior_factor` (v, v) moved into its components."""
    latents = slice(1, len(half.volumes))
    matrix = torch.block_diag(prior_factor.new_ones((1, 1)), prior_factor[latents, latents])
    return half.transformed(matrix, torch.linalg.inv_ex(matrix)[0])


def matrix_power(matrix: Tensor, power: float, floor: float = 1e-12) -> Tensor:
    """Of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return ((vectors * values.clamp(min=floor) ** power) @ vectors.mT).to(matrix.dtype)


def stepped(half: HalfModel, mean: Tensor) -> HalfModel:
    """The half with the coefficients and poses of the posterior means (n, v)."""
    channels, poses = half.coefficients.shape[1], half.poses
    if mean.shape[1] > channels:
        poses = Poses(poses.shift + mean[:, pose_shift(channels)], composed(poses.turn, mean[:, POSE_TURN]))
    return replace(half, coefficients=mean[:, :channels].contiguous(), poses=poses)
