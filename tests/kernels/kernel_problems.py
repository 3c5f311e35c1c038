"""Seeded problems for the kernels, and the comparison of a fused kernel with the torch kernel."""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.kernels import gridding
from relion_solvar.kernels.interface import Batch, column_count
from relion_solvar.kernels.reference import TorchKernel

CPU = torch.device("cpu")
ROUNDING = 2e-5  # relative error allowed between two float32 computations of one thing


def normal(seed, *shape, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def random_rotations(count, seed=0):
    return torch.tensor(Rotation.from_quat(normal(seed, max(count, 1), 4)).as_matrix()[:count], dtype=torch.float32)


def random_batch(views, band, reach, scales=(1.0,), seed=0):
    """Groups magnify by `scales`, and have no gain beyond `reach` shells. Rows repeat, and hold spare pixels."""
    rng = np.random.default_rng(seed)
    pixels = torch.tensor(disc_pixels(band), dtype=torch.float32)
    scale, group, images = torch.tensor(scales), torch.arange(views) % len(scales), views // 2 + 1
    gain = torch.tensor(rng.uniform(0.5, 1.5, (len(scales), pixels.shape[1])), dtype=torch.float32)
    plane = random_rotations(views, seed)[:, :, :2] * scale[group, None, None]
    return Batch(
        data=normal(seed, images, 3, pixels.shape[1] + 3).half(),
        rows=torch.tensor(rng.integers(images, size=views)),
        plane=(plane * 4096).round() / 4096,  # makes positions exact, so that rounding cannot choose another voxel
        shift=torch.tensor(rng.uniform(-0.3, 0.3, (views, 2)), dtype=torch.float32),
        group=group,
        gain=gain * (scale[:, None] * pixels.norm(dim=0) < reach),
        pixels=pixels,
    )


def plain_batch(rotations, band):
    """Views with no image, no shift and a transfer function of 1."""
    pixels = torch.tensor(disc_pixels(band), dtype=torch.float32)
    data = torch.zeros((1, 3, pixels.shape[1]), dtype=torch.float16)
    data[:, 2] = 1
    first, plane = torch.zeros(len(rotations), dtype=torch.int64), rotations[:, :, :2].contiguous()
    return Batch(data, first, plane, torch.zeros(len(rotations), 2), first, torch.ones(1, pixels.shape[1]), pixels)


def moved(batch, device):
    return replace(batch, **{field.name: getattr(batch, field.name).to(device) for field in fields(batch)})


def noise_grid(channels, box, oversampling, seed, device=CPU):
    grid = gridding.zeros(channels, box, oversampling, device)
    grid.values[..., :channels] = normal(seed, *grid.values.shape[:3], channels, dtype=torch.complex64).to(device)
    return grid


def relative_error(found, expected, scale=None):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    if expected.numel() == 0:
        return 0.0
    return float(((found - expected).abs() / (expected.abs().max() if scale is None else scale)).max())


@dataclass(frozen=True)
class Case:
    channels: int = 3  # 0 for no grid
    out_channels: int = 3
    tangent: bool = False
    nearest: bool = False
    box: int = 14
    out_box: int = 14
    oversampling: float = 2
    views: int = 3
    band: int = 5
    scales: tuple[float, ...] = (1.0,)
    sparse: bool = False  # most weights of the back-projection are zero


def differences(kernel_class, case, device=CPU):
    """For each operation, its relative difference from the torch kernel on the CPU."""
    expected, found = _results(TorchKernel, case, CPU), _results(kernel_class, case, device)
    scales = {}
    if case.channels:
        length = expected["gram"].diagonal(dim1=1, dim2=2).sqrt()
        scales["gram"] = length[:, :, None] * length[:, None]
    return {name: relative_error(found[name].cpu(), expected[name], scales.get(name)) for name in expected}


def _results(kernel_class, case, device):
    kernel, reach = kernel_class(case.nearest), min(case.box, case.out_box) / 2 - 1
    batch = moved(random_batch(case.views, case.band, reach, case.scales), device)
    grid = noise_grid(case.channels, case.box, case.oversampling, 1, device) if case.channels else None
    tangent = normal(2, case.views, case.channels).to(device) / (5 * case.band) if case.tangent else None
    mix = normal(3, case.views, column_count(case.channels, tangent), case.out_channels)
    if case.sparse:
        mix = mix * (torch.arange(case.out_channels) == 2 * torch.arange(case.views)[:, None, None])
    out = noise_grid(case.out_channels, case.out_box, case.oversampling, 4, device)
    kernel.back_project(out, grid, batch, mix.to(device), tangent)
    if grid is None:
        return {"back_project": out.values}
    combined = kernel.combine(grid, batch, normal(5, *mix.shape[:2]).to(device), tangent)
    return {"back_project": out.values, "gram": kernel.gram(grid, batch, tangent), "combine": combined}
