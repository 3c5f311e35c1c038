"""Pictures of a few particles, beside what the model expects of them, so that a user can check the verdict."""

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import from_disc
from relion_solvar.solver.collective import sum_over_processes, to_array
from relion_solvar.solver.model import Model
from relion_solvar.solver.problem import Problem
from relion_solvar.solver.views import image_band
from relion_solvar.tuning import TUNING


def pictures(problem: Problem, model: Model, rows: np.ndarray) -> Tensor:
    """(m, 2, s, s) for these m rows of the input: the image, and its half's mean at its pose.

    Both are centred, filtered and phase-flipped, so that density has one sign.
    """
    band = min(problem.shell(TUNING.detail_cycles), model.band)
    model, last = model.at_band(band, problem.box), image_band(problem.halves[0].magnification, band)
    box, device = 2 * (last + 1), model.noise.device
    made = torch.zeros((len(rows), 2, box, box), device=device)
    for half, whole in zip(model.halves, problem.halves, strict=True):
        slot, index = np.nonzero(rows[:, None] == np.where(whole.primary, whole.particle, -1))
        views, grid = whole.select(index), problem.kernel.to_grid(half.volumes[:1])
        poses = half.select(whole.tensor(index)).poses
        for part, batch in views.batches(poses, views.weighting(model.noise, band)) if len(index) else ():
            units = torch.eye(3, device=device)[:, None].expand(-1, len(batch), -1).contiguous()
            mean, image, transfer = (problem.kernel.combine(grid, batch.images, unit) for unit in units)
            shell = batch.pixels.norm(dim=0)
            weight = transfer.real.sign() * torch.exp(-2 * (shell / last) ** 2)
            both = torch.stack([from_disc(values * weight, last, box) for values in (image, mean)], 1)
            # Of a particle's tilts, the one with the most signal is shown.
            signal, owner = to_array(mean.abs().square().sum(1)), np.arange(len(batch.view_group))
            order = np.argsort(-signal, kind="stable")
            best = order[np.unique(to_array(batch.per_image(views.tensor(owner)))[order], return_index=True)[1]]
            made.index_copy_(0, views.tensor(slot[part]), both.index_select(0, views.tensor(best)))
    return sum_over_processes(made)
