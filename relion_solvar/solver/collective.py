"""What passes between the processes that share the particles. With one process, nothing changes."""

import numpy as np
import torch
import torch.distributed
from torch import Tensor


def _several() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def process_count() -> int:
    return torch.distributed.get_world_size() if _several() else 1


def sum_over_processes(values: Tensor) -> Tensor:
    """The sum of a tensor over all processes. May overwrite its argument."""
    if _several():
        values = values.contiguous()
        torch.distributed.all_reduce(torch.view_as_real(values) if values.is_complex() else values)
    return values


def from_writer(values: Tensor) -> Tensor:
    """The writer's tensor, on every process. All give one of the same shape and type, which is left as it is.

    A GPU adds in no fixed order, so processes that repeat a computation drift apart, and could then decide differently.
    """
    if _several() and values.numel():
        values = values.clone(memory_format=torch.contiguous_format)
        torch.distributed.broadcast(torch.view_as_real(values) if values.is_complex() else values, src=0)
    return values


def least_over_processes(value: float) -> float:
    """The smallest of the processes' values: of free memory, for one, so that all make the same plan."""
    values = torch.tensor([value], dtype=torch.float64)
    if _several():
        torch.distributed.all_reduce(values, torch.distributed.ReduceOp.MIN)
    return float(values)


def gather_rows(values: Tensor, index: Tensor, count: int) -> Tensor:
    """(count, ...) with each process's (n, ...) values at its `index` (n,), and zeros where none has any."""
    return sum_over_processes(values.new_zeros((count, *values.shape[1:])).index_copy_(0, index, values))


def to_array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
