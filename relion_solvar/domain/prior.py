"""Where the domain tends to lie, learnt from all images, and where that and its own image put it in each.

The prior is a mixture of Gaussians over placements, with one centre for each waypoint and one shared spread. Latents
give only the placement about which an image's likelihood is expanded. As a prior, they would count its noise twice.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.domain.rigid import from_twist, inverse, to_twist
from relion_solvar.solver.posterior import cholesky, matrix_power

# Constants that shape the result
FIRST_SPREAD = 0.003  # box widths by which the domain is first taken to stray in each way. Learning replaces it
CENTRE_REACH = 0.01  # box widths. A centre that few images speak for moves by no more than about this in a step
MOST_FACTOR = 2.0  # by which one step may change a variance, which keeps the steps from overshooting
LEARNING_STEPS = 6  # in each round
SAMPLE_VIEWS = 20_000  # that are enough for the prior and for coarse maps

_CHUNK = 8192  # views at once, which bounds the memory


@dataclass(frozen=True)
class Evidence:
    """A twist t after a view's placement raises its log-likelihood by `slope' t - t' curvature t / 2`."""

    placements: Tensor  # (n, 4, 4)
    slope: Tensor  # (n, 6)
    curvature: Tensor  # (n, 6, 6)

    def part(self, part: slice) -> "Evidence":
        return Evidence(self.placements[part], self.slope[part], self.curvature[part])


@dataclass(frozen=True)
class MotionPrior:
    centres: Tensor  # (K, 4, 4) placements
    shares: Tensor  # (K,)
    factor: Tensor  # (6, 6) takes unit normal numbers to a twist after a centre

    @classmethod
    def around(cls, centres: Tensor, shares: Tensor, offsets: Tensor, metric: Tensor) -> "MotionPrior":
        """From the views' (n, 6) twists after their waypoints' `centres`, and the domain's displacement `metric`."""
        covariance = offsets.T @ offsets / len(offsets) + FIRST_SPREAD**2 * matrix_power(metric, -1)
        return cls(centres, shares, matrix_power(covariance, 0.5))


@dataclass(frozen=True)
class _Posterior:
    """In the unit normal numbers of the prior's spread."""

    membership: Tensor  # (n, K) of each centre
    departure: Tensor  # (n, K, 6) mean from each centre, given that one
    covariance: Tensor  # (n, 6, 6)


def best_placements(prior: MotionPrior, evidence: Evidence) -> Tensor:
    """(n, 4, 4) posterior means."""
    steps = []
    for start in range(0, max(len(evidence.slope), 1), _CHUNK):
        part = evidence.part(slice(start, start + _CHUNK))
        towards = _towards_centres(prior, part)
        posterior = _posterior(prior, part, towards)
        steps.append((posterior.membership[..., None] * (towards + posterior.departure @ prior.factor.T)).sum(1))
    return evidence.placements @ from_twist(torch.cat(steps))


def learnt(prior: MotionPrior, evidence: Evidence, metric: Tensor) -> MotionPrior:
    """The prior, moved towards the one under which the images are likeliest.

    Expectation-maximisation would crawl wherever one image says little, so centres take Newton steps, and the
    spread is scaled by how much further the images lie from the centres than it predicts. Variances take only the
    square root of that ratio: with all of it they swing to and fro, and rounding decides where they end.
    """
    evidence = evidence.part(slice(None, None, -(-len(evidence.slope) // SAMPLE_VIEWS)))
    towards, moves = _towards_centres(prior, evidence), evidence.slope.new_zeros((len(prior.centres), 6))
    identity = torch.eye(6, device=moves.device)
    for _ in range(LEARNING_STEPS):
        posterior = _posterior(prior, evidence, towards + moves)
        information = (posterior.membership.T @ (identity - posterior.covariance).flatten(1)).unflatten(1, (6, 6))
        pull = posterior.membership[..., None] * posterior.departure
        restraint = prior.factor.T @ metric @ prior.factor / CENTRE_REACH**2
        step = torch.linalg.solve_ex(information + restraint, pull.sum(0))[0]
        moves = moves + step @ prior.factor.T

        scatter = pull.flatten(0, 1).T @ posterior.departure.flatten(0, 1) - pull.sum(0).T @ step
        whiten = matrix_power(information.sum(0), -0.5, 1e-3)
        excess, axes = torch.linalg.eigh(whiten @ scatter @ whiten)
        factor = prior.factor @ (axes * excess.clamp(min=0).sqrt().clamp(1 / MOST_FACTOR, MOST_FACTOR).sqrt())
        counts = posterior.membership.sum(0) + 1
        prior = replace(prior, shares=counts / counts.sum(), factor=factor)
    return replace(prior, centres=prior.centres @ from_twist(moves))


def _towards_centres(prior: MotionPrior, evidence: Evidence) -> Tensor:
    """(n, K, 6) twists from each view's placement to each centre."""
    return to_twist(torch.einsum("nij,kjl->nkil", inverse(evidence.placements), prior.centres))


def _posterior(prior: MotionPrior, evidence: Evidence, towards: Tensor) -> _Posterior:
    identity = torch.eye(6, device=towards.device)
    lower = cholesky(prior.factor.T @ evidence.curvature @ prior.factor + identity)
    root = torch.linalg.solve_triangular(lower, identity, upper=False)
    covariance = root.mT @ root
    slope = evidence.slope[:, None] - towards @ evidence.curvature  # at each centre
    at_centre = ((evidence.slope[:, None] + slope) * towards).sum(2) / 2
    slope = slope @ prior.factor
    departure = slope @ covariance
    membership = torch.softmax(prior.shares.log() + at_centre + (slope * departure).sum(2) / 2, 1)
    return _Posterior(membership, departure, covariance)
