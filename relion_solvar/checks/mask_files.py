"""From a user's mask file to a mask on the particles' grid, with every check that needs no image."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.fourier.resampling import on_grid
from relion_solvar.io.maps import MaskFile, read_mask
from relion_solvar.io.particles.description import OpticsGroup
from relion_solvar.runner.context import Job

# A mask is flat on top, and a map is not. The plateau is the share of its voxels above a tenth that lie at the top.
_LEAST_PLATEAU = 0.2
_LEAST_PLATEAU_AT_ONE = 0.04  # where the top is 1, which speaks for a mask: a small one is mostly edge
_LEAST_CORE_VOXELS = 8  # at exactly 1, as MaskCreate leaves them however wide the edge. A map has one peak
_TOP_OF_A_MASK = (0.9, 1.3)
_RINGING = (-0.5, 2.0)  # what a sharp edge reaches after rescaling in Fourier space
_NEGATIVE_ROUNDING = 0.01  # of the top
_SAME_PIXEL = 0.1  # relative. Calibration changes a pixel size by less
_SAME_WIDTH = 0.03  # relative
_NARROWEST_GRID = 0.25  # box widths. No whole molecule fits into less
_MOST_OUTSIDE = 0.3  # share of a mask that may lie outside the box
_FULL_FACES = 0.9  # mean on the box's faces, from which a mask with a hole is inside out
_LEAST_OVERLAP, _LITTLE_OVERLAP = 0.02, 0.2  # of a focus with the solvent mask, over the smaller of the two


@dataclass(frozen=True)
class PlacedMask:
    path: Path
    values: np.ndarray  # (L, L, L) in [0, 1]
    grid_note: str  # for messages: how the file's grid differs from the particles'. Empty if it does not
    amendment: str  # what was done beyond centring and clipping, on which a stored fit depends. Usually empty

    @property
    def is_inverted(self) -> bool:
        faces = [self.values.take(index, axis).mean() for axis in range(3) for index in (0, -1)]
        return bool(np.mean(faces) > _FULL_FACES and self.values.min() < 0.1)


def load_mask(path: Path, optics: OpticsGroup, is_focus: bool, job: Job) -> PlacedMask:
    file = read_mask(path)
    top = _top_of(file, job)
    pixel = _pixel_size(file, optics, is_focus, job)
    side = max(file.values.shape)
    cube = np.pad(file.values / np.float32(top), [(0, side - size) for size in file.values.shape]).clip(0, 1)
    pixel_or_fitted = pixel or optics.width_angstrom / side
    held = cube.sum(dtype=float) * (pixel_or_fitted / optics.pixel_size_angstrom) ** 3

    offsets = _offsets(file, pixel_or_fitted, optics, job)
    placings = [on_grid(cube, pixel, optics.box, optics.width_angstrom, True, offset.tolist()) for offset in offsets]
    best = int(np.argmax([min(values.sum() / held, 1 - _SAME_WIDTH) for values in placings]))  # the first, if both fit
    note = ""
    if offsets[best].any() or abs(side * pixel_or_fitted / optics.width_angstrom - 1) > _SAME_WIDTH:
        origin = f" and origin {_triple(file.origin_angstrom)} A" * bool(file.origin_angstrom.any())
        note = (
            f" Its header gives box {side}, pixel size {pixel_or_fitted:g} A{origin}; the particles have box "
            f"{optics.box} and pixel size {optics.pixel_size_angstrom:g} A."
        )
    amended = top != 1 or pixel != file.pixel_size_angstrom or offsets[best].any()
    mask = PlacedMask(path, placings[best], note, repr((top, pixel, offsets[best].tolist())) if amended else "")
    _check_extent(mask, held, job)
    placed = f", and is {'placed by its origin' if offsets[best].any() else 'centred in it'}.{note}" if note else ""
    job.say(f"   {path} covers {mask.values.mean():.1%} of the box{placed}")
    return mask


def check_overlap(mask: PlacedMask, focus: PlacedMask, job: Job) -> None:
    overlap = np.minimum(mask.values, focus.values).sum() / min(mask.values.sum(), focus.values.sum())
    advice = f"{focus.grid_note or mask.grid_note} Make both masks on the grid of the refined map."
    if overlap < _LEAST_OVERLAP:
        raise SolvarError(f"{focus.path}: this focus selects nothing, as it lies outside the mask {mask.path}.{advice}")
    if overlap < _LITTLE_OVERLAP:
        job.caution(f"{focus.path}: only {overlap:.0%} of this focus lies inside the mask {mask.path}.{advice}")


def _top_of(file: MaskFile, job: Job) -> float:
    """The value that stands for 1. Refuses a density map."""
    values, path = file.values, file.path
    low, top = float(values.min()), float(values.max())
    near_one, near_half = ((np.abs(values - level) < 0.25).sum() for level in (1, 0.5))
    if near_one > near_half and _RINGING[0] < low and top < _RINGING[1]:  # a map has ever fewer voxels at each level
        return 1.0
    if top == 1 and low > -_NEGATIVE_ROUNDING and (values == 1).sum() >= _LEAST_CORE_VOXELS:
        return 1.0
    body = values[values > 0.1 * min(top, 10)]
    at_one = _TOP_OF_A_MASK[0] < top < _TOP_OF_A_MASK[1]
    plateau = max((body > 0.9 * (1 if at_one else top)).mean(), (np.abs(body - 1) < 1e-3).mean())
    is_flat = plateau > (_LEAST_PLATEAU_AT_ONE if at_one else _LEAST_PLATEAU)
    is_in_range = low > -_NEGATIVE_ROUNDING * top and 0.1 < top < _TOP_OF_A_MASK[1]
    is_labelled = low >= 0 and top < 256 and bool((values == np.rint(values)).all()) and len(np.unique(body)) < 16
    if low < _RINGING[0] * top or not (is_flat or is_in_range or is_labelled):
        raise SolvarError(
            f"{path}: this is a density map and not a mask. Its values run from {low:.3g} to {top:.3g}, where a mask "
            "is 0 in the solvent and 1 in the molecule. Make a mask from it with MaskCreate."
        )
    if is_labelled and top > 1:
        return 1.0
    if not is_flat and plateau < _LEAST_PLATEAU_AT_ONE:
        job.caution(
            f"{path}: looks like a density map and not a mask, because hardly any of it is near its largest value, "
            f"{top:.3g}. It will weaken what it covers. Make a mask from it with MaskCreate."
        )
    if top < 0.5 or top > 10:
        job.warn(f"{path}: this mask runs up to {top:.3g} and not to 1. It was divided by that.")
        return top
    return 1.0


def _pixel_size(file: MaskFile, optics: OpticsGroup, is_focus: bool, job: Job) -> float | None:
    """In angstroms; None for a mask that is taken to be as wide as the particles' box."""
    pixel, side = file.pixel_size_angstrom, max(file.values.shape)
    if pixel is None or abs(pixel / optics.pixel_size_angstrom - 1) < _SAME_PIXEL:
        return pixel
    both = (
        f"{file.path}: its header gives a pixel size of {pixel:g} A in box {side}, and the particles have "
        f"{optics.pixel_size_angstrom:g} A in box {optics.box}."
    )
    remedy = "correct it with relion_image_handler --force_header_angpix."
    if file.values.shape == (optics.box,) * 3:
        if pixel == 1:  # what many programs write when they do not know
            job.warn(f"{both} The particles' pixel size is used for the mask. To be sure, {remedy}")
            return None
        job.caution(f"{both} The mask was rescaled. If only its header is wrong, {remedy}")
    elif not file.origin_angstrom.any() and side * pixel < _NARROWEST_GRID * optics.width_angstrom:
        if not is_focus and pixel == 1:
            raise SolvarError(f"{both} No molecule fits into so small a mask. If its header is wrong, {remedy}")
        job.caution(f"{both} The mask is far narrower than the box. If its header is wrong, {remedy}")
    return pixel


def _offsets(file: MaskFile, pixel: float, optics: OpticsGroup, job: Job) -> list[np.ndarray]:
    """Where the mask's centre may lie, in angstroms (x, y, z) from the box's centre. The likelier comes first.

    RELION's maps have their first voxel at 0. Those of some other programs have their centre there.
    """
    side, origin = max(file.values.shape), file.origin_angstrom
    is_cube = min(file.values.shape) == side
    centre = origin + side // 2 * pixel
    if not origin.any() or (is_cube and np.abs(centre).max() <= pixel):
        return [np.zeros(3)]
    if is_cube and (side == optics.box or abs(side * pixel / optics.width_angstrom - 1) < _SAME_WIDTH):
        if np.abs(origin).max() > max(pixel, optics.pixel_size_angstrom):
            job.caution(
                f"{file.path}: its header has the origin {_triple(origin)} A. The mask fills the whole box, so the "
                "origin is ignored, as in RELION. If the mask was moved, resample it on the grid of the refined map."
            )
        return [np.zeros(3)]
    return [centre - optics.box // 2 * optics.pixel_size_angstrom, centre]


def _check_extent(mask: PlacedMask, held_voxels: float, job: Job) -> None:
    """`held_voxels` is the file's whole mask, in the particles' voxels."""
    advice = f"{mask.grid_note} Check its pixel size and origin, or resample it on the grid of the refined map."
    if mask.values.max() < 0.1:
        raise SolvarError(f"{mask.path}: nothing of this mask lies inside the particles' box.{advice}")
    if mask.values.sum() < 2:
        raise SolvarError(f"{mask.path}: this mask selects nothing, as it holds under two voxels.{advice}")
    if (outside := 1 - mask.values.sum() / held_voxels) > _MOST_OUTSIDE:
        job.caution(f"{mask.path}: {outside:.0%} of this mask lies outside the particles' box.{advice}")
    if mask.is_inverted:
        job.caution(
            f"{mask.path}: this mask seems inverted. It is 1 in the solvent at the box's faces, and 0 inside. "
            "Unless that is meant, subtract it from 1."
        )


def _triple(values: np.ndarray) -> str:
    return f"({', '.join(f'{value:.4g}' for value in values)})"
