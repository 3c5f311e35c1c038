"""The change of one subunit, cut out of components that show it once for each symmetry copy.

The subunit's region and its components are found in turn. The components are the combinations that lie mostly in
the region. A voxel belongs to the region if they change it more than its symmetry mates.
"""

import numpy as np
import torch
from torch import Tensor

from relion_solvar.domain.registration import blurred
from relion_solvar.domain.rigid import values_at, voxel_points
from relion_solvar.fourier.resampling import resample_map, resample_mask

MOST_BOX = 48  # voxels on which the region is sought. A subunit's change is much wider than one of these
BLUR = 1.0  # voxels. It evens out the noise of the variance
ROUNDS = 5  # after which the region no longer changes
SHARPNESS = 6  # power of a voxel's change by which mates compete for it. Twice the change then wins 98% of the voxel
LEAST_INSIDE = 0.4  # of the best combination's share in the region. What lies there less is not one subunit's change
MOST_COORDINATES = 128  # of all copies together. Memory for each particle grows as their square
_LEAST_WEIGHT = 0.2  # relative. A combination with less of the copies in it is some other change


def subunit_change(components: Tensor, operators: np.ndarray) -> Tensor:
    """(d, b, b, b) from orthogonal (r, b, b, b) `components` and the (g, 3, 3) `operators` of the point group."""
    components = components / torch.linalg.vector_norm(components, dim=(1, 2, 3), keepdim=True)
    small, turns = resample_map(components, min(components.shape[-1], MOST_BOX)), torch.tensor(operators).float()
    box = small.shape[-1]
    points = voxel_points(torch.ones((box,) * 3, dtype=torch.bool))
    mates = points @ turns.mT  # (g, voxels, 3)
    spacing = (mates[1:] - points).norm(dim=2).amin(0)
    # A voxel on an axis belongs to no one subunit, so the search starts from the highest peak beside the axes.
    start = int((blurred(small.square().sum(0), BLUR).flatten() * (spacing * box > 2 * BLUR)).argmax())
    distance = (points - points[start]).norm(dim=1).reshape((box,) * 3) / spacing[start].clamp(min=1 / box)
    region, most = torch.exp(-8 * distance**2), max(MOST_COORDINATES // len(operators), 1)
    for _ in range(ROUNDS):
        variance = blurred(torch.tensordot(_axes_in(region, small)[:most], small, 1).square().sum(0), BLUR)
        claim = (variance / variance.max() + 1e-4) / (1 + distance)  # where mates change alike, the nearest wins
        rivals = values_at(claim[None], mates[None])[0] / claim.flatten()
        region = 1 / rivals.pow(SHARPNESS).sum(0).clamp(min=1).reshape(claim.shape)
    axes = _axes_in(region, small)[:most]
    change = torch.tensordot(axes, components, 1) * resample_mask(region, components.shape[-1])
    # A change can reach into its mates' regions, as a partner across the axis does. What was cut off is given back.
    weights, rest = split(components, on_all_copies(change, operators))
    return change + torch.tensordot(torch.linalg.pinv(weights, rtol=_LEAST_WEIGHT)[:, : len(change)].T, rest, 1)


def split(volumes: Tensor, copies: Tensor) -> tuple[Tensor, Tensor]:
    """(g d, c) how much of the (g d, b, b, b) `copies` each of the (c, b, b, b) `volumes` holds, and what is left."""
    flat = copies.flatten(1)
    weights = torch.linalg.pinv(flat @ flat.T, rtol=1e-3) @ (flat @ volumes.flatten(1).T)
    return weights, volumes - torch.tensordot(weights.T, copies, 1)


def _axes_in(region: Tensor, components: Tensor) -> Tensor:
    """(d, r) the combinations of orthonormal `components` that lie most in the soft `region`, the best first."""
    shares, axes = torch.linalg.eigh((components * region).flatten(1) @ components.flatten(1).T)
    return axes.T[shares >= LEAST_INSIDE * shares[-1]].flip(0)


def on_all_copies(change: Tensor, operators: np.ndarray) -> Tensor:
    """(g d, b, b, b) the (d, b, b, b) `change` of copy 0 at the place of each copy."""
    fine = resample_map(change, 2 * change.shape[-1])
    points = voxel_points(torch.ones_like(change[0], dtype=torch.bool))
    turned = (points @ operator.T for operator in torch.tensor(operators).float())
    return torch.cat([values_at(fine, each.expand(len(fine), -1, -1)).reshape(change.shape) for each in turned])


def middle(change: Tensor) -> np.ndarray:
    """(3,) x, y, z in box widths: the centre of the variance of a (d, b, b, b) `change`."""
    weights = change.square().sum(0).flatten() ** 2  # squared again, so that noise far away does not count
    return (weights / weights.sum() @ voxel_points(torch.ones_like(change[0], dtype=torch.bool))).numpy()
