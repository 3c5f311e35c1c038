"""How far a part moves: a rigid body is followed through the linear model's maps at a few places in the latents.

Each map less the reference is the body at its placement less the body at rest. Placements and body are fitted in turn.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist
from torch import Tensor

from relion_solvar.domain.registration import Template, blurred
from relion_solvar.domain.rigid import inverse, moved, values_at, voxel_points
from relion_solvar.parts.volumes import Volumes

BLUR = 0.6  # voxels. The mean is sharper than the components, and its finest detail would seem to stand still
ROUNDS, STEPS = 8, 8  # of both fits, and of the body's in each. To the end, a faint body would go too far
STEP = 0.2  # times the slope of the body's misfit, whose curvature is under 8
_POINTS = 1500  # voxels at which the body is fitted: many for its six numbers, and the time grows with them


@dataclass(frozen=True)
class Motion:
    travel_angstrom: float  # root mean square over the body's mass, between the two places that are furthest apart
    mass_share: float  # of the molecule
    explained: float  # share of the change in the region


def rigid_motion(volumes: Volumes, region: np.ndarray, latents: np.ndarray, shares: np.ndarray) -> Motion:
    """In the (b, b, b) bool `region`, among the maps at `latents` (K, r), which hold these `shares` (K,) of all."""
    maps = blurred(torch.from_numpy(np.stack([volumes.at(each) for each in latents])), BLUR)
    inside, near = torch.from_numpy(region), torch.from_numpy(ndimage.binary_dilation(region))
    reference, placements = _followed(maps, inside, shares)
    changes, points, weights = maps - reference, voxel_points(near), torch.from_numpy(shares).float()
    body = most = (2 * blurred(inside.float(), BLUR)).clamp(max=1) * reference.clamp(min=0)
    targets = changes[:, near]

    def misfit(density: Tensor, sources: Tensor) -> Tensor:
        return weights @ (values_at(density[None], sources[None])[0] - density[near] - targets).square().sum(1)

    for _ in range(ROUNDS):
        before, sources = body, moved(inverse(placements), points)
        for step in range(STEPS):  # projected gradients, with Nesterov's momentum
            ahead = body + step / (step + 3) * (body - before)
            slope = torch.autograd.functional.vjp(partial(misfit, sources=sources), ahead)[1]
            before, body = body, (ahead - STEP * slope).clamp(min=0).minimum(most)
        if not body[near].any():
            return Motion(0.0, 0.0, 0.0)
        placements = Template.whole(body, _POINTS).fitted(changes + body, placements)
    places, mass, sources = moved(placements, points), body[near], moved(inverse(placements), points)
    furthest = ((places[:, None] - places).square().sum(-1) @ mass / mass.sum()).max().sqrt()
    return Motion(
        travel_angstrom=float(furthest) * len(body) * volumes.voxel_angstrom,
        mass_share=float(mass.sum()) / volumes.mass(),
        explained=float(1 - misfit(body, sources) / misfit(0 * body, sources).clamp(min=1e-30)),
    )


def _followed(maps: Tensor, inside: Tensor, shares: np.ndarray) -> tuple[Tensor, Tensor]:
    """The most central of the (K, b, b, b) maps, and (K, 4, 4) placements of all that it has `inside`, step by step."""
    distance = cdist(*[maps[:, inside].numpy()] * 2)
    root = int((distance @ shares).argmin())
    order, parents = breadth_first_order(minimum_spanning_tree(distance + 1e-6), root, directed=False)
    template, placements = Template.of(maps[root], inside.float(), _POINTS), torch.eye(4).repeat(len(maps), 1, 1)
    for child in order[1:]:
        placements[child] = template.fitted(maps[child, None], placements[parents[child], None])[0]
    return maps[root], placements
