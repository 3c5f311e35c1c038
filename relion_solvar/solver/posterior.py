"""Each particle's contrast, latents and pose, given its Gram matrix.

About the current pose, an image is linear in v *variables*: the c coefficients of the volumes and, when
poses are refined, a step in the shift (2, or 3 in tomography) and the turn (3). Their prior is Gaussian, so
the posterior is too, and every gradient can marginalise over all of them.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.kernels.interface import IMAGE, SHIFT, Kernel
from relion_solvar.optics.poses import composed
from relion_solvar.solver.model import HalfModel, Prior
from relion_solvar.solver.views import Poses
from relion_solvar.tuning import TUNING

_ROUNDING = 2e-5  # relative. A diagonal that is raised by its rounding error keeps a matrix definite


@dataclass(frozen=True)
class Layout:
    """Where each variable stands among the v of a view."""

    channels: int
    shift_dimensions: int  # 0 where the pose is no variable

    contrast = slice(0, 1)

    @property
    def coefficients(self) -> slice:
        return slice(0, self.channels)

    @property
    def latents(self) -> slice:
        return slice(1, self.channels)

    @property
    def shift(self) -> slice:
        return slice(self.channels, self.channels + self.shift_dimensions)

    @property
    def turn(self) -> slice:
        return slice(self.shift.stop, self.shift.stop + 3 * self.has_pose)

    @property
    def pose(self) -> slice:
        return slice(self.shift.start, self.turn.stop)

    @property
    def has_pose(self) -> bool:
        return self.shift_dimensions > 0

    def of_columns(self, values: Tensor, axis: int) -> Tensor:
        """`values` along the kernel's columns, without those of the image and the transfer function."""
        before, _, after = values.tensor_split([self.channels, self.channels + SHIFT.start], axis)
        return torch.cat([before, after], axis)

    def on_columns(self, variables: Tensor, image: Tensor) -> Tensor:
        """(n, K, ...) weights on the kernel's columns, from the variables' (n, v, ...) and the image's (n, 1, ...)."""
        return torch.cat([variables[:, self.coefficients], image, 0 * image, variables[:, self.pose]], 1)


@dataclass(frozen=True)
class Observations:
    """Each view's likelihood, in terms of the variables' departure from their prior means."""

    kernel: Kernel  # that made them, and will invert their precisions
    layout: Layout
    centre: Tensor  # (n, v) prior means
    scale: Tensor  # (n, v) the variables are centre + scale * (root @ unit normal)
    precision: Tensor  # (n, v, v) of `departure / scale`
    signal: Tensor  # (n, v) linear term of `departure / scale`
    energy: Tensor  # (n,) squared residual at the prior mean
    weight: Tensor  # (n,) of the view in every sum
    pose_weight: Tensor  # (n,) the same in sums about the input's poses, of which a relocated view says nothing
    noise: Tensor  # (n,) by which the Gram matrix was divided

    @classmethod
    def of(cls, kernel: Kernel, gram: Tensor, group: Tensor, half: HalfModel) -> "Observations":
        """From (n, K, K) Gram matrices. Poses are variables if these have the tangent's columns."""
        channels = half.channels
        layout = Layout(channels, half.poses.shift.shape[1] * (gram.shape[1] > channels + SHIFT.start))
        noise = half.quality.noise
        rows = layout.of_columns(gram, 1).div_(noise[:, None, None])
        precision, signal = layout.of_columns(rows, 2), rows[:, :, channels + IMAGE]
        contrast = half.coefficients[:, :1].clamp(min=TUNING.least_contrast)
        expected = half.prior.group_scale.index_select(0, group)[:, None] * half.quality.contrast[:, None]
        to_anchor = half.anchor.shift - half.poses.shift, composed(-half.poses.turn, half.anchor.turn)
        centre = torch.cat([expected, 0 * half.coefficients[:, 1:], *to_anchor], 1)
        scale = torch.cat([expected, contrast.expand(-1, channels - 1), _pose_scale(half)], 1)
        centre, scale = centre[:, : layout.pose.stop], scale[:, : layout.pose.stop]
        residual = signal - (precision * centre[:, None]).sum(2)
        energy = gram[:, channels + IMAGE, channels + IMAGE] / noise - ((signal + residual) * centre).sum(1)
        precision.mul_(scale[:, None]).mul_(scale[:, :, None])
        weights = half.quality.weight, half.quality.weight * ~half.relocated
        return cls(kernel, layout, centre, scale, precision, residual * scale, energy, *weights, noise)


@dataclass(frozen=True)
class Posterior:
    observations: Observations
    prior_factor: Tensor  # (v, v) takes unit normal variables to the prior's
    unit_mean: Tensor  # (n, v) of the unit normal variables
    unit_covariance: Tensor  # (n, v, v)
    log_likelihood_gain: Tensor  # (n,) over the prior mean

    @classmethod
    def of(cls, observations: Observations, prior_factor: Tensor) -> "Posterior":
        precision = (observations.precision @ prior_factor).mT @ prior_factor
        signal = observations.signal @ prior_factor
        precision.diagonal(dim1=1, dim2=2).add_(1).mul_(1 + _ROUNDING)
        covariance, log_determinant = observations.kernel.inverse(precision)
        mean = (covariance * signal[:, None]).sum(2)
        gain = ((mean * signal).sum(1) - log_determinant) / 2
        return cls(observations, prior_factor, mean, covariance, gain)

    def mean(self) -> Tensor:
        """(n, v) of the variables themselves."""
        return self.observations.centre + self.observations.scale * (self.unit_mean @ self.prior_factor.T)

    @property
    def residual_energy(self) -> Tensor:
        """(n,) the squared whitened residual at the mean, with the prior's penalty. Noise alone gives 1 a dimension."""
        return self.observations.energy - (self.unit_mean * (self.observations.signal @ self.prior_factor)).sum(1)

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
    sizes, weight = [len(chunk.weight) for chunk in observations], half.quality.weight
    parts = zip(observations, weight.split(sizes), (weight * ~half.relocated).split(sizes), strict=True)
    return [replace(chunk, weight=weight, pose_weight=pose_weight) for chunk, weight, pose_weight in parts]


def _pose_scale(half: HalfModel) -> Tensor:
    """(n, d + 3) 1, or what widens a relocated view's prior: however good the input's poses are, its own is a guess."""
    pairs = (half.prior.shift, TUNING.placed_shift_sd), (half.prior.turn, TUNING.placed_turn_sd)
    wider = [(sd / factor.norm(dim=1).clamp(min=1e-9)).clamp(min=1) for factor, sd in pairs]
    return torch.where(half.relocated[:, None], torch.cat(wider), 1.0)


def cholesky(precision: Tensor) -> Tensor:
    """Lower factors of (n, v, v) precisions, whose diagonals are first raised in place."""
    precision.diagonal(dim1=-2, dim2=-1).mul_(1 + _ROUNDING)
    return torch.linalg.cholesky_ex(precision)[0]


def residual_mix(posterior: Posterior) -> Tensor:
    """(n, K) weights on the kernel's columns that give each image less its expected prediction."""
    mean = posterior.mean()
    return posterior.observations.layout.on_columns(-mean, torch.ones_like(mean[:, :1]))


def factor_of(prior: Prior, layout: Layout) -> Tensor:
    """(v, v) block-diagonal factor of the variables' prior covariance."""
    latent = torch.eye(layout.channels - 1, device=prior.contrast.device)
    return torch.block_diag(prior.contrast, latent, *(prior.shift, prior.turn) * layout.has_pose)


def with_factor(prior: Prior, prior_factor: Tensor, layout: Layout) -> Prior:
    """The prior with the contrast and pose blocks of `prior_factor` (v, v)."""
    blocks = {"contrast": layout.contrast} | ({"shift": layout.shift, "turn": layout.turn} if layout.has_pose else {})
    return replace(prior, **{name: prior_factor[block, block].clone() for name, block in blocks.items()})


def with_unit_latents(half: HalfModel, prior_factor: Tensor) -> HalfModel:
    """The half with the latents' block of `prior_factor` (v, v) moved into its components."""
    latents = slice(1, half.channels)
    matrix = torch.block_diag(prior_factor.new_ones((1, 1)), prior_factor[latents, latents])
    return half.transformed(matrix, torch.linalg.inv_ex(matrix)[0])


def matrix_power(matrix: Tensor, power: float, floor: float = 1e-12) -> Tensor:
    """Of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return ((vectors * values.clamp(min=floor) ** power) @ vectors.mT).to(matrix.dtype)


def stepped(half: HalfModel, posteriors: list[Posterior]) -> HalfModel:
    """The half with the coefficients and poses of its views' posterior means."""
    mean, layout, poses = torch.cat([each.mean() for each in posteriors]), posteriors[0].observations.layout, half.poses
    if layout.has_pose:
        poses = Poses(poses.shift + mean[:, layout.shift], composed(poses.turn, mean[:, layout.turn]))
    return replace(half, coefficients=mean[:, layout.coefficients].contiguous(), poses=poses)
