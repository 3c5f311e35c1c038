"""The PDF's page of shaded surfaces, one for each state."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from scipy import ndimage
from torch.nn.functional import interpolate

from relion_solvar.report.pdf.layout import MARGIN, new_page
from relion_solvar.report.phrases import population
from relion_solvar.report.pictures import NEUTRAL, colour
from relion_solvar.report.scene import turned
from relion_solvar.report.summary import Summary

MOST_STATES = 40
LIGHT = np.array([-0.35, -0.45, 0.82])  # rightwards, downwards, and towards the viewer
PAGE_PIXELS = 720  # down all the rows of pictures


def surface_pages(summary: Summary) -> Iterator[Figure]:
    states, scene = summary.states, summary.scene
    count, side = min(len(states.centres), MOST_STATES), scene.maps.shape[-1]
    caption = (
        "The linear model at each state's centre, from the side that shows the change best. The pale shadow is the "
        f"mean, and colours are {'states' if scene.parts is None else 'parts'}. The reconstructed maps are in states/."
        + " report.html shows the other states."
        * (count < len(states.centres))
    )
    figure = new_page("What do the states look like?", caption) if count > 1 else new_page("The mean, as a surface")
    rows = max(1, round(math.sqrt(count / 1.7)))
    grid = figure.add_gridspec(rows, -(-count // rows), left=MARGIN, right=0.94, bottom=0.03, top=0.85, wspace=0.1)
    frame = scene.view, 1.15 * scene.radius, (side,) * 3
    maps = turned(scene.maps, *frame)
    latents = np.vstack([np.zeros(summary.fit.rank), states.centres[:count]]).astype(np.float32)
    fineness = -(-PAGE_PIXELS // (max(rows, 2) * side))
    of_mean, *depths = (_depth(maps[0] + np.tensordot(each, maps[1:], 1), scene.level, fineness) for each in latents)
    outline = np.isfinite(of_mean)
    (crop,) = ndimage.find_objects(1 * (outline | np.isfinite(depths).any(axis=0))) or [np.s_[:, :]]
    if scene.parts is not None:
        colours = to_rgba_array([NEUTRAL, *map(colour, range(len(states.parts)))])[:, :3]
        paints = turned(colours.T[:, scene.parts], *frame)
    for state, depth in enumerate(depths):
        paint = to_rgba_array(colour(state))[0, :3] if scene.parts is None else _on_surface(paints, depth)
        picture = np.where(np.isfinite(depth)[..., None], _shaded(depth, paint), 1 - 0.09 * outline[..., None])
        axes = figure.add_subplot(grid[state], anchor="N")
        axes.imshow(picture[crop].clip(0, 1), interpolation="none")
        share = population(states.population[state], states.population_error[state])
        axes.set_title(f"State {state + 1}: {share}" * (count > 1), loc="center", size=10 if count < 13 else 7, pad=6)
        axes.set_axis_off()
    yield figure


def _depth(volume: np.ndarray, level: float, fineness: int) -> np.ndarray:
    """Where each ray into `volume` (s, s, s) first reaches `level`, or NaN. A sample is `fineness` pixels."""
    finer = interpolate(torch.eye(len(volume))[None, None], scale_factor=(fineness, 1), mode="bicubic")[0, 0].numpy()
    fine = finer @ (volume @ finer.T)  # bicubic in each section, many times faster than by interpolate itself
    first = (fine >= level).argmax(axis=0)[None]
    before, after = (np.take_along_axis(fine, index, 0)[0] for index in (np.maximum(first - 1, 0), first))
    overshoot = (after - level) / np.where(after > before, after - before, np.inf)
    return np.where(after >= level, fineness * (first[0] + 0.5 - overshoot), np.nan)


def _on_surface(paints: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """RGB for each pixel of `depth`, from the `paints` (3, s, s, s) of the samples."""
    places = np.stack([np.nan_to_num(depth), *np.indices(depth.shape) + 0.5]) * paints.shape[1] / len(depth) - 0.5
    return np.dstack([ndimage.map_coordinates(each, places, order=1) for each in paints])


def _shaded(depth: np.ndarray, paint: np.ndarray) -> np.ndarray:
    """RGB of a surface at `depth` with this `paint`: lit from the upper left, and dark at its edges."""
    down, right = np.gradient(np.nan_to_num(depth, nan=len(depth)))
    normals = np.dstack([right, down, np.ones_like(depth)])
    light = ndimage.gaussian_filter((normals @ LIGHT / np.linalg.norm(normals, axis=2)).clip(0), 1)[..., None]
    return paint * (0.4 + 0.68 * light) + 0.15 * light**24
