"""Finding the domain in the main job's linear model, with no images.

The map at each waypoint is taken to be two rigid parts: the *domain*, and the *body*, which is all the rest. Both
may move, because refined poses are a compromise between them. The body is aligned first. What still changes is
then explained by turns: where the domain lies at each waypoint, and which voxels belong to it.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from relion_solvar.domain.membership import domain_shares
from relion_solvar.domain.registration import Template, blurred, follow, refit
from relion_solvar.domain.rigid import displacement_metric, inverse, moved, values_at, voxel_points
from relion_solvar.domain.waypoints import Waypoints, choose_waypoints
from relion_solvar.fourier.resampling import resample_map, resample_mask

# Constants that shape the result
BOXES = (40, 64)  # voxels, least and most. Components seldom hold finer detail, and images add it afterwards
MAP_BLUR = 0.7  # voxels. The mean is sharper than the components, and its finest detail would seem to stand still
DENSE_LEVEL = 0.12  # of the density that the strongest hundredth of the molecule exceeds: about its surface
REGION_BLUR = 2.0  # voxels. Joins the variance on the two sides of a moving part
REGION_LEVEL = 0.2  # of the peak variance, down to which its region extends
LEAST_REGION = 0.1  # of the strongest region's variance. A smaller one is a fragment of it, or noise
MOST_REGIONS = 4  # that are tried in turn, until one holds a rigid motion
LEAST_CHOSEN = 0.002  # of the peak variance. A user's mask with less holds only the ripples of what changes elsewhere
ROUNDS = 8  # of placing the domain and choosing its voxels. After four, a small turn still falls short by 7%
FOLLOWED_ROUNDS = 2  # of those, in which it is followed anew from the reference
LEAST_FOUND = 0.35  # of its density. A waypoint with less lacks it; an even blend of two places still has half
_EVIDENCE_WAYPOINTS = 8  # from whose changes the domain's voxels are chosen. The time grows with them
_BODY_POINTS = 4000  # voxels at which the body is fitted: enough, though the moving ones lose their weight


@dataclass(frozen=True)
class LinearModel:
    """The main job's maps on the small box b of the search."""

    mean: Tensor  # (b, b, b) with the solvent at 0
    components: Tensor  # (r, b, b, b)
    mask: Tensor  # (b, b, b) of the molecule

    @classmethod
    def of(cls, mean: np.ndarray, components: np.ndarray, mask: np.ndarray) -> "LinearModel":
        box = search_box(len(mean))
        volumes = [blurred(resample_map(torch.tensor(each).float(), box), MAP_BLUR) for each in (mean, *components)]
        molecule = resample_mask(torch.tensor(mask).float(), box)
        edge = volumes[0][(molecule > 0.05) & (molecule < 0.95)]
        solvent = (edge if len(edge) else volumes[0]).median()
        return cls((volumes[0] - solvent) * molecule, torch.stack(volumes[1:]), molecule)

    def maps_at(self, latents: Tensor) -> Tensor:
        """(K, b, b, b) at (K, r) latent points."""
        return self.mean + torch.tensordot(latents, self.components, 1)

    def dense(self, density: Tensor) -> Tensor:
        """(b, b, b) bool: the voxels within the surface of one of its maps."""
        return density > DENSE_LEVEL * np.quantile(density[self.mask > 0.5 * self.mask.max()].numpy(), 0.99)


@dataclass(frozen=True)
class Domain:
    """The part that best explains the change as a rigid motion. Its frame is that of the reference waypoint."""

    waypoints: Waypoints
    reference: int
    density: Tensor  # (b, b, b) the whole molecule at the reference
    inside: Tensor  # (b, b, b) bool: the domain's voxels
    rest: Tensor  # (b, b, b) bool: the body's
    body_placements: Tensor  # (K, 4, 4)
    placements: Tensor  # (K, 4, 4) of the domain, relative to the body
    found: Tensor  # (K,) share of the domain's density that each waypoint has at its placement
    explained: float  # share of the variance, wherever the domain goes, that its motion accounts for
    imbalance: float  # of the change's gains and losses: 0 if density only moves, and 1 if it only comes and goes

    @property
    def mass_share(self) -> float:
        return float(self.density[self.inside].sum() / self.density[self.inside | self.rest].sum())

    @property
    def present(self) -> Tensor:
        """(K,) bool: the waypoints that have the domain."""
        return self.found > LEAST_FOUND * self.found[self.reference]

    @property
    def metric(self) -> Tensor:
        """(6, 6) see `displacement_metric`."""
        return displacement_metric(voxel_points(self.inside), self.density[self.inside])

    @property
    def joint(self) -> Tensor:
        """(3,) the middle of where the domain touches the body, or comes nearest to it."""
        weights = blurred(self.density * self.rest, REGION_BLUR)[self.inside].square() + 1e-30
        return weights / weights.sum() @ voxel_points(self.inside)


def search_box(working_box: int) -> int:
    return min(max(working_box, BOXES[0]), BOXES[1])


def changing_regions(model: LinearModel, latents: Tensor, choice: Tensor) -> list[Tensor]:
    """(b, b, b) bool connected regions of high variance under the weights `choice`, the strongest first."""
    spread = torch.atleast_2d(latents.T.cov())
    variance = (torch.tensordot(spread, model.components, 1) * model.components).sum(0)
    chosen = blurred(variance * choice, REGION_BLUR)
    if chosen.max() <= LEAST_CHOSEN * blurred(variance, REGION_BLUR).max():
        return []
    regions: list[Tensor] = []
    left = chosen > REGION_LEVEL * chosen.max()
    while left.any() and len(regions) < MOST_REGIONS:
        regions.append(_heaviest_piece(left, chosen))
        left &= ~regions[-1]
    return [region for region in regions if chosen[region].sum() > LEAST_REGION * chosen[regions[0]].sum()]


def find_domain(model: LinearModel, latents: Tensor, home: Tensor, region: Tensor, seed: int) -> Domain:
    """The domain that moves in `region`, for particles with (n, r) `latents`.

    Its frame is that of the waypoint nearest to the latent point `home` (r,).
    """
    surroundings = (2 * blurred(region.float(), REGION_BLUR)).clamp(max=1)
    waypoints = choose_waypoints(latents, model.components, surroundings, seed)
    reference, maps = int(waypoints.nearest(home[None])), model.maps_at(waypoints.centres)
    density, tree = maps[reference], waypoints.tree(reference)
    dense = model.dense(density)

    body = _align_body(maps, density, dense * (1.01 - surroundings), waypoints.shares)
    changes = _changes(maps, density, body, model.mask)
    shares = _first_shares(density, changes, surroundings) * dense
    placements = torch.eye(4).repeat(len(maps), 1, 1)
    for number in range(ROUNDS):
        if not shares.any():
            break
        part = shares * density
        if number < FOLLOWED_ROUNDS:
            placements = follow(part, changes + part, tree)
        else:
            placements = refit(part, changes + part, placements, tree)[0]
        telling = _telling(changes * surroundings, waypoints.shares)
        shares = domain_shares(density, dense, changes[telling], placements[telling], shares)
        piece = _heaviest_piece(shares > 0.5 * shares.max(), shares * density * surroundings)
        shares = shares * _grown(piece, 2)
        if number == 0:
            body = _align_body(maps, density, dense * (1.01 - _grown(piece, 2).float()), waypoints.shares)
            changes = _changes(maps, density, body, model.mask)

    inside, found, explained, visited = shares > 0.5, torch.zeros(len(maps)), 0.0, region
    if inside.any():
        part = shares * density
        placements, found = refit(part, changes + part, placements, tree)
        visited = _visited(part, placements)
        explained = _explained(part, changes, placements, visited, waypoints.shares)
    imbalance = _imbalance(changes[:, visited | region], waypoints.shares)
    rest = dense & ~inside
    return Domain(waypoints, reference, density, inside, rest, body, placements, found, explained, imbalance)


def _align_body(maps: Tensor, density: Tensor, weights: Tensor, shares: Tensor) -> Tensor:
    """(K, 4, 4) placements of `density` in the maps. Voxels that do not move with most others lose their weight."""
    placements, chosen, trust = torch.eye(4).repeat(len(maps), 1, 1), weights > 0, weights
    for _ in range(4):
        placements = Template.of(density, trust, _BODY_POINTS).fitted(maps, placements)
        misfit = shares @ (values_at(maps, moved(placements, voxel_points(chosen))) - density[chosen]).square()
        misfit = blurred(torch.zeros_like(density).masked_scatter_(chosen, misfit), REGION_BLUR)
        misfit /= blurred(chosen.float(), REGION_BLUR).clamp(min=1e-6)
        trust = weights / (1 + misfit / misfit[chosen].median().clamp(min=1e-30)) ** 2
    return placements


def _changes(maps: Tensor, density: Tensor, body: Tensor, mask: Tensor) -> Tensor:
    """(K, b, b, b) each map with its body put back, less `density`. By splines: a blur would count as a change."""
    inside, box = mask > 0.5 * mask.max(), len(mask)
    points, changes = voxel_points(inside), torch.zeros_like(maps)
    for change, volume, placement in zip(changes, maps, body, strict=True):
        index = (moved(placement, points).flip(1) * box + box // 2).T
        change[inside] = torch.from_numpy(ndimage.map_coordinates(volume.numpy(), index.numpy())) - density[inside]
    return changes


def _first_shares(density: Tensor, changes: Tensor, surroundings: Tensor) -> Tensor:
    """(b, b, b) a guess at the domain: where the largest part of the density leaves at some waypoint."""
    leaving = blurred(torch.minimum(-changes.amin(0), density).clamp(min=0) * surroundings, 1.0)
    present = blurred(density.clamp(min=0), 1.0)
    share = leaving / (present + 0.1 * present.max())
    return (3 * share / share.max().clamp(min=1e-30) - 0.75).clamp(0, 1)


def _telling(changes: Tensor, shares: Tensor) -> Tensor:
    """The numbers of a few waypoints, drawn evenly by their share times the size of their change."""
    running = (shares * changes.flatten(1).norm(dim=1)).cumsum(0)
    marks = (torch.arange(_EVIDENCE_WAYPOINTS) + 0.5) / _EVIDENCE_WAYPOINTS * running[-1]
    return torch.searchsorted(running, marks).unique()


def _visited(part: Tensor, placements: Tensor) -> Tensor:
    """(b, b, b) bool: wherever any of the (K, 4, 4) placements has the part."""
    box = len(part)
    index = (moved(placements, voxel_points(part > 0)) * box + box // 2).round().long().clamp(0, box - 1)
    visited = torch.zeros_like(part, dtype=torch.bool)
    visited[index[..., 2], index[..., 1], index[..., 0]] = True
    return _grown(visited, 1)


def _imbalance(changes: Tensor, shares: Tensor) -> float:
    """Of (K, m) changes from the reference. Squares count, so that the faint halo of a lost part does not."""
    return float(shares @ (changes * changes.abs()).sum(1).abs() / (shares @ changes.square().sum(1)).clamp(min=1e-30))


def _explained(part: Tensor, changes: Tensor, placements: Tensor, visited: Tensor, shares: Tensor) -> float:
    """The share of the changes' variance that the part's motion accounts for, in the `visited` voxels."""
    predicted = values_at(part.expand(len(changes), -1, -1, -1), moved(inverse(placements), voxel_points(visited)))

    def variance(values: Tensor) -> float:
        return float(shares @ (values - shares @ values).square().sum(1))

    return 1 - variance(changes[:, visited] - predicted) / max(variance(changes[:, visited]), 1e-30)


def _heaviest_piece(chosen: Tensor, weights: Tensor) -> Tensor:
    """(b, b, b) bool: the connected piece of `chosen` with the largest sum of `weights`."""
    pieces, count = ndimage.label(chosen.numpy(), np.ones((3, 3, 3)))
    sums = np.bincount(pieces.ravel(), weights.flatten().numpy())
    return torch.from_numpy(pieces == 1 + sums[1:].argmax()) if count else chosen


def _grown(chosen: Tensor, voxels: int) -> Tensor:
    return torch.from_numpy(ndimage.binary_dilation(chosen.numpy(), iterations=voxels))
