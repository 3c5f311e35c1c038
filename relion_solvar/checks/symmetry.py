"""Whether the mask and the map have the point group that the job applies."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from relion_solvar.checks.mask_files import PlacedMask
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import product, shell_sums, spectrum
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.runner.context import Job

COMPARED_BOX = 48  # pixels. A wrong group or axis shows at low resolution
_FIRST_SHELL = 3  # below it, every molecule is nearly a ball
_LEAST_CORRELATION = 0.2  # of the half-maps, in a shell that is compared
_MOST_ASYMMETRY = 0.2  # share of the signal. One domain out of step gives less, and a wrong axis more
_STANDARD_ERRORS = 3.0
_LEAST_MASK_OVERLAP = 0.7  # of a mask with its turned copy


def check_mask_symmetry(mask: PlacedMask, group: str, job: Job) -> None:
    values = resample_mask(torch.from_numpy(mask.values), min(len(mask.values), COMPARED_BOX)).numpy()
    centre = np.full(3, len(values) // 2)
    turns = symmetry_operators(group)[1:, ::-1, ::-1]  # in the order of the array's axes
    copies = (ndimage.affine_transform(values, turn, centre - turn @ centre, order=1) for turn in turns)
    overlap = min((np.minimum(values, copy).sum() / copy.sum().clip(1e-6) for copy in copies), default=1)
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
