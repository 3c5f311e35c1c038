"""Which components are real. Each must be found by both halves, and each half's must predict the other's images."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.halves import agreement, channel_masks
from relion_solvar.solver.model import Model, Problem
from relion_solvar.solver.posterior import cholesky
from relion_solvar.solver.sweeps import observe, prior_factor_for
from relion_solvar.tuning import TUNING


@dataclass(frozen=True)
class Support:
    agreement: np.ndarray  # (r,)
    evidence: np.ndarray  # (r,)
    size: np.ndarray  # (r,)

    @property
    def supported(self) -> np.ndarray:
        """(r,) bool."""
        return (
            (self.agreement >= TUNING.least_agreement)
            & (self.evidence >= TUNING.least_evidence)
            & (self.size >= TUNING.least_size)
        )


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
        grid, weighting = problem.kernel.to_grid(half.volumes), views.weighting(model.noise, model.band)
        observations = observe(problem, grid, views, half, weighting)
        prior_factor = prior_factor_for(half, observations)
        prior_factor = torch.cat(
            [prior_factor[:, :1], prior_factor[:, channels:], prior_factor[:, 1:channels]], 1
        )  # the components last
        sums = torch.zeros((2, model.rank), device=device)
        for chunk in observations:
            precision, signal = chunk.whitened(prior_factor)
            factor = cholesky(precision)
            solved = torch.linalg.solve_triangular(factor, signal[..., None], upper=False)[:, -model.rank :, 0]
            unmeasured = factor.diagonal(dim1=1, dim2=2)[:, -model.rank :] ** -2
            excess = (solved**2 - (1 - unmeasured)) * unmeasured
            sums += torch.stack([excess.sum(0), excess.square().sum(0)])
        sums = sum_over_processes(sums)
        scores.append(sums[0] / sums[1].clamp(min=1e-30).sqrt())
    return (scores[0] + scores[1]) / 2
