"""What the solver notes on its way, for the reports. Lengths are in box widths here, and in angstroms in a Fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PassSummary:
    band: int  # last shell fitted
    rank: int
    log_likelihood_gain: float  # per view, over the mean alone
    angle_error_degrees: float  # of the input, as learnt so far
    shift_error: float


@dataclass(frozen=True)
class Candidate:
    """A component that --rank auto dropped."""

    eigenvalue: float
    agreement: float
    evidence: float
