"""Poses refined in shells that the components do not reach, against the mean alone.

Poses gain from finer detail than latents do. A pass there would carry every component through shells where it is empty.
"""

from functools import partial

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.shrinkage import smoothed
from relion_solvar.fourier.volumes import from_shells, from_spectrum, fsc, resolved_shell, spectrum
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.model import HalfModel, Model, box_for
from relion_solvar.solver.poses.comparison import half_maps
from relion_solvar.solver.posterior import Observations
from relion_solvar.solver.problem import Problem, Shared, each_half
from relion_solvar.solver.sweeps import aligned
from relion_solvar.solver.views import Views


def polished(problem: Problem, model: Model, band: int) -> tuple[Model, bool]:
    """The model with poses refined up to shell `band`, and whether the halves' maps still agree there."""
    box = box_for(band, problem.box)
    mask = resample_mask(problem.mask, box)
    maps = torch.cat(each_half(partial(half_maps, band=band, box=box), problem, model))
    curve = from_writer(fsc(*(maps * mask)))[: band + 1]
    means = from_spectrum(spectrum(maps) * from_shells(smoothed(curve, band), box)) * mask
    halves = (
        _aligned_in_detail(Shared.of(problem, model, index), problem.halves[index], model.halves[index], mean, band)
        for index, mean in enumerate(means.unbind())
    )
    return model.with_halves(halves), resolved_shell(curve) >= band


def _aligned_in_detail(shared: Shared, views: Views, half: HalfModel, mean: Tensor, band: int) -> HalfModel:
    """One Gauss-Newton step under the half's model within its band, and under `mean` from there to `band`."""
    kernel = shared.kernel
    inner, outer = views.weighting(shared.noise, shared.band), views.weighting(shared.noise, band, shared.band + 1)
    grid, detail = kernel.to_grid(half.volumes), kernel.to_grid(mean[None])
    observations, rest = [], half.channels  # the columns from here on are those of no volume
    for part, batch in views.batches(half.poses, outer):
        rows = half.part(part)
        gram = kernel.gram(grid, batch.weighted(inner.gain, inner.pixels), rows.tangent)
        fine = kernel.gram(detail, batch, rows.tangent[:, :1].contiguous())
        places = (slice(0, 1), slice(0, 1)), (slice(rest, None), slice(1, None))
        for row, fine_row in places:
            for column, fine_column in places:
                gram[:, row, column].add_(fine[:, fine_row, fine_column])
        observations.append(Observations.of(kernel, gram, batch.view_group, rows))
    return aligned(shared, half, observations)
