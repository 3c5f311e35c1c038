"""Whether the mask and the map have the point group that the job applies, and which one the input has."""

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from relion_solvar.checks.mask_files import PlacedMask
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.volumes import product, shell_sums, spectrum
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.optics.symmetry import (
    MAX_FOLD,
    POLYHEDRAL,
    Expansion,
    generating_turns,
    nearest_operator,
    symmetry_copies,
    symmetry_operators,
)
from relion_solvar.runner.context import Job

COMPARED_BOX = 48  # pixels. A wrong group or axis shows at low resolution
_FIRST_SHELL = 3  # below it, every molecule is nearly a ball
_LEAST_CORRELATION = 0.2  # of the half-maps, in a shell that is compared
_MOST_ASYMMETRY = 0.2  # share of the signal. One domain out of step gives less, and a wrong axis more
_STANDARD_ERRORS = 3.0  # by which the measured share must exceed that
_LEAST_MASK_OVERLAP = 0.7  # of a mask with its turned copy
_MOST_COPY_DEGREES = 10.0  # by which a local refinement may have taken most expanded rows from their operators
_MOST_MISMATCH = 0.25  # of a map with its turned copy, over that at half the angle. Chance gives 1, or more
_MOST_FOLD = 24  # that is looked for in a map. Finer repeats do not show at the compared box


def find_expansion(particles: ParticleSet) -> Expansion | None:
    """If most images have one row for each operator of some point group, as relion_particle_symmetry_expand writes."""
    image = np.where(particles.image < 0, -1 - np.arange(len(particles)), particles.image)
    _, rows, particle = np.unique(image * len(particles.stacks) + particles.stack, True, True)
    order = int(np.median(np.bincount(particle)))
    if order == 1:
        return None
    poses = rotations_from_euler(particles.euler_degrees)
    relative = poses @ poses[rows[particle]].transpose(0, 2, 1)
    sample = relative[np.bincount(particle)[particle] == order][:: max(len(particles) // 997, 1)]
    for group in (f"C{min(order, MAX_FOLD)}", f"D{min(order // 2, MAX_FOLD)}", *POLYHEDRAL):
        operators = symmetry_operators(group)
        nearest = nearest_operator(sample, operators)
        errors = Rotation.from_matrix(sample @ operators[nearest].transpose(0, 2, 1)).magnitude()
        fits = len(operators) == order and np.degrees(np.quantile(errors, 0.75)) < _MOST_COPY_DEGREES
        if fits and len(np.unique(turn := nearest_operator(relative, operators))) == order:
            return Expansion(group, rows, particle, turn)
    return None


def apparent_group(mean: np.ndarray, mask: np.ndarray) -> str:
    """The largest point group that the map nearly has, in RELION's orientation. Both are on any box."""
    box = min(len(mean), COMPARED_BOX)
    detail = ndimage.gaussian_laplace(resample_map(torch.from_numpy(mean), box).numpy(), 1.0)
    points = np.argwhere(resample_mask(torch.from_numpy(mask), box).numpy() > 0.5)[:, ::-1] - box // 2

    def values(turn: np.ndarray) -> np.ndarray:
        voxels = Rotation.from_rotvec(turn).apply(points)[:, ::-1] + box // 2
        return ndimage.map_coordinates(detail, voxels.T, order=1)

    def has(group: str) -> bool:
        """Any round molecule is much like its turned copy, so the yardstick is a turn by half the angle."""
        mismatches = ([np.var(values(share * turn) - own) for share in (1, 0.5)] for turn in generating_turns(group))
        return all(whole < _MOST_MISMATCH * half for whole, half in mismatches)

    own, folds = values(np.zeros(3)), range(_MOST_FOLD, 1, -1)
    groups = (*POLYHEDRAL, *(f"{kind}{fold}" for fold in folds for kind in "DC"))
    return next(filter(has, groups), "C1") if len(points) else "C1"


def check_mask_symmetry(mask: PlacedMask, group: str, job: Job) -> None:
    values = resample_mask(torch.from_numpy(mask.values), min(len(mask.values), COMPARED_BOX)).numpy()
    copies = symmetry_copies(values, group, spline_order=1)
    overlap = min(np.minimum(values, copy).sum() / copy.sum().clip(1e-6) for copy in copies)
    if overlap < _LEAST_MASK_OVERLAP:
        job.caution(
            f"{mask.path}: this mask does not have the symmetry {group} in RELION's orientation. A turned copy shares "
            f"only {overlap:.0%} with it. Check --sym; a mask around one subunit belongs in --focus_mask."
        )


def check_map_symmetry(plain: Tensor, symmetrised: Tensor, coverage: Tensor, group: str, job: Job) -> None:
    """Compare (2, b, b, b) half-maps made without and with the symmetry. `coverage` is that of the former."""
    share, error = asymmetry(plain, symmetrised, coverage, len(symmetry_operators(group)))
    if share > _MOST_ASYMMETRY + _STANDARD_ERRORS * error:
        job.caution(
            f"The unsymmetrised map does not have the symmetry {group} in RELION's orientation: {min(share, 1):.0%} of "
            "its signal differs between the copies. That difference will pass for variability. Check --sym, or turn "
            "the map with relion_align_symmetry and refine again."
        )


def asymmetry(plain: Tensor, symmetrised: Tensor, coverage: Tensor, order: int) -> tuple[float, float]:
    """The share of the signal that symmetry copies do not have in common, and its standard error.

    Products are taken between the halves, so that noise cancels. Voxels count by their `coverage`
    (b, b, b // 2 + 1), because poses in one asymmetric unit leave parts of the plain spectrum empty.
    """
    own, rest = spectrum(plain), spectrum(plain - symmetrised)
    power = shell_sums(coverage * product(own, own)).mean(0).clamp(min=1e-30)
    signal, differing = (shell_sums(coverage * product(*halves)) / power for halves in (own, rest))
    voxels = shell_sums(coverage).square() / shell_sums(coverage.square()).clamp(min=1e-30)
    compared = slice(_FIRST_SHELL, -1)
    weight = (voxels * (signal > _LEAST_CORRELATION))[compared]
    total = float(weight @ signal[compared]) * (1 - 1 / order)
    if total <= 0:
        return 0.0, np.inf
    variance = float(weight @ (1 - signal[compared].square()))
    return float(weight @ differing[compared]) / total, np.sqrt(max(variance, 0)) / total
