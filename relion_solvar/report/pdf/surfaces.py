"""The PDF's page of shaded surfaces, one for each state."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from torch.nn.functional import interpolate

from relion_solvar.report.pdf.layout import MARGIN, new_page
from relion_solvar.report.phrases import population
from relion_solvar.report.pictures import NEUTRAL, colour
from relion_solvar.report.scene import make_scene, turned
from relion_solvar.report.summary import Summary

MOST_STATES = 40
LIGHT = np.array([-0.35, -0.45, 0.82])  # rightwards, downwards, and towards the viewer
FINENESS = 4  # pixels of a picture to a sample of the map


def surface_pages(summary: Summary) -> Iterator[Figure]:
    states, scene = summary.states, make_scene(summary.fit, summary.states)
    count, side = min(len(states.centres), MOST_STATES), scene.maps.shape[-1]
    caption = (
        "The linear model at each state's centre, from the side that shows the change best. The pale outline is the "
        f"mean, and colours are {'states' if scene.parts is None else 'parts'}. The reconstructed maps are in states/."
        + " report.html shows the other states." * (count < len(states.centres))
    )
    figure = new_page("What do the states look like?", caption) if count > 1 else new_page("The molecule")
    rows = max(1, round(math.sqrt(count / 1.7)))
    grid = figure.add_gridspec(rows, -(-count // rows), left=MARGIN, right=0.94, bottom=0.03, top=0.85, wspace=0.02)
    maps = turned(scene.maps, scene.view, 1.08 * scene.radius, (side,) * 3)
    members = (
        [] if scene.parts is None else [scene.parts == index for index in range(1 + len(states.parts))]
    )
    shares = turned(np.stack(members), scene.view, 1.08 * scene.radius, (side,) * 3) if members else None
    outline = np.isfinite(_depth(maps[0], scene.level))[..., None]
    for state, centre in enumerate(states.centres[:count].astype(np.float32)):
        depth = _depth(maps[0] + np.tensordot(centre, maps[1:], 1), scene.level)
        paint = to_rgba_array(colour(state))[0, :3] if shares is None else _part_colours(shares, depth)
        picture = np.where(np.isfinite(depth)[..., None], _shaded(depth, paint), 1 - 0.09 * outline)
        axes = figure.add_subplot(grid[state], anchor="N")
        axes.imshow(picture.clip(0, 1), interpolation="antialiased")
        share = population(states.population[state], states.population_error[state])
        axes.set_title(f"{state + 1}: {share}" * (count > 1), loc="center", size=10 if count < 13 else 7, pad=2)
        axes.set_axis_off()
    yield figure


def _depth(volume: np.ndarray, level: float) -> np.ndarray:
    """Where each ray into `volume` (s, s, s) first reaches `level`, in samples; NaN if never. FINENESS * s square."""
    fine = interpolate(torch.from_numpy(volume)[None], scale_factor=FINENESS, mode="bicubic")[0].numpy()
    first = (fine >= level).argmax(axis=0)[None]
    before, after = (np.take_along_axis(fine, index, 0)[0] for index in (np.maximum(first - 1, 0), first))
    return np.where(after >= level, first[0] - ((after - level) / (after - before + 1e-30)).clip(0, 1), np.nan)


def _part_colours(shares: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """RGB for each pixel of `depth`, from the `shares` (1 + parts, s, s, s) that no part and each part has of a voxel."""
    from scipy.ndimage import map_coordinates

    colours = to_rgba_array([NEUTRAL, *map(colour, range(len(shares) - 1))])[:, :3]
    places = [np.nan_to_num(depth), *(np.indices(depth.shape) + 0.5) / FINENESS - 0.5]
    return np.dstack([map_coordinates(each, places, order=1) for each in np.tensordot(colours.T, shares, 1)])


def _shaded(depth: np.ndarray, paint: np.ndarray) -> np.ndarray:
    """RGB of a surface at `depth` with this `paint`: lit from the upper left, and dark at its edges."""
    down, right = np.gradient(FINENESS * np.nan_to_num(depth, nan=len(depth)))
    normals = np.dstack([right, down, np.ones_like(depth)])
    light = (normals @ LIGHT / np.linalg.norm(normals, axis=2)).clip(0)[..., None]
    return paint * (0.4 + 0.68 * light) + 0.15 * light**24
