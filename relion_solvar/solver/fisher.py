"""One pass of Fisher scoring over one half: priors, poses, and an unregularised step of the volumes.

The curvature of the objective is close to a product: a small matrix between the channels, times the
coverage of each Fourier voxel. Dividing the gradient by both gives a step that needs no learning rate.
"""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_shells, from_spectrum, mixed, radius, shell_means, spectrum
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.gauge import drift_sums, recentred
from relion_solvar.solver.junk.judging import judged
from relion_solvar.solver.model import HalfModel, Model, Problem
from relion_solvar.solver.objectives import SCORES
from relion_solvar.solver.posterior import Posterior, reweighted, stepped, with_factor, with_unit_latents
from relion_solvar.solver.priors import contrast_terms, improve_group_scale, improve_prior_factor
from relion_solvar.solver.sweeps import observe, prior_factor_for
from relion_solvar.solver.views import Views, Weighting
from relion_solvar.tuning import TUNING


def fisher_pass(
    problem: Problem,
    model: Model,
    index: int,
    prior_steps: int = 1,
    judging: bool = False,
    known_band: int = 0,
    lean: bool = False,
) -> tuple[HalfModel, Tensor]:
    """Half `index` with a new `estimate`, and the summed log-likelihood gain of its views over the prior mean.

    With `judging`, the views are first weighted anew by how likely they are to be sound. Components grow no
    further than `known_band`, if it is given: where the mean is new, all its signal is residual, and they would
    take it. With `lean`, they are not even sliced there.
    """
    kernel, settings = problem.kernel, problem.settings
    half, views, channels = model.halves[index], problem.halves[index], 1 + model.rank
    known_band = min(known_band or model.band, model.band)
    last_shell = known_band if lean and model.rank else model.band
    weighting = views.weighting(model.noise, last_shell)
    grid = kernel.to_grid(half.volumes)
    observations = observe(problem, grid, views, half, weighting)
    if judging:
        half = judged(problem, model, index, grid, observations)
        observations = reweighted(observations, half)
    prior_factor = prior_factor_for(half, observations)
    for _ in range(prior_steps):
        prior_factor = improve_prior_factor(observations, prior_factor, model.ranks, settings, model.searching)

    posteriors = [Posterior.of(chunk, prior_factor) for chunk in observations]
    half = stepped(half, torch.cat([posterior.mean() for posterior in posteriors]))

    # Images enter the volumes at their new poses. An image's own noise in the volumes then pulls its pose
    # neither way in the next pass; at any other pose it would pull as hard as the signal does.
    gradient = kernel.zeros(channels, model.box, views.device)
    moments, terms, drifts = prior_factor.new_zeros((2, channels, channels)), [], []
    for posterior, (part, batch) in zip(posteriors, views.batches(half.poses, weighting), strict=True):
        score = SCORES[settings.objective](posterior, channels)
        kernel.back_project(
            gradient, grid, batch, score.mix, half.part(part).tangent if settings.refine_poses else None
        )
        moments += torch.stack([score.curvature, score.variance])
        terms.append(contrast_terms(posterior))
        drifts.append(drift_sums(posterior, views.rotation[part], channels))
    gain = sum_over_processes(
        torch.cat([each.log_likelihood_gain * each.observations.weight for each in posteriors]).sum()
    )
    del grid, observations, posteriors
    descent = kernel.from_grid(gradient)
    del gradient
    if last_shell < model.band:
        descent[0].add_(
            _descent_of_mean(problem, half, views, views.weighting(model.noise, model.band, last_shell + 1))
        )

    curvature, variance = (sum_over_processes(moments) / views.count).unbind()
    if model.searching:
        # A whole step multiplies a weak candidate by the excess of variance in each direction, so it would be drawn to
        # directions that lack variance as much as to those that have it. A shorter one keeps some of its sign.
        curvature[1:, 1:].diagonal().add_(
            TUNING.searching_inertia * (curvature[0, 0] - curvature.diagonal()[1:]).clamp(min=0)
        )
    inverse = _inverse(curvature)
    coverage = problem.coverage_at(index, model.noise, model.box)
    bands = torch.full((channels, 1, 1, 1), known_band, device=views.device)
    bands[0].fill_(model.band)
    step = preconditioned(mixed(sum_over_processes(descent), inverse), coverage, bands)
    scale = improve_group_scale(half.prior.group_scale, torch.cat(terms), views.group)
    half = replace(
        half,
        estimate=half.volumes + step,
        uncertainty=inverse @ variance @ inverse,
        prior=replace(with_factor(half.prior, prior_factor, channels), group_scale=scale),
    )
    half = with_unit_latents(half, prior_factor)
    trusted = sum_over_processes(half.standing.weight.sum()).clamp(min=1)
    return recentred(half, views, sum_over_processes(torch.stack(drifts).sum(0)) / trusted), gain


def _descent_of_mean(problem: Problem, half: HalfModel, views: Views, weighting: Weighting) -> Tensor:
    """(b, b, b) from pixels in which the components are empty."""
    kernel, contrast = problem.kernel, half.coefficients[:, :1]
    grid, gradient = kernel.to_grid(half.volumes[:1]), kernel.zeros(1, half.volumes.shape[-1], views.device)
    mix = torch.cat([-(contrast**2), contrast, 0 * contrast], 1) * half.standing.weight[:, None]
    for part, batch in views.batches(half.poses, weighting):
        kernel.back_project(gradient, grid, batch, mix[part, :, None])
    return kernel.from_grid(gradient)[0]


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
