"""Where the cropped images wait between passes: in memory if they fit, and otherwise in a file."""

import errno
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.images import BATCH_VIEWS, BYTES_PER_PIXEL, ImageReader, batch_views, file_pieces, put_rows
from relion_solvar.errors import SolvarError

_TIERS = (16, 4, 1)  # a file also holds the first 1/16 and 1/4 of each image's pixels, for the low-band passes
_CHUNK_BYTES = 1 << 25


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
        put_rows(self._data, self._slots[rows], data)

    def leave_gpu(self) -> bool:
        """Move the images to the host. Returns whether they were on a GPU."""
        was_there, self._data = self._data.is_cuda, self._data.cpu()
        return was_there

    def batch_size(self, pixels: int) -> int:
        return BATCH_VIEWS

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
        with self._explained("made"):
            self._file = tempfile.TemporaryFile(dir=directory, buffering=0)  # noqa: SIM115

    def put(self, rows: np.ndarray, data: Tensor) -> None:
        with self._explained("written"):
            for width, start in zip(self._widths, self._starts, strict=False):
                for slot, image in zip(self._slots[rows], data[:, :, :width].cpu().contiguous().numpy(), strict=True):
                    if os.pwrite(self._file.fileno(), image.data, start + slot * image.nbytes) < image.nbytes:
                        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def batch_size(self, pixels: int) -> int:
        return batch_views(self._widths[self._tier(pixels)])

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        tier = self._tier(pixels)
        for batch in batches:
            slots, index = np.unique(self._slots[batch], return_inverse=True)
            data = np.empty((len(slots), 3, self._widths[tier]), np.float16)
            edges = [*np.flatnonzero(np.diff(slots, prepend=-2) > 1), len(slots)]
            with self._explained("read"):
                for first, last in zip(edges, edges[1:], strict=False):
                    run, offset = data[first:last], self._starts[tier] + slots[first] * data[0].nbytes
                    if os.preadv(self._file.fileno(), [run.data], offset) < run.nbytes:
                        raise OSError(errno.EIO, "it has become shorter")
            yield torch.from_numpy(data), torch.from_numpy(index)

    def _tier(self, pixels: int) -> int:
        return next(tier for tier, width in enumerate(self._widths) if width >= pixels)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SolvarError(
                f"{self._directory}: the particle cache cannot be {verb} there ({error.strerror}). "
                "Check that disk or give another --scratch_dir, then Continue."
            ) from error

    def close(self) -> None:
        self._file.close()


def fill(
    cache: MemoryCache | DiskCache, reader: ImageReader, rows: np.ndarray, progress: Callable[[float], None]
) -> np.ndarray:
    """Read `rows` into the cache, as they lie in the stacks. Returns for each row of the input whether it is usable."""
    usable, step = np.zeros(len(reader.particles), bool), max(_CHUNK_BYTES // (BYTES_PER_PIXEL * reader.pixels), 1)
    parts = [rows[piece] for piece in file_pieces(reader.particles, rows, step)]
    for done, (part, (data, is_usable)) in enumerate(zip(parts, reader.read(parts), strict=True), 1):
        usable[part] = is_usable
        cache.put(part, data)
        progress(done / len(parts))
    return usable
