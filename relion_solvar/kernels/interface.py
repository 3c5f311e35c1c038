"""What every kernel computes.

For one particle, take these *columns*, each a complex vector over the Fourier pixels of a half disc:

    0 .. c-1     the slices of the c volumes, times the transfer function
    c            the image, shifted
    c + 1        the transfer function
    c + 2, 3     with a tangent: derivatives of the prediction by the x and y shift, per box width
    c + 4, 5, 6  with a tangent: its derivatives by a turn about the map's x, y and z axis, per radian

The prediction is the sum of the slices, weighted by `tangent`. Every quantity that the solver needs is
an inner product of columns, and every gradient is the back-projection of a weighted sum of them. A
kernel therefore needs no (particles x volumes x pixels) tensor and knows nothing of the objective.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.kernels import gridding
from relion_solvar.kernels.gridding import Grid

# Positions of the columns that follow the slices.
IMAGE = 0
TRANSFER = 1
SHIFT = slice(2, 4)
TURN = slice(4, 7)


def column_count(channels: int, tangent: Tensor | None) -> int:
    return channels + (2 if tangent is None else 7)


@dataclass(frozen=True)
class Batch:
    """n views of m stored images, over the first p of their stored pixels. All tensors are contiguous."""

    data: Tensor  # (m, 3, >= p) float16: real part, imaginary part, transfer function
    rows: Tensor  # (n,) int64 index into `data`
    plane: Tensor  # (n, 3, 2) float32: pixel (kx, ky) samples the map at plane @ (kx, ky), in shells, (x, y, z)
    shift: Tensor  # (n, 2) float32, in box widths: the image is multiplied by exp(-2 pi i k . shift)
    group: Tensor  # (n,) int64 index into `gain`
    gain: Tensor  # (groups, p) float32 factor on image and transfer function; 0 wherever a pixel leaves the grid
    pixels: Tensor  # (2, p) float32 kx and ky, in order of shell

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def pixel_count(self) -> int:
        return self.pixels.shape[1]

    def weighted(self, gain: Tensor, pixels: Tensor) -> "Batch":
        """The same views over other, or fewer, pixels."""
        return replace(self, gain=gain, pixels=pixels)

    def part(self, part: slice) -> "Batch":
        return replace(
            self, rows=self.rows[part], plane=self.plane[part], shift=self.shift[part], group=self.group[part]
        )


@dataclass(frozen=True)
class Reordered:
    """d versions of n whitened images, each with its pixels in another order."""

    values: Tensor  # (n, p) complex
    source: Tensor  # (d, p) int64: the pixel whose value each takes
    sign: Tensor  # (d, p) float32: -1 where it takes the conjugate


class Kernel(ABC):
    """`tangent` is (n, c) float32 or None. K is `column_count`. Where `grid` is None, c is 0."""

    name: str

    def __init__(self, nearest: bool = False) -> None:
        self.nearest = nearest

    def zeros(self, channels: int, box: int, device: torch.device, oversampling: float = 2) -> Grid:
        """An empty grid to back-project into."""
        return gridding.zeros(channels, box, oversampling, device)

    def to_grid(self, volumes: Tensor, oversampling: float = 2) -> Grid:
        """Prepare (c, b, b, b) real volumes for slicing."""
        return gridding.to_grid(volumes, oversampling, self.nearest)

    def from_grid(self, grid: Grid) -> Tensor:
        """The adjoint of `to_grid`: (c, b, b, b) real volumes. Overwrites the grid."""
        return gridding.from_grid(grid, self.nearest)

    def inverse(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Of (n, v, v) matrices that are at least the identity, and (n,) their log-determinants. Overwrites them."""
        factor, identity = torch.linalg.cholesky_ex(matrices)[0], torch.eye(matrices.shape[1], device=matrices.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        return inverse.mT @ inverse, 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)

    def products(self, grid: Grid, batch: Batch, images: Reordered, tangent: Tensor | None = None) -> Tensor:
        """(n, d, K) the image's row of `gram`, with each version of the `images` in the image's column.

        The entries for the image and the transfer function mean nothing.
        """
        data, rows = batch.data[:, :, : batch.pixel_count].index_select(0, batch.rows), []
        stored = replace(batch, data=data, rows=torch.arange(len(batch), device=data.device), shift=0 * batch.shift)
        loss = torch.where(batch.gain > 0, 1 / batch.gain, 0).index_select(0, batch.group)[:, None]
        for source, sign in zip(images.source, images.sign, strict=True):
            version = torch.view_as_real(images.values.index_select(1, source)).mT.mul_(loss).clamp_(-6e4, 6e4)
            version[:, 1].mul_(sign)
            data[:, :2].copy_(version)
            rows.append(self.gram(grid, stored, tangent)[:, grid.channels + IMAGE])
        return torch.stack(rows, 1)

    @abstractmethod
    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        """(n, K, K) real parts of the columns' inner products."""

    @abstractmethod
    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        """(n, p) complex sums of the columns, weighted by `mix` (n, K)."""

    @abstractmethod
    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        """Add to channel j of `out` the back-projection of transfer * (columns @ mix[:, :, j]).

        `mix` is (n, K, out.channels). The two grids may differ in box, but not in oversampling.
        """
