"""Sweeps over one half's views that leave the volumes as they are."""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.noise import NoiseMeter, noise_sample
from relion_solvar.solver.posterior import Observations, Posterior, factor_of, residual_mix, stepped, with_factor
from relion_solvar.solver.priors import improve_prior_factor, with_shown_latents
from relion_solvar.solver.problem import Problem, Shared
from relion_solvar.solver.views import Views, image_band


def tangent(shared: Shared, half: HalfModel) -> Tensor | None:
    """What makes the kernel add the derivatives by the pose, where poses are refined."""
    return half.tangent if shared.settings.refine_poses else None


def observe(shared: Shared, views: Views, half: HalfModel, grid: Grid, band: int | None = None) -> list[Observations]:
    """The likelihood of each batch of views under the volumes in `grid`, by default in the shared band."""
    observations = []
    for part, batch in views.batches(half.poses, views.weighting(shared.noise, band or shared.band)):
        rows = half.part(part)
        gram = shared.kernel.gram(grid, batch, tangent(shared, rows))
        observations.append(Observations.of(shared.kernel, gram, batch.view_group, rows))
    return observations


def prior_factor_for(half: HalfModel, observations: list[Observations]) -> Tensor:
    return factor_of(half.prior, observations[0].layout)


def posteriors_of(half: HalfModel, observations: list[Observations]) -> list[Posterior]:
    """Under the half's own priors."""
    return [Posterior.of(chunk, prior_factor_for(half, observations)) for chunk in observations]


def aligned(shared: Shared, half: HalfModel, observations: list[Observations]) -> HalfModel:
    """The half at its views' posterior means, under priors for contrast and pose that are first improved."""
    improved = improve_prior_factor(shared, observations, prior_factor_for(half, observations))
    half = replace(half, prior=with_factor(half.prior, improved, observations[0].layout))
    return stepped(half, posteriors_of(half, observations))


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
        shared, grid = Shared.of(problem, model, index), kernel.to_grid(half.volumes)
        weighting, chunks = views.weighting(model.noise, model.band), observe(shared, views, half, grid)
        prior_factor = with_shown_latents(chunks, prior_factor_for(half, chunks))
        for observations, (part, batch) in zip(chunks, views.batches(half.poses, weighting), strict=True):
            mix = residual_mix(Posterior.of(observations, prior_factor).drawn(views.normal(part, len(prior_factor))))
            residuals = kernel.combine(grid, batch, mix, tangent(shared, half.part(part)))
            residuals /= batch.per_image(observations.noise).sqrt()[:, None]
            meter.add(residuals, batch.images, batch.per_image(observations.weight))
        del grid  # before the next half's is made
    # Images without noise are fitted as if they had a hundredth of their power, which float32 can resolve.
    return torch.maximum(meter.corrected(model.noise), problem.base_noise / 100)
