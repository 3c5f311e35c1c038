"""One pass of Fisher scoring over one half: priors, poses, and an unregularised step of the volumes.

The curvature of the objective is close to a product: a small matrix between the channels, times the
coverage of each Fourier voxel. Dividing the gradient by both gives a step that needs no learning rate.
"""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_shells, from_spectrum, mixed, radius, shell_means, spectrum
from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.gauge import drift_sums, recentred
from relion_solvar.solver.junk.classifying import classified
from relion_solvar.solver.model import HalfModel
from relion_solvar.solver.objectives import SCORES
from relion_solvar.solver.posterior import Posterior, reweighted, stepped, with_factor, with_unit_latents
from relion_solvar.solver.priors import contrast_terms, improve_group_scale, improve_prior_factor
from relion_solvar.solver.problem import Shared
from relion_solvar.solver.sweeps import observe, prior_factor_for, tangent
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING


def fisher_pass(
    shared: Shared, views: Views, half: HalfModel, *, prior_steps: int, classify: bool, component_band: int
) -> tuple[HalfModel, Tensor]:
    """The half with a new `estimate`, and the summed log-likelihood gain of its views over the prior mean.

    With `classify`, the views are first weighted anew by how likely they are to be good. Components grow no further
    than `component_band`: where the mean is new, all its signal is residual, and they would take it.
    """
    sliced = replace(shared, band=component_band) if shared.settings.shortcuts and half.channels > 1 else shared
    grid = shared.kernel.to_grid(half.volumes)
    observations = observe(sliced, views, half, grid)
    if classify:
        half = classified(shared, views, half, grid, observations)
        observations = reweighted(observations, half)
    prior_factor, layout = prior_factor_for(half, observations), observations[0].layout
    for _ in range(prior_steps):
        prior_factor = improve_prior_factor(shared, observations, prior_factor)
    posteriors = [Posterior.of(chunk, prior_factor) for chunk in observations]
    half = stepped(half, posteriors)

    gradient, curvature, variance = _gradient(sliced, views, half, grid, posteriors)
    gain = torch.cat([each.log_likelihood_gain * each.observations.weight for each in posteriors]).sum()
    scale = improve_group_scale(half.prior.group_scale, torch.cat(list(map(contrast_terms, posteriors))), views.group)
    rotations = views.rotation.split([len(each.unit_mean) for each in posteriors])
    drift = sum_over_processes(torch.stack(list(map(drift_sums, posteriors, rotations))).sum(0))
    del grid, observations, posteriors
    descent = shared.kernel.from_grid(gradient)
    del gradient
    if sliced.band < shared.band:
        descent[0].add_(_descent_of_mean(shared, views, half, sliced.band + 1))

    half = _with_new_estimate(shared, views, half, sum_over_processes(descent), curvature, variance, component_band)
    half = replace(half, prior=replace(with_factor(half.prior, prior_factor, layout), group_scale=scale))
    trusted = sum_over_processes(half.quality.weight.sum()).clamp(min=1)
    return recentred(with_unit_latents(half, prior_factor), views, drift / trusted), sum_over_processes(gain)


def _gradient(
    shared: Shared, views: Views, half: HalfModel, grid: Grid, posteriors: list[Posterior]
) -> tuple[Grid, Tensor, Tensor]:
    """This process's back-projected scores, and an average view's curvature (c, c) and variance (c, c) of them.

    Images enter the volumes at their new poses. An image's own noise in the volumes then pulls its pose neither way in
    the next pass; at any other pose it would pull as hard as the signal does.
    """
    gradient = shared.kernel.zeros(half.channels, half.box, views.device)
    moments = half.volumes.new_zeros((2, half.channels, half.channels))
    batches = views.batches(half.poses, views.weighting(shared.noise, shared.band))
    for posterior, (part, batch) in zip(posteriors, batches, strict=True):
        score = SCORES[shared.settings.objective](posterior)
        shared.kernel.back_project(gradient, grid, batch, score.mix, tangent(shared, half.part(part)))
        moments += torch.stack([score.curvature, score.variance])
    curvature, variance = (sum_over_processes(moments) / views.count).unbind()
    return gradient, curvature, variance


def _descent_of_mean(shared: Shared, views: Views, half: HalfModel, first_shell: int) -> Tensor:
    """(b, b, b) from the shells in which the components are empty."""
    kernel, contrast = shared.kernel, half.coefficients[:, :1]
    grid, gradient = kernel.to_grid(half.volumes[:1]), kernel.zeros(1, half.box, views.device)
    mix = torch.cat([-(contrast**2), contrast, 0 * contrast], 1) * (half.quality.weight / half.quality.noise)[:, None]
    for part, batch in views.batches(half.poses, views.weighting(shared.noise, shared.band, first_shell)):
        kernel.back_project(gradient, grid, batch, mix[part, :, None])
    return kernel.from_grid(gradient)[0]


def _with_new_estimate(
    shared: Shared, views: Views, half: HalfModel, descent: Tensor, curvature: Tensor, variance: Tensor, band: int
) -> HalfModel:
    """After a step along `descent` (c, b, b, b), of the components up to `band` and of the mean in the whole band."""
    if shared.searching:
        # A whole step multiplies a weak candidate by the excess of variance in each direction, so it would be drawn to
        # directions that lack variance as much as to those that have it. A shorter one keeps some of its sign.
        lacking = (curvature[0, 0] - curvature.diagonal()[1:]).clamp(min=0)
        curvature[1:, 1:].diagonal().add_(TUNING.searching_inertia * lacking)
    inverse, bands = _inverse(curvature), torch.full((half.channels, 1, 1, 1), band, device=views.device)
    bands[0].fill_(shared.band)
    step = preconditioned(mixed(descent, inverse), shared.coverage(views, shared.noise, half.box), bands)
    return replace(half, estimate=half.volumes + step, uncertainty=inverse @ variance @ inverse)


def preconditioned(gradient: Tensor, coverage: Tensor, band: int | Tensor) -> Tensor:
    """(c, b, b, b) Newton step for a unit curvature between channels, within the band, or each one's (c, 1, 1, 1)."""
    box = gradient.shape[-1]
    k = radius(box, gradient.device)
    damped = coverage + TUNING.step_damping * from_shells(shell_means(coverage), box)
    return from_spectrum(spectrum(gradient) * ((k > 0) * (k < band + 0.5) * (2 * box**3) / damped.clamp(min=1e-20)))


def _inverse(curvature: Tensor) -> Tensor:
    """Of a symmetric matrix that may be singular, whatever the scales of its rows."""
    ridge = 1e-4 * curvature.diagonal() + 1e-12
    return torch.linalg.inv_ex(curvature + torch.diag(ridge))[0]
