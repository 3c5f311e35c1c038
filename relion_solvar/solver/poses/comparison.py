"""Whether the refined poses are better than the input's, by how well the halves' maps then agree."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import fsc, resolved_shell
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.problem import Problem, Shared, each_half
from relion_solvar.solver.reconstruction import backprojection, divided_maps, map_mix
from relion_solvar.solver.views import Views


def half_maps(shared: Shared, views: Views, *versions: HalfModel, band: int, box: int) -> Tensor:
    """(m, box, box, box) of the good views in each of m versions of the half, from one reading of the images.

    Beyond the working box they are not oversampled, to bound the memory.
    """
    half = versions[0].per_view(lambda *values: torch.stack(values, 1).flatten(0, 1), *versions[1:])
    contrast = half.coefficients[:, 0].clamp(min=0) * (half.quality.weight > 0.5)
    mix = map_mix(torch.eye(len(versions), device=views.device).repeat(len(views), 1), contrast)
    views = views.select(np.arange(len(views)).repeat(len(versions)))
    weighting, oversampling = views.weighting(shared.noise, band, first_shell=0), 1 + (box <= shared.box)
    grid = backprojection(shared.kernel, views, half.poses, mix, weighting, box, oversampling)
    return divided_maps(shared.kernel, grid)


def curves_before_and_after(problem: Problem, model: Model, band: int, particles: int) -> Tensor:
    """(2, band + 1) the masked FSC of a sample, without and with its refinement. The search's poses are in both."""
    box = 2 * band + 2

    def both(shared: Shared, views: Views, half: HalfModel) -> Tensor:
        views, half = views.sample(particles), half.select(views.tensor(views.first(particles)))
        return half_maps(shared, views, unrefined(half), half, band=band, box=box)

    (first, second), mask = each_half(both, problem, model), resample_mask(problem.mask, box)
    return from_writer(fsc(first.mul_(mask), second.mul_(mask)))[:, : band + 1]


def unrefined(half: HalfModel) -> HalfModel:
    """With the input's poses, but for the views that the search has placed."""
    return replace(half, poses=half.anchor)


def information_ratio(curves: Tensor, fitted_band: int) -> float:
    """Of the second of the (2, shells) curves to the first: the sum of log(1 + SNR) over their Fourier voxels.

    Poses fit some noise within the `fitted_band`, which raises the FSC there. So where the maps reach further, only the
    shells beyond it count.
    """
    reach = max(map(resolved_shell, curves))
    shell = torch.arange(curves.shape[1], device=curves.device)
    counted = (shell <= reach) & (shell > fitted_band * (reach > fitted_band + 2))
    before, after = -torch.log1p(-(curves.clamp(0, 0.9999) ** 2)) @ (counted * shell**2).float()
    return float(after / before.clamp(min=1e-20))
