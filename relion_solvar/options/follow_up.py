"""The options of the follow-up jobs.

RELION hands a value box to the shell unquoted, so numbers here are joined only by commas, colons and spaces.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from relion_solvar.errors import SolvarError
from relion_solvar.options.flags import REQUIRED, option
from relion_solvar.options.main_job import CommonOptions

MAX_MAPS = 999  # as their names have three digits
MAX_LATENT = 100.0  # standard deviations. A point beyond that is a typing error


@dataclass(frozen=True, kw_only=True)
class FollowUpOptions(CommonOptions):
    """A job that starts from a finished main job."""

    in_parts: Path = option(REQUIRED, "run_data.star of a finished main job, or particles.star of a select job")


@dataclass(frozen=True, kw_only=True)
class CompareOptions(FollowUpOptions):
    """The conditions are the values of a column, or patterns of the micrographs' names, or else the optics groups."""

    by: str | None = option(
        None, "A column, of the particles or of the optics table, with a value for each condition", metavar="LABEL"
    )
    micrographs: tuple[str, ...] | None = option(
        None,
        "For each condition, text that its micrographs' names hold, with * and ? as wildcards and an optional name: "
        "apo drug, or apo=Grid1 apo=Grid2 drug=Grid3",
        metavar="NAME=PATTERN",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by and self.patterns:
            raise SolvarError("--by and --micrographs each say what the conditions are. Leave out one of the two.")

    @property
    def patterns(self) -> tuple[tuple[str, str], ...]:
        """The condition's name and the pattern, for each word of --micrographs."""
        pairs = tuple((word.split("=", 1)[0], word.split("=", 1)[-1]) for word in self.micrographs or ())
        if not all(map(all, pairs)):
            raise SolvarError("--micrographs needs text on both sides of each =, as in apo=Grid1 drug=Grid3.")
        return pairs


@dataclass(frozen=True, kw_only=True)
class SelectOptions(CompareOptions):
    """A particle is selected if it meets every kind of criterion that is given."""

    state: tuple[int, ...] | None = option(None, "Particles in any of these states", low=1)
    subunits: tuple[int, ...] | None = option(
        None, "With symmetry, particles with any of these numbers of subunits out of the commonest state", low=0
    )
    range: tuple[str, ...] | None = option(
        None,
        "Particles within all these ranges of latents, in standard deviations: 1:-0.5:2, or 1:0.5: with an open end",
        metavar="LATENT:LOW:HIGH",
    )
    selection: tuple[Path, ...] | None = option(None, "Particles inside any of these lassos, saved from report.html")
    condition: tuple[str, ...] | None = option(
        None, "Particles in any of these optics groups, or conditions of --by or --micrographs", metavar="NAME"
    )
    invert: bool = option(False, "Take the particles that the flags above would leave out")
    outliers: Literal["keep", "drop", "only"] = option("keep", "What to do with the particles flagged as outliers")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.by or self.micrographs) and not self.condition:
            raise SolvarError("--by and --micrographs only name the conditions. Say which to take, with --condition.")
        has_criteria = self.ranges or self.state or self.subunits or self.selection or self.condition
        if not has_criteria and (self.invert or self.outliers == "keep"):
            raise SolvarError(
                "Nothing says which particles to select. Give --state, --range, --condition or --selection"
                + ("." if self.invert else ", or --outliers drop.")
            )

    @property
    def ranges(self) -> tuple[tuple[int, float, float], ...]:
        """The number of each latent in --range, from 1, and its limits."""
        return tuple(map(_read_range, " ".join(self.range or ()).replace(",", " ").split()))


@dataclass(frozen=True, kw_only=True)
class ReconstructOptions(FollowUpOptions):
    """Half-maps at --at, or of --states states. With neither, their number is chosen as in the main job."""

    at: tuple[str, ...] | None = option(
        None,
        "Latent points, in standard deviations: commas within a point and spaces between points, as in -1.5,0 1.5,0. "
        "Coordinates left off the end are 0",
        metavar="Z1,Z2",
    )
    states: int | None = option(
        None, "Number of states to divide the particles into, if --at is not given", low=1, high=MAX_MAPS, unset="auto"
    )
    subunit: bool = option(False, "With symmetry, make the states of one subunit from all its copies, not the patterns")

    def __post_init__(self) -> None:
        if isinstance(self.at, list | tuple):
            words = [",".join(map(str, point)) if isinstance(point, list | tuple) else point for point in self.at]
            object.__setattr__(self, "at", words)
        super().__post_init__()
        if self.subunit and (self.at or self.states):
            raise SolvarError("--subunit makes the states that the subunit has. Leave out --at and --states, or it.")
        if len(self.points) > MAX_MAPS:
            raise SolvarError(f"--at has {len(self.points)} points, and one job makes at most {MAX_MAPS}. Give fewer.")
        if self.points and self.states is not None:
            raise SolvarError("--at and --states each say where the maps lie. Leave out one of the two.")

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        """The points of --at. They may differ in length."""
        return tuple(map(_read_point, re.sub(r"\s*,\s*", ",", " ".join(self.at or ())).split()))


@dataclass(frozen=True, kw_only=True)
class TrajectoryOptions(FollowUpOptions):
    """By default along a continuum, end to end or round its loop. Otherwise from the first state to the last, and
    where there is only one state, along component 1.
    """

    between: tuple[int, ...] | None = option(
        None,
        "Two states to join. Without this or --component, the whole continuum, or the first state and the last",
        low=1,
    )
    component: int | None = option(None, "Go along this component instead, with the other latents at 0", low=1)
    frames: int = option(20, "Number of maps", low=2, high=MAX_MAPS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.between is not None and (len(self.between) != 2 or len(set(self.between)) != 2):
            raise SolvarError("--between takes the numbers of two different states, as in --between 1 8.")
        if self.between is not None and self.component is not None:
            raise SolvarError("--between and --component each give the path. Leave out one of the two.")


def _read_range(text: str) -> tuple[int, float, float]:
    try:
        number, low, high = text.split(":")
        limits = int(number), float(low or -math.inf), float(high or math.inf)
        if limits[0] >= 1 and limits[1] < limits[2]:
            return limits
    except ValueError:
        pass
    raise SolvarError(
        f"--range takes a latent's number, a lower limit and a higher one, as in 1:-0.5:2 or 1:0.5:, not {text[:80]!r}."
    )


def _read_point(text: str) -> tuple[float, ...]:
    try:
        point = tuple(map(float, text.split(",")))
        if all(abs(value) <= MAX_LATENT for value in point):
            return point
    except ValueError:
        pass
    raise SolvarError(
        f"--at takes points such as -1.5,0 1.5,0, with coordinates within {MAX_LATENT:g} standard deviations, "
        f"not {text[:80]!r}."
    )
