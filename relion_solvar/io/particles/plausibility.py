"""Warnings about input that can be used, but may disappoint."""

import numpy as np

from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.particle_table import ParticleTable

_CONE_DEGREES = 25
_CROWDED_SHARE = 0.5
_FEWEST_VIEWS = 50
_SAMPLED_VIEWS = 4096
_CANDIDATE_AXES = 256
_SMALLEST_DEFOCUS_ANGSTROM = 20


def plausibility_warnings(particles: ParticleSet, table: ParticleTable, symmetric: bool) -> list[str]:
    """With `symmetric`, views crowd into one asymmetric unit by design, and are not judged."""
    warnings = []
    share = 0.0 if symmetric or len(particles) < _FEWEST_VIEWS else _most_crowded_cone(particles.euler_degrees)
    if share > _CROWDED_SHARE:
        warnings.append(
            f"Strongly preferred orientation: {share:.0%} of the particles are viewed within {_CONE_DEGREES} degrees "
            f"of one axis, where even coverage gives {1 - np.cos(np.radians(_CONE_DEGREES)):.0%}. Expect maps smeared "
            "along that axis, and motion along it to be missed. If the poses were refined with symmetry, give --sym."
        )
    if np.abs(particles.defocus_angstrom).max() < _SMALLEST_DEFOCUS_ANGSTROM:
        warnings.append(
            f"Every defocus is under {_SMALLEST_DEFOCUS_ANGSTROM} A. If rlnDefocusU and rlnDefocusV are in "
            "micrometres, multiply them by 10000."
        )
    width = np.array([group.width_angstrom for group in particles.groups])[particles.group]
    outside = np.flatnonzero(np.abs(particles.origin_angstrom).max(axis=1) > width / 2)
    if len(outside):
        warnings.append(
            f"In {len(outside)} rows (the first is row {outside[0] + 1}) the origin lies outside the image. "
            "Check the pixel size and the unit of the origin columns."
        )
    columns = table.particles
    if (
        table.lookup.optics is not None
        and labels.ORIGIN_PIXELS[0] in columns
        and labels.ORIGIN_ANGSTROM[0] not in columns
    ):
        warnings.append(
            "The origins are in pixels (rlnOriginX), which RELION ignores in a file with an optics table. "
            "They were used here, converted to angstroms."
        )
    return warnings


def _most_crowded_cone(euler_degrees: np.ndarray) -> float:
    """The largest share of views near one axis. Opposite views hold the same information, and count together."""
    random = np.random.default_rng(0)
    sample = random.choice(len(euler_degrees), min(len(euler_degrees), _SAMPLED_VIEWS), replace=False)
    rot, tilt = np.radians(euler_degrees[sample, :2]).T
    views = np.stack([np.cos(rot) * np.sin(tilt), np.sin(rot) * np.sin(tilt), np.cos(tilt)], axis=1)
    near = np.abs(views[:_CANDIDATE_AXES] @ views.T) > np.cos(np.radians(_CONE_DEGREES))
    return float(near.mean(axis=1).max())
