"""The torch kernel on fake CUDA tensors, which raise if devices are mixed or a value is read back."""

import pytest
import torch
from kernel_problems import random_batch
from torch._subclasses.fake_tensor import FakeTensorMode

from relion_solvar.kernels.interface import Batch, column_count
from relion_solvar.kernels.reference import TorchKernel

# A PyTorch built without CUDA cannot index fake CUDA tensors. Fake tensors on "meta" take the same branches in our
# code, and are just as strict about mixing with the CPU.
CUDA = torch.device("cuda", 0) if torch.backends.cuda.is_built() else torch.device("meta")


@pytest.mark.parametrize(("nearest", "with_tangent"), [(False, False), (False, True), (True, False)])
def test_the_torch_kernel_stays_on_the_device(nearest, with_tangent):
    kernel, real = TorchKernel(nearest), random_batch(4, band=3, reach=3)
    with FakeTensorMode():
        batch = Batch(*(torch.empty(field.shape, dtype=field.dtype, device=CUDA) for field in vars(real).values()))
        grid, out = kernel.to_grid(torch.empty((3, 8, 8, 8), device=CUDA)), kernel.zeros(2, 10, CUDA)
        tangent = torch.empty((4, 3), device=CUDA) if with_tangent else None
        columns = column_count(3, tangent)
        kernel.back_project(out, grid, batch, torch.empty((4, columns, 2), device=CUDA), tangent)
        kernel.back_project(out, None, batch, torch.empty((4, 2, 2), device=CUDA))
        gram = kernel.gram(grid, batch, tangent)
        combined = kernel.combine(grid, batch, torch.empty((4, columns), device=CUDA), tangent)
        results = gram, combined, kernel.from_grid(out)
        with pytest.raises(RuntimeError, match="device"):
            gram + torch.ones(columns)
    assert [result.device for result in results] == [CUDA] * 3
    assert [result.shape for result in results] == [(4, columns, columns), (4, real.pixel_count), (2, 10, 10, 10)]
