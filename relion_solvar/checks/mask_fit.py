"""Whether the user's masks lie on the molecule that the particles show."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from relion_solvar.checks.mask_files import PlacedMask
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.runner.context import Job
from relion_solvar.tuning import TUNING

_NOISE_LEVELS = 4.0  # standard deviations by which density must stand above the noise
_STRONG_LEVEL = 0.3  # of the peak. Neighbours, most of a micelle and the rim of a moving domain are weaker
_FAINT_LEVEL = 0.05  # of the peak, which a domain present in a tenth of the particles still passes
_LEAST_HELD = 0.05  # share of the strong density. Under it, a solvent mask is on something else
_MOST_LOST = 0.3  # share of the strong density that a mask may leave out on purpose
_TOLERATED_LOSS = 0.05  # the same for a mask that would fit far better if it were moved
_BETTER_FIT = 0.35  # the loss after such a move, over that before


@dataclass(frozen=True)
class Molecule:
    """The blurred consensus, in a box b."""

    density: np.ndarray  # (b, b, b) 0 in the solvent, 1 at the peak
    noise: float  # standard deviation, in the same unit
    width_angstrom: float

    @classmethod
    def of(cls, half_maps: np.ndarray, width_angstrom: float) -> "Molecule":
        """From (2, b, b, b) half-maps in which protein is white."""
        box = half_maps.shape[-1]
        first, second = ndimage.gaussian_filter(half_maps, TUNING.mask_blur * box, axes=(1, 2, 3))
        seen = np.linalg.norm(np.indices(first.shape) - box // 2, axis=0) < 0.48 * box
        density = (first + second) / 2
        density = (density - np.median(density[seen])) * seen
        peak = max(np.quantile(density[seen], 0.999), 1e-30)
        return cls(density / peak, float((first - second)[seen].std() / 2 / peak), width_angstrom)

    def resampled(self, mask: PlacedMask) -> np.ndarray:
        return resample_mask(torch.from_numpy(mask.values), len(self.density)).numpy()

    def is_absent_from(self, mask: np.ndarray) -> bool:
        """Whether nothing but solvent lies in the mask's core. Never so where noise could hide a weak domain."""
        level = max(_FAINT_LEVEL, _NOISE_LEVELS * self.noise)
        return level < _STRONG_LEVEL and bool(self.density[mask >= 0.7 * mask.max()].max() < level)


def check_solvent_mask(mask: PlacedMask, molecule: Molecule, is_filament: bool, job: Job) -> None:
    """A filament runs through the box, so that its mask cuts it off by design."""
    level = max(_STRONG_LEVEL, _NOISE_LEVELS * molecule.noise)
    weight = np.where(molecule.density > level, molecule.density**2, 0)
    if not weight.any():
        return
    weight /= weight.sum()
    values = molecule.resampled(mask)
    inside = (2 * values).clip(max=1)  # the inner part of a soft edge counts in full
    lost = 1 - float((inside * weight).sum())
    advice = f"{mask.grid_note} Make it with MaskCreate from this refinement's map, or leave out --in_mask."
    if mask.is_inverted and lost > 1 - _MOST_LOST:
        raise SolvarError(f"{mask.path}: this mask is inverted. It holds the solvent and not the molecule.{advice}")
    if lost > 1 - _LEAST_HELD and molecule.is_absent_from(values):
        raise SolvarError(f"{mask.path}: this mask misses the molecule, and holds only solvent.{advice}")
    if lost < _TOLERATED_LOSS or (is_filament and lost < 1 - _LEAST_HELD):
        return
    problem = f"{mask.path}: this mask leaves out {lost:.0%} of the molecule's density, where nothing will be found."
    if remedy := _better_placing(inside, weight, lost, molecule.width_angstrom):
        job.caution(f"{problem} It is in the wrong place: it would fit {remedy}.{advice}")
    elif lost > _MOST_LOST:
        job.caution(f"{problem}{advice} To look at one part, give its mask as --focus_mask.")


def check_focus_mask(focus: PlacedMask, molecule: Molecule, job: Job) -> None:
    if molecule.is_absent_from(molecule.resampled(focus)):
        job.caution(
            f"{focus.path}: the consensus has no density in this focus, which seems to select nothing but solvent."
            f"{focus.grid_note} Unless it is meant for something rare, check it against this refinement's map."
        )


def _better_placing(mask: np.ndarray, weight: np.ndarray, lost: float, width_angstrom: float) -> str | None:
    """The move or mirror after which a (b, b, b) mask loses far less of the `weight`, in words."""
    box = len(mask)
    variants = {
        "": mask,
        "mirrored, as for the other hand, and ": np.roll(mask[::-1], 1 - box % 2, 0),
        "given with x and z exchanged, and ": mask.T,
    }
    for words, variant in variants.items():
        held = np.fft.irfftn(np.fft.rfftn(weight) * np.fft.rfftn(variant).conj(), mask.shape, axes=(0, 1, 2))
        if 1 - held.max() < _BETTER_FIT * lost:
            steps = (np.argwhere(held > held.max() - 0.01) + box // 2) % box - box // 2
            distance = np.linalg.norm(steps, axis=1).min() * width_angstrom / box
            return f"if it were {words}moved by {distance:.0f} A" if distance else f"if it were {words[:-6]}"
    return None
