"""From stacks to the form that the kernels read: centred, cropped Fourier images with their transfer functions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import from_disc, pixel_count, to_disc
from relion_solvar.io.particles.description import ParticleSet, image_rows
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.optics.ctf import GroupOptics, magnifications
from relion_solvar.optics.tilts import TiltOptics
from relion_solvar.solver.views import image_band
from relion_solvar.tuning import TUNING

BYTES_PER_PIXEL = 6  # three float16 numbers
BATCH_VIEWS = 8192
_BATCH_BYTES = 1 << 27
_SCALE_SAMPLE = 64  # images of each group
_CHUNK_PIXELS = 1 << 20  # of real images, transformed at once on a CPU, whose caches should hold them
DEVICE_CHUNK_PIXELS = 1 << 23  # the same on a GPU
_MOST_DEVIATION = 30.0  # of an image's standard deviation over its group's; more would overflow float16


def group_deviations(particles: ParticleSet) -> np.ndarray:
    """(groups,) typical standard deviation of each group's images, from a sample."""
    deviations, first_image = np.ones(len(particles.groups)), particles.first_image
    for index, rows in _by_group(particles, np.arange(len(particles))):
        sample = image_rows(first_image, rows[:: -(-len(rows) // _SCALE_SAMPLE)])[0]
        images = read_images(particles.images, sample[:: -(-len(sample) // _SCALE_SAMPLE)])
        spread = torch.from_numpy(images).double().std((1, 2)).numpy()
        spread = spread[np.isfinite(spread) & (spread > 0)]
        if len(spread):
            deviations[index] = np.median(spread)
    # A particle's images share one scale, whichever groups hold their noise.
    deviations[particles.images.group] = deviations[particles.group].repeat(np.diff(first_image))
    return deviations


def batch_views(pixels: int) -> int:
    """How many views to read from a file at once, with this many pixels each."""
    return min(max(_BATCH_BYTES // (BYTES_PER_PIXEL * pixels), 16), BATCH_VIEWS)


def density_unit(particles: ParticleSet, deviations: np.ndarray) -> float:
    """The factor that brings the solver's volumes to RELION's scale for the input's box and images."""
    return float(deviations[np.bincount(particles.group).argmax()]) / particles.reference.box**2


class ImageReader:
    """Reads the images that cover `band` shells of the map. Each group's are divided by its deviation.

    Its rows are those of `particles.images`. The host only reads.
    Transforms and CTFs are computed on the `device`, where the data then lie.
    """

    def __init__(
        self, particles: ParticleSet, deviations: np.ndarray, band: int, device: torch.device | None = None
    ) -> None:
        self.particles, self.deviations, self.device = particles.images, deviations, device or torch.device("cpu")
        self.band = image_band(magnifications(particles), band)
        self.pixels = pixel_count(self.band)
        self.signatures = np.zeros(len(self.particles), np.float32)  # of the images that have been read
        self._optics = lru_cache(maxsize=256)(partial(TiltOptics.of, self.particles, band=self.band))

    def read(self, rows: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """(n, 3, p) float16 data of these rows, and (n,) whether each image is usable. The others are zero."""
        data = torch.empty((len(rows), 3, self.pixels), dtype=torch.float16, device=self.device)
        usable = np.empty(len(rows), bool)
        chunk = _CHUNK_PIXELS if self.device.type == "cpu" else DEVICE_CHUNK_PIXELS
        for index, slots in _by_group(self.particles, rows):
            step = max(chunk // self.particles.groups[index].box ** 2, 1)
            for start in range(0, len(slots), step):
                part = slots[start : start + step]
                values, usable[part] = self._read_group(index, rows[part])
                put_rows(data, part, values)
        return data, usable

    def _read_group(self, index: int, rows: np.ndarray) -> tuple[Tensor, np.ndarray]:
        images = torch.from_numpy(read_images(self.particles, rows)).to(self.device)
        self.signatures[rows] = signatures(images, self.deviations[index])
        images -= (images.flatten(1) @ _background(images.shape[-1]).to(self.device))[:, None, None]
        images /= self.deviations[index]
        flat = images.flatten(1)
        spread = (flat.norm(dim=1) ** 2 / flat.shape[1] - flat.mean(1) ** 2).sqrt()  # several times faster than std
        usable = (spread > 1e-3) & (spread < _MOST_DEVIATION)
        optics = _moved(self._optics(index), self.device)
        with self.device:
            fourier, transfer = optics.correct(to_disc(images, self.band), self.particles, rows)
        data = torch.stack([fourier.real, fourier.imag, transfer], 1).clamp_(-6e4, 6e4).half()
        return data.index_fill_(0, (~usable).nonzero()[:, 0], 0), usable.cpu().numpy()

    def restored(self, values: Tensor, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The inverse of `read` for (n, p) complex values: for each group, its rows and their (m, L, L) images."""
        for index, slots in _by_group(self.particles, rows):
            box, own = self.particles.groups[index].box, values.index_select(0, torch.from_numpy(slots).to(self.device))
            with self.device:
                factor = _moved(self._optics(index), self.device).correct(
                    torch.ones_like(own), self.particles, rows[slots]
                )[0]
            band = min(self.band, (box - 1) // 2)
            images = from_disc((own / factor)[:, : pixel_count(band)], band, box) * float(self.deviations[index])
            yield rows[slots], images.cpu().numpy()

    def batch_size(self, pixels: int) -> int:
        """As an ImageSource, the reader holds nothing and reads the stacks anew for each sweep."""
        return batch_views(self.pixels)

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        for batch in batches:
            rows, index = np.unique(batch, return_inverse=True)
            yield self.read(rows)[0], torch.from_numpy(index)


def signatures(images: Tensor, deviation: float) -> np.ndarray:
    """(n,) a random projection of each of (n, L, L) images, in units of their `deviation`. 0 if it is not finite."""
    projection = images.flatten(1) @ _probe(images.shape[-1]).to(images.device) / deviation
    return projection.nan_to_num(0, 0, 0).cpu().numpy()


def put_rows(data: Tensor, index: np.ndarray, values: Tensor) -> None:
    """`data[index] = values`. On a CPU, numpy copies whole rows, and torch one number at a time."""
    if data.is_cuda:
        data[index] = values.to(data.device)
    else:
        data.numpy()[index] = values.cpu().numpy()


def file_order(particles: ParticleSet, rows: np.ndarray) -> np.ndarray:
    """(n,) indices that put `rows` as their images lie in the stacks."""
    return np.lexsort((particles.image[rows], particles.stack[rows]))


def _moved(optics: GroupOptics, device: torch.device) -> GroupOptics:
    terms: dict = {name: term.to(device) for name, term in vars(optics).items() if isinstance(term, Tensor)}
    return replace(optics, **terms)


def _by_group(particles: ParticleSet, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each group's index, and where its members stand in `rows`."""
    group = particles.group[rows]
    order = np.argsort(group, kind="stable")
    indices, starts = np.unique(group[order], return_index=True)
    return zip(indices.tolist(), np.split(order, starts[1:]), strict=False)


@lru_cache
def _probe(box: int) -> Tensor:
    """(box * box,) weights of length 1 and sum 0. Stored jobs rely on them: numpy never changes this generator."""
    weights = np.random.RandomState(0).standard_normal(box * box) / box
    return torch.from_numpy(weights - weights.mean()).float()


@lru_cache
def _background(box: int) -> Tensor:
    """(box * box,) weights that average the solvent around a particle."""
    x = (torch.arange(box) - box // 2) / box
    outside = (x[:, None] ** 2 + x**2 > TUNING.background_radius**2).float().flatten()
    return outside / outside.sum()
