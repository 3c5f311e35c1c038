"""Who explains what, where the volumes and the particles' own variables could both do so.

A component may contain some rigid motion or scale of the mean, if the poses and contrasts undo it. The
input settles this: its errors are taken to be unrelated to the latents, and to average zero.
"""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_spectrum, inner_products, mixed, radius, rigid_modes, spectrum
from relion_solvar.optics.poses import composed, turned
from relion_solvar.solver.model import HalfModel
from relion_solvar.solver.posterior import Posterior, matrix_power
from relion_solvar.solver.views import Poses, Views
from relion_solvar.tuning import TUNING


def drift_sums(posterior: Posterior, rotation: Tensor) -> Tensor:
    """(c, c) or with poses (c + 6, c): posterior products of the variables with (1, latents), summed over views.

    The rows are the relative contrast, the latents, then the move (3) and the turn (3) in the map's frame.
    """
    mean, prior_factor, layout = posterior.unit_mean, posterior.prior_factor, posterior.observations.layout
    latent = mean[:, :, None] * mean[:, None, layout.latents] + posterior.unit_covariance[:, :, layout.latents]
    moments = torch.cat([mean[..., None], latent], 2).mul_(posterior.observations.weight[:, None, None])
    moments[:, layout.pose].mul_((posterior.observations.pose_weight > 0)[:, None, None])
    sums = moments.sum(0)
    rows = [prior_factor[layout.contrast] @ sums, sums[layout.latents]]
    if layout.has_pose:
        # One image shows two of the three dimensions of a move.
        in_map = rotation[:, :, : layout.shift_dimensions] @ prior_factor[layout.shift, layout.shift]
        move = 3 / layout.shift_dimensions * in_map.transpose(0, 1).flatten(1) @ moments[:, layout.shift].flatten(0, 1)
        rows += [move, prior_factor[layout.turn] @ sums]
    return torch.cat(rows)


def recentred(half: HalfModel, views: Views, drift: Tensor) -> HalfModel:
    """Move into the volumes whatever part of the contrasts and pose changes follows the latents.

    `drift` is the average of `drift_sums`; the latents have unit variance, so it holds regression slopes.
    Passes alone would get there too, but slowly wherever the images fix a pose better than its prior does.
    """
    channels, contrast = drift.shape[1], half.coefficients[:, :1]
    latents = half.coefficients[:, 1:] / contrast.clamp(min=TUNING.least_divisor)
    design = torch.cat([torch.ones_like(contrast), latents], 1)
    matrix = torch.eye(channels, device=views.device)
    matrix[0].add_(drift[0])
    matrix[1:, 0].copy_(drift[1:channels, 0])
    half = half.transformed(matrix, torch.linalg.inv_ex(matrix)[0])
    if len(drift) == channels:
        return half
    move, turn = (design @ drift[channels:].T).chunk(2, 1)
    shift = (move[:, :, None] * turned(views.rotation, half.anchor.turn)[:, :, : views.shift_dimensions]).sum(1)
    poses = Poses(half.poses.shift - shift, composed(half.poses.turn, -turn))
    modes = mixed(rigid_modes(half.volumes[0]), drift[channels:])
    return replace(half, volumes=half.volumes + modes, estimate=half.estimate + modes, poses=poses)


def imaging_modes(mean: Tensor, mask: Tensor, diameter: float) -> Tensor:
    """(4, b, b, b) what differs from image to image with no change of the molecule, beside its scale and pose.

    With the mean, three low-passed copies of it span whatever blur an image has. The last is a level under the mask,
    as ice and neighbours give.
    """
    cycles = radius(len(mean), mean.device) * diameter
    filters = torch.stack([torch.exp(-((cycles / width) ** 2)) for width in TUNING.blur_cycles])
    level = ((mean.square() * mask).sum() / mask.sum().clamp(min=1e-30)).sqrt()
    return torch.cat([from_spectrum(spectrum(mean) * filters), level.expand_as(mean)[None]]) * mask


def without_nuisance_modes(components: Tensor, modes: Tensor, coverage: Tensor) -> Tensor:
    """(r, b, b, b) components, cleared of any combination that is little but (m, b, b, b) `modes`.

    Real motions usually contain some rigid motion and scale of the mean, and keep it.
    """
    m = len(modes)
    products = inner_products(torch.cat([modes, components]), coverage)
    size = products.diagonal().clamp(min=1e-30).sqrt()
    products = products / size / size[:, None]
    fit = matrix_power(products[:m, :m], -1, 1e-4) @ products[:m, m:]
    whiten = matrix_power(products[m:, m:], -0.5, 1e-6)
    shares, directions = torch.linalg.eigh(whiten @ products[m:, :m] @ fit @ whiten)
    chosen = (
        whiten @ (directions * (shares > TUNING.rigid_share)) @ directions.T @ matrix_power(products[m:, m:], 0.5, 1e-6)
    )
    return components - mixed(modes, fit @ chosen / size[:m, None] * size[m:])
