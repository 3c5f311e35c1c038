"""What is found in the latents. Jobs store these records, so this module imports nothing heavy."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Continuum:
    """States with no gaps between them, or one state whose particles differ among themselves."""

    first: int  # state, from 0
    last: int  # the states from `first` to this one cover it
    freedom: int  # degrees of freedom
    closed: bool  # its path is a loop
    path: np.ndarray | None  # (m, r) latents in the states' order, if it is one line. A loop ends where it began


@dataclass(frozen=True)
class Partition:
    """Every particle in one of K states, none of them empty."""

    centres: np.ndarray  # (K, r) the expected true latent of each state's members
    labels: np.ndarray  # (n,) from 0
    classes: np.ndarray  # (K,) from 0 and rising. Gaps separate the states of different classes
    population: np.ndarray  # (K,) summing to one
    population_error: np.ndarray  # (K,) one standard error
    continua: tuple[Continuum, ...]

    @property
    def distinct(self) -> bool:
        """Whether each state is a class, with a gap between it and the others."""
        return 1 < len(self.classes) == self.classes[-1] + 1
