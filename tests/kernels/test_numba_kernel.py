"""The fused CPU kernel gives what the torch kernel gives.

Each count of 4-channel vectors compiles anew, so few counts are used.
"""

import os
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import torch
from kernel_problems import CPU, ROUNDING, Case, differences, noise_grid, normal, random_batch, relative_error

from relion_solvar.kernels import cpu
from relion_solvar.kernels.cpu import NumbaKernel
from relion_solvar.kernels.interface import Reordered
from relion_solvar.kernels.reference import TorchKernel

GROUPS = (0.7, 1.0, 1.4)
CASES = {
    "plain": Case(),
    "one channel": Case(channels=1, out_channels=1),
    "tangent": Case(channels=4, tangent=True),
    "two vectors with a tangent": Case(channels=6, out_channels=5, tangent=True),
    "more vectors than registers": Case(channels=26, out_channels=27, tangent=True),
    "nearest": Case(nearest=True),
    "no grid": Case(channels=0, out_channels=7),
    "sparse weights": Case(channels=0, out_channels=7, views=6, sparse=True),
    "larger output": Case(out_box=20),
    "smaller output": Case(box=20, tangent=True),
    "odd box": Case(box=15, out_box=13),
    "no oversampling": Case(oversampling=1, tangent=True),
    "nearest without oversampling": Case(oversampling=1, nearest=True),
    "oversampling by a half": Case(box=16, out_box=16, oversampling=1.5, tangent=True),
    "no views": Case(views=0, tangent=True),
    "more views than one task": Case(views=600, band=2),
    "magnified groups": Case(box=40, out_box=40, views=12, band=26, scales=GROUPS, tangent=True),
    "many rings": Case(box=48, out_box=48, views=12, band=23),
    "very many pixels": Case(box=108, out_box=108, oversampling=1, band=52),
}


@pytest.fixture(params=[1, 2, 5])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield request.param
    torch.set_num_threads(before)


@pytest.mark.parametrize("name", CASES)
def test_matches_the_torch_kernel(name, threads):
    errors = differences(NumbaKernel, CASES[name])
    assert all(error < ROUNDING for error in errors.values()), errors


def test_a_processor_with_narrow_registers_gives_the_same():
    case = "test_matches_the_torch_kernel[1-more vectors than registers]"
    command = [sys.executable, "-m", "pytest", "-q", f"{__file__}::{case}"]
    result = subprocess.run(command, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True, text=True)
    assert "1 passed" in result.stdout, result.stdout


@pytest.mark.parametrize("oversampling", [1, 2])
@pytest.mark.parametrize(
    ("threads", "scales"), [(2, (1.0,)), (5, (1.0,)), (2, (0.9, 1.1)), (5, GROUPS)], indirect=["threads"]
)
def test_rings_that_run_together_share_no_voxel(threads, oversampling, scales):
    batch = random_batch(60, band=30, reach=30, scales=scales)
    rings = cpu._rings(batch, oversampling)
    assert (rings[0][0], rings[-1][1]) == (0, batch.pixel_count)
    assert all(inner[1] == outer[0] for inner, outer in pairwise(rings))
    assert len(rings) >= 3
    points = (batch.plane @ batch.pixels).mT.numpy()
    first = np.floor(np.where(points[..., :1] < 0, -points, points) * oversampling).astype(int)
    corners = (first[:, :, None] + np.array(list(np.ndindex(2, 2, 2)))) @ [1, 1000, 1000**2]
    for together in (rings[::2], rings[1::2]):
        voxels = np.concatenate([np.unique(corners[:, start:end]) for start, end in together])
        assert len(np.unique(voxels)) == len(voxels)


def test_back_projection_repeats_exactly(threads):
    kernel, batch, mix = NumbaKernel(), random_batch(200, band=19, reach=19, scales=GROUPS), normal(0, 200, 2, 7)
    grids = [kernel.zeros(7, 40, CPU) for _ in range(3)]
    for grid in grids:
        kernel.back_project(grid, None, batch, mix)
    assert grids[0].values.any()
    assert all(torch.equal(grid.values, grids[0].values) for grid in grids[1:])


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("turning", [False, True])
def test_products_with_other_images_match_the_torch_kernel(count, turning):
    batch, grid = random_batch(5, band=11, reach=11, scales=GROUPS), noise_grid(3, 26, 2, 0)
    order = normal(3, count, batch.pixel_count)
    images = Reordered(normal(1, 5, batch.pixel_count, dtype=torch.complex64), order.argsort(), order.sign())
    tangent = normal(2, 5, 3) / 30 if turning else None
    found, expected = (kernel.products(grid, batch, images, tangent) for kernel in (NumbaKernel(), TorchKernel()))
    columns = [0, 1, 2, *range(5, found.shape[2])]
    assert relative_error(found[..., columns], expected[..., columns]) < 1e-3  # the torch kernel's images are float16


@pytest.mark.parametrize(("count", "size"), [(0, 3), (37, 1), (37, 25)])
def test_inverses_match_double_precision(count, size, threads):
    root = normal(0, count, size, size) * torch.logspace(-2, 1.5, size)[:, None]
    matrices = root @ root.mT + torch.eye(size)
    inverse, log_determinant = NumbaKernel().inverse(matrices.clone())
    torch.testing.assert_close(inverse, matrices.double().inverse().float(), atol=1e-5, rtol=0)
    torch.testing.assert_close(log_determinant, matrices.double().logdet().float(), atol=1e-3, rtol=0)
