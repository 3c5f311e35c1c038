"""The particles of one half, as the solver sees them.

A *view* is a particle with a pose: without symmetry there is one per particle, and with it one per copy. A single
particle has one image, and a tomographic one has one for each tilt.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.kernels.tilts import ViewBatch
from relion_solvar.optics.poses import turned, viewing_order
from relion_solvar.solver.collective import gather_rows

_DRAWS = 8191  # different ones, after which the views repeat them


class ImageSource(Protocol):
    """Centred Fourier images and their transfer functions, in the layout of `Batch.data`."""

    def batch_size(self, pixels: int) -> int:
        """How many views to ask for at once."""

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For each array of image numbers: `Batch.data` and `Batch.rows`, on the solver's device."""


@dataclass(frozen=True)
class Poses:
    """Changes from the input's poses."""

    shift: Tensor  # (n, d) in box widths: in the image, or in tomography in the subtomogram
    turn: Tensor  # (n, 3) rotation vector in radians, in the map's frame


@dataclass(frozen=True)
class Weighting:
    """The pixels of a pass, and the factor that whitens each group's noise there."""

    pixels: Tensor  # (2, p)
    gain: Tensor  # (groups, p)


@dataclass(frozen=True)
class Tilts:
    """The N images of all particles of a tomographic input."""

    images_of: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # rows of the input to their images and owners
    most: int  # images of one particle
    frame: np.ndarray  # (N, 3, 3) takes a vector in the subtomogram to the image's frame
    group: np.ndarray  # (N,) whose noise it has


@dataclass(frozen=True)
class Views:
    """This process's n views of one half, in order of viewing direction."""

    images: ImageSource
    particle: np.ndarray  # (n,) row of the input
    copy: np.ndarray  # (n,) the number of the symmetry operator
    position: np.ndarray  # (n,) place among the half's views on all processes
    count: int  # of the half's views on all processes
    rotation: Tensor  # (n, 3, 3) from the input
    group: Tensor  # (n,) int64
    magnification: np.ndarray  # (groups, 2, 2) from a group's Fourier pixels to the map's shells
    order: np.ndarray  # (count,) by position: the number of the view's particle in the half's one random order
    micrograph: np.ndarray  # for every row of the input, the number of its micrograph or tomogram
    tilts: Tilts | None = None
    coverage: Tensor | None = None  # (b, b, b // 2 + 1) summed squared transfer of all `count`, over a base noise
    parts: tuple[slice, ...] = ()  # the batches of a sweep, if they are fixed and not all of one size

    def __len__(self) -> int:
        return len(self.particle)

    @property
    def device(self) -> torch.device:
        return self.rotation.device

    @property
    def shift_dimensions(self) -> int:
        return 2 if self.tilts is None else 3

    @property
    def primary(self) -> np.ndarray:
        """(n,) bool: the views with the input's own pose."""
        return self.copy == 0

    @property
    def place(self) -> np.ndarray:
        """(n,) in the `order`. Symmetry copies share one, as do rows that show the same image."""
        return self.order[self.position]

    @property
    def particle_count(self) -> int:
        """Of the half on all processes, with each place counted once."""
        return int(self.order.max(initial=-1)) + 1

    @property
    def image_counts(self) -> Tensor:
        """(n,) of each view."""
        return self.tensor(np.bincount(self._images_of(slice(None))[1], minlength=len(self)))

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
            copy=self.copy[chosen],
            position=self.position[chosen],
            rotation=self.rotation.index_select(0, index),
            group=self.group.index_select(0, index),
            parts=(),
        )

    def first(self, particles: int) -> np.ndarray:
        """Indices of the views of the first so many particles. Every sample is one of these, however it is sharded."""
        return np.flatnonzero(self.place < particles)

    def sample(self, particles: int) -> "Views":
        """The `first` particles, as a half of their own."""
        taken = self.order < particles
        if taken.all():
            return self
        views, count = self.select(self.first(particles)), int(taken.sum())
        coverage = None if self.coverage is None else self.coverage * (count / self.count)
        position = (np.cumsum(taken) - 1)[views.position]
        return replace(views, position=position, count=count, order=self.order[taken], coverage=coverage)

    def every(self, stride: int) -> np.ndarray:
        """Indices of every `stride`-th view of the half, however it is sharded."""
        return np.flatnonzero(self.position % stride == 0)

    def normal(self, part: slice, size: int) -> Tensor:
        """(m, size) unit normal numbers for some views, which are the same however the half is sharded."""
        draws = torch.randn((_DRAWS, size), generator=torch.Generator().manual_seed(0)).to(self.device)
        return draws.index_select(0, self.tensor(self.position[part] % _DRAWS))

    def input_poses(self) -> Poses:
        return Poses(
            self.rotation.new_zeros((len(self), self.shift_dimensions)), self.rotation.new_zeros((len(self), 3))
        )

    def weighting(self, noise: Tensor, band: int, first_shell: int = 1) -> Weighting:
        """Whitening by `noise` (groups, shells), for the map's shells `first_shell` to `band`.

        Shell 0 is left out by default: it holds whatever offset normalisation gave the image.
        """
        pixels = disc_pixels(image_band(self.magnification, band))
        shell = np.rint(np.hypot(*pixels)).astype(np.int64)
        # There may be thousands of groups, so whatever has a row for each is made on the device.
        metric = self.tensor(self.magnification.transpose(0, 2, 1) @ self.magnification).flatten(1)
        squares = metric @ self.tensor((pixels[:, None] * pixels).reshape(4, -1).astype(float))
        outside = (squares >= (band + 0.5) ** 2) | (squares < max(first_shell - 0.5, 0) ** 2)
        gain = (2 / noise).sqrt().index_select(1, self.tensor(shell.clip(max=noise.shape[1] - 1)))
        return Weighting(self.tensor(pixels.astype(float)), gain.masked_fill_(outside, 0))

    def batch_size(self, pixels: int) -> int:
        return max(self.images.batch_size(pixels) // (self.tilts.most if self.tilts else 1), 1)

    def batches(self, poses: Poses, weighting: Weighting) -> Iterator[tuple[slice, ViewBatch]]:
        """One sweep over the views. Yields an empty batch if there are none."""
        pixels, magnification = weighting.pixels.shape[1], self.tensor(self.magnification)
        size = self.batch_size(pixels)
        parts = self.parts or [slice(start, start + size) for start in range(0, max(len(self), 1), size)]
        rotation = turned(self.rotation, poses.turn)
        images, owners = zip(*map(self._images_of, parts), strict=True)
        for part, image, owner, (data, rows) in zip(
            parts, images, owners, self.images.stream(images, pixels), strict=True
        ):
            plane, shift, group = rotation[part, :, :2], poses.shift[part].contiguous(), self.group[part]
            view = to_image = None
            if self.tilts:
                view, to_image = self.tensor(owner), self.tensor(self.tilts.frame[image, :2])
                plane = rotation[part].index_select(0, view) @ to_image.mT
                shift = (to_image * shift.index_select(0, view)[:, None]).sum(2)
                group = self.tensor(self.tilts.group[image])
            plane = plane @ magnification.index_select(0, group)
            fields = data, rows, plane, shift, group, weighting.gain, weighting.pixels
            yield part, ViewBatch(*fields, self.group[part], view, to_image)

    def _images_of(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """The images of these views in order of viewing direction, and which of the views has each."""
        if self.tilts is None:
            return self.particle[part], np.arange(len(self.particle[part]))
        images, owner = self.tilts.images_of(self.particle[part])
        order = viewing_order(self.rotation[part].cpu().numpy()[owner] @ self.tilts.frame[images].transpose(0, 2, 1))
        return images[order], owner[order]


def image_band(magnification: np.ndarray, band: int) -> int:
    """The shells of the images that cover `band` shells of the map, in every group."""
    return max(int(np.ceil((band + 0.5) / np.linalg.svd(magnification, compute_uv=False).min() - 0.501)), 1)
