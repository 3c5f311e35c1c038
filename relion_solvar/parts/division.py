"""Divide the variability into regions that are separate in space.

The hills of a map of the variance are far too many. Those that touch are joined if the same latents change them.
"""

import numpy as np
from scipy import ndimage

from relion_solvar.parts.volumes import Volumes

BLUR = 1.0  # voxels. It joins the two lobes that a small motion leaves, and evens out the noise
LEVEL = 0.1  # of a component's peak variance, down to which it counts. The noise of a supported one stays below
SAME = 0.8  # likeness of two regions that change as one. For pieces that come and go it is the squared correlation
RELATED = 0.25  # likeness of neighbours within one motion. Independent ones share only the blur of their border
MOST_MOVING = 0.45  # imbalance. The faint side of a motion falls below the level, so its mass seems to change a little
LEAST_LEAVING = 0.75  # imbalance of one piece that comes and goes, which only noise keeps under 1
LEAST_SHARE = 0.1  # of the variance along some direction. What has less is only the blur of a larger part
MOST_AXES = 24  # components by which regions are compared, the largest. The cost grows as their square


def divide(volumes: Volumes) -> list[np.ndarray]:
    """(b, b, b) bool regions, those with the most variance first."""
    hills = _hills(_height(volumes))
    if not hills.any():
        return []
    values = volumes.components[:MOST_AXES, hills > 0]
    members = (values[:, hills[hills > 0] == hill] for hill in range(1, hills.max() + 1))
    products, touching = np.stack([(each @ each.T).ravel() for each in members]).astype(float), _touching(hills)
    pieces, families = (np.append(-1, _joined(products, touching, least))[hills] for least in (SAME, RELATED))
    regions = []
    for family in (families == number for number in np.unique(families[hills > 0])):
        if volumes.imbalance(family) > MOST_MOVING:  # so it is no one motion, but may be the blocks of an assembly
            blocks = [pieces == number for number in np.unique(pieces[family])]
            blocks = [each for each in blocks if volumes.imbalance(each) > LEAST_LEAVING]
            blocks = [each for each in blocks if volumes.share_in(each) > LEAST_SHARE]
            regions += blocks
            family = family & ~np.any(blocks, axis=0)
        regions += [family] if family.any() and volumes.share_in(family) > LEAST_SHARE else []
    return sorted(regions, key=lambda region: -np.trace(volumes.products(region)))


def _height(volumes: Volumes) -> np.ndarray:
    """(b, b, b) the variance, with each component scaled to a peak of 1: a ligand then shows beside a large motion."""
    height, highest = np.zeros((2, *volumes.mean.shape), np.float32)
    for component in volumes.components:
        variance = ndimage.gaussian_filter(component**2, BLUR)
        variance /= max(variance.max(), 1e-30)
        height, highest = height + variance, np.maximum(highest, variance)
    return height * (highest > LEVEL)


def _hills(height: np.ndarray) -> np.ndarray:
    """(b, b, b) from 1, the peak to which the steepest path from each voxel leads. 0 where the `height` is."""
    order = np.argsort(height, axis=None, kind="stable")
    place = np.argsort(order).reshape(height.shape)
    uphill = order[ndimage.maximum_filter(place, 3).ravel()]
    while (uphill != uphill[uphill]).any():
        uphill = uphill[uphill]
    hills = np.zeros(height.shape, int)
    hills[height > 0] = 1 + np.unique(uphill[height.ravel() > 0], return_inverse=True)[1]
    return hills


def _touching(hills: np.ndarray) -> np.ndarray:
    """(m, m) bool: which of the hills share a face."""
    touching = np.zeros((hills.max() + 1,) * 2, bool)
    for along in (np.moveaxis(hills, axis, 0) for axis in range(3)):
        touching[along[1:], along[:-1]] = True
    return (touching | touching.T)[1:, 1:]


def _joined(products: np.ndarray, touching: np.ndarray, least: float) -> np.ndarray:
    """(m,) each hill's group, once the most alike of those that touch have been joined, down to a likeness of `least`.

    Likeness is the cosine between two groups' summed `products` (m, r r) of the components: the RV coefficient.
    """
    inner, group = products @ products.T, np.arange(len(products))
    touching = touching & (group[:, None] != group)
    while touching.any():
        first, second = touching.nonzero()
        likeness = inner[first, second] / np.sqrt(inner[first, first] * inner[second, second] + 1e-60)
        if likeness.max() < least:
            break
        kept, gone = first[likeness.argmax()], second[likeness.argmax()]
        for matrix in (inner, inner.T, touching, touching.T):
            matrix[kept] += matrix[gone]
        touching[gone] = touching[:, gone] = touching[kept, kept] = False
        group[group == gone] = kept
    return group
