"""Pictures of what lies in the beam besides a good particle, before the CTF. They are (L, L) [y, x].

`diameter` is the molecule's, in pixels.
"""

import numpy as np
from scipy import fft, ndimage

_NEIGHBOUR_DISTANCE = (1.0, 1.4)  # diameters, between centres
_OUTLINE_BLUR = 0.1  # diameters: a scrambled particle keeps only what is coarser
_WARP_BLUR, _WARP_SD = 0.2, 0.14  # diameters: how smoothly and how far a denatured particle is deformed
_BELT_BLOBS = 24
_BELT_RADIUS, _BELT_BLUR = 0.45, 0.09  # diameters
_BELT_RADIUS_SD, _BELT_HEIGHT_SD = 0.04, 0.025  # diameters, for each harmonic round the belt
_BELT_HARMONICS = 4


def paste(field: np.ndarray, picture: np.ndarray, dy: int = 0, dx: int = 0) -> None:
    """Add `picture` to the wider `field`, with its centre (dy, dx) from the field's."""
    size, box = len(field), len(picture)
    top, left = size // 2 - box // 2 + dy, size // 2 - box // 2 + dx
    y, x = slice(max(top, 0), min(top + box, size)), slice(max(left, 0), min(left + box, size))
    if y.start < y.stop and x.start < x.stop:
        field[y, x] += picture[y.start - top : y.stop - top, x.start - left : x.stop - left]


def add_neighbours(field: np.ndarray, others: np.ndarray, diameter: float, rng: np.random.Generator) -> None:
    """One to three of the projections `others` (m, L, L), which touch the particle or nearly do."""
    count, first = rng.integers(1, 4), rng.uniform(0, 2 * np.pi)
    for bearing in first + 2 * np.pi * np.arange(count) / count:
        distance = diameter * rng.uniform(*_NEIGHBOUR_DISTANCE)
        dy, dx = round(distance * np.sin(bearing)), round(distance * np.cos(bearing))
        paste(field, others[rng.integers(len(others))], dy, dx)


def debris(others: np.ndarray, peak: float, diameter: float, rng: np.random.Generator) -> np.ndarray:
    """Bare ice, a frost ball, a carbon edge or a clump. `peak` is the densest part of a projection."""
    box, kind = others.shape[-1], rng.integers(4)
    y, x = (np.indices((box, box)) - box // 2) / diameter - rng.normal(0, 0.1, (2, 1, 1))
    if kind == 0:
        return np.zeros((box, box))
    if kind == 1:
        depth = np.sqrt(np.clip(1 - (x**2 + y**2) / rng.uniform(0.2, 0.45) ** 2, 0, 1))
        return peak * rng.uniform(0.5, 1.5) * depth
    if kind == 2:
        bearing = rng.uniform(0, 2 * np.pi)
        across = x * np.cos(bearing) + y * np.sin(bearing)
        return 0.6 * peak * np.exp(-((across / 0.14) ** 2) - np.hypot(x, y) ** 8)
    clump = np.zeros((box, box))
    for picture in others[rng.integers(len(others), size=2)]:
        paste(clump, 0.7 * picture, *np.rint(rng.uniform(-diameter / 3, diameter / 3, 2)).astype(int))
    return clump


def damaged(projection: np.ndarray, diameter: float, rng: np.random.Generator) -> np.ndarray:
    """A particle of the right size and mass. Its inside is scrambled, and half the time it has lost its shape too."""
    outline = ndimage.gaussian_filter(projection, _OUTLINE_BLUR * diameter)
    detail = projection - outline
    texture = fft.irfft2(np.abs(fft.rfft2(detail)) * fft.rfft2(rng.standard_normal(detail.shape)), detail.shape)
    texture *= outline.clip(0)
    picture = outline + texture * (np.linalg.norm(detail) / np.linalg.norm(texture))
    if rng.random() < 0.5:
        blur = _WARP_BLUR * diameter
        warp = ndimage.gaussian_filter(rng.standard_normal((2, *picture.shape)), (0, blur, blur), mode="wrap")
        warp -= warp.mean(axis=(1, 2), keepdims=True)
        picture = ndimage.map_coordinates(picture, np.indices(picture.shape) + warp * _WARP_SD * diameter / warp.std())
    return picture


def micelle(
    rotation: np.ndarray, centre: np.ndarray, box: int, diameter: float, rng: np.random.Generator
) -> np.ndarray:
    """A smooth belt round the map's z axis, which sums to 1. `centre` (2,) is the particle's (x, y) in pixels."""
    bearing = np.linspace(0, 2 * np.pi, _BELT_BLOBS, endpoint=False)
    phases = np.arange(_BELT_HARMONICS)[:, None] * bearing + rng.uniform(0, 2 * np.pi, (2, _BELT_HARMONICS, 1))
    bulge, lift = (rng.standard_normal((2, _BELT_HARMONICS, 1)) * np.cos(phases)).sum(axis=1)
    radius = _BELT_RADIUS + _BELT_RADIUS_SD * bulge
    blobs = diameter * np.column_stack([radius * np.cos(bearing), radius * np.sin(bearing), _BELT_HEIGHT_SD * lift])
    seen = blobs @ rotation[:, :2] + centre
    blur = _BELT_BLUR * diameter
    along_x, along_y = np.exp(-0.5 * ((np.arange(box) - box // 2 - seen.T[:, :, None]) / blur) ** 2)
    return along_y.T @ along_x / (2 * np.pi * blur**2 * _BELT_BLOBS)
