"""The particles of one half, as the solver sees them.

A *view* is an image with a pose. Without symmetry there is one per particle; with it, one per copy.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.kernels.interface import Batch
from relion_solvar.optics.poses import turned
from relion_solvar.solver.collective import gather_rows


class ImageSource(Protocol):
    """Centred Fourier images and their transfer functions, in the layout of `Batch.data`."""

    def batch_size(self, pixels: int) -> int:
        """How many views to ask for at once."""

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For each array of particle numbers: `Batch.data` and `Batch.rows`, on the solver's device."""


@dataclass(frozen=True)
class Poses:
    """Changes from the input's poses."""

    shift: Tensor  # (n, 2) in box widths
    turn: Tensor  # (n, 3) rotation vector in radians, in the map's frame


@dataclass(frozen=True)
class Weighting:
    """The pixels of a pass, and the factor that whitens each group's noise there."""

    pixels: Tensor  # (2, p)
    gain: Tensor  # (groups, p)


@dataclass(frozen=True)
class Views:
    """This process's n views of one half, in order of viewing direction."""

    images: ImageSource
    particle: np.ndarray  # (n,) row of the input
    primary: np.ndarray  # (n,) bool: the view with the input's own pose
    position: np.ndarray  # (n,) place among the half's views on all processes
    count: int  # of the half's views on all processes
    rotation: Tensor  # (n, 3, 3) from the input
    group: Tensor  # (n,) int64
    magnification: np.ndarray  # (groups, 2, 2) from a group's Fourier pixels to the map's shells

    def __len__(self) -> int:
        return len(self.particle)

    @property
    def device(self) -> torch.device:
        return self.rotation.device

    def tensor(self, values: np.ndarray) -> Tensor:
        """An array on the views' device, as float32 if it is real."""
        tensor = torch.from_numpy(np.ascontiguousarray(values))
        return (tensor.float() if tensor.is_floating_point() else tensor).to(self.device)

    def gathered(self, values: Tensor) -> Tensor:
        """(count, ...) by position, from each process's (n, ...) values."""
        return gather_rows(values, self.tensor(self.position), self.count)

    def select(self, chosen: np.ndarray) -> "Views":
        """The views at these indices. They keep their positions and the count."""
        index = self.tensor(chosen)
        return replace(
            self,
            particle=self.particle[chosen],
            primary=self.primary[chosen],
            position=self.position[chosen],
            rotation=self.rotation.index_select(0, index),
            group=self.group.index_select(0, index),
        )

    def thinned(self, stride: int) -> "Views":
        """Every `stride`-th view of the half, as a half of its own."""
        views = self.select(self.every(stride))
        return replace(views, position=views.position // stride, count=-(-self.count // stride))

    def every(self, stride: int) -> np.ndarray:
        """Indices of the views that `thinned` keeps: the same ones however the half is sharded."""
        return np.flatnonzero(self.position % stride == 0)

    def input_poses(self) -> Poses:
        return Poses(self.rotation.new_zeros((len(self), 2)), self.rotation.new_zeros((len(self), 3)))

    def weighting(self, noise: Tensor, band: int, first_shell: int = 1) -> Weighting:
        """Whitening by `noise` (groups, shells), for the map's shells `first_shell` to `band`.

        Shell 0 is left out by default: it holds whatever offset normalisation gave the image.
        """
        pixels = disc_pixels(image_band(self.magnification, band))
        shell = np.rint(np.hypot(*pixels)).astype(np.int64)
        reach = np.linalg.norm(self.magnification @ pixels, axis=1)
        inside = self.tensor((reach < band + 0.5) & (reach >= first_shell - 0.5))
        variance = noise.index_select(1, self.tensor(shell.clip(max=noise.shape[1] - 1)))
        return Weighting(self.tensor(pixels.astype(float)), inside * (2 / variance).sqrt())

    def batches(self, poses: Poses, weighting: Weighting) -> Iterator[tuple[slice, Batch]]:
        """One sweep over the views. Yields an empty batch if there are none."""
        pixels = weighting.pixels.shape[1]
        size = self.images.batch_size(pixels)
        parts = [slice(start, start + size) for start in range(0, max(len(self), 1), size)]
        plane = turned(self.rotation, poses.turn)[:, :, :2] @ self.tensor(self.magnification).index_select(
            0, self.group
        )
        stream = self.images.stream([self.particle[part] for part in parts], pixels)
        for part, (data, rows) in zip(parts, stream, strict=True):
            shift = poses.shift[part].contiguous()
            yield part, Batch(data, rows, plane[part], shift, self.group[part], weighting.gain, weighting.pixels)


def image_band(magnification: np.ndarray, band: int) -> int:
    """The shells of the images that cover `band` shells of the map, in every group."""
    return max(int(np.ceil((band + 0.5) / np.linalg.svd(magnification, compute_uv=False).min() - 0.501)), 1)
