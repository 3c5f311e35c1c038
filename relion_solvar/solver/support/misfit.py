"""Whether the model fits at all. Where it does not, components describe the input's errors and not the molecule."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import product, radius, shell_sums, spectrum
from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.collective import from_writer, sum_over_processes
from relion_solvar.solver.history import Misfit
from relion_solvar.solver.model import Model
from relion_solvar.solver.problem import Problem
from relion_solvar.solver.views import Views, Weighting
from relion_solvar.tuning import TUNING


def misfit(problem: Problem, model: Model, is_varied: bool) -> Misfit:
    """`is_varied`: whether any component has passed its test."""
    model = model.at_band(min(problem.shell(TUNING.detail_cycles), model.band), problem.box)
    evidence, mean_square = _match(problem, model)
    if evidence < TUNING.screened_evidence:
        return Misfit.POSES
    if mean_square > 1 / TUNING.least_matching_share:
        return Misfit.JUNK
    return Misfit.CTF if is_varied and _filter_share(problem, model) > TUNING.most_filter_share else Misfit.NONE


def _match(problem: Problem, model: Model) -> tuple[float, float]:
    """The standard errors by which the kept images match, and at most what mean square their matches have.

    An image's match is its product with the other half's mean at its input pose, less that at a random turn in the
    plane, in units of the average. If only a share p of the images has any, the mean square is 1 / p beyond noise.
    """
    terms = []
    for whole, half, other in zip(problem.halves, model.halves, model.halves[::-1], strict=True):
        chosen = np.flatnonzero(whole.primary & (whole.place < TUNING.learning_particles))
        views, half = whole.select(chosen), half.select(whole.tensor(chosen))
        mean, weighting = problem.kernel.to_grid(other.volumes[:1]), views.weighting(model.noise, model.band)
        products = _products(problem, views, mean, weighting)
        products[..., 1].mul_(half.quality.contrast[:, None])
        terms.append(products * (half.quality.weight * ~half.relocated / half.quality.noise).sqrt()[:, None, None])
    (seen, expected), (seen_by_chance, expected_by_chance) = torch.cat(terms).double().permute(1, 2, 0)
    rows = torch.stack([seen, expected, seen**2 - seen_by_chance**2, expected**2 - expected_by_chance**2])
    sums, squares = sum_over_processes(rows.sum(1)), sum_over_processes(rows @ rows.T)
    scale, square = sums[0] / sums[1], sums[2] / sums[3]
    error = (squares[2, 2] - 2 * square * squares[2, 3] + square**2 * squares[3, 3]).sqrt() / sums[3]
    results = torch.stack([sums[0] / squares[0, 0].sqrt(), (square.maximum(scale**2) + error) / scale**2])
    evidence, mean_square = from_writer(results.nan_to_num()).tolist()
    return evidence, mean_square


def _products(problem: Problem, views: Views, mean: Grid, weighting: Weighting) -> Tensor:
    """(n, 2, 2) each view's match, and that with a second turn in place of its pose: of the image, and of the mean."""
    parts, units = [], torch.eye(3, device=views.device)
    for part, batch in views.batches(views.input_poses(), weighting):
        images, angles = batch.images, batch.per_image(2 * torch.pi * views.normal(part, 2))
        given, image = (problem.kernel.combine(mean, images, unit.repeat(len(batch), 1)) for unit in units[:2])
        turns = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], 2).unflatten(2, (2, 2))
        first, second = (
            problem.kernel.combine(mean, replace(images, plane=images.plane @ turn), units[0].repeat(len(batch), 1))
            for turn in turns.unbind(1)
        )
        templates = torch.view_as_real(torch.stack([given - first, second - first], 1)).flatten(2)
        parts.append(batch.per_view(templates @ torch.view_as_real(torch.stack([image, given], 1)).flatten(2).mT))
    return torch.cat(parts)


def _filter_share(problem: Problem, model: Model) -> float:
    """Of the components' whitened power: what is the mean under a radial filter, as a wrong CTF leaves it.

    The mean's own scale does not count, nor what is spherical, such as the contents of a capsid.
    """
    masks = problem.channel_masks(model.ranks[:1] + (0,) * (len(model.ranks) - 1), model.box)
    first, second = (_aspherical(half.estimate[: len(masks)] * masks) for half in model.halves)
    mean, coverage = (first[:1] + second[:1]) / 2, problem.joint_coverage(model)
    pairs = (first[1:], mean), (second[1:], mean), (first[1:], second[1:]), (mean, mean)
    one, other, shared, power = (shell_sums(product(*pair) * coverage) for pair in pairs)
    of_scale = one.sum(1) @ other.sum(1) / power.sum()
    return float(from_writer(((one * other / power.clamp(min=1e-30)).sum() - of_scale) / shared.sum()))


def _aspherical(volumes: Tensor) -> Tensor:
    """The spectra of (c, b, b, b) volumes, less their averages over all directions."""
    spectra, box = spectrum(torch.fft.ifftshift(volumes, (1, 2, 3))), volumes.shape[-1]
    ring, real = radius(box, volumes.device).square().round().long().flatten(), spectra.real.flatten(1)
    sums = real.new_zeros((len(real) + 1, box**2)).index_add_(1, ring, torch.cat([real, 1 + 0 * real[:1]]))
    return spectra - (sums[:-1] / sums[-1].clamp(min=1)).index_select(1, ring).reshape(spectra.shape)
