"""Every kernel against mathematics that shares no code with it."""

import math
from dataclasses import replace

import pytest
import torch
from kernel_problems import CPU, ROUNDING, normal, plain_batch, random_batch, random_rotations, relative_error

from relion_solvar.kernels import gridding
from relion_solvar.kernels.cpu import NumbaKernel
from relion_solvar.kernels.interface import IMAGE, SHIFT, TRANSFER, TURN, column_count
from relion_solvar.kernels.nufft import NufftKernel
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.optics.poses import turned

KERNELS = {
    "torch": TorchKernel(),
    "torch nearest": TorchKernel(nearest=True),
    "numba": NumbaKernel(),
    "numba nearest": NumbaKernel(nearest=True),
    "nufft": NufftKernel(),
}
CHANNELS = 3


def columns_of(kernel, grid, batch, tangent=None):
    """(n, p, K)"""
    picks = torch.eye(column_count(grid.channels, tangent))
    return torch.stack([kernel.combine(grid, batch, pick.repeat(len(batch), 1), tangent) for pick in picks], 2)


def compact_volumes(box):
    """White noise in a ball of 0.6 box widths, as a masked map is."""
    x = torch.arange(box) - box // 2
    return normal(0, CHANNELS, box, box, box) * (x[:, None, None] ** 2 + x[:, None] ** 2 + x**2 < (0.3 * box) ** 2)


def fourier_sum(volumes, points):
    """(n, p, c) means of density times exp(-2 pi i k . x) at (n, p, 3) points, in double precision."""
    box = volumes.shape[-1]
    x = (torch.arange(box, dtype=torch.float64) - box // 2) / box
    waves = torch.exp(-2j * math.pi * points.double()[..., None] * x)
    return torch.einsum("npx,czyx,npy,npz->npc", waves[:, :, 0], volumes.cdouble(), *waves.unbind(2)[1:]) / box**3


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("box", [16, 15])
@pytest.mark.parametrize(
    ("name", "oversampling", "limit"),
    [("nufft", 2, 3e-4), ("torch", 2, 0.04), ("numba", 2, 0.04), ("torch", 4, 0.01), ("torch nearest", 2, 0.25)],
)
def test_slices_match_a_direct_fourier_sum(name, oversampling, limit, box):
    kernel, volumes, batch = KERNELS[name], compact_volumes(box), plain_batch(random_rotations(6), band=6)
    slices = columns_of(kernel, kernel.to_grid(volumes, oversampling), batch)[..., :CHANNELS]
    assert distance(slices, fourier_sum(volumes, (batch.plane @ batch.pixels).mT)) < limit


@pytest.mark.parametrize("name", ["torch", "torch nearest"])
def test_interpolation_does_not_dim_the_edge_of_the_box(name):
    kernel, volume, batch = KERNELS[name], torch.zeros(1, 16, 16, 16), plain_batch(random_rotations(200), band=6)
    volume[0, 14, 2, 13] = 1
    slices = columns_of(kernel, kernel.to_grid(volume), batch)[..., :1]
    assert abs((slices / fourier_sum(volume, (batch.plane @ batch.pixels).mT)).mean() - 1) < 0.01


@pytest.mark.parametrize("name", KERNELS)
def test_image_transfer_and_gram_follow_their_definitions(name):
    kernel, batch = KERNELS[name], random_batch(5, band=6, reach=6, scales=(0.8, 1.2))
    grid = kernel.to_grid(compact_volumes(16) * 100)
    columns = columns_of(kernel, grid, batch)
    real, imag, transfer = (batch.data[batch.rows, :, : batch.pixel_count] * batch.gain[batch.group, None]).unbind(1)
    image = (real + 1j * imag) * torch.exp(-2j * math.pi * (batch.shift @ batch.pixels))
    bare = columns_of(kernel, grid, plain_batch(batch.plane, band=6))[..., :CHANNELS]
    assert relative_error(columns[..., CHANNELS + IMAGE], image) < ROUNDING
    assert relative_error(columns[..., CHANNELS + TRANSFER], transfer.cfloat()) < ROUNDING
    assert relative_error(columns[..., :CHANNELS], bare * transfer[..., None]) < ROUNDING
    assert relative_error(kernel.gram(grid, batch), (columns.mH @ columns).real) < ROUNDING


@pytest.mark.parametrize(("box", "oversampling"), [(16, 2), (15, 2), (16, 1)])
@pytest.mark.parametrize("name", KERNELS)
def test_back_projection_is_the_adjoint_of_projection(name, box, oversampling):
    kernel, batch = KERNELS[name], random_batch(7, band=7, reach=6.5, scales=(0.8, 1.2))
    weights = normal(1, len(batch), 7)
    mix = torch.zeros(len(batch), 2, 7)
    mix[:, IMAGE] = weights
    out = kernel.zeros(7, box, CPU, oversampling)
    kernel.back_project(out, None, batch, mix)
    back = kernel.from_grid(out)[-CHANNELS:]
    # Probes that lean towards the result have large inner products, which rounding cannot hide in.
    volumes = back / back.std() + normal(2, *back.shape)
    overlaps = kernel.gram(kernel.to_grid(volumes, oversampling), batch)[:, :CHANNELS, CHANNELS + IMAGE]
    assert relative_error((back * volumes).sum((1, 2, 3)), (overlaps * weights[:, -CHANNELS:]).sum(0)) < ROUNDING


@pytest.mark.parametrize("name", ["torch", "numba", "nufft"])
def test_turn_columns_match_finite_differences(name):
    kernel, rotations, tangent, step = KERNELS[name], random_rotations(6), normal(1, 6, CHANNELS), 3e-4
    grid, batch = kernel.to_grid(compact_volumes(16)), random_batch(6, band=6, reach=7)
    mix = torch.nn.functional.pad(tangent, (0, 2))

    def view(turn):
        return replace(batch, plane=turned(rotations, turn.expand(6, 3))[:, :, :2].contiguous())

    found = columns_of(kernel, grid, view(torch.zeros(3)), tangent)[..., CHANNELS:][..., TURN]
    for axis, turn in enumerate(step * torch.eye(3)):
        after, before = view(turn), view(-turn)
        expected = (kernel.combine(grid, after, mix) - kernel.combine(grid, before, mix)) / (2 * step)
        # The slope of trilinear interpolation jumps between voxels.
        smooth = ((2 * after.plane @ batch.pixels).floor() == (2 * before.plane @ batch.pixels).floor()).all(1)
        assert smooth.float().mean() > 0.9
        assert distance(found[..., axis][smooth], expected[smooth]) < 3e-3


@pytest.mark.parametrize("name", ["torch", "numba", "nufft"])
def test_shift_columns_predict_how_the_overlap_with_the_image_changes(name):
    kernel, tangent, step = KERNELS[name], normal(1, 6, CHANNELS), 1e-3
    grid, batch = kernel.to_grid(compact_volumes(16)), random_batch(6, band=6, reach=7)

    def overlap(change):
        gram = kernel.gram(grid, replace(batch, shift=batch.shift + change))
        return (gram[:, :CHANNELS, CHANNELS + IMAGE] * tangent).sum(1)

    expected = torch.stack([overlap(change) - overlap(-change) for change in step * torch.eye(2)], 1) / (2 * step)
    assert distance(kernel.gram(grid, batch, tangent)[:, CHANNELS + IMAGE, CHANNELS:][:, SHIFT], expected) < 1e-3


@pytest.mark.parametrize("name", ["torch", "numba", "nufft"])
def test_an_empty_batch_gives_empty_results(name):
    kernel, batch, tangent = KERNELS[name], random_batch(0, band=3, reach=3), torch.zeros(0, CHANNELS)
    grid, out = kernel.to_grid(compact_volumes(8)), kernel.zeros(2, 8, CPU)
    assert kernel.gram(grid, batch, tangent).shape == (0, 10, 10)
    assert kernel.combine(grid, batch, torch.zeros(0, 10), tangent).shape == (0, batch.pixel_count)
    kernel.back_project(out, grid, batch, torch.zeros(0, 10, 2), tangent)
    assert not kernel.from_grid(out).any()


def test_a_hermitian_channel_is_the_spectrum_of_the_back_projection():
    kernel, box, batch = TorchKernel(), 12, random_batch(9, band=4, reach=5)
    out = kernel.zeros(2, box, CPU)
    kernel.back_project(out, None, batch, normal(0, 9, 2, 2))
    wide = torch.fft.irfftn(gridding.hermitian_channel(out, 1), norm="forward") / 2
    fall_off = box * gridding.apodisation(box, 2, False, CPU)
    volume = wide.roll((box // 2,) * 3, (0, 1, 2))[:box, :box, :box] / (fall_off[:, None, None] * fall_off[:, None])
    assert relative_error(volume / fall_off, kernel.from_grid(out)[1]) < ROUNDING
