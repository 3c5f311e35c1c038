"""Particles that were picked twice. Their two images share noise, which in two halves passes for variability."""

import re
from dataclasses import replace

import numpy as np

from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.half_sets import image_units, with_pairs_joined
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.particles.reading import Input
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.star.table import Table
from relion_solvar.io.tomography.labels import SERIES_NAME
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.optics.tilts import TiltParticleSet, positions
from relion_solvar.runner.context import Job

_REACH_ANGSTROM = 30.0  # between two picks of one particle, as in RELION's removal of duplicates
_REACH_DIAMETERS = 0.25  # the same, where the refinement gives the particle's diameter
_LARGEST_PIXEL_ANGSTROM = 1.5  # assumed of micrographs, at most. A larger one would shorten the reach
_SAME_PLACE_PIXELS = 0.5  # by which rounding can move a coordinate
_SAME_POSE_DEGREES = 15.0  # within which two picks of one particle are refined, and few strangers
_CHANCE = 1e-3  # with which scattered picks would give as many close pairs
_MOST_COPIES = 120  # at one place: twice an icosahedral expansion. More means that the coordinates are placeholders
_NEIGHBOURS = 3  # that are looked at for each pick
_SAME_IMAGE_CORRELATION = 0.9  # of two images, which only shared noise gives
_COMPARED_PAIRS = 16
_UNIT_BALL = {2: np.pi, 3: 4 / 3 * np.pi}  # its size, by dimensions
_IMPORT_PREFIX = re.compile(rb"^\d{15,}_")  # cryoSPARC's, which differs between imports of one micrograph


def join_repicks(given: Input, diameter_angstrom: float | None, seed: int, job: Job) -> Input:
    """The input with all picks of a particle in one half."""
    particles, rows = given.particles, given.table.particles
    if (pairs := _pairs_by_place(particles, given.table, diameter_angstrom)) is not None:
        sign = f"share a {'tomogram' if SERIES_NAME in rows else 'micrograph'} and coordinates with"
    else:
        pairs, sign = _pairs_by_content(particles), "have the pose, defocus and pixels of"
    if not len(pairs):
        return given
    unit = image_units(rows, particles)
    pairs = np.unique(np.sort(pairs[unit[pairs[:, 0]] != unit[pairs[:, 1]]], axis=1), axis=0)
    if not len(pairs):
        return given
    unit, half = with_pairs_joined(unit, particles.half, pairs, seed)
    job.warn(
        f"{rows.path}: {len(np.unique(pairs)):,} rows {sign} another, as do rows {pairs[0, 0] + 1} and "
        f"{pairs[0, 1] + 1}: duplicates of particles picked twice. They share their noise, so they go into one half "
        f"({(half != particles.half).sum():,} rows moved). They still count twice in maps: "
        "remove duplicates in Subset selection."
    )
    return replace(given.with_halves(half), unit=unit)


def _pairs_by_place(particles: ParticleSet, table: ParticleTable, diameter_angstrom: float | None) -> np.ndarray | None:
    """(m, 2) rows that show one spot of a micrograph or tomogram. None if the file does not say where they lie."""
    rows = table.particles
    # Two picks may lie apart and have been moved onto one centre by their origins, or the other way round.
    if isinstance(particles, TiltParticleSet):
        pixel, picked, centres = 1.0, particles.tilted.centre_angstrom, positions(particles.tilted)
        micrograph = rows.codes(SERIES_NAME)
    elif all(label in rows for label in (labels.MICROGRAPH_NAME, *labels.COORDINATES)):
        pixel, micrograph = _micrograph_pixel_angstrom(particles, table), _micrographs(rows)
        picked = np.stack([rows.numbers_or_nan(label) for label in labels.COORDINATES], axis=1)
        centres = picked - particles.origin_angstrom / pixel
    else:
        return None
    known = np.flatnonzero((np.abs(picked) < 1e6).all(axis=1) & picked.any(axis=1) & (particles.image >= 0))
    if len(known) < 2 or not (extent := np.ptp(picked[known], axis=0).prod()):
        return None
    count, dimensions = np.bincount(micrograph[known]).astype(float), picked.shape[1]
    within_one = (count * (count - 1) / 2).sum() / extent * _UNIT_BALL[dimensions]  # pairs, if picks were scattered
    reach = (_REACH_DIAMETERS * diameter_angstrom if diameter_angstrom else _REACH_ANGSTROM) / pixel
    if labels.TUBE in rows:  # segments overlap by design
        reach = _SAME_PLACE_PIXELS
    found = []
    for places in (picked, centres):
        pairs, distance = _close_pairs(micrograph[known], places[known], reach)
        kept = _are_two_images(known[pairs], particles)
        found.append(_beyond_chance(known[pairs[kept]], distance[kept], reach, (within_one, dimensions), particles))
    return np.concatenate(found)


def _are_two_images(pairs: np.ndarray, particles: ParticleSet) -> np.ndarray:
    """(m,) False where both rows name one image, as after symmetry expansion."""
    first, second = pairs.T
    return (particles.stack[first] != particles.stack[second]) | (particles.image[first] != particles.image[second])


def _micrographs(rows: Table) -> np.ndarray:
    """(n,) numbers, equal for one file name: each MotionCorr job puts the micrograph in a folder of its own."""
    codes = rows.codes(labels.MICROGRAPH_NAME)
    paths = rows.raw(labels.MICROGRAPH_NAME)[np.unique(codes, return_index=True)[1]].tolist()
    names = [_IMPORT_PREFIX.sub(b"", path.strip(b"\"'").rpartition(b"/")[2]) for path in paths]
    return np.unique(names, return_inverse=True)[1][codes]


def _micrograph_pixel_angstrom(particles: ParticleSet, table: ParticleTable) -> float:
    for label in ("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize"):
        if label in table.lookup and 0.1 < (size := np.median(table.lookup.source(label).numbers_or_nan(label))) < 100:
            return float(size)
    return min(particles.reference.pixel_size_angstrom, _LARGEST_PIXEL_ANGSTROM)


def _close_pairs(micrograph: np.ndarray, places: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (m, 2) of places (n, d) on one `micrograph` (n,) within `reach`, and their distances (m,). m is O(n)."""
    from scipy.spatial import KDTree

    order = np.lexsort((*places.T, micrograph))
    points = np.column_stack([micrograph * 4 * max(reach, np.ptp(places)), places])[order]
    is_first = np.append(True, np.diff(points, axis=0).any(axis=1))
    spot = np.cumsum(is_first) - 1
    is_real = np.bincount(spot)[spot] <= _MOST_COPIES
    repeated = np.flatnonzero(is_real & ~is_first)
    distinct = np.flatnonzero(is_real & is_first)
    tree = KDTree(points[distinct], balanced_tree=False)
    distance, other = tree.query(points[distinct], 1 + _NEIGHBOURS, distance_upper_bound=reach)
    own, rank = np.nonzero(np.isfinite(distance) & (other > np.arange(len(distinct))[:, None]))
    pairs = np.stack([np.append(repeated - 1, distinct[own]), np.append(repeated, distinct[other[own, rank]])], axis=1)
    return order[pairs], np.append(np.zeros(len(repeated)), distance[own, rank])


def _beyond_chance(
    pairs: np.ndarray, distance: np.ndarray, reach: float, chance: tuple[float, int], particles: ParticleSet
) -> np.ndarray:
    """Those of the close `pairs` (m, 2) that scattered picks do not explain: by their number, or by their poses.

    Scattered picks give `chance[0] * radius ** chance[1]` pairs within a radius.
    """
    from scipy.special import gammainc

    def same_pose(rows: np.ndarray) -> np.ndarray:
        first, second = (rotations_from_euler(orientations[side]) for side in rows.T)
        return (first * second).sum((1, 2)) > 1 + 2 * np.cos(np.radians(_SAME_POSE_DEGREES))

    if not len(pairs):
        return pairs
    orientations = particles.orientation_degrees
    strangers = np.random.default_rng(0).integers(len(particles), size=(4096, 2))
    kinds = (np.ones(len(pairs), bool), 1.0), (same_pose(pairs), max(same_pose(strangers).mean(), 1e-3))
    accepted = np.zeros(len(pairs), bool)
    for radius in np.geomspace(min(_SAME_PLACE_PIXELS, reach), reach, 7):
        for is_of_kind, share in kinds:
            chosen = is_of_kind & (distance <= radius) & ~accepted
            expected = chance[0] * radius ** chance[1] * share
            # The incomplete gamma function is the chance of at least so many, for a Poisson number.
            if chosen.sum() > 2 * expected and gammainc(chosen.sum(), expected) < _CHANCE:
                accepted |= chosen
    return pairs[accepted]


def _pairs_by_content(particles: ParticleSet) -> np.ndarray:
    """(m, 2) rows with equal pose and defocus, if a sample of them shows that their images are copies too."""
    keys = np.column_stack([particles.euler_degrees, particles.defocus_angstrom, particles.group])
    order = np.lexsort(keys.T)
    same = np.flatnonzero(~np.diff(keys[order], axis=0).any(axis=1))
    pairs = np.stack([order[same], order[same + 1]], axis=1)
    pairs = pairs[_are_two_images(pairs, particles)]
    copies = []
    for pair in pairs[:: max(len(pairs) // _COMPARED_PAIRS, 1)]:
        with np.errstate(all="ignore"):
            copies.append(np.corrcoef(read_images(particles, pair).reshape(2, -1))[0, 1] > _SAME_IMAGE_CORRELATION)
    return pairs if 2 * sum(copies) > len(copies) else pairs[:0]
