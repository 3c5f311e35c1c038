"""Maps and masks moved to another box and pixel size. The centre, index L // 2, stays the centre."""

import numpy as np

_SOLVENT_LEVEL = 1e-6
_SAME_GRID_PIXELS = 1e-3  # grids whose edges differ by less are the same


def resample_map(
    volume: np.ndarray, pixel_size_angstrom: float | None, box: int, target_pixel_size_angstrom: float
) -> np.ndarray:
    """Fourier interpolation of an (L, L, L) map to (box, box, box) float32, keeping the density's values.

    Frequencies past the target's Nyquist are dropped, and voxels outside the source's box are 0. A map of unknown
    pixel size is taken to have the target's physical width.
    """
    size = len(volume)
    step = _step(size, pixel_size_angstrom, box, target_pixel_size_angstrom)
    position = (np.arange(box) - box // 2) * step
    frequency = np.fft.fftfreq(size)
    frequency = frequency[np.abs(frequency) <= 0.5 / step + 1e-9]
    to_fourier = np.exp(-2j * np.pi * np.outer(frequency, np.arange(size) - size // 2)) / size
    weights = (np.exp(2j * np.pi * np.outer(position, frequency)) @ to_fourier).real
    weights[_outside(position, size)] = 0
    return _along_each_axis(volume, weights)


def resample_mask(
    mask: np.ndarray, pixel_size_angstrom: float | None, box: int, target_pixel_size_angstrom: float
) -> np.ndarray:
    """An (L, L, L) mask on (box, box, box), float32 in [0, 1], with exact zeros in the solvent.

    Interpolation is linear, averaging over the target's voxel where that is larger, so nothing rings. A mask of
    unknown pixel size is taken to have the target's physical width.
    """
    size = len(mask)
    step = _step(size, pixel_size_angstrom, box, target_pixel_size_angstrom)
    position = (np.arange(box) - box // 2) * step
    source = np.arange(size) - size // 2
    distance = np.abs(np.clip(position, source[0], source[-1])[:, None] - source)
    weights = np.clip((max(step, 1.0) + 1) / 2 - distance, 0, 1)
    weights /= weights.sum(axis=1, keepdims=True)
    weights[_outside(position, size)] = 0
    result = _along_each_axis(np.clip(mask, 0, 1), weights)
    result[result < _SOLVENT_LEVEL] = 0
    result[result > 1 - _SOLVENT_LEVEL] = 1
    return result


def _step(size: int, pixel_size_angstrom: float | None, box: int, target_pixel_size_angstrom: float) -> float:
    """The target's pixel size, in source pixels."""
    step = target_pixel_size_angstrom / pixel_size_angstrom if pixel_size_angstrom else size / box
    return 1.0 if abs(step - 1) * box < _SAME_GRID_PIXELS else step


def _outside(position: np.ndarray, size: int) -> np.ndarray:
    """Which positions, in source pixels from the centre, lie a whole pixel or more past the source's outer samples."""
    return np.abs(position + size // 2 - (size - 1) / 2) >= (size + 1) / 2 - 1e-6


def _along_each_axis(volume: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Apply (box, L) weights along the three axes."""
    result = volume.astype(np.float32, copy=False)
    if weights.shape[0] == weights.shape[1] and np.allclose(weights, np.eye(len(weights)), rtol=0, atol=1e-9):
        return result.copy()
    for _ in range(3):
        result = np.tensordot(result, weights.astype(np.float32), axes=(0, 1))
    return result
