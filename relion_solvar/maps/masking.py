"""A solvent mask and the sign of the contrast, from the consensus half-maps."""

import numpy as np
from scipy import ndimage

from relion_solvar.tuning import TUNING

_RADIUS = 0.48  # box widths. The corners beyond it hold only artefacts of the reconstruction


def soft_edge(place: np.ndarray) -> np.ndarray:
    """A raised cosine, from 1 at `place` 0 and below to 0 at `place` 1 and above."""
    return (0.5 + 0.5 * np.cos(np.pi * np.clip(place, 0, 1))).astype(np.float32)


def _smooth(half_maps: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The blurred average of (2, b, b, b) half-maps with its solvent at 0, its noise, and the inscribed ball."""
    box = half_maps.shape[-1]
    first, second = (ndimage.gaussian_filter(half, TUNING.mask_blur * box) for half in half_maps)
    z, y, x = (np.indices((box,) * 3, sparse=True)[axis] / box - 0.5 for axis in range(3))
    ball = x**2 + y**2 + z**2 < _RADIUS**2
    average = (first + second) / 2
    return average - np.median(average[ball]), float((first - second)[ball].std() / 2), ball


def contrast_sign(half_maps: np.ndarray) -> int:
    """1 where the molecule is the bright minority of the map, -1 where it is the dark one."""
    average, _, ball = _smooth(half_maps)
    return 1 if (average[ball].astype(float) ** 3).sum() >= 0 else -1


def automatic_mask(half_maps: np.ndarray) -> np.ndarray:
    """(b, b, b) soft mask around every sizeable piece of density; the inscribed ball if there is none."""
    box = half_maps.shape[-1]
    average, noise, ball = _smooth(half_maps)
    level = max(TUNING.mask_level * np.quantile(average[ball], 0.999), TUNING.mask_noise_levels * noise)
    dense = ball & (average > level)
    pieces = ndimage.label(dense)[0]
    dense &= (np.bincount(pieces.ravel()) >= TUNING.mask_least_piece * dense.sum())[pieces]
    distance = ndimage.distance_transform_edt(~(ndimage.binary_fill_holes(dense) if dense.any() else ball)) / box
    return soft_edge((distance - TUNING.mask_margin) / TUNING.mask_edge)
