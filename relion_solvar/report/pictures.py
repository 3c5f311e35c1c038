"""Views of maps, and the colours that both reports use."""

import numpy as np

VIEWS = ("along z", "along y", "along x")
PALETTE = (
    "#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#ee7733", "#332288", "#44aa99", "#999933",
    "#882255", "#88aadd", "#994400", "#cc99cc", "#117777", "#ffaabb", "#555555", "#99cc66", "#cc3311", "#aaaaaa",
)  # fmt: skip
CONTOUR = 0.3  # of the density that the strongest thousandth of the mean exceeds
GAIN = np.array([0.80, 0.10, 0.10])
LOSS = np.array([0.10, 0.30, 0.85])


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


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
