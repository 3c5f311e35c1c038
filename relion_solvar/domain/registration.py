"""Fitting a part's map into other maps as a rigid body."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from relion_solvar.domain.rigid import (
    displacement_metric,
    from_twist,
    inverse,
    moved,
    to_twist,
    values_at,
    voxel_points,
)

# Constants that shape the result
COARSE_BLUR = 1.5  # voxels. The first steps see maps so blurred, and so reach further
SEARCH_TURNS = 96  # tried where following a part fails: one lies within about 35 degrees of any orientation
SEARCH_BELOW = 0.9  # of the part's density. Where more is found by following it, no search could do much better
JUMP_COST = 1.5  # logarithm of the misfit that each half turn from the neighbour must save: a blob fits any way up
LEAST_MISFIT = 0.02  # of the part's squared density. Interpolation errs by this, so a smaller misfit proves nothing
TURN_COST = 0.5  # the same for each squared radian within a fit. A rod would otherwise drift round its own axis
STEP_DAMPING = 0.02  # of the average curvature, so that no step overshoots where the part is round
PART_LEVEL = 0.03  # of a lone part's peak density. Below it lies only the blur of its surface

_STEPS = 12  # of Gauss-Newton, at most
_TURN = torch.tensor([1.0, 1, 1, 0, 0, 0])  # its part of a twist
_SETTLED = 5e-4  # radians and box widths
_COARSE_POINTS, _FINE_POINTS = 400, 3000  # voxels at which a part is fitted. A blurred one needs fewer


def blurred(volumes: Tensor, sigma_voxels: float) -> Tensor:
    """(..., b, b, b) under a Gaussian, with nothing beyond the box."""
    return torch.from_numpy(ndimage.gaussian_filter(volumes.numpy(), sigma_voxels, mode="constant", axes=(-3, -2, -1)))


@dataclass(frozen=True)
class Template:
    """A map at m points, ready for Gauss-Newton steps."""

    points: Tensor  # (m, 3)
    values: Tensor  # (m,)
    slopes: Tensor  # (m, 6) of the values by a twist, times their weights
    curvature: Tensor  # (6, 6)

    @classmethod
    def of(cls, volume: Tensor, weights: Tensor, most_points: int) -> "Template":
        """Of a (b, b, b) volume, where its `weights` are not 0."""
        chosen = weights > 0
        stride = -(-int(chosen.sum()) // most_points)
        points, weight = voxel_points(chosen)[::stride], weights[chosen][::stride]
        slope = torch.stack([along[chosen][::stride] for along in torch.gradient(volume)[::-1]], 1) * len(volume)
        slopes = torch.cat([torch.linalg.cross(points, slope), slope], 1).double()
        curvature = slopes.T @ (slopes * weight[:, None])
        curvature += STEP_DAMPING * curvature[3:, 3:].trace() / 3 * displacement_metric(points, weight)
        curvature += 1e-30 * torch.eye(6)
        return cls(points, volume[chosen][::stride], (slopes * weight[:, None]).float(), curvature)

    @classmethod
    def whole(cls, volume: Tensor, most_points: int) -> "Template":
        """Of a part that stands alone in its volume."""
        return cls.of(volume, (volume > PART_LEVEL * volume.max()).float(), most_points)

    def fitted(self, targets: Tensor, placements: Tensor, neighbours: Tensor | None = None) -> Tensor:
        """The (K, ..., 4, 4) placements, improved in their (K, b, b, b) targets.

        The worse a fit is, the less it may turn away from the placement among the `neighbours`.
        """
        for _ in range(_STEPS):
            lacking = self.values - values_at(targets, moved(placements, self.points))
            slope, curvature = (lacking @ self.slopes).double(), self.curvature
            if neighbours is not None:
                stiffness = TURN_COST * lacking.square().sum(-1, keepdim=True) * _TURN
                slope = slope - stiffness * to_twist(inverse(neighbours) @ placements)
                curvature = curvature + torch.diag_embed(stiffness)
            step = torch.linalg.solve_ex(curvature, slope[..., None])[0][..., 0].float()
            placements = placements @ from_twist(step)
            if step.abs().max() < _SETTLED:
                break
        return placements

    def found(self, targets: Tensor, placements: Tensor) -> Tensor:
        """(K, ...) the share of the template's density that the targets hold at these placements."""
        return values_at(targets, moved(placements, self.points)) @ self.values / self.values.square().sum()


def follow(part: Tensor, targets: Tensor, tree: list[tuple[int, int]]) -> Tensor:
    """(K, 4, 4) placements of the (b, b, b) `part` in (K, b, b, b) `targets`, each started from its parent's.

    The root of the `tree` has the part where it is. Distinct states may have nothing between them, so where
    the part is lost, every orientation is tried.
    """
    coarse, fine = Template.whole(blurred(part, COARSE_BLUR), _COARSE_POINTS), Template.whole(part, _FINE_POINTS)
    placements = torch.eye(4).repeat(len(targets), 1, 1)
    for child, parent in tree:
        target, smooth = targets[child, None], blurred(targets[child, None], COARSE_BLUR)
        start = placements[parent, None, None]
        tried = fine.fitted(target, torch.cat([start, coarse.fitted(smooth, start, start)], 1), start)
        if fine.found(target, tried).max() < SEARCH_BELOW:
            searched = coarse.fitted(smooth, _all_orientations(fine, smooth[0])[None])
            best = _merit(coarse, smooth, searched, placements[parent]).topk(6).indices
            tried = torch.cat([tried, fine.fitted(target, searched[:, best], start)], 1)
        placements[child] = tried[0, _merit(fine, target, tried, placements[parent]).argmax()]
    return placements


def refit(part: Tensor, targets: Tensor, placements: Tensor, tree: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    """The (K, 4, 4) placements after a few more steps, and (K,) the share of the part that each target holds."""
    template = Template.whole(part, _FINE_POINTS)
    parents = [dict(tree).get(child, child) for child in range(len(targets))]
    placements = template.fitted(targets, placements, placements[parents])
    return placements, template.found(targets, placements)


def _merit(template: Template, target: Tensor, tried: Tensor, neighbour: Tensor) -> Tensor:
    """(s,) of (1, s, 4, 4) placements in one target."""
    jump = to_twist(inverse(neighbour) @ tried[0])[:, :3].norm(dim=1)
    lacking = template.values - values_at(target, moved(tried, template.points))[0]
    misfit = lacking.square().sum(1) / template.values.square().sum()
    return -(misfit + LEAST_MISFIT).log() - JUMP_COST * jump / torch.pi


def _all_orientations(template: Template, target: Tensor) -> Tensor:
    """(s, 4, 4) placements that put the template's centre on the target's heaviest lump."""
    weights = template.values / template.values.sum()
    centre = weights @ template.points
    radius = float((weights @ (template.points - centre).square()).mean().sqrt()) * len(target)
    lumps = blurred(target, radius)
    placements = torch.eye(4).repeat(SEARCH_TURNS, 1, 1)
    placements[:, :3, :3] = torch.from_numpy(Rotation.random(SEARCH_TURNS, np.random.default_rng(0)).as_matrix())
    placements[:, :3, 3] = voxel_points(lumps == lumps.max())[0] - placements[:, :3, :3] @ centre
    return placements
