"""What a flex job tells its user."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.domain.resolution import Resolution
from relion_solvar.results import flex_files


@dataclass(frozen=True)
class FlexSummary:
    """K: patches. b: the small box on which they lie. Lengths are in angstroms."""

    width_angstrom: float
    state: int  # of the main job, from 1, whose frame the maps take
    leaves_some: bool  # whether something comes and goes or is diffuse, and so lies in no patch
    pieces: np.ndarray  # (K, b, b, b) bool
    masses: np.ndarray  # (K,) shares
    undone: np.ndarray  # (K,) bool. The others have the consensus
    after: Resolution
    before: Resolution
    local_before: np.ndarray  # (b, b, b)
    local_after: np.ndarray
    travel: np.ndarray  # (b, b, b) root mean square
    maps: tuple[np.ndarray, np.ndarray]  # (box, box, box) filtered, before and after
    warnings: tuple[str, ...]

    @property
    def undone_share(self) -> float:
        return float(self.masses[self.undone].sum())

    def by_patch(self, values: np.ndarray) -> np.ndarray:
        """(K,) medians of (b, b, b) values."""
        return np.array([np.median(values[piece]) for piece in self.pieces])


def verdict(summary: FlexSummary) -> list[str]:
    """Sentences, the most important first."""
    left = [
        "Density that comes and goes, or is diffuse, was not followed, and lies where the consensus has it."
    ] * summary.leaves_some
    if not summary.undone.any():
        return [
            "Undoing motions made the half-maps agree better nowhere, so the maps are the consensus.",
            f"They agree to {summary.after.angstrom:.1f} A. What varies may not be a motion, or the motion may be too "
            "small or too large to follow. Use the maps of the states, or the domain job for a large swing.",
            *left,
        ]
    inside = summary.pieces[summary.undone].any(0)
    before, after, travel = (each[inside] for each in (summary.local_before, summary.local_after, summary.travel))
    furthest = travel >= np.quantile(travel, 0.9)
    sentences = [
        f"Undoing the motions makes the half-maps agree better, and was kept in {summary.undone_share:.0%} of the "
        f"density. There, the median local resolution goes from {np.median(before):.1f} to {np.median(after):.1f} A.",
        f"The tenth of it that moves most lies {np.median(travel[furthest]):.1f} A from its mean place (root mean "
        f"square), and goes from {np.median(before[furthest]):.1f} to {np.median(after[furthest]):.1f} A.",
        f"In the whole molecule's mask, the half-maps agree to {summary.after.angstrom:.1f} A, and those of the "
        f"consensus to {summary.before.angstrom:.1f} A.",
    ]
    if np.median(before) < summary.width_angstrom / (len(summary.maps[0]) // 2 - 1.5):  # in the last shell
        sentences.append("Most of that density was at the limit of the pixel size already, so no figure can show more.")
    elif np.median(after) >= np.median(before):
        sentences.append(
            "Most of that density gained nothing, so the motion may be too large to follow. Compare with the maps of "
            "the states, or use the domain job for a large swing."
        )
    if not summary.undone.all():
        sentences.append(f"Elsewhere it does not help, and the consensus is kept. {flex_files.KEPT} shows where.")
    return [*sentences, *left, f"The maps have the molecule's shape in state {summary.state}."]
