"""What the solver notes on its way, for the reports. Lengths are in box widths here, and in angstroms in a Fit."""

from dataclasses import dataclass
from enum import IntEnum


class Fault(IntEnum):
    """Why a particle is rejected."""

    NONE = 0
    EMPTY = 1  # not even the molecule's outline is there
    NO_DETAIL = 2  # something of its size is, but at no pose that was tried does it show the molecule's detail
    EXTRA_DENSITY = 3  # much else lies on top of it


@dataclass(frozen=True)
class PassSummary:
    band: int  # last shell fitted
    rank: int
    log_likelihood_gain: float  # per view, over the mean alone
    angle_error_degrees: float  # of the input, as learnt so far
    shift_error: float
    rejected_share: float = 0.0  # of the views


@dataclass(frozen=True)
class Candidate:
    """A component that --rank auto dropped."""

    eigenvalue: float
    agreement: float
    evidence: float


@dataclass(frozen=True)
class DetectionLimit:
    """The smallest ball of density that would have been found, were it missing from half of the particles."""

    mass_share: float  # of the molecule
    diameter: float
