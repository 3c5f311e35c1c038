"""The parts of a fitted model, and what each of them does."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.populations import estimate_populations
from relion_solvar.parts.belt import WEAK, Belt
from relion_solvar.parts.coordinates import PLACES, along, places, two_levels
from relion_solvar.parts.couplings import Located, find_couplings
from relion_solvar.parts.division import LEAST_LEAVING, MOST_MOVING, divide
from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.parts.travel import rigid_motion
from relion_solvar.parts.volumes import Volumes

MOST_PARTS = 12  # as many as a picture has colours for. Any further regions are put together as the last
PATH_AXES = (0.04, 8)  # the least share of a part's variance, and the most axes, on which its motion is followed
BORDER = 2  # voxels over which a change spreads into a part that it touches
MOST_LEFT = 0.5  # of a part's density where it is missing. Blur from its neighbours leaves some, but more is no absence
LEAST_RIGID = 0.5  # of a change that one body's motion must explain for its travel to be stated
MOST_IN_BELT = 1 / 3  # of the change along a part's axis. With more, the part may be the belt where it meets protein
BALANCED = 0.15  # imbalance below which mass clearly only moves, even if not as one body


def find_parts(
    volumes: Volumes, belt: Belt | None, particles: Posteriors, classes: int | None, seed: int
) -> tuple[tuple[Part, ...], tuple[Coupling, ...]]:
    """Those with the most variance come first, and the `belt` last.

    `volumes` has the components of `particles.axes`. `classes` is their number, if the particles form rigid ones.
    """
    basis = np.eye(particles.all_means.shape[1])[particles.axes]
    if belt:
        kept = belt.turn[:, : len(basis) - belt.count].T
        volumes = replace(volumes, components=np.tensordot(kept.astype(np.float32), volumes.components, 1))
        basis = kept @ basis
    regions, located = divide(volumes), []
    if len(regions) > MOST_PARTS:
        regions[MOST_PARTS - 1 :] = [np.any(regions[MOST_PARTS - 1 :], axis=0)]
    for region in regions:
        shares, axes = volumes.axes(_clear_of_others(region, regions))
        part = Part("unknown", region, volumes.mass(region) / volumes.mass())
        own = Located.of(part, shares, axes @ basis, volumes.share_in(region), particles.sample(SAMPLE, seed))
        imbalance = volumes.imbalance(region)
        if volumes.shows_mass and imbalance > LEAST_LEAVING:
            part = _coming_and_going(own, volumes, axes[0], particles, seed)
        reach = volumes.mean[region] + np.linalg.norm(volumes.components[:, region], axis=0)
        in_belt = volumes.share_in(belt.part.region, axes[0]) if belt else 0.0
        if part.kind == "unknown" and (reach.max() < WEAK[1] or in_belt > MOST_IN_BELT):
            part = replace(part, is_weak=True)
        elif volumes.shows_mass and imbalance < MOST_MOVING:
            path = axes[shares >= min(PATH_AXES[0], shares[0])][: PATH_AXES[1]]
            found = places(along(particles.sample(SAMPLE, seed), path @ basis), min(classes or PLACES, PLACES), seed)
            part = _moving(part, volumes, found.means @ path, found.weights)
        located.append(replace(own, part=part))
    parts = [each.part for each in located] + ([belt.part] if belt else [])
    return tuple(parts), find_couplings(located, particles, seed)


def _clear_of_others(region: np.ndarray, regions: list[np.ndarray]) -> np.ndarray:
    """The `region` less its border with the other `regions`, whose blur would seem to couple them."""
    clear = region & ~ndimage.binary_dilation(np.any(regions, axis=0) & ~region, iterations=BORDER)
    return clear if clear.any() else region


def _coming_and_going(own: Located, volumes: Volumes, axis: np.ndarray, particles: Posteriors, seed: int) -> Part:
    """The part as it was, unless the particles have two levels along its main `axis` (r,), and the lower lacks it."""
    particles = along(particles, own.axes[:1])
    part, levels = own.part, two_levels(particles, seed)
    if levels is None:
        return part
    missing, there = (volumes.at(level * axis)[part.region] for level in levels.means[:, 0])
    piece = there - missing
    if missing @ piece**3 > MOST_LEFT * (there @ piece**3):  # weighted to its core
        return part
    found = estimate_populations(particles, levels, np.eye(2), seed)
    mass = float(piece.sum() / (volumes.mass() + found.share[0] * piece.sum()))
    # Where the axis is mostly that of other parts, the particles in which this one differs from them may be missed.
    error = float(np.hypot(found.error[1], found.share.prod() * (1 - own.own) * own.hidden))
    part = replace(part, kind="comes_and_goes", mass_share=mass, axis=own.axes[0])
    return replace(part, occupancy=float(found.share[1]), occupancy_error=error)


def _moving(part: Part, volumes: Volumes, latents: np.ndarray, shares: np.ndarray) -> Part:
    """As it was, unless its maps at `latents` (K, r), with these `shares` (K,) of the particles, show a motion."""
    motion = rigid_motion(volumes, part.region, latents, shares)
    if motion.explained > LEAST_RIGID:
        return replace(part, kind="moves", mass_share=motion.mass_share, travel_angstrom=motion.travel_angstrom)
    return replace(part, kind="moves") if volumes.imbalance(part.region) < BALANCED else part
