"""Views of maps, and the colours that both reports use."""

import colorsys

import numpy as np

VIEWS = ("along z", "along y", "along x")
PALETTE = (  # each as far as can be from those before it in CIELAB, and none grey, which is for the rejected
    "#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#ee7733", "#332288", "#44aa99", "#664422",
    "#cc99ff", "#ddaa88", "#881100", "#0077ee", "#eeaacc", "#00dd99", "#99dd66", "#225533", "#666600", "#664477",
    "#889966", "#ff77dd", "#aabbff", "#aa6666", "#aa7700", "#9944aa", "#779900", "#aa0044", "#884400", "#ffbb66",
)  # fmt: skip
NEUTRAL = "#cfd4da"  # of a surface that belongs to no part
CONTOUR = 0.3  # of a map's peak density, which is taken as a high quantile
GAIN = np.array([0.80, 0.10, 0.10])
LOSS = np.array([0.10, 0.30, 0.85])


def colour(index: int) -> str:
    """Past the palette, hues step by the golden angle, so that none comes twice."""
    rgb = colorsys.hsv_to_rgb(index * 0.381966 % 1, 0.9 - 0.2 * (index % 3), 0.6 + 0.1 * (index % 4))
    return PALETTE[index] if index < len(PALETTE) else "#" + bytes(round(255 * each) for each in rgb).hex()


def projections(volumes: np.ndarray) -> np.ndarray:
    """Sums (..., 3, b, b) of `volumes` (..., b, b, b) in the three VIEWS, with the top row first."""
    return np.stack([volumes.sum(axis=axis) for axis in (-3, -2, -1)], axis=-3)[..., ::-1, :]


def slices(volume: np.ndarray, voxel: tuple[int, ...]) -> np.ndarray:
    """Sections (3, b, b) through `voxel` (z, y, x) of `volume` (b, b, b), laid out as the projections are."""
    return np.stack([volume.take(index, axis) for axis, index in enumerate(voxel)])[:, ::-1]


def tint(change: np.ndarray, background: np.ndarray) -> np.ndarray:
    """RGB (..., 3) in [0, 1]: a `change` in [-1, 1], red where positive, over a pale `background` in [0, 1]."""
    opacity = np.abs(change).clip(0, 1)[..., None]
    grey = 1 - 0.3 * background.clip(0, 1)[..., None]
    return np.clip((1 - opacity) * grey + opacity * np.where(change[..., None] > 0, GAIN, LOSS), 0, 1)


def to_unit(values: np.ndarray) -> np.ndarray:
    """`values` over their largest magnitude."""
    return values / (np.abs(values).max() or 1)
