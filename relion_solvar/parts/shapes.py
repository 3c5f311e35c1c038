"""The parts and their couplings. Jobs store these records, so this module imports nothing heavy."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Kind = Literal["comes_and_goes", "moves", "diffuse", "unknown"]

SHOWN_ERRORS = 3.0  # by which a coupling must exceed 0. Few jobs have so many pairs that chance gives as much


@dataclass(frozen=True)
class Part:
    """A region that varies. What does not apply to its kind, or could not be measured, is None."""

    kind: Kind
    region: np.ndarray  # (b, b, b) bool [z, y, x], on a grid as wide as the input's box: wherever it changes the map
    mass_share: float  # of the molecule with the part in it
    occupancy: float | None = None  # share of the particles that have it
    occupancy_error: float | None = None  # one standard error
    travel_angstrom: float | None = None  # root mean square over its mass, between the two ends of its motion
    is_weak: bool = False  # it is less dense than protein, or merges with a belt: a floppy domain, or detergent
    axis: np.ndarray | None = None  # (r,) unit direction in the latents along which it comes and goes


@dataclass(frozen=True)
class Coupling:
    """How far one part's change goes with another's."""

    first: int  # part, from 0
    second: int
    strength: float  # 0 to 1: the correlation of their true coordinates
    error: float  # one standard error
    sign: int = 0  # of that correlation, if both come and go
    moves_only_if: bool | None = None  # one moves only where the other is there (True), or is missing (False)

    @property
    def is_shown(self) -> bool:
        return self.strength > SHOWN_ERRORS * self.error
