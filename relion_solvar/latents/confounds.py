"""Does a latent follow the imaging, and not the molecule?"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from relion_solvar.latents.likelihood import SAMPLE, sample_rows

MOST_BINS = 10  # of defocus or contrast: enough for a dependence that is not linear
CHANCE = 1e-6  # of a false warning in one test. Every latent is tested against four properties

# The share of a latent's variance that earns a warning. Contrast is allowed more: it is estimated from the same
# image as the latents, and a missing subunit does lower it.
LIMITS = {"defocus": 0.05, "viewing direction": 0.05, "contrast": 0.15, "optics group": 0.05}


@dataclass(frozen=True)
class Confound:
    """How much each latent follows one property of the images."""

    name: str  # a key of LIMITS
    explained: np.ndarray  # (r,) share of each latent's variance, less what chance would explain
    suspect: np.ndarray  # (r,) bool: over the limit, and beyond chance


def find_confounds(
    latents: np.ndarray,
    defocus_angstrom: np.ndarray,
    euler_degrees: np.ndarray,
    contrast: np.ndarray,
    group: np.ndarray,
) -> list[Confound]:
    """Regress `latents` (n, r) on defocus (n,), the view of `euler_degrees` (n, 3), contrast (n,) and group (n,)."""
    rows = sample_rows(len(latents), SAMPLE, seed=0)
    centred = latents[rows] - latents[rows].mean(axis=0, dtype=float)
    fits = {
        "defocus": _by_label(centred, _bins(defocus_angstrom[rows])),
        "viewing direction": _by_view(centred, euler_degrees[rows]),
        "contrast": _by_label(centred, _bins(contrast[rows])),
        "optics group": _by_label(centred, group[rows]),
    }
    return [_f_test(name, centred, *fit) for name, fit in fits.items()]


def viewing_directions(euler_degrees: np.ndarray) -> np.ndarray:
    """(n, 3) unit vectors, for (n, 3) angles."""
    rot, tilt = np.radians(euler_degrees[:, :2].astype(float)).T
    return np.column_stack([np.cos(rot) * np.sin(tilt), np.sin(rot) * np.sin(tilt), np.cos(tilt)])


def _bins(values: np.ndarray) -> np.ndarray:
    """Labels (n,) of equally filled ranges of `values`, so that a dependence need not be linear."""
    count = int(np.clip(len(values) // 25, 2, MOST_BINS))
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)


def _by_label(centred: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, int]:
    """The sum of squares (r,) that the labels' means explain, and its degrees of freedom."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.array([np.sum(np.bincount(labels, column) ** 2 / sizes) for column in centred.T]), len(sizes) - 1


def _by_view(centred: np.ndarray, euler_degrees: np.ndarray) -> tuple[np.ndarray, int]:
    """The same for a polynomial in the viewing direction, which spans the spherical harmonics up to its degree."""
    x, y, z = viewing_directions(euler_degrees).T
    degree = 4 if len(centred) >= 500 else 2
    powers = [p for p in product(range(degree + 1), range(degree + 1), range(2)) if sum(p) <= degree]
    design = np.column_stack([x**i * y**j * z**k for i, j, k in powers])
    values, vectors = np.linalg.eigh(design.T @ design)
    kept = values > 1e-10 * values.max()
    coordinates = (vectors[:, kept] / np.sqrt(values[kept])).T @ (design.T @ centred)
    return np.square(coordinates).sum(axis=0), int(kept.sum()) - 1


def _f_test(name: str, centred: np.ndarray, explained_squares: np.ndarray, freedom: int) -> Confound:
    from scipy.special import betainc

    count, rank = centred.shape
    left = count - 1 - freedom
    if freedom < 1 or left < 1:
        return Confound(name, np.zeros(rank), np.zeros(rank, bool))
    unexplained = np.clip(1 - explained_squares / np.maximum(np.square(centred).sum(axis=0), 1e-30), 0, 1)
    explained = np.clip(1 - unexplained * (count - 1) / left, 0, 1)
    chance = betainc(left / 2, freedom / 2, unexplained)
    return Confound(name, explained, (explained > LIMITS[name]) & (chance < CHANCE))
