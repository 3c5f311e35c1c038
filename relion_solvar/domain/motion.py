"""What the domain job found, as its tables and reports need it."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.domain.hinge import RANGE_PERCENTILES, Hinge


@dataclass(frozen=True)
class Motion:
    """n: rows of the job's input. Zero turn and slide are where the maps have the domain."""

    box: int
    pixel_size_angstrom: float
    state: int  # of the main job, from 1, that has the domain where the maps do
    mass_share: float  # of the molecule's density
    explained: float  # share of the variance, wherever the domain goes, that a rigid motion accounts for
    hinge: Hinge
    full_turn: bool
    travel_angstrom: float  # between the furthest places of the domain's centre
    turn_degrees: np.ndarray  # (n,)
    slide_angstrom: np.ndarray  # (n,)
    in_maps: np.ndarray  # (n,) bool. The other rows are placed by their latents alone

    @property
    def hinge_angstrom(self) -> np.ndarray:
        """(3,) x, y, z from the map's first voxel, as viewers count."""
        return (self.hinge.point * self.box + self.box // 2) * self.pixel_size_angstrom

    @property
    def turn_range(self) -> tuple[float, float]:
        return (-180.0, 180.0) if self.full_turn else self._range(self.turn_degrees)

    @property
    def slide_range(self) -> tuple[float, float]:
        return self._range(self.slide_angstrom)

    def _range(self, values: np.ndarray) -> tuple[float, float]:
        low, high = np.percentile(values[self.in_maps], RANGE_PERCENTILES)
        return float(low), float(high)
