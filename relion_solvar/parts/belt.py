"""A micelle, nanodisc or amphipol, and the directions of the latents that change nothing else.

A floppy domain is weak and featureless too. So density is called diffuse only if it also lies in one plane, all round
the protein, and is there in every particle. Whatever is less clear stays among the components.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from relion_solvar.parts.shapes import Part
from relion_solvar.parts.volumes import Volumes

WEAK = (0.08, 0.55)  # of the protein's density. Detergent and lipid have up to about half of its contrast
SKIN_ANGSTROM = 6.0  # round the protein, where a coarse map's density is weak only because it is blurred
MEMBRANE_ANGSTROM = 40.0  # a bilayer's thickness. A belt's rim may stray by a quarter of that to either side
MOST_FLUCTUATION = 0.5  # variance over squared density, in a belt. A piece that is there half of the time has 1
SECTORS = 16  # round the belt. A domain fills a few of them, and a belt all
LEAST_EVEN = 0.5  # density in a sector over that in the median one. Less is a gap, as between domains in a ring
MOST_GAPS = 3  # sectors, in which the protein may reach through the belt or a solvent mask may cut it
LEAST_ENCLOSED = 0.1  # protein in the belt's plane over the belt's own mass. A domain that circles a linker has less
HOT = 4.0  # times the belt's usual peak variance, above which something else changes there, such as a helix in it
LEAST_INSIDE = (0.85, 0.5)  # of the variance that the belt must hold: along its clearest direction, and any other
MOST_CUT = 0.2  # of a belt's mass outside the solvent mask. With more, its rim is not modelled
VARIANCE_BLUR = 0.7  # voxels, which fill the nodes between a change's lobes
THICKEST = 0.75  # membrane thicknesses from its middle plane, as far as the round rim of a micelle reaches
_NORMALS = 200  # directions that are tried for the membrane's, about 10 degrees apart
_LAYERS = 7  # steps across a bilayer at which its height is tried: each about as thick as the skin
_POINTS = 4000  # voxels that stand for the weak density in that search


@dataclass(frozen=True)
class Belt:
    part: Part
    turn: np.ndarray  # (r, r) orthonormal columns: the directions to keep, then those of the belt
    count: int  # of the belt's directions


def find_belt(volumes: Volumes) -> Belt | None:
    """None unless there is a belt, and some direction changes little else."""
    region = _region(volumes) if len(volumes.components) else None
    if region is None:
        return None
    inside, rest = volumes.products(region), volumes.products(~region)
    turn = np.linalg.eigh(inside - rest)[1]
    share = np.diag(turn.T @ inside @ turn) / np.diag(turn.T @ (inside + rest) @ turn).clip(min=1e-30)
    if share.max() < LEAST_INSIDE[0]:
        return None
    part = Part("diffuse", region, volumes.mass(region) / volumes.mass())
    return Belt(part, turn[:, np.argsort(share, kind="stable")], int(np.sum(share >= LEAST_INSIDE[1])))


def mask_cuts_belt(volumes: Volumes) -> bool:
    """Whether the mean has a belt whose rim lies outside the molecule's mask, where no component can follow it."""
    region = _region(replace(volumes, molecule=np.ones_like(volumes.molecule)))
    return region is not None and volumes.mass(region & ~volumes.molecule) > MOST_CUT * volumes.mass(region)


def _region(volumes: Volumes) -> np.ndarray | None:
    """(b, b, b) bool: the belt of the mean, if it has one, with the rim where it varies."""
    mean, dense = volumes.mean, volumes.mean > WEAK[1]
    variance = ndimage.gaussian_filter(np.square(volumes.components).sum(axis=0), VARIANCE_BLUR)
    beyond_skin = ndimage.distance_transform_edt(~dense) > max(SKIN_ANGSTROM / volumes.voxel_angstrom, 1)
    weak = beyond_skin & volumes.molecule & (mean > WEAK[0]) & (variance < MOST_FLUCTUATION * mean**2)
    weak = ndimage.binary_opening(weak | dense, np.ones((2, 2, 2), bool)) & weak
    if not (weak.any() and dense.any()):
        return None
    normal, height = _plane(_places(weak, volumes), mean[weak])
    offset = np.abs(_places(np.ones_like(dense), volumes) @ normal - height).reshape(dense.shape) / MEMBRANE_ANGSTROM
    core, enclosed = weak & (offset < 0.5), dense & (offset < 0.5)
    if not core.any() or mean[enclosed].sum() < LEAST_ENCLOSED * mean[core].sum():
        return None
    rim = max(2 * SKIN_ANGSTROM / volumes.voxel_angstrom, 2)
    belt = ~dense & (ndimage.distance_transform_edt(~(weak & (offset < THICKEST))) <= rim)
    centre = _places(enclosed, volumes).mean(axis=0)

    def highest(values: np.ndarray, region: np.ndarray) -> np.ndarray:
        """(SECTORS,) rising."""
        sector = _sectors(_places(region, volumes) - centre, normal)
        return np.sort(ndimage.maximum(values[region], sector, np.arange(SECTORS)))

    level = highest(mean, core)
    if level[MOST_GAPS] <= LEAST_EVEN * np.median(level):
        return None
    return belt & ~ndimage.binary_dilation(variance > HOT * np.median(highest(variance, belt)))


def _places(region: np.ndarray, volumes: Volumes) -> np.ndarray:
    """(m, 3) in angstroms, in the order of `volume[region]`."""
    return np.argwhere(region).astype(np.float32) * np.float32(volumes.voxel_angstrom)


def _sectors(offsets: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """(m,) from 0, the sector about the `normal` (3,) in which each of the `offsets` (m, 3) lies."""
    x, y = np.linalg.svd(normal[None])[2][1:] @ offsets.T
    return np.floor(np.arctan2(y, x) / (2 * np.pi) * SECTORS).astype(int) % SECTORS


def _plane(places: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, float]:
    """The normal (3,) and the height of the slab that holds the most `density` (m,) all round, of (m, 3) `places`.

    A slab scores the geometric mean of its sectors, so that a heavy domain on one side does not draw it.
    """
    chosen = np.random.default_rng(0).permutation(len(places))[:_POINTS]
    centre = density @ places / density.sum()
    offsets, density, step = places[chosen] - centre, density[chosen], MEMBRANE_ANGSTROM / _LAYERS
    reach = int(np.linalg.norm(offsets, axis=1).max() / step) + 1
    rise, bearing = (np.arange(_NORMALS) + 0.5) / _NORMALS, np.arange(_NORMALS) * np.pi * (3 - 5**0.5)
    normals = np.column_stack([rise, *(np.sqrt(1 - rise**2) * [np.cos(bearing), np.sin(bearing)])])
    layers = np.zeros((_NORMALS, 2 * reach + 1, SECTORS))
    for mass, normal in zip(layers, normals, strict=True):
        cell = (np.rint(offsets @ normal / step).astype(int) + reach) * SECTORS + _sectors(offsets, normal)
        mass += np.bincount(cell, density, mass.size).reshape(mass.shape)
    score = np.log(ndimage.uniform_filter1d(layers, _LAYERS, axis=1, mode="constant") + density.mean()).sum(axis=2)
    best, layer = np.unravel_index(score.argmax(), score.shape)
    return normals[best], float(centre @ normals[best] + (layer - reach) * step)
