"""What the solver notes on its way, for the reports. Lengths are in box widths here, and in angstroms in a Fit."""

from dataclasses import dataclass
from enum import IntEnum


class Fault(IntEnum):
    """Why a particle is rejected."""

    NONE = 0
    EMPTY = 1  # not even the molecule's outline is there
    NO_DETAIL = 2  # something of its size is, but at no pose that was tried does it show the molecule's detail
    EXTRA_DENSITY = 3  # much else lies on top of it


class Misfit(IntEnum):
    """Why the model does not fit, so that nothing is claimed."""

    NONE = 0
    POSES = 1  # the images match the mean no better at their poses than when they are turned
    JUNK = 2  # few of those that were kept match it
    CTF = 3  # what varies is the mean under a radial filter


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


@dataclass(frozen=True)
class PoseTest:
    """The resolution of the consensus, at FSC 0.143 inside the mask, without and with the refinement of the poses."""

    before: float
    after: float
    limit: float  # the finest that the test could see
    particles: int  # in the maps, rejected ones included
    better: bool  # if not, the input's poses were kept
