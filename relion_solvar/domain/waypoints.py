"""Waypoints: small groups of particles with like latents, close enough together to follow a motion through them.

The main job's states will not do, because a user may have asked for only two.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.domain.rigid import from_twist, inverse, to_twist
from relion_solvar.latents.kmeans import kmeans

# Constants that shape the result
MOST_WAYPOINTS = 32  # a full turn then has one in every 11 degrees, across which a map can be followed
LEAST_MEMBERS = 60  # particles of a waypoint, on average. With fewer, its latent point is mostly noise
NEIGHBOURS = 4  # waypoints that give the local slope of a motion: both sides of a path, or all round on a surface
SLOPE_DAMPING = 0.1  # of one neighbour's weight. Directions in which no neighbour lies then move nothing


@dataclass(frozen=True)
class Waypoints:
    centres: Tensor  # (K, r) latent points
    shares: Tensor  # (K,) of the particles
    to_map: Tensor  # (r, r) `latents @ to_map` are as far apart as their maps, in the region of interest

    def nearest(self, latents: Tensor) -> Tensor:
        """(n,) the waypoint of each of the (n, r) latent points."""
        return torch.cdist(latents @ self.to_map, self.centres @ self.to_map).argmin(1)

    def recentred(self, latents: Tensor, labels: Tensor) -> "Waypoints":
        """With each centre at the mean of the (n, r) `latents` that have its number among the (n,) `labels`, if any."""
        members = [latents[labels == index] for index in range(len(self.centres))]
        means = [each.mean(0) if len(each) else centre for each, centre in zip(members, self.centres, strict=True)]
        return replace(self, centres=torch.stack(means))

    def tree(self, root: int) -> list[tuple[int, int]]:
        """Every other waypoint with its parent in the shortest tree from `root`. Parents come first."""
        from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

        points = (self.centres @ self.to_map).double()
        distances = torch.cdist(points, points).numpy()
        order, parents = breadth_first_order(minimum_spanning_tree(distances / distances.max() + 1), root, False)
        return [(int(child), int(parents[child])) for child in order[1:]]

    def placements(self, known: Tensor, latents: Tensor) -> Tensor:
        """(n, 4, 4) at the (n, r) latent points, from the (K, 4, 4) placements `known` at the waypoints."""
        points, nearest = self.centres @ self.to_map, self.nearest(latents)
        twists = latents.new_zeros((len(latents), 6))
        for index, point in enumerate(points):
            distances, others = (points - point).norm(dim=1).sort()
            distances, others = distances[1 : 1 + NEIGHBOURS, None].clamp(min=1e-20), others[1 : 1 + NEIGHBOURS]
            directions = (points[others] - point) / distances
            rates = to_twist(inverse(known[index]) @ known[others]) / distances
            products = directions @ directions.T + SLOPE_DAMPING * torch.eye(len(others))
            slope = directions.T @ torch.linalg.solve(products, rates)
            members = nearest == index
            twists[members] = (latents[members] @ self.to_map - point) @ slope
        return known[nearest] @ from_twist(twists)


def choose_waypoints(
    latents: Tensor, components: Tensor, region: Tensor, seed: int, most: int = MOST_WAYPOINTS
) -> Waypoints:
    """By k-means on (n, r) `latents`, as the (r, b, b, b) `components` show them under the weights `region`."""
    flat = (components * region.sqrt()).flatten(1).double()
    values, vectors = torch.linalg.eigh(flat @ flat.T)
    to_map = (vectors * (values / values.max()).clamp(min=0).sqrt()).float()
    points = (latents @ to_map).numpy()
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    count = min(max(len(latents) // LEAST_MEMBERS, 2), most, len(distinct))
    labels = kmeans(distinct, count, seed)[which.ravel()]
    members = [torch.from_numpy(labels == label) for label in np.unique(labels)]
    centres = torch.stack([latents[chosen].mean(0) for chosen in members])
    return Waypoints(centres, torch.stack([chosen.float().mean() for chosen in members]), to_map)
