"""Dividing the molecule into patches that each move as one body, from the main job's linear model and no images.

Two steps alternate. Each patch is followed through waypoints of its own, so independent motions do not compete for
them. Then each voxel joins the patch whose motion best accounts for how its surroundings change. Along a smooth bend
the borders lie anywhere, and where two bodies slide past each other they settle on the seam.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from relion_solvar.domain import masks
from relion_solvar.domain.finding import REGION_BLUR, LinearModel
from relion_solvar.domain.registration import COARSE_BLUR, Template, blurred
from relion_solvar.domain.rigid import displacement_metric, moved, values_at, voxel_points
from relion_solvar.domain.waypoints import Waypoints, choose_waypoints
from relion_solvar.latents.kmeans import kmeans

# Constants that shape the result
MOST_PATCHES = 12  # time grows with them. Six along a bend of 50 degrees leave 2.4 degrees of it in each
LEAST_VOXELS = 100  # of a patch, on the box of the search. A smaller one shows nothing of its own turn
WAYPOINTS = 12  # of a patch. Between those of a swing of 60 degrees, its tip moves by less than its details are wide
STILL_WEIGHT = 0.1  # of the greatest deviation, added everywhere: patches are smaller where the map varies more
ROUNDS = 2  # of sharing out the voxels anew. In each, a border can move by about the radius of a patch
REACH = 2.0  # radii of a patch from its centre, at which a voxel's misfit counts double: a patch stays compact
AROUND_LEVEL = 0.15  # of a blurred patch's peak: its surface, which shows its motion best, lies within this
_POINTS = 1200  # voxels at which a patch is fitted: many for its six numbers, and the time grows with them
_SEEDS = 4000  # voxels drawn by their weight for the first k-means: hundreds for each patch


@dataclass(frozen=True)
class Track:
    """How one patch moves."""

    waypoints: Waypoints
    placements: Tensor  # (waypoints, 4, 4)

    def at(self, latents: Tensor) -> Tensor:
        """(n, 4, 4) at (n, r) latent points."""
        return self.waypoints.placements(self.placements, latents)


@dataclass(frozen=True)
class Patches:
    """K patches, in the frame of one state."""

    density: Tensor  # (b, b, b) of that state
    pieces: Tensor  # (K, b, b, b) bool: each patch's voxels
    windows: Tensor  # (K, b, b, b) soft masks, which add up to 1 on the pieces and fall to 0 around them
    tracks: tuple[Track, ...]

    @property
    def masses(self) -> Tensor:
        """(K,) shares of the density."""
        sums = (self.pieces * self.density).sum((1, 2, 3))
        return sums / sums.sum()

    @property
    def weighted_metrics(self) -> Tensor:
        """(K, 6, 6) whose sum is the whole molecule's."""
        return self.metrics * self.masses[:, None, None]

    @property
    def centres(self) -> Tensor:
        """(K, 3) in box widths."""
        return torch.stack([voxel_points(piece).mean(0) for piece in self.pieces])

    @property
    def metrics(self) -> Tensor:
        """(K, 6, 6) see `displacement_metric`."""
        return torch.stack([displacement_metric(voxel_points(piece), self.density[piece]) for piece in self.pieces])


def find_patches(model: LinearModel, latents: Tensor, home: Tensor, steady: Tensor, seed: int) -> Patches | None:
    """For particles with (n, r) `latents`, in the frame of the latent point `home` (r,).

    Only voxels that (b, b, b) bool `steady` marks join a patch. None if too few do.
    """
    common = choose_waypoints(latents, model.components, model.mask * steady, seed, 2 * WAYPOINTS)
    maps, density = model.maps_at(common.centres), model.maps_at(home[None])[0]
    dense = model.dense(density) & steady
    if (count := min(int(dense.sum()) // (2 * LEAST_VOXELS), MOST_PATCHES)) == 0:
        return None
    deviation = blurred(torch.tensordot(common.shares, (maps - model.mean).square(), 1), REGION_BLUR).sqrt()[dense]
    pieces = _first_pieces(dense, deviation + STILL_WEIGHT * deviation.max(), count, seed)
    follow = partial(_followed, model, latents, density, dense, steady, seed)
    tracks = [follow(piece, None) for piece in pieces]
    for _ in range(ROUNDS):
        old, pieces = pieces, _shared_out(maps, common.shares, density, pieces, [t.at(common.centres) for t in tracks])
        tracks = [follow(piece, tracks[int(old[:, piece].sum(1).argmax())]) for piece in pieces]
    return Patches(density, pieces, masks.windows(pieces), tuple(tracks))


def _first_pieces(dense: Tensor, weights: Tensor, count: int, seed: int) -> Tensor:
    """(K, b, b, b) bool, by k-means on the `dense` voxels with these (m,) weights."""
    points, running = voxel_points(dense), weights.double().cumsum(0)
    seeds = points[torch.searchsorted(running, (torch.arange(_SEEDS) + 0.5) / _SEEDS * running[-1])]
    labels = torch.from_numpy(kmeans(seeds.numpy(), count, seed, restarts=4))
    return _cheapest(dense, torch.cdist(torch.stack([seeds[labels == k].mean(0) for k in range(count)]), points))


def _cheapest(dense: Tensor, costs: Tensor) -> Tensor:
    """(K, b, b, b) bool: each `dense` voxel goes where its (k, m) cost is least. Pieces that stay small are dropped."""
    while len(costs) > 1 and (sizes := costs.argmin(0).bincount(minlength=len(costs))).min() < LEAST_VOXELS:
        costs = costs[torch.arange(len(costs)) != sizes.argmin()]
    return torch.stack([dense.masked_scatter(dense, costs.argmin(0) == k) for k in range(len(costs))])


def _followed(
    model: LinearModel,
    latents: Tensor,
    density: Tensor,
    dense: Tensor,
    steady: Tensor,
    seed: int,
    piece: Tensor,
    guess: Track | None,
) -> Track:
    """The `piece` of `density`, fitted into the map at each of its waypoints: from a `guess`, or from the neighbour."""
    around = blurred(piece.float(), REGION_BLUR)
    waypoints = choose_waypoints(latents, model.components, around * steady, seed, WAYPOINTS)
    maps = model.maps_at(waypoints.centres)
    smooth = blurred(maps, COARSE_BLUR)
    weights = (around > AROUND_LEVEL * around.max()) * (piece | ~dense) * steady * around
    coarse, fine = (Template.of(each, weights, _POINTS) for each in (blurred(density, COARSE_BLUR), density))
    root = int(((maps - density).square() * around).sum((1, 2, 3)).argmin())
    placements, pairs = torch.eye(4).repeat(len(maps), 1, 1), [(root, root), *waypoints.tree(root)]
    parents = [dict(pairs)[child] for child in range(len(maps))]
    if guess is None:
        for child, parent in pairs:
            start = placements[parent, None]
            placements[child] = coarse.fitted(smooth[child, None], start, start)[0]
    else:
        placements = guess.at(waypoints.centres)
        placements = coarse.fitted(smooth, placements, placements[parents])
    return Track(waypoints, fine.fitted(maps, placements, placements[parents]))


def _shared_out(maps: Tensor, shares: Tensor, density: Tensor, pieces: Tensor, placements: list[Tensor]) -> Tensor:
    """New pieces, given where each old one lies in the (W, b, b, b) `maps`, which have these `shares`."""
    dense, costs = pieces.any(0), []
    points = voxel_points(dense)
    for piece, own in zip(pieces, placements, strict=True):
        misfit = shares @ (values_at(maps, moved(own, points)) - density[dense]).square()
        misfit = blurred(torch.zeros_like(density).masked_scatter_(dense, misfit), 1.0)[dense]
        distance = (points - voxel_points(piece).mean(0)).square().sum(1)
        costs.append(misfit * (1 + distance / (REACH**2 * distance[piece[dense]].mean())))
    return _cheapest(dense, torch.stack(costs))
