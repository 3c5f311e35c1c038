"""Where the cropped images wait between passes: in memory if they fit, and otherwise in a file."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.errors import SolvarError
from relion_solvar.job.images import BYTES_PER_PIXEL

_BATCH_VIEWS = 8192
_BATCH_BYTES = 1 << 27
_TIERS = (16, 4, 1)  # a file also holds the first 1/16 and 1/4 of each image's pixels, for the low-band passes


def disk_bytes(count: int, pixels: int) -> int:
    return sum(count * (pixels // tier) * BYTES_PER_PIXEL for tier in _TIERS)


def _slots(rows: np.ndarray) -> np.ndarray:
    """From a row of the input to its place among `rows`."""
    slots = np.full(rows.max(initial=0) + 1, -1)
    slots[rows] = np.arange(len(rows))
    return slots


class MemoryCache:
    """Holds the images of `rows` on a device."""

    def __init__(self, rows: np.ndarray, pixels: int, device: torch.device) -> None:
        self._slots = _slots(rows)
        self._data = torch.empty((len(rows), 3, pixels), dtype=torch.float16, device=device)

    def put(self, rows: np.ndarray, data: Tensor) -> None:
        self._data[self._slots[rows]] = data.to(self._data.device)

    def batch_size(self, pixels: int) -> int:
        return _BATCH_VIEWS

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        slots = torch.from_numpy(self._slots[np.concatenate(batches)]).to(self._data.device)
        return ((self._data, part) for part in slots.split([len(batch) for batch in batches]))


class DiskCache:
    """Holds the images of `rows` in that order, so that a pass reads the file from start to end.

    The file has no name, so the system removes it however the job ends.
    """

    def __init__(self, rows: np.ndarray, pixels: int, directory: Path) -> None:
        self._slots, self._directory = _slots(rows), directory
        self._widths = [pixels // tier for tier in _TIERS]
        self._starts = np.cumsum([0, *self._widths]) * len(rows) * BYTES_PER_PIXEL
        self._file = tempfile.TemporaryFile(dir=directory, buffering=0)  # noqa: SIM115

    def put(self, rows: np.ndarray, data: Tensor) -> None:
        for width, start in zip(self._widths, self._starts, strict=False):
            for slot, image in zip(self._slots[rows], data[:, :, :width].contiguous().numpy(), strict=True):
                if os.pwrite(self._file.fileno(), image.data, start + slot * image.nbytes) < image.nbytes:
                    raise SolvarError(f"{self._directory}: no room for the particle cache. Give another --scratch_dir.")

    def batch_size(self, pixels: int) -> int:
        return min(max(_BATCH_BYTES // (BYTES_PER_PIXEL * self._widths[self._tier(pixels)]), 16), _BATCH_VIEWS)

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        tier = self._tier(pixels)
        for batch in batches:
            slots, index = np.unique(self._slots[batch], return_inverse=True)
            data = np.empty((len(slots), 3, self._widths[tier]), np.float16)
            edges = [*np.flatnonzero(np.diff(slots, prepend=-2) > 1), len(slots)]
            for first, last in zip(edges, edges[1:], strict=False):
                run = data[first:last]
                if (
                    os.preadv(self._file.fileno(), [run.data], self._starts[tier] + slots[first] * run[0].nbytes)
                    < run.nbytes
                ):
                    raise SolvarError(
                        f"{self._directory}: the particle cache was cut short. Check that disk, and Continue."
                    )
            yield torch.from_numpy(data), torch.from_numpy(index)

    def _tier(self, pixels: int) -> int:
        return next(tier for tier, width in enumerate(self._widths) if width >= pixels)

    def close(self) -> None:
        self._file.close()
