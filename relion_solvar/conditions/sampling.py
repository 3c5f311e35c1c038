"""The particles that stand for each condition, with the views and micrographs that they are from."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.latents.confounds import viewing_directions
from relion_solvar.latents.kmeans import kmeans
from relion_solvar.latents.likelihood import CHUNK_VALUES, sample_rows

MOST_ROWS = 40_000  # of one condition. Their error of a quarter of a point is below the model's own
VIEWS = 24  # groups of viewing directions: about 30 degrees wide, and narrower where the particles crowd
MOST_MICROGRAPHS = 2_000  # Any more are put together in sets, which are still independent of each other
MOST_IN_ALL = 120_000  # of all conditions together, which bounds the time
ROW_BYTES = 4_000  # that a fit needs for each of those


@dataclass(frozen=True)
class Sample:
    """Each list has an array (n,) for each of C conditions."""

    rows: list[np.ndarray]  # of the fit
    view: list[np.ndarray]  # group of viewing directions, from 0
    micrograph: list[np.ndarray]  # from 0. Particles with different numbers are independent
    sizes: np.ndarray  # (C,) the numbers of particles for which they stand

    @property
    def views(self) -> np.ndarray:
        """(C, V) each condition's shares of the views."""
        count = max(each.max() for each in self.view) + 1
        return np.array([np.bincount(each, minlength=count) / len(each) for each in self.view])

    @property
    def micrographs(self) -> np.ndarray:
        """(C,) how many each condition has."""
        return np.array([len(np.unique(each)) for each in self.micrograph])


def draw_sample(condition: np.ndarray, euler_degrees: np.ndarray, micrograph: np.ndarray, rank: int) -> Sample:
    """From each row's `condition` (n,), from 0 or else -1, its `euler_degrees` (n, 3) and its `micrograph` (n,)."""
    sizes = np.bincount(condition[condition >= 0])
    most = min(MOST_ROWS, min(MOST_IN_ALL, 4 * CHUNK_VALUES // max(rank, 1) ** 2) // len(sizes))
    rows = [np.flatnonzero(condition == index)[sample_rows(size, most, seed=0)] for index, size in enumerate(sizes)]
    chosen, ends = np.concatenate(rows), np.cumsum([len(each) for each in rows])
    views = np.split(_view_groups(euler_degrees[chosen]) if len(rows) > 1 else 0 * chosen, ends[:-1])
    return Sample(rows, views, [micrograph[each] % MOST_MICROGRAPHS for each in rows], sizes)


def _view_groups(euler_degrees: np.ndarray) -> np.ndarray:
    """(n,) from 0. Opposite directions give one view, mirrored."""
    direction = viewing_directions(euler_degrees)
    return kmeans((direction[:, :, None] * direction[:, None]).reshape(-1, 9), min(VIEWS, len(direction)), seed=0)
