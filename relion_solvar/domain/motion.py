"""What the domain job found, as its tables and reports need it."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.domain.extent import Extent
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
    extent: Extent | None  # of the main motion, if the images fix it
    travel_angstrom: float  # between the furthest places of the domain's centre
    turn_degrees: np.ndarray  # (n,)
    slide_angstrom: np.ndarray  # (n,)
    in_maps: np.ndarray  # (n,) bool. The other rows are placed by their latents alone

    @property
    def hinge_angstrom(self) -> np.ndarray:
        """(3,) x, y, z from the map's first voxel, as viewers count."""
        return (self.hinge.point * self.box + self.box // 2) * self.pixel_size_angstrom

    @property
    def turn_range(self) -> tuple[float, float | None]:
        """Degrees, and their standard error. Without one, it is the range of the estimates, which falls short."""
        if self.hinge.turns and self.extent:
            return self.extent.length, self.extent.error
        return 360.0 if self.full_turn else self._range(self.turn_degrees), None

    @property
    def slide_range(self) -> tuple[float, float | None]:
        """The same in angstroms."""
        if not self.hinge.turns and self.extent:
            width = self.box * self.pixel_size_angstrom
            return self.extent.length * width, self.extent.error * width
        return self._range(self.slide_angstrom), None

    def _range(self, values: np.ndarray) -> float:
        return float(np.ptp(np.percentile(values[self.in_maps], RANGE_PERCENTILES)))
