"""The likeliest path between two conformations."""

import numpy as np

from relion_solvar.latents.density import Density, deconvolve
from relion_solvar.latents.kmeans import nearest
from relion_solvar.latents.likelihood import Posteriors

MOST_AXES = 6  # the best measured components. In more, the particles are too sparse for a density
EMPTY = 1e-6  # density relative to the peak, below which all places are equally unlikely
SAMPLES_PER_EDGE = 16  # at which the density between two centres is read, so that no gap is stepped over
FINE_POINTS = 400  # on the path while it is smoothed: a dozen within the smoothing's width
SMOOTHING = 0.03  # of the path's length
PERCENTILES = (2, 98)  # of the particles, between which a component or a mode is played


def likeliest_path(
    latents: np.ndarray,
    covariance: np.ndarray,
    ends: np.ndarray,
    frames: int,
    scale: np.ndarray,
    seed: int,
    rows: np.ndarray | None = None,
) -> np.ndarray:
    """Points (frames, r) between `ends` (2, r), on the path with the least integral of length over density.

    `latents` (n, r) and `covariance` (n, r, r) are the posteriors, of which these `rows` count, or all. Length is the
    change of the map, given the norm `scale` (r,) of each component, and every frame changes it equally. Weakly
    measured axes change linearly.
    """
    from scipy.ndimage import gaussian_filter1d

    density = deconvolve(Posteriors.of(latents, covariance, rows, scale, MOST_AXES), seed)
    axes = density.axes
    fine = _resample(_cheapest_route(density, ends[:, axes], scale[axes]), FINE_POINTS, scale[axes])
    # Continuing the path straight through each end keeps the ends in place under the smoothing.
    extended = np.pad(fine, ((FINE_POINTS, FINE_POINTS), (0, 0)), mode="reflect", reflect_type="odd")
    path = np.linspace(ends[0], ends[1], FINE_POINTS)
    path[:, axes] = gaussian_filter1d(extended, SMOOTHING * FINE_POINTS, axis=0)[FINE_POINTS:-FINE_POINTS]
    return _resample(path, frames, scale)


def along_curve(curve: np.ndarray, closed: bool, ends: np.ndarray | None, frames: int, scale: np.ndarray) -> np.ndarray:
    """Points (frames, r) on `curve` (m, r), which if `closed` ends where it began. Each changes the map equally.

    They run between the places nearest to `ends` (2, r), the short way round a loop; with None, over all of it.
    """
    if ends is None:
        return _resample(curve, frames + closed, scale)[:frames]
    curve = curve[:-1] if closed else curve
    start, end = nearest(ends * scale, curve * scale)
    steps = (end - start + len(curve) // 2) % len(curve) - len(curve) // 2 if closed else end - start
    corners = curve[(start + np.sign(steps) * np.arange(abs(steps) + 1)) % len(curve)]
    return _resample(corners if steps else ends, frames, scale)


def _cheapest_route(density: Density, ends: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The corners (m, d) of the cheapest route between `ends` (2, d) by way of the density's own centres."""
    from scipy.sparse.csgraph import dijkstra

    nodes = np.vstack([ends, density.means])
    first, second = np.triu_indices(len(nodes), 1)
    steps = nodes[second] - nodes[first]
    fractions = (np.arange(SAMPLES_PER_EDGE) + 0.5) / SAMPLES_PER_EDGE
    height = np.stack([density.at(nodes[first] + fraction * steps) for fraction in fractions])
    length = np.linalg.norm(steps * scale / scale.max(), axis=1)
    cost = np.zeros((len(nodes), len(nodes)))
    cost[first, second] = (length + 1e-6) * np.mean(1 / (height / height.max() + EMPTY), axis=0)
    previous = dijkstra(cost, directed=False, indices=1, return_predecessors=True)[1]
    route = [0]
    while route[-1] != 1:
        route.append(previous[route[-1]])
    return nodes[route]


def _resample(corners: np.ndarray, count: int, scale: np.ndarray) -> np.ndarray:
    """`count` points at equal distances along the line through `corners` (m, d)."""
    distance = np.concatenate([[0], np.linalg.norm(np.diff(corners, axis=0) * scale, axis=1).cumsum()])
    wanted = np.linspace(0, distance[-1], count)
    return np.column_stack([np.interp(wanted, distance, column) for column in corners.T])
