"""What a domain job tells its user: the verdict in words, and a ChimeraX script that draws it."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.domain.motion import Motion
from relion_solvar.domain.resolution import Resolution
from relion_solvar.fourier.volumes import FSC_THRESHOLD
from relion_solvar.report.pictures import CONTOUR
from relion_solvar.results import domain_files, names

SIMPLE_SHARE = 0.7  # of the motion. If one turn or slide describes less, the first sentence says so
AXIS_LENGTH = 0.5  # box widths


@dataclass(frozen=True)
class DomainSummary:
    """Maps are (box, box, box), all in one frame."""

    motion: Motion
    after: Resolution
    before: tuple[Resolution, ...]  # of the main job's maps
    moving_angstrom: float | None  # to which the main job resolved what sets the state apart, if it says
    domain_map: np.ndarray
    body_map: np.ndarray
    mask: np.ndarray
    state_map: np.ndarray | None  # of the main job
    warnings: tuple[str, ...]

    @property
    def line_angstrom(self) -> np.ndarray:
        """(2, 3) the ends of the axis, or of the slide's direction if there is no hinge. The second is the positive."""
        motion = self.motion
        along = motion.hinge.axis if motion.hinge.turns else motion.hinge.direction
        return (
            motion.hinge_angstrom + np.outer([-0.5, 0.5], along) * AXIS_LENGTH * motion.box * motion.pixel_size_angstrom
        )


def verdict(summary: DomainSummary) -> list[str]:
    """Sentences, the most important first."""
    motion, hinge = summary.motion, summary.motion.hinge
    turn, slide = _stated(*motion.turn_range, 0), _stated(*motion.slide_range, 1)
    part = f"A domain with {motion.mass_share:.0%} of the molecule's density"
    if hinge.share < SIMPLE_SHARE:
        part += f" moves in several ways. In the main one, with only {hinge.share:.0%} of the motion, it"
    if hinge.turns:
        sentences = [
            f"{part} turns {'all the way round' if motion.full_turn else f'through {turn} degrees'}, "
            f"which carries its centre {motion.travel_angstrom:.1f} A.",
            f"The axis is {_vector(hinge.axis, 2)}, through a hinge at {_vector(motion.hinge_angstrom, 1)} A from the "
            f"map's first voxel. The hinge itself slides by {slide} A along {_vector(hinge.direction, 2)}.",
        ]
    else:
        sentences = [
            f"{part} slides by {slide} A along {_vector(hinge.direction, 2)}.",
            f"It has no hinge, and turns through {turn} degrees about {_vector(hinge.axis, 2)}. "
            f"Its centre lies at {_vector(motion.hinge_angstrom, 1)} A from the map's first voxel.",
        ]
    if motion.extent is None and not motion.full_turn:
        sentences.append("The images do not fix the ends of the motion, so that range may fall short by any amount.")
    earlier = " and ".join(f"{each.angstrom:.1f} A for {each.name.lower()}" for each in summary.before)
    earlier = earlier.replace("for consensus", "for the consensus")
    sentences += [
        f"This rigid motion accounts for {motion.explained:.0%} of the variance wherever the domain goes.",
        f"With it undone in {motion.in_maps.sum():,} of {len(motion.in_maps):,} particles, the domain's half-maps "
        f"agree to {summary.after.angstrom:.1f} A." + f" In the same mask, the main job had {earlier}." * bool(earlier),
    ]
    if summary.moving_angstrom is not None:
        sentences[-1] += (
            f" Those count whatever stands still in the mask: what sets state {motion.state} apart reached "
            f"{summary.moving_angstrom:.1f} A."
        )
    if summary.after.fsc[-1] > FSC_THRESHOLD:
        sentences.append("The domain is at the limit of the pixel size. With smaller pixels, it may go further.")
    return [*sentences, f"The maps have the domain where state {motion.state} has it. Turn and slide are 0 there."]


def chimerax_script(summary: DomainSummary) -> str:
    """ChimeraX finds the maps from the script's own directory, so the script holds no name that a user chose."""
    level = CONTOUR * float(np.quantile(summary.domain_map[summary.mask >= 0.5 * summary.mask.max()], 0.99))
    start, end, hinge = (
        ",".join(f"{value:.2f}" for value in point) for point in (*summary.line_angstrom, summary.motion.hinge_angstrom)
    )
    radius = 0.004 * summary.motion.box * summary.motion.pixel_size_angstrom
    line, point = ("axis", "hinge") if summary.motion.hinge.turns else ("slide", "centre")
    lines = [
        "# Open this file in a new ChimeraX session. The domain is orange, and the rest of the molecule grey.",
        f"open {names.CONSENSUS}",
        f"open {domain_files.BODY}",
        f"volume #1 style surface level {level:.6g} color #ee7733",
        f"volume #2 style surface level {level:.6g} color #bbbbbb transparency 0.5",
        f"shape cylinder fromPoint {start} toPoint {end} radius {radius:.2f} color #4477aa name {line}",
        f"shape sphere center {hinge} radius {3 * radius:.2f} color #4477aa name {point}",
        "view",
    ]
    return "\n".join(lines) + "\n"


def _stated(value: float, error: float | None, digits: int) -> str:
    return f"{value:.{digits}f}" + ("" if error is None else f" ± {max(error, 10**-digits):.{digits}f}")


def _vector(values: np.ndarray, digits: int) -> str:
    return "(" + ", ".join(f"{value:z.{digits}f}" for value in values) + ")"
