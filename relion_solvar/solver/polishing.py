"""Poses refined in shells that the components do not reach, against the mean alone.

Poses gain from finer detail than latents do. A pass there would carry every component through shells where it is empty.
"""

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.shrinkage import smoothed
from relion_solvar.fourier.volumes import from_shells, from_spectrum, fsc, resolved_shell, spectrum
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.model import HalfModel, Model, Problem, box_for
from relion_solvar.solver.posterior import Observations
from relion_solvar.solver.reconstruction import backprojection, divided, real_map
from relion_solvar.solver.sweeps import aligned


def polished(problem: Problem, model: Model, band: int) -> tuple[Model, bool]:
    """The model with poses refined up to shell `band`, and whether the halves' maps still agree there."""
    box = box_for(band, problem.box)
    mask = resample_mask(problem.mask, box)
    maps = torch.stack([_half_map(problem, model, index, band, box) for index in (0, 1)])
    curve = from_writer(fsc(*(maps * mask)))[: band + 1]
    means = from_spectrum(spectrum(maps) * from_shells(smoothed(curve, band), box)) * mask
    halves = (_aligned_in_detail(problem, model, index, means[index], band) for index in (0, 1))
    return model.with_halves(halves), resolved_shell(curve) >= band


def _half_map(problem: Problem, model: Model, index: int, band: int, box: int) -> Tensor:
    """(box, box, box) of the half's sound views, at their present poses."""
    half, views = model.halves[index], problem.halves[index]
    contrast = half.coefficients[:, 0].clamp(min=0) * (half.standing.weight > 0.5)
    weighting = views.weighting(model.noise, band, first_shell=0)
    return real_map(divided(*backprojection(problem.kernel, views, half.poses, contrast, weighting, box, 2)), box)


def _aligned_in_detail(problem: Problem, model: Model, index: int, mean: Tensor, band: int) -> HalfModel:
    """One Gauss-Newton step under the half's model within its band, and under `mean` from there to `band`."""
    half, views, kernel = model.halves[index], problem.halves[index], problem.kernel
    inner, outer = views.weighting(model.noise, model.band), views.weighting(model.noise, band, model.band + 1)
    grid, detail = kernel.to_grid(half.volumes), kernel.to_grid(mean[None])
    observations, rest = [], 1 + model.rank  # the columns from here on are those of no volume
    for part, batch in views.batches(half.poses, outer):
        rows = half.part(part)
        gram = kernel.gram(grid, batch.weighted(inner.gain, inner.pixels), rows.tangent)
        fine = kernel.gram(detail, batch, rows.tangent[:, :1].contiguous())
        places = (slice(0, 1), slice(0, 1)), (slice(rest, None), slice(1, None))
        for row, fine_row in places:
            for column, fine_column in places:
                gram[:, row, column].add_(fine[:, fine_row, fine_column])
        observations.append(Observations.of(gram, batch.view_group, rows))
    return aligned(problem, model, half, observations)
