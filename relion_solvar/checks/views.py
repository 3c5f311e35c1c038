"""What the angles alone show: poses that are not 3D, confinement by symmetry, and preferred orientation."""

import numpy as np

from relion_solvar.checks.metadata import looks_like_radians, warn_of_rows
from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.star.table import Table
from relion_solvar.optics.symmetry import MAX_FOLD, POLYHEDRAL, symmetry_operators
from relion_solvar.runner.context import Job

_ONE_VIEW_DEGREES = 1.0  # views closer than this show the same projection
_ONE_VIEW_SHARE = 0.95  # of the rows. The rest could not fill a volume
_UNALIGNED_SHARE = 0.05  # of the rows at rot = tilt = 0, which no grid of a refinement favours
_CONE_DEGREES = 25  # about one axis, where even coverage puts 9% of the views
_CROWDED_SHARE = 0.5  # of the views within that cone
_STRAY_SHARE = 0.04  # of the views, which local searches carry out of the asymmetric unit
_SHARP_END_SHARE = 0.055  # in each outer tenth of a range of rot: 0.1 if it is cut off, under 0.05 for a cluster
_LEAST_TILT_RANGE_DEGREES = 55  # a wedge runs from the pole to the equator, and a cluster does not
_MOST_OVERLAP = 0.2  # share of views nearer to a symmetry copy than to any view. Half or more, unless confined
_LEAST_FILL = 0.9  # share of all directions near a view or a copy
_FEWEST_VIEWS = 50  # with fewer, their spread tells nothing
_SAMPLED_VIEWS = 4096
_CANDIDATE_AXES = 256


def check_views(particles: ParticleSet, rows: Table, symmetry: str, refined_with: str | None, job: Job) -> None:
    """`symmetry` is this job's point group, and `refined_with` that of the input's refinement, if it is known."""
    _require_3d(particles, rows, job)
    views = _sampled_views(particles.euler_degrees)
    if symmetry != "C1" or len(views) < _FEWEST_VIEWS:
        return
    crowded = _largest_share_within(_CONE_DEGREES, _sampled_views(particles.images.euler_degrees))
    group = refined_with if refined_with not in (None, "C1") else _confining_group(views)
    if group and crowded > _CROWDED_SHARE:
        job.warn(
            f"The poses lie in one asymmetric unit of {group}, as after a refinement with that symmetry, and so cover "
            f"few directions. Give --sym {group}, or expand them with relion_particle_symmetry_expand."
        )
    elif crowded > _CROWDED_SHARE:
        job.warn(
            f"The particles have a strongly preferred orientation: {crowded:.0%} are viewed within {_CONE_DEGREES} "
            f"degrees of one axis, where even coverage gives {1 - np.cos(np.radians(_CONE_DEGREES)):.0%}. Expect maps "
            "smeared along that axis, and motion along it to be missed. If the poses were refined with symmetry, give "
            "--sym."
        )
    elif group and group != refined_with:
        job.say(f"   The poses lie in one asymmetric unit of {group}. This job uses C1; --sym {group} would apply it")


def _sampled_views(euler_degrees: np.ndarray) -> np.ndarray:
    """(m, 3) directions of some of the (n, 3) poses."""
    random = np.random.default_rng(0)
    sample = euler_degrees[random.choice(len(euler_degrees), min(len(euler_degrees), _SAMPLED_VIEWS), replace=False)]
    rot, tilt = np.radians(sample[:, :2]).T
    return np.stack([np.cos(rot) * np.sin(tilt), np.sin(rot) * np.sin(tilt), np.cos(tilt)], axis=1)


def _require_3d(particles: ParticleSet, rows: Table, job: Job) -> None:
    euler_degrees = particles.orientation_degrees
    if all(map(looks_like_radians, particles.euler_degrees[:, :2].T)):
        raise SolvarError(
            f"{rows.path}: rlnAngleRot and rlnAngleTilt never pass 6.3, so these are not 3D poses in degrees. "
            "If the three angles are in radians, multiply them by 57.296."
        )
    if (share := _largest_share_within(_ONE_VIEW_DEGREES, _sampled_views(euler_degrees))) > _ONE_VIEW_SHARE:
        raise SolvarError(
            f"{rows.path}: these are not 3D poses. rlnAngleRot and rlnAngleTilt give {share:.0%} of the particles "
            "one and the same view, as after Class2D or Extract. Give the run_data.star of a Refine3D or Class3D job."
        )
    unaligned = (euler_degrees[:, 0] == 0) & (euler_degrees[:, 1] == 0) & (particles.image >= 0)
    if unaligned.mean() > _UNALIGNED_SHARE:
        problem = "rot and tilt are 0, as after Class2D: these are not 3D poses. Refine all particles together first."
        warn_of_rows(unaligned, problem, rows, job)


def _largest_share_within(degrees: float, views: np.ndarray) -> float:
    """Of views (m, 3) near one axis. Opposite views hold the same information, and count together."""
    near = np.abs(views[:_CANDIDATE_AXES] @ views.T) > np.cos(np.radians(degrees))
    return float(near.mean(axis=1).max())


def _confining_group(views: np.ndarray) -> str | None:
    """The point group of which the views (m, 3) fill one asymmetric unit, if there is one."""
    polyhedral = (name for name in POLYHEDRAL if _tiles_the_sphere(views, name))
    return next(polyhedral, None) or _wedge_group(views)


def _wedge_group(views: np.ndarray) -> str | None:
    """Cn confines rot to a range with sharp ends, and Dn also tilt to one hemisphere."""
    rot, tilt = np.sort(np.degrees(np.arctan2(views[:, 1], views[:, 0]))), np.degrees(np.arccos(views[:, 2]))
    held = int((1 - _STRAY_SHARE) * len(rot))
    spans = np.concatenate([rot, rot + 360])[held : held + len(rot)] - rot
    span = max(spans.min(), 1e-3)
    place = (rot - rot[spans.argmin()]) % 360 / span
    ends = (place < 0.1).mean(), ((place > 0.9) & (place <= 1)).mean()
    fold = round(360 * (1 - _STRAY_SHARE) / span)
    low, high = np.quantile(tilt, [0.005, 0.995])
    if not 2 <= fold <= MAX_FOLD or min(ends) < _SHARP_END_SHARE or high - low < _LEAST_TILT_RANGE_DEGREES:
        return None
    one_hemisphere = min((tilt < 87).mean(), (tilt > 93).mean()) < _STRAY_SHARE
    return f"{'D' if one_hemisphere else 'C'}{fold}"


def _tiles_the_sphere(views: np.ndarray, group: str) -> bool:
    """Whether the group's copies of the views cover all directions, and hardly overlap."""
    from scipy.spatial import KDTree

    views = np.unique(views[:1000], axis=0)
    copies = views @ symmetry_operators(group)[1:].transpose(0, 2, 1)
    own, others = KDTree(views), KDTree(copies.reshape(-1, 3))
    if (others.query(views)[0] < own.query(views, 2)[0][:, 1]).mean() > _MOST_OVERLAP:
        return False
    directions = np.random.default_rng(0).normal(size=(500, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    gaps = np.minimum(own.query(directions)[0], others.query(directions)[0])
    spacing = np.sqrt(4 * np.pi / (len(views) * (len(copies) + 1)))  # radians, if the views were even
    return bool((gaps < 2 * spacing).mean() > _LEAST_FILL)
