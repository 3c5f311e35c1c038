"""What is measured and found of the subunits. Jobs store these records, so this module imports nothing heavy.

g: the order of the point group. Copy c is the subunit that symmetry operator c takes to the place of copy 0.
n: rows of the input. m: particles, which are fewer if the input is expanded. d: coordinates of one subunit.
"""

from dataclasses import dataclass, field

import numpy as np

from relion_solvar.latents.shapes import Finding

SHOWN_ERRORS = 3.0  # by which a coupling must differ from 0. Chance gives that to one of three in under 1% of the jobs


@dataclass(frozen=True)
class Copies:
    """How one subunit changes, and what each particle's image says of that in each of its copies."""

    group: str
    components: np.ndarray  # (d, c, c, c) of copy 0, as wide as the Fit's and in its units
    site_angstrom: np.ndarray  # (3,) x, y, z of the middle of that change
    explained: float  # share of the Fit's variance that such changes of all copies account for
    to_latents: np.ndarray  # (g d, r) from the coordinates of all copies to the Fit's latents of the nearest map
    from_latents: np.ndarray  # (r, d) from the Fit's latents to the coordinates of copy 0
    rows: np.ndarray  # (m,) the row in whose pose each particle was measured
    particle: np.ndarray  # (n,) of each row
    turn: np.ndarray  # (n,) the operator that takes that pose to the row's own
    coordinates: np.ndarray  # (m, g d) posterior means, copy by copy
    covariance: np.ndarray  # (m, g d, g d) under a unit normal prior

    def once(self, rows: np.ndarray) -> np.ndarray:
        """(n,) bool: of the (n,) bool `rows`, the first of each particle."""
        first = np.flatnonzero(rows)[np.unique(self.particle[rows], return_index=True)[1]]
        return np.bincount(first, minlength=len(rows)) > 0


@dataclass(frozen=True)
class Neighbours:
    """How far the states of two subunits go together, for all pairs that one symmetry operator relates."""

    copy: int  # the partner of copy 0
    distance_angstrom: float  # between the places where they change
    coupling: float  # correlation of being out of the commonest state: 0 if independent, negative if they exclude
    error: float  # one standard error

    @property
    def is_shown(self) -> bool:
        return abs(self.coupling) > SHOWN_ERRORS * self.error


@dataclass(frozen=True)
class Counts:
    """The particles by how many of their subunits, 0 to g, are not in the commonest state."""

    population: np.ndarray  # (g + 1,)
    population_error: np.ndarray  # (g + 1,) one standard error
    independent: np.ndarray  # (g + 1,) the populations, were the subunits independent
    log_likelihood: np.ndarray  # (n, g + 1) of each row, less its largest
    neighbours: tuple[Neighbours, ...]  # the nearest first

    @property
    def likeliest(self) -> np.ndarray:
        """(n,) each row's count."""
        return (self.log_likelihood + np.log(self.population + 1e-12)).argmax(axis=1)


@dataclass(frozen=True)
class Patterns:
    """The job's K states as patterns of the subunits' states. Symmetry mates are one pattern."""

    states: np.ndarray  # (K, g) of each copy, from 0. A last row of -1 stands for all the rarer patterns together
    turn: np.ndarray  # (n,) the operator that takes each row's pose to the frame of its state's map
    log_likelihood: np.ndarray  # (n, K) of each row, less its largest
    coordinates: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (K, g d) of all copies

    @property
    def names(self) -> list[str]:
        """Such as 2-1-1, with states from 1."""
        return ["-".join(map(str, each + 1)) if each[0] >= 0 else "other" for each in self.states]


@dataclass(frozen=True)
class Subunits:
    """The subunit's S states, which are its classes, the commonest first, or stretches of its one continuum."""

    group: str
    finding: Finding  # of one subunit
    has_classes: bool  # or is taken to have, if the finding is undecided
    centres: np.ndarray  # (S, d) coordinates
    population: np.ndarray  # (S,) shares of all subunits
    population_error: np.ndarray  # (S,) one standard error
    labels: np.ndarray  # (n, g) each copy's likeliest state, from 0
    probability: np.ndarray  # (n, g) of that state
    coordinate: np.ndarray | None  # (n, g) each copy's place along the subunit's motion, if it has one
    counted: np.ndarray  # (n,) bool: one row of each particle that was not rejected
    counts: Counts | None = None  # if the subunit has classes, and single copies show them well enough
    patterns: Patterns | None = None  # if the job's states are patterns
    neighbours: tuple[Neighbours, ...] = ()  # if the subunit has classes, even where they cannot be counted
    are_states: bool = False  # if the job's states are the subunit's own, with each row in that of its copy 0
