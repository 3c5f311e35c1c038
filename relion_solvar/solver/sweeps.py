"""Sweeps over one half's views that leave the volumes as they are."""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.model import HalfModel, Model, Problem
from relion_solvar.solver.noise import NoiseMeter, noise_sample
from relion_solvar.solver.posterior import Observations, Posterior, prior_root, stepped, variable_columns, with_root
from relion_solvar.solver.priors import improve_root
from relion_solvar.solver.views import Views, Weighting, image_band

_DRAWS = 4096


def observe(
    kernel: Kernel, grid: Grid, views: Views, half: HalfModel, weighting: Weighting, poses: bool
) -> list[Observations]:
    """The likelihood of each batch of views, with the pose among the variables or not."""
    seen = []
    for part, batch in views.batches(half.poses, weighting):
        rows = half.part(part)
        gram = kernel.gram(grid, batch, rows.coefficients if poses else None)
        seen.append(Observations.of(gram, batch.group, rows))
    return seen


def root_for(half: HalfModel, seen: list[Observations]) -> Tensor:
    return prior_root(half.prior, half.coefficients.shape[1], seen[0].signal.shape[1])


def align(problem: Problem, model: Model, index: int) -> HalfModel:
    """One Gauss-Newton step on each view's pose, contrast and latents, under the half's own model."""
    half, views, settings = model.halves[index], problem.halves[index], problem.settings
    weighting = views.weighting(model.noise, model.band)
    seen = observe(problem.kernel, problem.kernel.embed(half.volumes), views, half, weighting, settings.refine_poses)
    root, channels = root_for(half, seen), 1 + model.rank
    prior = with_root(half.prior, improve_root(seen, root, model.ranks, settings), channels)
    half = replace(half, prior=prior)
    root = root_for(half, seen)
    return stepped(half, torch.cat([Posterior.of(chunk, root).mean(chunk, root) for chunk in seen]))


def measure_noise(problem: Problem, model: Model) -> Tensor:
    """(groups, shells) noise, measured again within the model's band.

    Residuals are taken from a draw of the posterior under the other half's components. The posterior's
    mean, or the half's own components, would fit part of the noise as well.
    """
    kernel, device = problem.kernel, model.noise.device
    meter = NoiseMeter(len(model.noise), image_band(problem.halves[0].lens, model.band), device)
    for index, whole in enumerate(problem.halves):
        chosen = noise_sample(whole)
        views, half = whole.select(chosen), model.crossed(index).select(whole.tensor(chosen))
        grid, channels = kernel.embed(half.volumes), 1 + model.rank
        for part, batch in views.batches(half.poses, views.weighting(model.noise, model.band)):
            rows = half.part(part)
            tangent = rows.coefficients if problem.settings.refine_poses else None
            seen = Observations.of(kernel.gram(grid, batch, tangent), batch.group, rows)
            root = root_for(half, [seen])
            draws = torch.randn((_DRAWS, len(root)), generator=torch.Generator().manual_seed(0)).to(device)
            drawn = Posterior.of(seen, root).drawn(draws.index_select(0, views.tensor(views.position[part] % _DRAWS)))
            mix = root.new_zeros((len(batch), len(root) + 2))
            mix.index_copy_(1, variable_columns(channels, len(root) + 2, device), -drawn.mean(seen, root))
            mix[:, channels].fill_(1)
            meter.add(kernel.combine(grid, batch, mix, tangent), batch)
    return torch.maximum(meter.corrected(model.noise), problem.least_noise)
