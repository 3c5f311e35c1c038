"""Sweeps over one half's views that leave the volumes as they are."""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.model import HalfModel, Model, Problem
from relion_solvar.solver.noise import NoiseMeter, noise_sample
from relion_solvar.solver.posterior import Observations, Posterior, factor_of, residual_mix, stepped, with_factor
from relion_solvar.solver.priors import improve_prior_factor, with_shown_latents
from relion_solvar.solver.views import Views, Weighting, image_band

_DRAWS = 4096


def observe(problem: Problem, grid: Grid, views: Views, half: HalfModel, weighting: Weighting) -> list[Observations]:
    """The likelihood of each batch of views. Where poses are refined, they are among the variables."""
    observations = []
    for part, batch in views.batches(half.poses, weighting):
        rows = half.part(part)
        gram = problem.kernel.gram(grid, batch, rows.tangent if problem.settings.refine_poses else None)
        observations.append(Observations.of(gram, batch.view_group, rows))
    return observations


def prior_factor_for(half: HalfModel, observations: list[Observations]) -> Tensor:
    return factor_of(half.prior, half.coefficients.shape[1], observations[0].signal.shape[1])


def align(problem: Problem, model: Model, index: int) -> HalfModel:
    """One Gauss-Newton step on each view's pose, contrast and latents, under the half's own model."""
    half, views = model.halves[index], problem.halves[index]
    weighting = views.weighting(model.noise, model.band)
    return aligned(problem, model, half, observe(problem, problem.kernel.to_grid(half.volumes), views, half, weighting))


def aligned(problem: Problem, model: Model, half: HalfModel, observations: list[Observations]) -> HalfModel:
    """The half at its views' posterior means, under priors for contrast and pose that are first improved."""
    settings = problem.settings
    prior_factor, channels = prior_factor_for(half, observations), 1 + model.rank
    prior = with_factor(half.prior, improve_prior_factor(observations, prior_factor, model.ranks, settings), channels)
    half = replace(half, prior=prior)
    prior_factor = prior_factor_for(half, observations)
    return stepped(half, torch.cat([Posterior.of(chunk, prior_factor).mean() for chunk in observations]))


def measure_noise(problem: Problem, model: Model) -> Tensor:
    """(groups, shells) noise, measured again within the model's band.

    Residuals are taken from a draw of the posterior under the other half's components. The posterior's
    mean, or the half's own components, would fit part of the noise as well. So would a candidate that is kept larger
    than the images bear out, and among many particles the noise that it hid would pass for evidence of it.
    """
    kernel, device = problem.kernel, model.noise.device
    meter = NoiseMeter(
        len(model.noise), image_band(problem.halves[0].magnification, model.band), device, problem.diameter
    )
    for index, whole in enumerate(problem.halves):
        chosen = noise_sample(whole)
        views, half = whole.select(chosen), model.crossed(index).select(whole.tensor(chosen))
        grid, channels = kernel.to_grid(half.volumes), 1 + model.rank
        weighting = views.weighting(model.noise, model.band)
        chunks = observe(problem, grid, views, half, weighting)
        prior_factor = with_shown_latents(chunks, prior_factor_for(half, chunks), channels)
        draws = torch.randn((_DRAWS, len(prior_factor)), generator=torch.Generator().manual_seed(0)).to(device)
        for observations, (part, batch) in zip(chunks, views.batches(half.poses, weighting), strict=True):
            tangent = half.part(part).tangent if problem.settings.refine_poses else None
            normal = draws.index_select(0, views.tensor(views.position[part] % _DRAWS))
            mix = residual_mix(Posterior.of(observations, prior_factor).drawn(normal), channels)
            meter.add(kernel.combine(grid, batch, mix, tangent), batch.images, batch.per_image(observations.weight))
        del grid  # before the next half's is made
    return torch.maximum(meter.corrected(model.noise), problem.least_noise)
