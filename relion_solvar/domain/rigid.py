"""Rigid motions, and maps read at moved points.

A *placement* is a (4, 4) matrix that takes a point (x, y, z, 1) of a part's own map to where a particle has that
point. A *twist* is the (6,) logarithm of one: a rotation vector in radians, then a velocity. All turns about one
hinge are multiples of one twist, however large they are. Lengths are in box widths from the map's centre.
"""

import torch
from torch import Tensor

from relion_solvar.optics.poses import turned


def from_twist(twists: Tensor) -> Tensor:
    """(..., 6) twists to (..., 4, 4) placements."""
    turn, velocity = twists.reshape(-1, 6).split(3, dim=1)
    angle = turn.norm(dim=1, keepdim=True).clamp(min=1e-2)
    once = torch.linalg.cross(turn, velocity)
    twice = torch.linalg.cross(turn, once)
    first, second = 0.5 * torch.sinc(angle / (2 * torch.pi)) ** 2, (1 - torch.sinc(angle / torch.pi)) / angle**2
    placements = torch.eye(4, dtype=twists.dtype, device=twists.device).repeat(len(turn), 1, 1)
    placements[:, :3, :3].copy_(turned(placements[:, :3, :3], turn))
    placements[:, :3, 3].copy_(velocity + first * once + second * twice)
    return placements.reshape(*twists.shape[:-1], 4, 4)


def to_twist(placements: Tensor) -> Tensor:
    """(..., 4, 4) placements to (..., 6) twists, which turn by at most 180 degrees."""
    rotation, shift = placements[..., :3, :3], placements[..., :3, 3]
    pairs = (2, 1), (0, 2), (1, 0)
    axis = torch.stack([rotation[..., i, j] - rotation[..., j, i] for i, j in pairs], -1) / 2
    sine, cosine = axis.norm(dim=-1, keepdim=True), (rotation.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) - 1) / 2
    angle = torch.atan2(sine, cosine)
    # An exact half turn hides its axis from this formula. Any axis then tells that the placement is far away.
    turn = angle * torch.where(sine > 1e-12, axis / sine.clamp(min=1e-12), 3**-0.5)
    half = angle.clamp(min=2e-2) / 2
    once = torch.linalg.cross(turn, shift)
    velocity = shift - once / 2 + (1 - half / half.tan()) / (2 * half) ** 2 * torch.linalg.cross(turn, once)
    return torch.cat([turn, velocity], -1)


def inverse(placements: Tensor) -> Tensor:
    """Of (..., 4, 4) placements."""
    rotation = placements[..., :3, :3].mT
    upper = torch.cat([rotation, -rotation @ placements[..., :3, 3:]], -1)
    return torch.cat([upper, placements[..., 3:, :]], -2)


def moved(placements: Tensor, points: Tensor) -> Tensor:
    """(..., m, 3) where each of the (..., 4, 4) placements takes the (m, 3) points."""
    return points @ placements[..., :3, :3].mT + placements[..., None, :3, 3]


def displacement_metric(points: Tensor, weights: Tensor) -> Tensor:
    """(6, 6) matrix G: a small twist t moves the (m, 3) points by a weighted mean square of t' G t."""
    axes = torch.eye(3, dtype=points.dtype, device=points.device)[None].expand(len(points), 3, 3)
    slopes = torch.cat([torch.linalg.cross(axes, points[:, None].expand(-1, 3, -1)), axes], 1)
    return torch.einsum("m,mia,mja->ij", weights / weights.sum(), slopes, slopes)


def voxel_points(chosen: Tensor) -> Tensor:
    """(m, 3) x, y, z of the voxels that (b, b, b) `chosen` marks, in the order of `volume[chosen]`."""
    return (chosen.nonzero().flip(1) - len(chosen) // 2) / len(chosen)


def values_at(volumes: Tensor, points: Tensor) -> Tensor:
    """(K, ...) trilinear values of (K, b, b, b) volumes, each at its own (K, ..., 3) points. 0 outside the box."""
    box = volumes.shape[-1]
    grid = (points.reshape(len(volumes), 1, 1, -1, 3) * box + box // 2) * (2 / (box - 1)) - 1
    return torch.nn.functional.grid_sample(volumes[:, None], grid, align_corners=True).reshape(points.shape[:-1])


def rolled(volume: Tensor, voxels: Tensor) -> Tensor:
    """The (b, b, b) volume, moved by (3,) whole voxels. What leaves on one side enters on the other."""
    return volume.roll([int(each) for each in voxels.tolist()], (2, 1, 0))


def placed(volume: Tensor, placement: Tensor) -> Tensor:
    """The (b, b, b) volume, moved by one placement."""
    points = moved(inverse(placement), voxel_points(torch.ones_like(volume, dtype=torch.bool)))
    return values_at(volume[None], points[None]).reshape(volume.shape)
