"""From pseudo-atoms (atoms, 3), as (x, y, z) in box widths, to maps and masks (box, box, box) [z, y, x]."""

from functools import lru_cache
from itertools import product

import finufft
import numpy as np
from scipy import fft, ndimage

from relion_solvar.simulate.scenes import Scene

_DAMPING = 1.6  # amplitudes have fallen by exp(-this) at Nyquist
_TAPER = 0.1  # share of Nyquist over which the signal fades before the cutoff
_MARGIN, _SOFT_EDGE = 0.04, 0.06  # of a mask, in box widths


def density(atoms: np.ndarray, box: int, cutoff: float) -> np.ndarray:
    """float32, with no signal beyond `cutoff` times Nyquist."""
    if not len(atoms):
        return np.zeros((box,) * 3, np.float32)
    z, y, x = np.ascontiguousarray(2 * np.pi * atoms.T[::-1], np.float32)
    weights = np.ones(len(atoms), np.complex64)
    # Several threads would add the atoms in an order that changes from run to run.
    spectrum = finufft.nufft3d1(z, y, x, weights, (box,) * 3, eps=1e-4, isign=-1, modeord=1, nthreads=1)
    return fft.fftshift(fft.irfftn(spectrum[..., : box // 2 + 1] * _envelope(box, cutoff), (box,) * 3))


def fill_states(states: np.ndarray, scene: Scene, cutoff: float) -> None:
    """Set `states` (K, box, box, box) to the scene's maps, in the order of its coordinates."""
    box = states.shape[-1]
    if scene.maps:
        for state, volume in enumerate(scene.maps):
            states[state] = fft.irfftn(fft.rfftn(volume) * _envelope(box, cutoff, 0), volume.shape)
        return
    fixed = density(scene.fixed, box, cutoff)

    @lru_cache(maxsize=16)
    def form(part: int, index: int) -> np.ndarray:
        return density(scene.parts[part].forms[index], box, cutoff)

    for state, choice in enumerate(product(*(range(len(part.forms)) for part in scene.parts))):
        states[state] = sum((form(part, index) for part, index in enumerate(choice)), fixed)


def soft_mask(atoms: np.ndarray, box: int) -> np.ndarray:
    """1 around the atoms, with a cosine edge."""
    empty = np.ones((box,) * 3, bool)
    empty[tuple(np.rint(atoms.T[::-1] * box).astype(int) + box // 2)] = False
    beyond = ndimage.distance_transform_edt(empty) - max(_MARGIN * box, 1)
    return np.cos(np.pi / 2 * np.clip(beyond / max(_SOFT_EDGE * box, 2), 0, 1)).round(6) ** 2


@lru_cache(maxsize=1)
def _envelope(box: int, cutoff: float, damping: float = _DAMPING) -> np.ndarray:
    """(box, box, box // 2 + 1) over the half spectrum."""
    k = 2 * fft.fftfreq(box)
    radius = np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k[: box // 2 + 1] ** 2)
    taper = np.sin(np.pi / 2 * np.clip((cutoff - radius) / _TAPER, 0, 1)) ** 2
    return (np.exp(-damping * radius**2) * taper).astype(np.float32)
