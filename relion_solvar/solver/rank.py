"""Which components are real. Each must be found by both halves, and each half's must predict the other's images."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from relion_solvar.solver.collective import total
from relion_solvar.solver.halves import agreement, channel_masks
from relion_solvar.solver.model import Model, Problem
from relion_solvar.solver.posterior import cholesky
from relion_solvar.solver.sweeps import observe, root_for

LEAST_EVIDENCE = 4.0  # standard errors
LEAST_AGREEMENT = 0.2
# Of the mean's squared size in the component's region. Interpolation errs by nearly this much, in both
# halves alike, which would pass the other tests given enough particles or little enough noise.
LEAST_SIZE = 6e-4


@dataclass(frozen=True)
class Support:
    agreement: np.ndarray  # (r,)
    evidence: np.ndarray  # (r,)
    size: np.ndarray  # (r,)

    @property
    def supported(self) -> np.ndarray:
        """(r,) bool."""
        return (self.agreement >= LEAST_AGREEMENT) & (self.evidence >= LEAST_EVIDENCE) & (self.size >= LEAST_SIZE)


def support(problem: Problem, model: Model) -> Support:
    return Support(*(test(problem, model).cpu().numpy() for test in (agreement, evidence, size)))


def size(problem: Problem, model: Model) -> Tensor:
    """(r,) each component's squared size, over that of the mean where the component may lie."""
    volumes = torch.stack([half.volumes for half in model.halves])
    mean = (volumes[:, 0].mean(0) * channel_masks(problem, model)[1:]).square().sum((1, 2, 3))
    return volumes[:, 1:].square().sum((2, 3, 4)).mean(0) / mean.clamp(min=1e-30)


def evidence(problem: Problem, model: Model) -> Tensor:
    """(r,) score test, in standard errors, that a component raises the likelihood of the half it never saw.

    Contrast, pose and the components before it are marginalised first. Each image counts once.
    """
    channels, device = 1 + model.rank, model.noise.device
    scores = []
    for index, whole in enumerate(problem.halves):
        chosen = np.flatnonzero(whole.primary)
        views, half = whole.select(chosen), model.crossed(index).select(whole.tensor(chosen))
        grid, weighting = problem.kernel.embed(half.volumes), views.weighting(model.noise, model.band)
        seen = observe(problem.kernel, grid, views, half, weighting, problem.settings.refine_poses)
        root = root_for(half, seen)
        root = torch.cat([root[:, :1], root[:, channels:], root[:, 1:channels]], 1)  # the components last
        sums = torch.zeros((2, model.rank), device=device)
        for chunk in seen:
            precision, signal = chunk.whitened(root)
            factor = cholesky(precision)
            solved = torch.linalg.solve_triangular(factor, signal[..., None], upper=False)[:, -model.rank :, 0]
            unmeasured = factor.diagonal(dim1=1, dim2=2)[:, -model.rank :] ** -2
            excess = (solved**2 - (1 - unmeasured)) * unmeasured
            sums += torch.stack([excess.sum(0), excess.square().sum(0)])
        sums = total(sums)
        scores.append(sums[0] / sums[1].clamp(min=1e-30).sqrt())
    return (scores[0] + scores[1]) / 2
