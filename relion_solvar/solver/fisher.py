"""One pass of Fisher scoring over one half: priors, poses, and an unregularised step of the volumes.

The curvature of the objective is close to a product: a small matrix between the channels, times the
coverage of each Fourier voxel. Dividing the gradient by both gives a step that needs no learning rate.
"""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.solver.collective import total
from relion_solvar.solver.gauge import drift_sums, recentred
from relion_solvar.solver.model import HalfModel, Model, Problem
from relion_solvar.solver.objectives import SCORES
from relion_solvar.solver.posterior import Posterior, stepped, with_root
from relion_solvar.solver.priors import contrast_terms, improve_group_scale, improve_root
from relion_solvar.solver.sweeps import observe, root_for
from relion_solvar.solver.volumes import density, from_shells, mixed, radius, shell_means, spectrum

_DAMPING = 0.02  # of each shell's mean coverage: keeps the step finite in a missing cone


def fisher_pass(problem: Problem, model: Model, index: int, prior_steps: int = 1) -> tuple[HalfModel, Tensor]:
    """Half `index` with a new `estimate`, and the summed log-likelihood gain of its views over the prior mean."""
    kernel, settings = problem.kernel, problem.settings
    half, views, channels = model.halves[index], problem.halves[index], 1 + model.rank
    weighting = views.weighting(model.noise, model.band)
    grid = kernel.embed(half.volumes)
    seen = observe(kernel, grid, views, half, weighting, settings.refine_poses)
    root = root_for(half, seen)
    for _ in range(prior_steps):
        root = improve_root(seen, root, model.ranks, settings, model.searching)

    posteriors = [Posterior.of(chunk, root) for chunk in seen]
    half = stepped(
        half, torch.cat([posterior.mean(chunk, root) for posterior, chunk in zip(posteriors, seen, strict=True)])
    )

    # Images enter the volumes at their new poses. An image's own noise in the volumes then pulls its pose
    # neither way in the next pass; at any other pose it would pull as hard as the signal does.
    gradient = kernel.zeros(channels, model.box, views.device)
    moments, terms, drifts = root.new_zeros((2, channels, channels)), [], []
    for chunk, posterior, (part, batch) in zip(seen, posteriors, views.batches(half.poses, weighting), strict=True):
        score = SCORES[settings.objective](chunk, posterior, root, channels)
        kernel.spread(gradient, grid, batch, score.mix, half.coefficients[part] if settings.refine_poses else None)
        moments += torch.stack([score.curvature, score.variance])
        terms.append(contrast_terms(chunk, posterior, root))
        drifts.append(drift_sums(posterior, root, views.rotation[part], channels))
    gain = torch.cat([posterior.gain for posterior in posteriors]).sum()
    del grid, seen, posteriors

    curvature, variance = (total(moments) / views.count).unbind()
    inverse = _inverse(curvature)
    coverage = problem.coverage_at(index, model.noise, model.box)
    step = mixed(preconditioned(total(kernel.extract(gradient)), coverage, model.band), inverse)
    scale = improve_group_scale(half.prior.group_scale, torch.cat(terms), views.group)
    half = replace(
        half,
        estimate=half.volumes + step,
        uncertainty=inverse @ variance @ inverse,
        prior=replace(with_root(half.prior, root, channels), group_scale=scale),
    )
    latent_root = torch.block_diag(root.new_ones((1, 1)), root[1:channels, 1:channels])
    half = half.transformed(latent_root, torch.linalg.inv_ex(latent_root)[0])
    return recentred(half, views, total(torch.stack(drifts).sum(0)) / views.count), total(gain)


def preconditioned(gradient: Tensor, coverage: Tensor, band: int) -> Tensor:
    """(c, b, b, b) Newton step for a unit curvature between channels, within the band."""
    box = gradient.shape[-1]
    k = radius(box, gradient.device)
    damped = coverage + _DAMPING * from_shells(shell_means(coverage), box)
    return density(spectrum(gradient) * ((k > 0) * (k < band + 0.5) * (2 * box**3) / damped.clamp(min=1e-20)))


def _inverse(curvature: Tensor) -> Tensor:
    """Of a symmetric matrix that may be singular, whatever the scales of its rows."""
    ridge = 1e-4 * curvature.diagonal() + 1e-12
    return torch.linalg.inv_ex(curvature + torch.diag(ridge))[0]
