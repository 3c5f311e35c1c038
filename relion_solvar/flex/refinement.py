"""Rounds of reconstructing the molecule with its deformations undone, and fitting those to each image.

An image is taken to show the sum of the patches, each where the view's deformation has it. What that leaves unexplained
is reconstructed once in the frame of each patch and added to the map under the patch's window. So bodies that slide
past each other leave no trace in each other's maps. Each half has its own map, modes and coefficients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.domain.masks import on_box
from relion_solvar.domain.refinement import Round, cleaned
from relion_solvar.domain.rigid import from_twist, rolled
from relion_solvar.domain.sweeps import HalfImages, Part, Sampling, observe, reconstruct
from relion_solvar.flex.modes import Deformations, homed, learnt
from relion_solvar.flex.patches import MOST_PATCHES
from relion_solvar.fourier.resampling import resample_map
from relion_solvar.fourier.volumes import from_spectrum, radius, spectrum
from relion_solvar.kernels.gridding import grid_bytes
from relion_solvar.kernels.interface import Kernel
from relion_solvar.maps.back_projection import grid_box

# Constants that shape the result
ROUND_BANDS = (0.45, 0.5, 0.6, 0.75, 0.9)  # of the finest shell. Coarse rounds reach further
# A patch is small and is put in the middle of its box, so it needs little oversampling: none costs 0.001 of the area
# under the FSC. Up to this box in voxels, where memory is no concern, the written maps have 1.5.
OVERSAMPLED_BOX = 128

_FEW_PATCHES = 3  # in one pass, where memory is short


@dataclass(frozen=True)
class Molecule:
    """All that the rounds leave unchanged."""

    kernel: Kernel
    halves: Sequence[HalfImages]
    windows: Tensor  # (K, b, b, b) on any box
    centres: Tensor  # (K, 3) of the patches, on the host
    metrics: Tensor  # (K, 6, 6)
    at_home: Sequence[Tensor]  # (count,) bool: each half's views of the state whose frame the maps take
    swept: Callable[[float], None]  # hears the cost of each pass over a half, as `Round.cost` counts it


@dataclass(frozen=True)
class Estimate:
    deformations: Sequence[Deformations]  # of each half
    maps: Tensor | None = None  # (2, b, b, b) filtered
    band: int = 0  # of those
    rounds: int = 0  # that are done


def held_bytes(sampling: Sampling) -> float:
    """Of the grids in one pass, at most."""
    box, (oversampling, at_once) = grid_box(sampling.box), _patch_grids(sampling, is_last=True)
    read = MOST_PATCHES * grid_bytes(1, min(box, OVERSAMPLED_BOX), 1)
    return read + at_once * grid_bytes(1, box, oversampling) + 1.4 * grid_bytes(1, box, sampling.oversampling)


def refined(molecule: Molecule, estimate: Estimate, step: Round) -> Estimate:
    """After one more round."""
    sampling, deformations = step.sampling, []
    maps = _half_maps(molecule, estimate, sampling, step.domain_stride, is_last=False)
    maps = cleaned(maps, molecule.windows.sum(0), sampling, masked=False)
    for half, own, volume in zip(molecule.halves, estimate.deformations, maps, strict=True):
        half = half.thinned(step.placing_stride)
        slope, curvature = observe(molecule.kernel, half, _parts(molecule, own, volume, sampling.band), [])
        # The parts' twists are about their own centres.
        offsets = (_offsets(molecule, sampling.box) / sampling.box).to(slope.device)
        about = torch.eye(6, device=slope.device).repeat(len(offsets), 1, 1)
        about[:, 3:, :3].copy_(torch.linalg.cross(about[:, :3, :3], offsets[:, None].expand(-1, 3, -1)).mT)
        slope = torch.einsum("nka,kab->nkb", slope, about)
        curvature = (about.mT * _overlaps(molecule, volume)[:, None, None]) @ curvature @ about
        position = half.views.tensor(half.views.position)
        deformations.append(learnt(own, position, slope, curvature, molecule.metrics))
        molecule.swept(sampling.band**2 / 2 / step.placing_stride)
    return Estimate(homed(deformations, molecule.at_home), maps, sampling.band, estimate.rounds + 1)


def final_maps(molecule: Molecule, estimate: Estimate, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """Unfiltered half-maps (2, box, box, box) with the deformations undone, and those of the same images without."""
    even = replace(sampling, box=grid_box(sampling.box))
    undone = _half_maps(molecule, estimate, even, 1, is_last=True)
    consensus: list[Tensor] = []
    for half, own in zip(molecule.halves, estimate.deformations, strict=True):
        consensus += reconstruct(molecule.kernel, half, [(_unmoved(own), sampling)], [])
    return resample_map(undone, sampling.box), torch.stack(consensus)


def _half_maps(molecule: Molecule, estimate: Estimate, sampling: Sampling, stride: int, is_last: bool) -> Tensor:
    """(2, box, box, box) unfiltered, from every `stride`-th view. Beyond the windows, nothing is moved."""
    box, (oversampling, at_once) = sampling.box, _patch_grids(sampling, is_last)
    offsets, patches = _offsets(molecule, box), list(range(len(molecule.windows)))
    maps = molecule.windows.new_zeros((2, box, box, box))
    for index, (half, own) in enumerate(zip(molecule.halves, estimate.deformations, strict=True)):
        half, still = half.thinned(stride), torch.ones_like(maps[index])
        parts = [] if estimate.maps is None else _parts(molecule, own, estimate.maps[index], estimate.band)
        for first in range(0, len(patches), at_once):
            group = patches[first : first + at_once]
            frames = [
                (_placements(own, k, offsets[k] / box), replace(sampling, oversampling=oversampling)) for k in group
            ]
            frames += [(_unmoved(own), sampling)] * (group[-1] == patches[-1])
            residuals = reconstruct(molecule.kernel, half, frames, parts)
            for k, residual in zip(group, residuals, strict=False):
                window = on_box(molecule.windows[k], box)
                maps[index].addcmul_(window, rolled(residual, offsets[k]))
                still -= window
        maps[index].addcmul_(still, next(residuals))
        if estimate.maps is not None:
            model = estimate.maps[index] * sum(on_box(window, len(estimate.maps[index])) for window in molecule.windows)
            subtracted = spectrum(model) * (radius(len(model), model.device) < estimate.band + 0.5)
            maps[index] += resample_map(from_spectrum(subtracted), box)
        molecule.swept(sampling.band**2 / stride)
    return maps


def _unmoved(own: Deformations) -> Tensor:
    return torch.eye(4, device=own.mean.device).expand(len(own.coefficients), 4, 4)


def _parts(molecule: Molecule, own: Deformations, volume: Tensor, band: int) -> list[Part]:
    """The patches of a half's (b, b, b) map, each in the middle of its box."""
    box, parts = len(volume), []
    for k, offset in enumerate(_offsets(molecule, box)):
        patch = rolled(volume * on_box(molecule.windows[k], box), -offset)
        parts.append(Part(patch, _placements(own, k, offset / box), Sampling(box, band, 1)))
    return parts


def _patch_grids(sampling: Sampling, is_last: bool) -> tuple[float, int]:
    """The oversampling of the patches' reconstructions, and how many are made in one pass."""
    if sampling.oversampling == 1:
        return 1, _FEW_PATCHES
    return 1.5 if is_last and sampling.box <= OVERSAMPLED_BOX else 1, MOST_PATCHES


def _offsets(molecule: Molecule, box: int) -> Tensor:
    """(K, 3) the patches' centres in whole voxels."""
    return (molecule.centres * box).round()


def _placements(own: Deformations, patch: int, centre: Tensor) -> Tensor:
    """(count, 4, 4) of a patch whose own map has the point `centre` (3,) in its middle."""
    placements = from_twist(own.twists(patch))
    placements[:, :3, 3].add_(placements[:, :3, :3] @ centre.to(placements.device))
    return placements


def _overlaps(molecule: Molecule, volume: Tensor) -> Tensor:
    """(K,) factors on the patches' curvatures. Where windows overlap, neighbours that move together add coherently."""
    windows = torch.stack([on_box(window, len(volume)) for window in molecule.windows])
    energy = torch.stack([(volume - volume.roll(1, axis)).square() for axis in range(3)]).sum(0)
    together, alone = ((energy * windows * other).sum((1, 2, 3)) for other in (windows.sum(0), windows))
    return together / alone.clamp(min=1e-37)
