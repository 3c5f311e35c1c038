"""One half's deformations: a few ways in which all the patches move together, and how far each view goes in each.

A view with coefficients c has patch k at the twist `mean[k] + sum(c[j] * modes[j, k])`. All turns about one hinge are
multiples of one twist, so a swing of any size is one mode. The coefficients are unit normal numbers, and the modes are
learnt from the images by expectation-maximisation, as in factor analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.solver.collective import from_writer, sum_over_processes
from relion_solvar.solver.posterior import cholesky, matrix_power

# Constants that shape the result
MOST_MODES = 6  # beside the six of the pose. An image of ordinary quality cannot tell more
FIRST_POSE_ERROR = 0.003  # box widths by which the whole molecule is first taken to stray in each way
MODE_REACH = 0.005  # box widths. A patch that the images say little about has its modes changed by about this in a step
LEARNING_STEPS = 8  # in each round
ANCHOR_SLACK = 0.05  # of the furthest travel. Patches that move by less than this count alike as standing still
_ANCHOR_STEPS = 10  # of reweighting the patches, which finds those that stand still


@dataclass(frozen=True)
class Deformations:
    mean: Tensor  # (K, 6)
    modes: Tensor  # (q, K, 6)
    coefficients: Tensor  # (count, q) of all processes' views of the half

    @classmethod
    def of(cls, twists: Tensor, metrics: Tensor) -> "Deformations":
        """The principal modes of (count, K, 6) twists, then the pose's. `metrics` (K, 6, 6) weigh the patches."""
        mean, count = twists.mean(0), len(twists)
        scaled = torch.einsum("nka,kab->nkb", twists - mean, torch.linalg.cholesky(metrics)).flatten(1)
        values, axes = (each[..., -MOST_MODES:] for each in torch.linalg.eigh((scaled.T @ scaled).double() / count))
        own = scaled @ (axes / (values + 1e-6 * values.max() + 1e-20).sqrt()).float()
        pose = (FIRST_POSE_ERROR * matrix_power(metrics.sum(0), -0.5))[:, None].expand(-1, len(mean), -1)
        modes = torch.cat([torch.einsum("nj,nka->jka", own, twists - mean) / count, pose])
        return cls(mean, modes, torch.nn.functional.pad(own, (0, 6)))

    def to(self, device: torch.device) -> "Deformations":
        return Deformations(self.mean.to(device), self.modes.to(device), self.coefficients.to(device))

    def twists(self, patch: int) -> Tensor:
        """(count, 6) of one patch."""
        return self.mean[patch] + self.coefficients @ self.modes[:, patch]

    def principal(self, metrics: Tensor) -> tuple[Tensor, Tensor]:
        """Modes (q, K, 6) of one standard deviation among the views, largest first, and the views' places (count, q).

        They leave out the motion of the whole that brings most of the mass to rest, so a rigid body stands still.
        """
        spread = self.coefficients.T.cov()
        modes, metrics = torch.tensordot(matrix_power(spread, 0.5), self.modes, 1).double(), metrics.double()
        weighted = metrics
        for _ in range(_ANCHOR_STEPS):
            rest = modes - torch.linalg.solve(weighted.sum(0), torch.einsum("kab,jkb->aj", weighted, modes)).T[:, None]
            distance = (torch.einsum("jka,kab,jkb->k", rest, metrics, rest) / metrics[:, 3, 3]).sqrt()
            weighted = metrics / (distance + ANCHOR_SLACK * distance.max() + 1e-12).square()[:, None, None]
        axes = torch.linalg.eigh(torch.einsum("ika,kab,jkb->ij", rest, metrics, rest))[1].flip(1).float()
        return torch.tensordot(axes.T, rest.float(), 1), self.coefficients @ matrix_power(spread, -0.5) @ axes


def homed(halves: Sequence[Deformations], at_home: Sequence[Tensor]) -> list[Deformations]:
    """With no mean deformation in the views that (count,) bool `at_home` marks. Both halves move by the same twists."""
    pairs = list(zip(halves, at_home, strict=True))
    total = sum(
        own.mean * home.sum() + torch.tensordot(home.float() @ own.coefficients, own.modes, 1) for own, home in pairs
    )
    return [replace(own, mean=own.mean - total / sum(home.sum() for home in at_home)) for own in halves]


def learnt(old: Deformations, position: Tensor, slope: Tensor, curvature: Tensor, metrics: Tensor) -> Deformations:
    """After the evidence of this process's n views at `position` (n,): see `observe`. Other views are left as they are.

    `metrics` (K, 6, 6) give each patch's mean squared displacement.
    """
    modes, (count, patches, _) = old.modes, old.modes.shape
    # The slope that each view's quadratic likelihood has at the mean twists.
    before = old.coefficients.index_select(0, position)
    slope = slope + (curvature @ torch.tensordot(before, modes, 1)[..., None])[..., 0]
    identity = torch.eye(count, device=slope.device)
    restraint = torch.einsum("ij,kab->kiajb", identity, metrics / MODE_REACH**2).reshape(patches, 6 * count, -1)
    views = sum_over_processes(slope.new_full((1,), len(slope))).clamp(min=1)
    for _ in range(LEARNING_STEPS):
        means, moments = _posterior(modes, slope, curvature)
        sums = moments.flatten(1).T @ curvature.flatten(1), torch.einsum("nj,nka->kja", means, slope), moments.sum(0)
        totals = sum_over_processes(torch.cat([each.flatten() for each in sums]))
        information, pull, scatter = totals.split([each.numel() for each in sums])
        information = information.reshape(count, count, patches, 6, 6).permute(2, 0, 3, 1, 4).reshape_as(restraint)
        pull, flat = pull.reshape(patches, -1, 1), modes.transpose(0, 1).reshape(patches, -1, 1)
        flat = flat + torch.linalg.solve_ex(information + restraint, pull - information @ flat)[0]
        # Giving the coefficients' spread to the modes spares the slow steps that would do the same.
        spread = matrix_power(scatter.reshape(count, count) / views, 0.5)
        modes = torch.tensordot(spread, flat.reshape(patches, count, 6).transpose(0, 1), 1)
    modes = from_writer(modes)
    means = _posterior(modes, slope, curvature)[0]
    # The mean deformation stays as it was, which keeps the two halves in one frame.
    change = means - before
    change = change - sum_over_processes(change.sum(0)) / views
    change = sum_over_processes(torch.zeros_like(old.coefficients).index_copy_(0, position, change))
    return Deformations(old.mean, modes, old.coefficients + change)


def _posterior(modes: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients' means (n, q) and second moments (n, q, q)."""
    identity = torch.eye(len(modes), device=modes.device)
    products = torch.einsum("ika,jkb->kabij", modes, modes).flatten(0, 2).flatten(1)
    precision = (curvature.flatten(1) @ products).unflatten(1, identity.shape) + identity
    root = torch.linalg.solve_triangular(cholesky(precision), identity, upper=False)
    covariance = root.mT @ root
    means = (covariance @ (slope.flatten(1) @ modes.flatten(1).T)[..., None])[..., 0]
    return means, covariance + means[:, :, None] * means[:, None]
