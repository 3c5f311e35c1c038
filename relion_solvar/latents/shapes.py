"""What is found in the latents. Jobs store these records, so this module imports nothing heavy."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Verdict = Literal["none", "classes", "continuum", "mixed", "undecided"]


@dataclass(frozen=True, order=True)
class Reading:
    """One account of the particles."""

    classes: int
    freedom: int  # the most degrees of freedom inside any class


@dataclass(frozen=True)
class Finding:
    """What the particles show, however many states they are then divided into."""

    verdict: Verdict
    shown: Reading  # what holds in every reading that they allow
    population: np.ndarray  # (shown.classes,) of each class, summing to one
    population_error: np.ndarray  # (shown.classes,) one standard error
    readings: tuple[Reading, ...] = ()  # between which an undecided verdict lies. Empty if no model fits
    particles_needed: int | None = None  # about how many would decide between them, if any number is likely to
    on_request: bool = False  # the number of states was given, and is not that of the classes
    line: np.ndarray | None = None  # (m, r) through all the particles, if one motion with deep valleys may explain them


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
    continua: tuple[Continuum, ...]  # only those that were shown
    finding: Finding

    @property
    def distinct(self) -> bool:
        """Whether each state is a class, with a gap between it and the others."""
        return 1 < len(self.classes) == self.classes[-1] + 1
