"""A set of placements in a biologist's terms: a turn about an axis through a hinge, and a slide of that hinge."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from relion_solvar.domain.rigid import from_twist, inverse, to_twist

# Constants that shape the result
LEAST_TURNING = 0.25  # of the mean squared motion. If a turn accounts for less, the domain is said to slide
FURTHEST_HINGE = 0.5  # box widths from the domain. A turn about a point beyond the molecule is really a slide
FULL_TURN_GAP = 30.0  # degrees. With no wider gap among the particles, the domain goes all the way round
PEAK_WIDTH = 0.3  # pixels within which placements count as the same, when the commonest is sought
RANGE_PERCENTILES = (1, 99)  # of the particles, between which a range is stated: the last few may be misplaced
_PEAK_SAMPLE = 1000  # placements among which that search starts. Every pair of them is compared
_PEAK_STEPS = 10  # of mean shift, from a start that is already on the peak


@dataclass(frozen=True)
class Hinge:
    """Vectors are (x, y, z), in the frame of the domain's map. Points are in box widths from its centre."""

    axis: np.ndarray  # (3,) unit vector. A positive turn is right-handed about it
    point: np.ndarray  # (3,) on the axis, nearest to where the domain joins the body; its centre if it only slides
    direction: np.ndarray  # (3,) unit vector along which `point` moves most
    turns: bool  # False if the domain only slides
    share: float  # of the mean squared motion that the turn describes, or the slide if there is no hinge

    @property
    def twist(self) -> np.ndarray:
        """(6,) of the main motion: a turn by one degree, or a slide by one box width."""
        if self.turns:
            return np.radians(np.append(self.axis, np.cross(self.point, self.axis)))
        return np.append(np.zeros(3), self.direction)

    def turn_degrees(self, placements: np.ndarray) -> np.ndarray:
        """(n,) about the axis, from -180 to 180."""
        quaternions = Rotation.from_matrix(placements[:, :3, :3]).as_quat(canonical=True)
        return np.degrees(2 * np.arctan2(quaternions[:, :3] @ self.axis, quaternions[:, 3]))

    def slide(self, placements: np.ndarray) -> np.ndarray:
        """(n,) in box widths."""
        return displacements(placements, self.point) @ self.direction


def displacements(placements: np.ndarray, point: np.ndarray) -> np.ndarray:
    """(n, 3) of one point under (n, 4, 4) placements."""
    return placements[:, :3, :3] @ point + placements[:, :3, 3] - point


def fit_hinge(placements: np.ndarray, shares: np.ndarray, points: np.ndarray, joint: np.ndarray) -> Hinge:
    """For (K, 4, 4) placements with these shares, of a domain made of (m, 3) `points` that joins the body at `joint`.

    It is fitted to the motions between all pairs, so that an error in the zero placement does not tilt the axis.
    """
    motions = (placements[:, None] @ np.linalg.inv(placements)).reshape(-1, 4, 4)
    weights, centre = np.outer(shares, shares).ravel(), points.mean(0)
    sines = Rotation.from_matrix(motions[:, :3, :3]).as_quat()[:, :3]  # each axis, times the sine of half its angle
    axis = _main_direction(sines, weights)

    across = np.linalg.svd(axis[None])[2][1:].T
    design = ((motions[:, :3, :3] - np.eye(3)) @ across * np.sqrt(weights)[:, None, None]).reshape(-1, 2)
    observed = (displacements(motions, joint) * np.sqrt(weights)[:, None]).ravel()
    point = joint - across @ np.linalg.lstsq(design, observed, rcond=None)[0]

    def mean_square(where: np.ndarray) -> float:
        return float(weights @ np.square(displacements(motions, where)).sum(1))

    whole = float(np.mean([mean_square(where) for where in points[:: -(-len(points) // 100)]]))
    turns = mean_square(point) < (1 - LEAST_TURNING) * whole and np.linalg.norm(point - centre) < FURTHEST_HINGE
    point = point if turns else centre
    direction = _main_direction(displacements(motions, point), weights)
    if turns:
        share = (1 - mean_square(point) / whole) * (weights @ (sines @ axis) ** 2) / (weights @ (sines**2).sum(1))
    else:
        share = weights @ (displacements(motions, point) @ direction) ** 2 / max(whole, 1e-30)
    return Hinge(axis, point, direction, bool(turns), float(share))


def unwrapped(turn_degrees: np.ndarray, trusted: np.ndarray) -> tuple[np.ndarray, bool]:
    """Angles (n,) that jump only in the widest gap among the `trusted` (n,) ones, and whether they fill the circle."""
    ordered = np.sort(turn_degrees[trusted] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() < FULL_TURN_GAP:
        return turn_degrees, True
    cut = (ordered[gaps.argmax()] + gaps.max() / 2) % 360
    return (turn_degrees - cut) % 360 + cut - 360, False


def travel(placements: np.ndarray, point: np.ndarray) -> float:
    """How far apart (n, 4, 4) placements take a point, along the direction in which it moves most. In box widths."""
    places = displacements(placements, point)
    along = places @ _main_direction(places - places.mean(0), np.ones(len(places)))
    return float(np.ptp(np.percentile(along, RANGE_PERCENTILES)))


def commonest(placements: Tensor, near: Tensor, metric: Tensor, box: int) -> Tensor:
    """(4, 4) the peak of (n, 4, 4) placements among the close ones that `near` (n,) marks.

    The mean of those might fall between two peaks.
    """
    first = placements[near][0].double()
    twists = to_twist(inverse(first) @ placements.double())
    points = twists @ torch.linalg.cholesky(metric.double() + 1e-12 * torch.eye(6)) * (box / PEAK_WIDTH)
    sample = points[near][:: -(-int(near.sum()) // _PEAK_SAMPLE)]
    peak = sample[torch.exp(-torch.cdist(sample, sample).square() / 2).sum(1).argmax()]
    for _ in range(_PEAK_STEPS):
        weights = torch.softmax(-(points - peak).square().sum(1) / 2, 0)
        peak = weights @ points
    return (first @ from_twist(weights @ twists)).float()


def _main_direction(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(3,) of (m, 3) vectors whose sign does not matter. Its largest coordinate is positive."""
    direction = np.linalg.eigh((vectors.T * weights) @ vectors)[1][:, -1]
    return direction * np.sign(direction[np.abs(direction).argmax()])
