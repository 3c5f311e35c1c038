"""From stacks to the form that the kernels read: centred, cropped Fourier images with their transfer functions."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import from_disc, pixel_count, to_disc
from relion_solvar.io.particles.description import OpticsGroup, ParticleSet, image_rows
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.optics.ctf import GroupOptics, magnifications
from relion_solvar.optics.tilts import TiltOptics
from relion_solvar.solver.views import image_band
from relion_solvar.threads import in_threads, run_ahead
from relion_solvar.tuning import TUNING

BYTES_PER_PIXEL = 6  # three float16 numbers
BATCH_VIEWS, LEAST_BATCH_VIEWS = 8192, 16
_BATCH_BYTES = 1 << 27
_SCALE_SAMPLE = 64  # images of each group
_CHUNK_PIXELS = 1 << 20  # of real images, transformed at once on a CPU, whose caches should hold them
DEVICE_CHUNK_PIXELS = 1 << 23  # the same on a GPU
_SMALL_STACK = 128  # images. A stack with no more in a sweep, such as a particle's tilts, is read in one piece
_MOST_READERS = 4  # threads that read beside a GPU. Each has one piece in hand
# Of an image's standard deviation over its group's. Less is a blank image, and more would overflow float16.
_LEAST_DEVIATION, _MOST_DEVIATION = 1e-3, 30.0


def group_deviations(particles: ParticleSet) -> np.ndarray:
    """(groups,) typical standard deviation of each group's images, from a sample."""
    deviations, first_image = np.ones(len(particles.groups)), particles.first_image
    for index, rows in _by_label(particles.group):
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
    return min(max(_BATCH_BYTES // (BYTES_PER_PIXEL * pixels), LEAST_BATCH_VIEWS), BATCH_VIEWS)


def density_unit(particles: ParticleSet, deviations: np.ndarray) -> float:
    """The factor that brings the solver's volumes to RELION's scale for the input's box and images."""
    return float(deviations[np.bincount(particles.group).argmax()]) / particles.reference.box**2


class ImageReader:
    """Reads the images that cover `band` shells of the map. Each group's are divided by its deviation.

    Its rows are those of `particles.images`. Conversion from float16, transforms and CTFs are computed on the `device`,
    where the data then lie. Beside a GPU the host only reads, in threads of their own that keep a few pieces ahead.
    """

    def __init__(
        self, particles: ParticleSet, deviations: np.ndarray, band: int, device: torch.device | None = None
    ) -> None:
        self.particles, self.deviations, self.device = particles.images, deviations, device or torch.device("cpu")
        self.band = image_band(magnifications(particles), band)
        self.pixels = pixel_count(self.band)
        self.signatures = np.zeros(len(self.particles), np.float32)  # of the images that have been read
        self._optics = lru_cache(maxsize=256)(partial(TiltOptics.of, self.particles, band=self.band))
        self._kind = _first_alike(self.particles.groups)
        self._box = np.array([group.box for group in self.particles.groups])
        self._is_half = np.array([stack.dtype == np.float16 for stack in self.particles.stacks])

    def read(self, batches: Sequence[np.ndarray]) -> Iterator[tuple[Tensor, np.ndarray]]:
        """For each batch of n rows: (n, 3, p) float16 data, and (n,) whether each image is usable. Others are zero."""
        pieces = [self._pieces(rows) for rows in batches]
        wanted = (rows[piece] for rows, own in zip(batches, pieces, strict=True) for piece in own)
        if self.device.type == "cpu":
            made = in_threads(lambda rows: self._converted(*self._stored(rows, self._room_for(rows))), wanted)
        else:
            made = starmap(self._converted, self._read_ahead(wanted))
        for rows, own in zip(batches, pieces, strict=True):
            data = torch.empty((len(rows), 3, self.pixels), dtype=torch.float16, device=self.device)
            usable = np.empty(len(rows), bool)
            for piece, parts in zip(own, made, strict=False):
                for part, values, is_usable in parts:
                    put_rows(data, piece[part], values)
                    usable[piece[part]] = is_usable
            yield data, usable

    def _chunk(self, box: int) -> int:
        return max((_CHUNK_PIXELS if self.device.type == "cpu" else DEVICE_CHUNK_PIXELS) // box**2, 1)

    def _pieces(self, rows: np.ndarray) -> list[np.ndarray]:
        """Indices into `rows` that are read at once: they have one box, and are in file order."""
        pieces = []
        for box, slots in _by_label(self._box[self.particles.group[rows]]):
            pieces += [slots[piece] for piece in file_pieces(self.particles, rows[slots], self._chunk(box))]
        return pieces

    def _room_for(self, rows: np.ndarray) -> Tensor:
        """(m, L, L) on the host, for one piece's images. They stay float16 if they are stored so."""
        box = self._box[self.particles.group[rows[0]]]
        dtype = torch.float16 if self._is_half[self.particles.stack[rows]].all() else torch.float32
        return torch.empty((len(rows), box, box), dtype=dtype, pin_memory=self.device.type == "cuda")

    def _stored(self, rows: np.ndarray, room: Tensor) -> tuple[np.ndarray, Tensor]:
        read_images(self.particles, rows, room.numpy())
        return rows, room

    def _read_ahead(self, pieces: Iterator[np.ndarray]) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Each piece's rows, and their images on the host."""
        readers = min(torch.get_num_threads(), _MOST_READERS)
        with_room = ((rows, self._room_for(rows)) for rows in pieces)
        with ThreadPoolExecutor(readers) as pool:
            yield from run_ahead(pool, lambda piece: self._stored(*piece), with_room, readers)

    def _converted(self, rows: np.ndarray, images: Tensor) -> list[tuple[np.ndarray, Tensor, np.ndarray]]:
        """One piece in parts with like optics: each part's indices into `rows`, and what `read` gives for those."""
        parts = []
        for kind, alike in _by_label(self._kind[self.particles.group[rows]]):
            for part in np.array_split(alike, -(-len(alike) // self._chunk(images.shape[-1]))):
                chosen = images[part[0] : part[-1] + 1] if part[-1] - part[0] < len(part) else images[part]
                parts.append((part, *self._transformed(chosen, kind, rows[part])))
        return parts

    def _transformed(self, stored: Tensor, kind: int, rows: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Of images that have the optics of group `kind`. Overwrites them."""
        images, deviation = stored.to(self.device, non_blocking=True).float(), self._deviation(rows)
        self.signatures[rows] = signatures(images, deviation)
        images -= (images.flatten(1) @ _background(images.shape[-1]).to(self.device))[:, None, None]
        images /= deviation[:, None, None]
        flat = images.flatten(1)
        spread = (flat.norm(dim=1) ** 2 / flat.shape[1] - flat.mean(1) ** 2).sqrt()  # several times faster than std
        usable = (spread > _LEAST_DEVIATION) & (spread < _MOST_DEVIATION)
        optics, fourier = _moved(self._optics(kind), self.device), to_disc(images, self.band)
        with self.device:
            fourier, transfer = optics.correct(fourier, self.particles, rows)
        data = torch.stack([fourier.real, fourier.imag, transfer], 1).clamp_(-6e4, 6e4).half()
        return data.index_fill_(0, (~usable).nonzero()[:, 0], 0), usable.cpu().numpy()

    def _deviation(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(self.deviations[self.particles.group[rows]]).float().to(self.device)

    def restored(self, values: Tensor, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The inverse of `read` for (n, p) complex values: for each group, its rows and their (m, L, L) images."""
        for index, slots in _by_label(self.particles.group[rows]):
            box, own = self.particles.groups[index].box, values.index_select(0, torch.from_numpy(slots).to(self.device))
            optics = _moved(self._optics(index), self.device)
            with self.device:
                factor = optics.correct(torch.ones_like(own), self.particles, rows[slots])[0]
            band = min(self.band, (box - 1) // 2)
            images = from_disc((own / factor)[:, : pixel_count(band)], band, box) * float(self.deviations[index])
            yield rows[slots], images.cpu().numpy()

    def batch_size(self, pixels: int) -> int:
        """As an ImageSource, the reader holds nothing and reads the stacks anew for each sweep."""
        return batch_views(self.pixels)

    def stream(self, batches: Sequence[np.ndarray], pixels: int) -> Iterator[tuple[Tensor, Tensor]]:
        distinct = [np.unique(batch, return_inverse=True) for batch in batches]
        for (data, _), (_, index) in zip(self.read([rows for rows, _ in distinct]), distinct, strict=True):
            yield data, torch.from_numpy(index)


def signatures(images: Tensor, deviation: Tensor | float) -> np.ndarray:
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


def file_pieces(particles: ParticleSet, rows: np.ndarray, size: int) -> list[np.ndarray]:
    """The `file_order`, cut into pieces of about `size` images. No cut divides a small stack."""
    order = file_order(particles, rows)
    stack, cuts = particles.stack[rows[order]], np.arange(size, len(rows), size)
    first, end = (np.searchsorted(stack, stack[cuts], side) for side in ("left", "right"))
    cuts = np.unique(np.where(end - first <= _SMALL_STACK, first, cuts))
    return [piece for piece in np.split(order, cuts) if len(piece)]


def _first_alike(groups: Sequence[OpticsGroup]) -> np.ndarray:
    """(groups,) the first group that differs from each in name at most, as those of exposures or tomograms do."""
    seen: dict[tuple[bytes, ...], int] = {}
    keys = (tuple(np.asarray(value).tobytes() for value in vars(replace(each, name="")).values()) for each in groups)
    return np.array([seen.setdefault(key, index) for index, key in enumerate(keys)])


def _moved(optics: GroupOptics, device: torch.device) -> GroupOptics:
    terms: dict = {name: term.to(device) for name, term in vars(optics).items() if isinstance(term, Tensor)}
    return replace(optics, **terms)


def _by_label(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct value of `labels` (n,), and the rising indices at which it stands."""
    order = np.argsort(labels, kind="stable")
    indices, starts = np.unique(labels[order], return_index=True)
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
