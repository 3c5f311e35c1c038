"""The linear model as both reports draw it in 3D: cut to the molecule, with a threshold and a first view."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import affine_grid, grid_sample

from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.optics.symmetry import symmetry_copies
from relion_solvar.report.part_text import WHOLE_SHARE
from relion_solvar.report.pictures import CONTOUR
from relion_solvar.results.records import Fit, States

MOST_SIDE = 80  # voxels. A browser finds the surface in so many at the rate of a movie
MOST_VOXELS = 6_000_000  # of all maps together. Each takes about a byte of the page
MARGIN = 1.2  # the grid's width over the molecule's, which leaves room for a lower threshold
SEARCH_SIDE, SEARCH_COMPONENTS, DIRECTIONS = 24, 3, 40  # the search for a view: coarse, and about 30 degrees apart
IN_FRONT = 0.5  # how well a change shows in front of rigid density, compared with one against the background


@dataclass(frozen=True)
class Scene:
    """The map at latent z is `maps[0] + z @ maps[1:]`."""

    maps: np.ndarray  # (1 + r, g, g, g) [z, y, x]
    parts: np.ndarray | None  # (g, g, g) each voxel's part, from 1, or 0. None if they would not divide the surface
    voxel_angstrom: float
    level: float  # the threshold
    radius: float  # in half widths of the grid, of a ball about its centre that holds the molecule in every state
    view: np.ndarray  # (3, 3) the (x, y, z) of right, up and towards the viewer


def make_scene(fit: Fit, states: States) -> Scene:
    box, step = len(fit.mean), -(-len(fit.mean) // MOST_SIDE)
    mean, components = fit.mean[::step, ::step, ::step], fit.components[:, ::step, ::step, ::step].copy()
    fullest, peaks = mean + 2 * np.linalg.norm(components[fit.supported], axis=0), []
    for centre in states.centres.astype(np.float32):
        state = mean + np.tensordot(centre, components, 1)
        fullest = np.maximum(fullest, state)
        peaks.append(np.quantile(state, 0.999))
    level = CONTOUR * max(float(np.median(peaks)), 1e-20)
    occupied = step * np.argwhere(fullest >= min(level, fullest.max()))
    width = min(box, MARGIN * (np.ptp(occupied, axis=0).max() + 3 * step))
    middle = np.clip((occupied.min(0) + occupied.max(0)) / 2, width / 2, box - width / 2).round().astype(int)
    side = 2 * int(min(MOST_SIDE, 2 * width, (MOST_VOXELS / (1 + fit.rank)) ** (1 / 3)) / 2)

    def cut(volume: np.ndarray, is_mask: bool = False) -> np.ndarray:
        shift = np.round((box // 2 - middle) * len(volume) / box).astype(int)
        centred = torch.from_numpy(np.roll(volume, shift, (0, 1, 2))).float()
        return (resample_mask if is_mask else resample_map)(centred, side, width / box).numpy()

    maps, parts = np.stack([cut(each) for each in (fit.mean, *fit.components)]), None
    if any(each.mass_share < WHOLE_SHARE for each in states.parts):
        no_part = np.where(maps[0] > level, 0.5, 1e-3)  # outside the mean, a part's colour reaches a voxel further
        group = fit.symmetry if states.subunits else "C1"
        regions = (np.any(list(symmetry_copies(each.region, group, spline_order=0)), axis=0) for each in states.parts)
        parts = np.argmax([no_part, *(cut(each, True) for each in regions)], axis=0)
    radius = (np.quantile(np.linalg.norm(occupied - middle, axis=1), 0.999) + step) / (width / 2)
    voxel = fit.box * fit.pixel_size_angstrom * width / box / side
    return Scene(maps, parts, float(voxel), level, float(radius), _best_view(maps[np.r_[True, fit.supported]], level))


def turned(maps: np.ndarray, view: np.ndarray, reach: float, shape: tuple[int, int, int]) -> np.ndarray:
    """`maps` (m, g, g, g) in `view`, out to `reach` half widths: (m, *shape), front to back, downwards, rightwards."""
    frame = np.column_stack([reach * view.T * [1, -1, -1], np.full(3, 1 / maps.shape[-1])])
    places = affine_grid(torch.tensor(frame[None]).float(), [1, 1, *shape], align_corners=False)
    return grid_sample(torch.from_numpy(maps)[None].float(), places, align_corners=False)[0].numpy()


def _best_view(maps: np.ndarray, level: float) -> np.ndarray:
    """The view in which the change of the density that nothing rigid hides is largest. Without any, the widest view.

    A motion towards the viewer sums to nothing along a ray, so the view that wins is one across the motion.
    """
    small = resample_map(torch.from_numpy(maps[: 1 + SEARCH_COMPONENTS]), SEARCH_SIDE).numpy()

    def shown(view: np.ndarray) -> float:
        seen = turned(small, view, 1, (SEARCH_SIDE,) * 3)
        is_rigid = seen[0] - 2 * np.linalg.norm(seen[1:], axis=0) > level
        change = np.linalg.norm((seen[1:] * (is_rigid.cumsum(axis=0) <= 1)).sum(axis=1), axis=0)
        outline = is_rigid.any(axis=0)
        return (change * np.where(outline, IN_FRONT, 1)).sum() if len(maps) > 1 else outline.sum()

    height, turn = 1 - (2 * np.arange(DIRECTIONS) + 1) / DIRECTIONS, np.pi * (3 - 5**0.5) * np.arange(DIRECTIONS)
    ring = np.sqrt(1 - height**2)
    towards = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    right = np.column_stack([-np.sin(turn), np.cos(turn), 0 * turn])  # so that z is up
    return max(np.stack([right, np.cross(towards, right), towards], axis=1), key=shown)
