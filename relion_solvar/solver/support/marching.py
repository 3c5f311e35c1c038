"""Whether a wider band would still tell more about the particles."""

import math

import torch

from relion_solvar.fourier.volumes import product, shell_sums, spectrum
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.halves import channel_masks, joint_coverage
from relion_solvar.solver.model import Model, Problem
from relion_solvar.tuning import TUNING


def has_more_to_gain(problem: Problem, model: Model, earlier: list[int]) -> tuple[bool, bool]:
    """For the latents and for the poses, given the two `earlier` bands.

    The mean has reached the model's band, and the components the one before. It counts for the latents too: a change
    that is yet to be found is made of the same stuff.
    """
    first, second = (half.estimate * channel_masks(problem, model) for half in model.halves)
    coverage = joint_coverage(problem, model)
    power = from_writer(shell_sums(product(spectrum(first), spectrum(second)) * coverage)).cpu()
    latents = max([_gain(power[0], earlier[1], model.band)] + [_gain(power[1:].sum(0), *earlier)] * bool(model.rank))
    poses = _gain(power[0] * torch.arange(power.shape[1]) ** 2, earlier[1], model.band)  # the mean's gradient
    return latents > TUNING.least_band_gain, problem.settings.refine_poses and poses > TUNING.least_band_gain


def _gain(power: torch.Tensor, inner: int, outer: int) -> float:
    """The exponent with which the sum of `power` (shells,) grew with the band, from `inner` to `outer`."""
    before, after = (max(float(power[: band + 1].sum()), 1e-30) for band in (inner, outer))
    return math.log(after / before) / math.log(outer / inner)
