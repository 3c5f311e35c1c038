"""The one place where the halves' volumes meet: the reported components, and every particle's latents under them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import mixed
from relion_solvar.solver.collective import from_writer, sum_over_processes
from relion_solvar.solver.halves import filtered, half_snr
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.posterior import Observations, Posterior
from relion_solvar.solver.priors import improve_prior_factor
from relion_solvar.solver.problem import Problem, Shared, each_half
from relion_solvar.solver.sweeps import observe, prior_factor_for
from relion_solvar.solver.views import Views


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


@dataclass(frozen=True)
class Joint:
    """Every particle under the halves' joint volumes, with the latents on their principal axes."""

    components: Tensor  # (r, b, b, b) in the focus, largest first
    latents: Latents  # of the first half's primary views, then of the second's

    @classmethod
    def of(cls, problem: Problem, model: Model, volumes: Tensor) -> "Joint":
        (problem, model), block = primary(problem, model), slice(1, 1 + model.ranks[0])
        observations = observed(problem, model, volumes)
        factor = prior_factor_for(model.halves[0], observations)
        for _ in range(2):
            factor = improve_prior_factor(Shared.of(problem, model, 0), observations, factor)
        components, turn = mixed(volumes[block], factor[block, block]), torch.eye(len(factor), device=factor.device)
        turn[block, block].copy_(principal_axes(components))
        return cls(mixed(components, turn[block, block]), Latents.of(observations, factor @ turn, model.ranks[0]))


def on_joint_axes(problem: Problem, model: Model, latents: Latents) -> Iterator[HalfModel]:
    """Each half with its latent axes turned as near to the joint `latents` as can be. That changes no map of its own.

    Both have unit variance, so a state's centre then means the same in the join and in each half.
    """
    halves, block = primary(problem, model)[1].halves, slice(1, 1 + model.ranks[0])
    joint = latents.mean.split([len(half.coefficients) for half in halves])
    for whole, half, target in zip(model.halves, halves, joint, strict=True):
        cross = sum_over_processes((half.coefficients[:, block] * half.quality.weight[:, None]).T @ target)
        (left, _, right), turn = torch.linalg.svd(cross), torch.eye(half.channels, device=cross.device)
        turn[block, block].copy_(from_writer(left @ right))
        yield whole.transformed(turn, turn.T)


def joint_volumes(problem: Problem, model: Model) -> Tensor:
    """(c, b, b, b) the average of the halves' estimates, filtered for the noise that is left in it."""
    first, second = model.halves
    if problem.settings.optimiser == "adam":  # the paper's recipe has its own regulariser
        return (first.volumes + second.volumes) / 2
    masks = problem.channel_masks(model.ranks, model.box)
    both = replace(first, volumes=(first.volumes + second.volumes) / 2, estimate=(first.estimate + second.estimate) / 2)
    coverage = problem.joint_coverage(model)
    return filtered(problem, both, 2 * half_snr(problem, model, coverage, masks), coverage, masks, model.ranks)


def primary(problem: Problem, model: Model) -> tuple[Problem, Model]:
    """With one view of each particle: that in the input's own pose."""
    chosen = [np.flatnonzero(views.primary) for views in problem.halves]
    views = [whole.select(index) for whole, index in zip(problem.halves, chosen, strict=True)]
    halves = [half.select(views[0].tensor(index)) for half, index in zip(model.halves, chosen, strict=True)]
    return replace(problem, halves=(views[0], views[1])), model.with_halves(halves)


def observed(problem: Problem, model: Model, volumes: Tensor) -> list[Observations]:
    """The views of both halves under `volumes`."""
    first, second = each_half(partial(observe, grid=problem.kernel.to_grid(volumes)), problem, model)
    return first + second


def own_latents(shared: Shared, views: Views, half: HalfModel) -> Latents:
    """Of one half's views under its own model, nuisance components included."""
    observations = observe(shared, views, half, shared.kernel.to_grid(half.volumes))
    return Latents.of(observations, prior_factor_for(half, observations), half.channels - 1)


def principal_axes(components: Tensor) -> Tensor:
    """(r, r) orthonormal columns that make (r, b, b, b) components orthogonal, largest first.

    Each points so that its component's third moment is positive.
    """
    flat = components.flatten(1)
    axes = torch.linalg.eigh((flat @ flat.T).double())[1].flip(1).float()
    return axes * torch.where(((axes.T @ flat) ** 3).sum(1) < 0, -1.0, 1.0)
