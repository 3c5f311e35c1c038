"""One sweep over the stacks for both halves, whose images lie mixed in them. Each half sees only its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.images import file_order
from relion_solvar.data.sharding import images_of
from relion_solvar.fourier.disc import pixel_count
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.solver.views import ImageSource, Views, image_band


def in_one_sweep(particles: ParticleSet, halves: Sequence[Views], band: int) -> list[Views]:
    """The views of one half or both, batch after batch as the stacks have them, and by direction within a batch.

    All get the same number of batches. If they take them in turns, each stretch of the stacks is read once.
    """
    rows, views = np.unique(np.concatenate([half.particle for half in halves]), return_counts=True)
    batch = halves[0].batch_size(pixel_count(image_band(halves[0].magnification, band)))
    rows, size = rows[file_order(particles, rows)], max(len(halves) * batch // views.max(initial=1), 1)
    stretches = [np.sort(images_of(particles, part)) for part in np.split(rows, np.arange(size, len(rows), size))]
    source, stretch = _SharedImages(halves[0].images, stretches), np.zeros(len(particles), int)
    stretch[rows] = np.arange(len(rows)) // size
    ordered = []
    for half in halves:
        order = np.argsort(stretch[half.particle], kind="stable")
        edges = np.searchsorted(stretch[half.particle[order]], np.arange(len(stretches) + 1)).tolist()
        parts = tuple(slice(*ends) for ends in pairwise(edges))
        ordered.append(replace(half.select(order), images=source, parts=parts))
    return ordered


class _SharedImages:
    """An ImageSource that holds one stretch at a time. Batch k of every sweep must lie within stretch k."""

    def __init__(self, source: ImageSource, stretches: list[np.ndarray]) -> None:
        self._source, self._stretches, self._number = source, stretches, -1

    def batch_size(self, pixels: int) -> int:
        return self._source.batch_size(pixels)

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        for number, (batch, stretch) in enumerate(zip(batches, self._stretches, strict=True)):
            if number != self._number:
                if number == 0:
                    self._stream = self._source.stream(self._stretches, pixels)
                assert number in (0, self._number + 1), "the halves are out of step"
                self._held, self._number = next(self._stream), number
            data, rows = self._held
            yield data, rows.index_select(0, torch.from_numpy(np.searchsorted(stretch, batch)).to(rows.device))
