"""One more sweep over the images, which measures the subunit's change in all copies of a particle at once.

The fitted components cannot do that: with a focus mask or a large group, they hold only some of the copies.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.volumes import mixed
from relion_solvar.optics.symmetry import Expansion, symmetry_operators
from relion_solvar.solver import join
from relion_solvar.solver.collective import from_writer, gather_rows, sum_over_processes, to_array
from relion_solvar.solver.gauge import imaging_modes
from relion_solvar.solver.model import Model
from relion_solvar.solver.posterior import Observations, matrix_power
from relion_solvar.solver.problem import Problem, Shared
from relion_solvar.solver.sweeps import observe, prior_factor_for
from relion_solvar.subunits.change import middle, on_all_copies, split, subunit_change
from relion_solvar.subunits.shapes import Copies

_ROOM = 6  # times the voxels of one half's volumes. The fit held more, so a grid of this size fits in memory
_LEAST_VOXELS = 1 << 22  # of all channels, for which any machine has room
_SCALE_ROUNDS = 4  # of learning the prior's scale from the copies' coordinates


def measure_copies(
    problem: Problem, model: Model, volumes: Tensor, real: np.ndarray, expansion: Expansion, unit: float, width: float
) -> Copies:
    """`volumes` (c, b, b, b) are the mean, the Fit's r components and any others. `real` (r,) marks the supported.

    `unit` takes a map to the Fit's density, and `width` is that of the box in angstroms.
    """
    operators, volumes, device = symmetry_operators(expansion.group), from_writer(volumes).cpu(), volumes.device
    change = subunit_change(volumes[1 : 1 + len(real)][torch.from_numpy(real)], operators)
    order, size = len(operators), len(change)
    problem, model = join.primary(problem, model)
    room = max(_ROOM * volumes.numel(), _LEAST_VOXELS) / (order * size + len(volumes))
    if (box := 2 * int(room ** (1 / 3) / 2)) < model.box:
        model = model.at_band(box // 2 - 2, box)
    volumes, copies = resample_map(volumes, model.box), on_all_copies(resample_map(change, model.box), operators)

    weights, rest = split(volumes[1:], copies)
    overlap, energy = copies.flatten(1) @ volumes[1:].flatten(1).T, volumes[1:].square().sum((1, 2, 3))
    imaging = imaging_modes(volumes[0], resample_mask(problem.mask.cpu(), model.box), problem.diameter) / 2
    channels = torch.cat([volumes[:1], copies, rest, imaging]).to(device)
    observations, factor, rows = _observed(problem, model, channels, expansion.rows)

    # The coordinates get unit variance: first as the components have it, and then as the images do.
    block, scale = slice(1, 1 + len(copies)), matrix_power(weights[:size] @ weights[:size].T, 0.5).to(device)
    weight, identity = torch.cat([each.weight for each in observations]), torch.eye(size, device=device)
    for number in range(_SCALE_ROUNDS + 1):
        factor[block, block].copy_(torch.block_diag(*[scale] * order))
        latents = join.Latents.of(observations, factor, len(copies))
        if number < _SCALE_ROUNDS:
            means = latents.mean.unflatten(1, (order, size))
            own = latents.covariance.reshape(-1, order, size, order, size).diagonal(dim1=1, dim2=3).sum(3)
            seen = sum_over_processes(((means * weight[:, None, None]).mT @ means).sum(0))
            expected = sum_over_processes(torch.tensordot(weight, order * identity - own, 1))
            step = matrix_power(expected, -0.5, 1e-6) @ matrix_power(seen, 0.5, 1e-6)
            scale = from_writer(scale @ step)

    scale, rank = scale.cpu(), len(real)
    to_latents = torch.block_diag(*[scale.T] * order) @ (overlap / energy.clamp(min=1e-30))[:, :rank]
    index = problem.halves[0].tensor(expansion.particle[rows])
    covariance = to_array(gather_rows(latents.covariance, index, len(expansion.rows)))
    covariance[covariance[:, 0, 0] == 0] = np.eye(len(copies))  # of an unreadable image
    return Copies(
        group=expansion.group,
        components=to_array(mixed(change, scale) * unit),
        site_angstrom=middle(change) * width,
        explained=float(to_array((weights * overlap).sum(0))[:rank] @ real / (to_array(energy)[:rank] @ real)),
        to_latents=to_array(to_latents) * real,
        from_latents=to_array(torch.linalg.solve(scale, weights[:size, :rank])).T * real[:, None],
        rows=expansion.rows,
        particle=expansion.particle,
        turn=expansion.turn,
        coordinates=to_array(gather_rows(latents.mean, index, len(expansion.rows))),
        covariance=covariance,
    )


def _observed(
    problem: Problem, model: Model, channels: Tensor, rows: np.ndarray
) -> tuple[list[Observations], Tensor, np.ndarray]:
    """This process's views of these `rows` under the `channels`, the factor of their prior, and the row of each."""
    grid, more, observations, seen = problem.kernel.to_grid(channels), len(channels) - 1, [], []
    for index, (views, half) in enumerate(zip(problem.halves, model.halves, strict=True)):
        chosen = np.flatnonzero(np.isin(views.particle, rows))
        views, half = views.select(chosen), half.select(views.tensor(chosen))
        half = replace(half, volumes=channels, coefficients=pad(half.coefficients[:, :1], (0, more)))
        half = replace(half, uncertainty=pad(half.uncertainty[:1, :1], (0, more) * 2))
        observations += observe(Shared.of(problem, model, index), views, half, grid)
        seen.append(views.particle)
    return observations, prior_factor_for(half, observations), np.concatenate(seen)
