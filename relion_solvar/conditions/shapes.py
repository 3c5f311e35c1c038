"""What is found of conditions and of a free-energy profile. Jobs store these records, so nothing heavy is imported."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

SIGNIFICANCE = 0.01  # how often conditions that are alike are said to differ

# "imaging": they differ as maps of another magnification or sharpness would. "unlike": they have no state in common,
# or each state looks different in them. "untested": a condition has too few micrographs to tell.
Outcome = Literal["same", "differ", "imaging", "unlike", "untested"]


@dataclass(frozen=True)
class Shares:
    """The particles of each of C conditions, divided into K kinds."""

    population: np.ndarray  # (C, K) each row summing to one
    error: np.ndarray  # (C, K) one standard error
    chance: np.ndarray  # (K,) of so large a difference in any kind and condition, were the conditions alike

    @property
    def differ(self) -> bool:
        return bool(self.chance.min() < SIGNIFICANCE)


@dataclass(frozen=True)
class Occupancy:
    part: int  # from 0
    shares: Shares  # of the particles without it, and with it


@dataclass(frozen=True)
class Conditions:
    names: tuple[str, ...]
    particles: np.ndarray  # (C,) that were not rejected
    micrographs: np.ndarray  # (C,) or tomograms; 0 if the input names none
    outcome: Outcome
    imaging_share: float  # of the difference between the conditions' maps that magnification and sharpness explain
    states: Shares
    occupancies: tuple[Occupancy, ...] = ()
    subunit_counts: Shares | None = None  # of the particles with 0, 1, 2 ... subunits in the rarer state


@dataclass(frozen=True)
class Profile:
    """The free energy at m places along a motion. Row 0 is of all particles, and any others of each condition."""

    first: int  # state, from 0
    last: int  # the states from `first` to this one cover the motion
    coordinate: np.ndarray  # (m,) rising from 0 in even physical steps
    unit: Literal["angstrom", "fraction"]  # of the moving part's travel, or of the whole motion if that is not known
    energy_kt: np.ndarray  # (rows, m) above each row's lowest
    error_kt: np.ndarray  # (rows, m) one standard error
    is_shown: bool = True  # False if the particles leave open whether these states are one motion

    @property
    def barrier(self) -> tuple[int, float, float]:
        """The place of the highest barrier in all particles, its height over the shallower well and that one's error.

        The height is 0 unless it exceeds three errors.
        """
        energy, error = self.energy_kt[0], self.error_kt[0]
        floors = np.maximum(np.minimum.accumulate(energy), np.minimum.accumulate(energy[::-1])[::-1])
        top = int((energy - floors).argmax())
        height, doubt = energy[top] - floors[top], np.hypot(error[top], error[np.abs(energy - floors[top]).argmin()])
        return top, float(height * (height > 3 * doubt)), float(doubt)
