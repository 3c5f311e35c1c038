"""Sums over the processes that share the particles. With one process they change nothing."""

import numpy as np
import torch
import torch.distributed
from torch import Tensor


def sum_over_processes(values: Tensor) -> Tensor:
    """The sum of a tensor over all processes. May overwrite its argument."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        values = values.contiguous()
        torch.distributed.all_reduce(torch.view_as_real(values) if values.is_complex() else values)
    return values


def gather_rows(values: Tensor, index: Tensor, count: int) -> Tensor:
    """(count, ...) with each process's (n, ...) values at its `index` (n,), and zeros where none has any."""
    return sum_over_processes(values.new_zeros((count, *values.shape[1:])).index_copy_(0, index, values))


def to_array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
