"""The one place where the halves' volumes meet: the reported components, and every particle's latents under them."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.solver.halves import channel_masks, filtered, half_snr, joint_coverage
from relion_solvar.solver.model import Model, Problem
from relion_solvar.solver.posterior import Observations, Posterior
from relion_solvar.solver.sweeps import observe, prior_factor_for


@dataclass(frozen=True)
class Latents:
    """The posterior of n views."""

    mean: Tensor  # (n, r)
    covariance: Tensor  # (n, r, r)
    contrast: Tensor  # (n,)

    @classmethod
    def of(cls, observations: list[Observations], prior_factor: Tensor, rank: int) -> "Latents":
        """Of the first `rank` latents, on the scale that `prior_factor` gives them."""
        parts = []
        for chunk in observations:
            posterior = Posterior.of(chunk, prior_factor)
            block = slice(1, 1 + rank)
            mean, covariance = posterior.unit_mean[:, block], posterior.unit_covariance[:, block, block]
            parts.append((mean.clone(), covariance.clone(), posterior.mean()[:, 0]))
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def turned(self, axes: Tensor) -> "Latents":
        """Along the orthonormal columns of `axes` (r, r)."""
        return replace(self, mean=self.mean @ axes, covariance=axes.T @ self.covariance @ axes)


def joint_volumes(problem: Problem, model: Model) -> Tensor:
    """(c, b, b, b) the average of the halves' estimates, filtered for the noise that is left in it."""
    first, second = model.halves
    if problem.settings.optimiser == "adam":  # the paper's recipe has its own regulariser
        return (first.volumes + second.volumes) / 2
    masks = channel_masks(problem, model)
    both = replace(first, volumes=(first.volumes + second.volumes) / 2, estimate=(first.estimate + second.estimate) / 2)
    coverage = joint_coverage(problem, model)
    return filtered(problem, both, 2 * half_snr(problem, model, coverage, masks), coverage, masks, model.ranks)


def primary(problem: Problem, model: Model) -> tuple[Problem, Model]:
    """With one view of each particle: that in the input's own pose."""
    chosen = [np.flatnonzero(views.primary) for views in problem.halves]
    views = [whole.select(index) for whole, index in zip(problem.halves, chosen, strict=True)]
    halves = [half.select(views[0].tensor(index)) for half, index in zip(model.halves, chosen, strict=True)]
    return replace(problem, halves=(views[0], views[1])), model.with_halves(halves)


def observed(
    problem: Problem, model: Model, volumes: Tensor, indices: tuple[int, ...], band: int
) -> list[Observations]:
    """The views of these halves under `volumes`, up to shell `band`."""
    grid, observations = problem.kernel.to_grid(volumes), []
    for index in indices:
        views, half = problem.halves[index], model.halves[index]
        weighting = views.weighting(model.noise, band)
        observations += observe(problem, grid, views, half, weighting)
    return observations


def own_latents(problem: Problem, model: Model, index: int) -> Latents:
    """Of one half's views under its own model, nuisance components included."""
    half = model.halves[index]
    observations = observed(problem, model, half.volumes, (index,), model.band)
    return Latents.of(observations, prior_factor_for(half, observations), model.rank)


def principal_axes(components: Tensor) -> Tensor:
    """(r, r) orthonormal columns that make (r, b, b, b) components orthogonal, largest first.

    Each points so that its component's third moment is positive.
    """
    flat = components.flatten(1)
    axes = torch.linalg.eigh((flat @ flat.T).double())[1].flip(1).float()
    return axes * torch.where(((axes.T @ flat) ** 3).sum(1) < 0, -1.0, 1.0)
