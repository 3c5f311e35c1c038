"""A tiny problem with known volumes, latents, contrasts and poses, and its dense linear algebra."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.fourier.volumes import blur, coordinates
from relion_solvar.kernels.interface import Batch
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.optics.poses import turned
from relion_solvar.solver import start
from relion_solvar.solver.model import Model, Quality
from relion_solvar.solver.problem import Problem, Shared, SolverSettings
from relion_solvar.solver.views import Poses, Views


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@dataclass(frozen=True)
class Images:
    """An ImageSource that holds everything."""

    data: Tensor
    size: int = 256

    def batch_size(self, pixels):
        return self.size

    def stream(self, batches, pixels):
        for batch in batches:
            yield self.data, torch.from_numpy(batch).to(self.data.device)


@dataclass(frozen=True)
class Planted:
    problem: Problem
    start: Model  # rank 0, from the images alone, with the true noise
    truth: Model  # its poses are the changes that correct the input's


def planted(
    count=300,
    box=12,
    sizes=(8.0,),
    mean_size=150.0,
    kernel=None,
    group_scale=(1.0,),
    contrast_sd=0.0,
    turn_sd=0.0,
    shift_sd=0.0,
    seed=0,
    **settings,
):
    """`count` views in each half, with unit noise. Sizes are the average squared lengths of whitened slices."""
    kernel, band, groups = kernel or TorchKernel(), box // 2 - 1, len(group_scale)
    settings = SolverSettings(**{"rank": len(sizes), "refine_poses": False, "refine_contrast": False, **settings})
    x, y, z = coordinates(box, torch.device("cpu"))
    mask = ((0.45 - (x**2 + y**2 + z**2).sqrt()) / 0.1).clamp(0, 1)
    volumes = blur(normal(seed, 1 + len(sizes), box, box, box), 0.5 / box) * mask**2

    rotation = torch.tensor(Rotation.from_quat(normal(seed + 1, 2 * count, 4)).as_matrix(), dtype=torch.float32)
    rows, scale = torch.arange(2 * count), torch.tensor(group_scale)
    group, pixels = rows % groups, torch.tensor(disc_pixels(band), dtype=torch.float32)
    poses = Poses(shift_sd * normal(seed + 2, 2 * count, 2), turn_sd * normal(seed + 3, 2 * count, 3))
    contrast = scale[group, None] * (1 + contrast_sd * normal(seed + 4, 2 * count, 1))
    coefficients = contrast * torch.cat([torch.ones(2 * count, 1), normal(seed + 5, 2 * count, len(sizes))], 1)

    data = torch.zeros((2 * count, 3, pixels.shape[1]), dtype=torch.float16)
    data[:, 2] = torch.sin(0.7 + (1 + 0.3 * normal(seed + 6, 2 * count, 1)) * 3 * pixels.square().sum(0) / band**2)
    plane = turned(rotation, poses.turn)[:, :, :2].contiguous()
    gain = (pixels.norm(dim=0) > 0).float().expand(groups, -1).contiguous()
    batch = Batch(data, rows, plane, poses.shift, group, gain, pixels)
    slices = dense_columns(TorchKernel(), volumes, batch)[:, :, : len(volumes)]
    factor = (torch.tensor([mean_size, *sizes]) / slices.square().sum(1).mean(0)).sqrt()
    volumes = volumes * factor[:, None, None, None]
    clean = torch.view_as_complex((slices * factor * coefficients[:, None]).sum(2).unflatten(1, (-1, 2)))
    images = torch.view_as_real(clean * torch.exp(2j * torch.pi * (poses.shift @ pixels)))
    data[:, :2] = (images + normal(seed + 7, *images.shape)).mT

    parts, magnification = (slice(0, count), slice(count, None)), np.tile(np.eye(2), (groups, 1, 1))
    copy, index = np.zeros(count, int), np.arange(count)
    alike = magnification, index, np.zeros(2 * count, int)
    halves = tuple(
        Views(Images(data), rows[part].numpy(), copy, index, count, rotation[part], group[part], *alike)
        for part in parts
    )
    consensus = start.reconstruct_consensus(TorchKernel(), halves, box)
    problem = start.make_problem(kernel, halves, settings, consensus, mask, None)
    first = replace(
        start.first_model(problem, consensus.filtered(consensus.half_maps)), noise=torch.full_like(consensus.power, 2)
    )
    whole = replace(
        first.halves[0],
        volumes=volumes,
        estimate=volumes,
        uncertainty=torch.eye(len(volumes)),
        coefficients=coefficients,
        poses=poses,
        anchor=Poses(0 * poses.shift, 0 * poses.turn),
        quality=Quality.trusting(coefficients),
        prior=replace(first.halves[0].prior, group_scale=scale),
    )
    return Planted(problem, first, replace(first, halves=tuple(map(whole.part, parts)), ranks=(len(sizes),)))


def first_half(problem, model):
    """The arguments of a step of one half."""
    return Shared.of(problem, model, 0), problem.halves[0], model.halves[0]


def whole_batch(problem, model, index=0):
    """All of a half's views, at the model's poses."""
    views = problem.halves[index]
    views = replace(views, images=replace(views.images, size=len(views)))
    return next(views.batches(model.halves[index].poses, views.weighting(model.noise, model.band)))[1]


def dense_columns(kernel, volumes, batch):
    """(n, 2 p, c + 2) the kernel's columns, as real vectors."""
    grid, units = kernel.to_grid(volumes), torch.eye(len(volumes) + 2)
    columns = [kernel.combine(grid, batch, unit.expand(len(batch), -1).contiguous()) for unit in units]
    return torch.stack([torch.view_as_real(column).flatten(1) for column in columns], 2)


def dense_system(kernel, box, batch):
    """In float64: each view's projection matrix (n, 2 p, box^3), its image (n, 2 p) and its transfer function."""
    voxels = torch.eye(box**3).unflatten(1, (box,) * 3)
    columns = [dense_columns(kernel, some, batch).double() for some in voxels.split(32)]
    return torch.cat([some[:, :, :-2] for some in columns], 2), columns[0][:, :, -2], columns[0][:, :, -1]
