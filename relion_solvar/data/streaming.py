"""Batches on their way to the device: read ahead, pinned and copied while the previous one is computed."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.cache import MemoryCache
from relion_solvar.data.images import BYTES_PER_PIXEL, LEAST_BATCH_VIEWS
from relion_solvar.errors import SolvarError
from relion_solvar.io.limits import is_out_of_gpu_memory
from relion_solvar.solver.views import ImageSource

Result = TypeVar("Result")

_FREE_SHARE = 16  # one batch takes at most this fraction of the device's free memory


def out_of_memory(device: torch.device) -> SolvarError:
    return SolvarError(
        f"The GPU ({device}) ran out of memory. See with nvidia-smi whether another program is using it. Continue once "
        "it is free, or on more or larger GPUs, or with --gpu no: the work so far is kept. A lower --box or --rank "
        "needs less, but starts the fit anew."
    )


def free_bytes(device: torch.device) -> int:
    """Of a GPU. The driver counts the freed blocks that torch keeps as used, so they are handed back first."""
    torch.cuda.empty_cache()
    return torch.cuda.mem_get_info(device)[0]


@cache
def loading_stream(device: torch.device) -> "torch.cuda.Stream":
    """One for all sweeps: a freed block serves only the stream that it was made on, so each would strand its own."""
    return torch.cuda.Stream(device)


class Feeder:
    """An ImageSource for the solver's device, in front of any other."""

    def __init__(
        self, source: ImageSource, device: torch.device, read_ahead: bool, host_has_room: bool = False
    ) -> None:
        """`host_has_room` says whether the host could hold a cache that is on the GPU."""
        self._host_has_room = host_has_room
        self.source, self.device, self._read_ahead = source, device, read_ahead
        self._most_bytes = free_bytes(device) // _FREE_SHARE if device.type == "cuda" else 1 << 40
        self._halvings = 0

    def batch_size(self, pixels: int) -> int:
        size = min(self.source.batch_size(pixels), self._most_bytes // (BYTES_PER_PIXEL * pixels))
        return max(size >> self._halvings, LEAST_BATCH_VIEWS)

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        stream = self.source.stream(batches, pixels)
        if not self._read_ahead:
            yield from stream
            return

        def load(earlier_work: "torch.cuda.Event | None") -> tuple[Tensor, Tensor] | None:
            if earlier_work is None:
                return next(stream, None)
            with torch.cuda.stream(loading_stream(self.device)):  # a source may compute on the device
                earlier_work.synchronize()  # the host only queues work, and would fill the GPU with waiting batches
                batch = next(stream, None)
                return None if batch is None else self._upload(*batch, pixels)

        main = torch.cuda.current_stream(self.device) if self.device.type == "cuda" else None
        with ThreadPoolExecutor(1) as reader:
            ahead = reader.submit(load, None if main is None else main.record_event())
            while (batch := ahead.result()) is not None:
                if main is not None:
                    main.wait_stream(loading_stream(self.device))
                    for tensor in batch:
                        tensor.record_stream(main)
                ahead = reader.submit(load, None if main is None else main.record_event())
                yield batch

    def _upload(self, data: Tensor, rows: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
        if not data.is_cuda:
            needed, rows = rows.unique(return_inverse=True)
            pinned = torch.empty((len(needed), 3, pixels), dtype=data.dtype, pin_memory=True)
            torch.index_select(data[:, :, :pixels], 0, needed, out=pinned)
            data = pinned.to(self.device, non_blocking=True)
        return data, rows.pin_memory().to(self.device, non_blocking=True)

    def leave_gpu(self) -> None:
        """Have a cache that is on the GPU wait on the host from now on, if it may."""
        if self._host_has_room and isinstance(self.source, MemoryCache) and self.source.leave_gpu():
            self._read_ahead = True

    def retrying(self, work: Callable[[], Result], alone: bool = True) -> Result:
        """Do `work`, which must be safe to repeat, with less in hand each time the device runs out of memory.

        First the batches are halved. Then the cache leaves the GPU, if the host has room, and they are halved again.
        A process that is not `alone` cannot repeat its sums without the others, and gives up at once.
        """
        while True:
            try:
                return work()
            except RuntimeError as error:
                if not is_out_of_gpu_memory(error):
                    raise
                if not alone or self.batch_size(1) == LEAST_BATCH_VIEWS:
                    raise out_of_memory(self.device) from error
            self._halvings += 1
            if self._halvings == 2:
                self.leave_gpu()
            torch.cuda.empty_cache()
