"""Every orientation and origin of an image against the mean, as matrix products."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Batch, Kernel
from relion_solvar.optics.poses import quaternions

_STEP_RADIANS = 0.82  # between orientations, times the waves across the molecule: a match loses about a fifth
_KEPT_POWER = 0.97  # of the templates, in the basis that shortens them
_BASIS_SAMPLE = 3000
_PEAK_POOL = 96  # best orientations among which peaks are sought
_PEAK_STEPS = 1.9  # within which only the best orientation is a peak
_LONGEST_STEP = 0.6  # radians. From further off, a pose does not converge


def angular_step(cycles: float) -> float:
    """In radians, for a search at so many waves across the molecule."""
    return min(_STEP_RADIANS / cycles, _LONGEST_STEP)


def orientations(step_radians: float, symmetry: np.ndarray) -> Rotation:
    """An even grid with one of each set of orientations that the (g, 3, 3) `symmetry` makes alike."""
    count = math.ceil(4 * math.pi / step_radians**2)
    height, rot = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * math.pi * (3 - math.sqrt(5))
    directions = np.stack([np.sqrt(1 - height**2) * np.cos(rot), np.sqrt(1 - height**2) * np.sin(rot), height], 1)
    reach = directions @ (symmetry @ np.array([0.23, 0.11, 0.97])).T  # towards a point on no axis, and its copies
    kept = reach[:, 0] >= reach.max(1) - step_radians / 4
    psi = np.linspace(0, 2 * math.pi, math.ceil(2 * math.pi / step_radians), endpoint=False)
    angles = np.broadcast_arrays(rot[kept, None], np.arccos(height[kept, None]), psi)
    return Rotation.from_euler("ZYZ", np.stack(angles, -1).reshape(-1, 3))


@dataclass(frozen=True)
class Templates:
    """Slices of the mean at o orientations, over the first p pixels of a half disc, in a basis of d vectors."""

    turns: Tensor  # (o, 3) the orientations as rotation vectors
    step_radians: float
    pixels: Tensor  # (2, p)
    basis: Tensor  # (2 p, d) acts on real and imaginary parts in turn
    slices: Tensor  # (d, o)
    rings: Tensor  # (p, shells) averages over each shell
    power: Tensor  # (shells, o) of each slice

    @classmethod
    def of(
        cls, kernel: Kernel, mean: Grid, grid: Rotation, step_radians: float, magnification: Tensor, typical: Tensor
    ) -> "Templates":
        """`typical` (p,) is the root mean square of the images' whitened transfer, and says which pixels matter."""
        device, count = typical.device, len(typical)
        pixels = torch.tensor(disc_pixels(math.isqrt(count))[:, :count], dtype=torch.float32, device=device)
        plane = torch.tensor(grid.as_matrix()[:, :, :2], dtype=torch.float32, device=device) @ magnification
        data = torch.ones((1, 3, count), dtype=torch.float16, device=device)
        first = torch.zeros(len(plane), dtype=torch.int64, device=device)
        batch = Batch(data, first, plane, plane.new_zeros((len(plane), 2)), first, (typical > 0)[None].float(), pixels)
        slices = kernel.combine(mean, batch, torch.eye(3, device=device)[0].expand(len(plane), -1).contiguous())
        shell = torch.nn.functional.one_hot(pixels.norm(dim=0).round().long()).float()
        power = (slices.abs().square() @ shell).T

        scale = typical.repeat_interleave(2)
        slices = torch.view_as_real(slices).flatten(1).mul_(scale)
        sample = slices[:: max(len(slices) // _BASIS_SAMPLE, 1) | 1]
        values, vectors = torch.linalg.eigh((sample.T @ sample).double())  # cuSOLVER can fail at low rank in float32
        # The first vectors hold what all orientations share, and much of the power, but tell none apart.
        vectors = vectors[:, values.cumsum(0) >= (1 - _KEPT_POWER) * values[:-3].sum()].float()
        basis = vectors * torch.where(scale > 0, 1 / scale, 0)[:, None]
        turns = torch.tensor(grid.as_rotvec(), dtype=torch.float32, device=device)
        return cls(turns, step_radians, pixels, basis, (slices @ vectors).T, shell / shell.sum(0).clamp(min=1), power)

    def match(self, image: Tensor, transfer: Tensor, shifts: Tensor) -> Tensor:
        """(n, s, o) each template's scale in standard errors, for (n, >= p) whitened images under (n, s, 2) shifts."""
        count = self.pixels.shape[1]
        image, transfer = image[:, :count], transfer[:, :count]
        angle = -2 * math.pi * shifts @ self.pixels
        shifted = torch.view_as_real((image * transfer)[:, None] * torch.complex(angle.cos(), angle.sin()))
        size = (transfer.square() @ self.rings @ self.power).clamp_(min=1e-20).rsqrt_()
        return (shifted.flatten(2) @ self.basis @ self.slices).mul_(size[:, None])

    def peaks(self, score: Tensor, count: int) -> Tensor:
        """(n, count) the orientations at the highest separate peaks of `score` (n, o)."""
        best = score.topk(min(_PEAK_POOL, score.shape[1]))[1]
        places = quaternions(self.turns)[best]
        overshadowed = (places @ places.mT).abs_().tril_(-1).amax(2) > math.cos(_PEAK_STEPS * self.step_radians / 2)
        return best.gather(1, overshadowed.int().argsort(dim=1, stable=True)[:, :count])
