"""The comparisons that the Triton kernel must pass, on a GPU or under the interpreter.

Triton chooses the interpreter when it is imported, so for that this file is run as a program. It prints JSON.
"""

import json
import mmap
from dataclasses import replace

import numpy as np
import torch
from kernel_problems import CPU, Case, differences, moved, normal, plain_batch, relative_error

from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.kernels.cuda import TritonKernel
from relion_solvar.kernels.gridding import Grid, grid_bytes, grid_shape
from relion_solvar.kernels.reference import TorchKernel

SMALL = Case(views=2, band=3, box=8, out_box=8)
CASES = {
    "plain": Case(),
    "one channel": replace(SMALL, channels=1, out_channels=1, tangent=True),
    "full narrow tile": replace(SMALL, channels=9, out_channels=16, tangent=True),
    "middle tile": replace(SMALL, channels=15, out_channels=17),
    "full wide tile": replace(SMALL, channels=57, out_channels=33, tangent=True),
    "full wide tile without a tangent": replace(SMALL, channels=62),
    "too wide by one": replace(SMALL, channels=58, tangent=True),
    "too wide without a tangent": replace(SMALL, channels=63),
    "oversampling by a half": replace(SMALL, oversampling=1.5, tangent=True),
    "129 channels": replace(SMALL, channels=129, out_channels=129, tangent=True),
    "no grid": replace(SMALL, channels=0, out_channels=129),
    "sparse weights": replace(SMALL, channels=0, out_channels=40, views=3, sparse=True),
    "nearest": Case(nearest=True),
    "nearest without a grid or oversampling": replace(SMALL, channels=0, nearest=True, oversampling=1),
    "larger output": replace(SMALL, out_box=13),
    "smaller output without oversampling": replace(SMALL, box=12, oversampling=1, tangent=True),
    "magnified groups that leave the grid": Case(band=6, box=10, out_box=10, scales=(0.7, 1.0, 1.4), tangent=True),
    "several ranges of pixels": Case(views=2, band=13, box=30, out_box=30),
    "no views": replace(SMALL, views=0, tangent=True),
}
HUGE = 32, 212, 2  # channels, box and oversampling of a grid with more than 2**31 floats


def huge_grid_differences(device):
    """Writes and reads beyond float 2**31. On the CPU, only the pages in use take memory."""
    if device == CPU:
        memory = np.frombuffer(mmap.mmap(-1, grid_bytes(*HUGE)), np.complex64)
        values = torch.from_numpy(memory).view(grid_shape(*HUGE))
    else:
        values = torch.zeros(grid_shape(*HUGE), dtype=torch.complex64, device=device)
    grid, small = Grid(values, *HUGE), TorchKernel().zeros(HUGE[0], 8, device)
    near = moved(plain_batch(torch.tensor([[[1.0, 0.0], [0.0, 0.25], [0.0, 0.75]]]), band=2), device)
    # The same points, 100 shells further along z.
    far = replace(near, plane=near.plane.clone(), pixels=torch.stack([near.pixels[0], torch.ones_like(near.pixels[0])]))
    near = replace(near, pixels=far.pixels)
    far.plane[0, 2, 1] += 100
    assert values[: values.shape[0] // 2 + 200].numel() * 2 > 2**31
    mix, weights = normal(0, 1, 2, HUGE[0]).to(device), normal(1, 1, HUGE[0] + 2).to(device)
    TorchKernel().back_project(small, None, near, mix)
    TritonKernel().back_project(grid, None, far, mix)
    expected = TorchKernel().combine(small, near, weights)
    return {
        "written": relative_error(TorchKernel().combine(grid, far, weights), expected),
        "read": relative_error(TritonKernel().combine(grid, far, weights), expected),
    }


def start_up(device):
    warnings = []
    return [choose_kernel("trilinear", "triton", device, warnings.append).name, *warnings]


if __name__ == "__main__":
    results = {name: differences(TritonKernel, case) for name, case in CASES.items()}
    print(json.dumps(results | {"huge": huge_grid_differences(CPU), "start-up": start_up(CPU)}))
