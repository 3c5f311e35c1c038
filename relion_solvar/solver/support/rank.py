"""Which components are real: those along which images vary more than their decoys. docs/method.md has the equations.

Candidates are first `screened`, each half's on the other half's images. That chooses axes, so it gives no error rate.
What is left is `tested` on particles that neither half has seen.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from relion_solvar.solver.collective import from_writer, sum_over_processes, to_array
from relion_solvar.solver.halves import agreement
from relion_solvar.solver.join import joint_volumes
from relion_solvar.solver.model import Model, blocks
from relion_solvar.solver.posterior import matrix_power
from relion_solvar.solver.problem import Problem, Shared
from relion_solvar.solver.support.decoys import Slopes, slopes
from relion_solvar.tuning import TUNING


@dataclass(frozen=True)
class Support:
    """Of the r components in the focus, as they were tested."""

    components: np.ndarray  # (r, b, b, b) of both halves together
    evidence: np.ndarray  # (r,) in standard errors
    supported: np.ndarray  # (r,) bool


def screened(problem: Problem, model: Model, particles: int) -> tuple[Model, np.ndarray, np.ndarray]:
    """The model on axes that part true variance from the noise's, best first in each region, going by a sample.

    With it come (r,) each axis's evidence, and the variance along it over the noise's.
    """
    found = [
        slopes(Shared.of(problem, model, index), views, model.crossed(index), range(particles), decoys=2)
        for index, views in enumerate(problem.halves)
    ]
    turn, scores = torch.eye(1 + model.rank, device=model.noise.device), []
    for block in (block for block in blocks(model.ranks) if block.stop > block.start):
        halves = [each.without(slice(block.start - 1, block.stop - 1)) for each in found]
        axes = _axes(halves)
        scores.append(_evidence([_along(each, axes) for each in halves], particles))
        order = scores[-1][0].argsort(descending=True)
        turn[block, block].copy_(torch.linalg.qr(axes.index_select(1, order))[0])
        scores[-1] = scores[-1].index_select(1, order)
    turn, (evidence, excess) = from_writer(turn), to_array(from_writer(torch.cat(scores, 1)))
    return model.with_halves(half.transformed(turn, turn.T) for half in model.halves), evidence, excess


def tested(problem: Problem, model: Model, seen: tuple[int, int]) -> Support:
    """Each component with all others in, on the particles of each half that come after those that it has `seen`."""
    volumes, rank, found = joint_volumes(problem.sample(seen), model), model.ranks[0], []
    for index, (views, half) in enumerate(zip(problem.halves, model.halves, strict=True)):
        places = range(seen[index], views.particle_count)
        half = replace(half, volumes=volumes)
        found.append(slopes(Shared.of(problem, model, index), views, half, places, decoys=4))
    count = max(views.particle_count - first for views, first in zip(problem.halves, seen, strict=True))
    evidence = torch.cat([_evidence([each.without(slice(j, j + 1)) for each in found], count)[0] for j in range(rank)])
    evidence, agree = to_array(from_writer(torch.stack([evidence, agreement(problem, model)[:rank]])))
    return Support(to_array(volumes[1 : 1 + rank]), evidence, passing(evidence) & (agree >= TUNING.least_agreement))


def passing(evidence: np.ndarray) -> np.ndarray:
    """(r,) bool, by Holm's procedure: the chance that any false one passes is at most `TUNING.false_alarm_rate`."""
    order, passed = np.argsort(-evidence), np.zeros(len(evidence), bool)
    least = norm.isf(TUNING.false_alarm_rate / np.arange(len(evidence), 0, -1))
    passed[order] = np.logical_and.accumulate(evidence[order] >= least)
    return passed


def _axes(halves: list[Slopes]) -> Tensor:
    """(r, r) the columns along which images vary most, and least, beside their decoys."""
    information = sum_over_processes(torch.add(*(torch.tensordot(each.weight, each.information, 1) for each in halves)))
    count = sum_over_processes(torch.cat([each.weight for each in halves]).sum()).clamp(min=1)
    whiten, moments = matrix_power(information / count, -0.5), []
    for each in halves:
        white = each.slope @ whiten
        weight = each.weight[:, None] / (TUNING.tails + white.square().sum(2))
        moments.append(torch.einsum("ndi,ndj->dij", white * weight[..., None], white))
    both = sum_over_processes(moments[0] + moments[1])
    again = matrix_power(both[1:].mean(0), -0.5, 1e-6)
    return whiten @ again @ torch.linalg.eigh(again @ both[0] @ again)[1]


def _along(slopes: Slopes, axes: Tensor) -> Slopes:
    return replace(slopes, slope=slopes.slope @ axes, information=axes.T @ slopes.information @ axes)


def _evidence(halves: list[Slopes], particles: int) -> Tensor:
    """(2, r) how much more images vary than decoys: in standard errors, and as a share. A particle counts once."""
    scores = []
    for each in halves:
        information = each.information.diagonal(dim1=1, dim2=2).clamp(min=1e-12)[:, None]
        score = each.weight[:, None, None] * each.slope**2 / (TUNING.tails + each.slope**2 / information)
        scores.append(score.new_zeros((particles, *score.shape[1:])).index_add_(0, each.place, score))
    score = sum_over_processes(torch.cat(scores))
    # If nothing varies, the image is as any of its decoys. That gives the variance of the difference.
    variance = score.var(1).sum(0) * score.shape[1] / (score.shape[1] - 1)
    images, decoys = score[:, 0].sum(0), score[:, 1:].mean(1).sum(0)
    return (images - decoys) / torch.stack([variance.sqrt(), decoys]).clamp(min=1e-20)
