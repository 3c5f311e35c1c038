"""Whether a wider band would still tell more about the particles."""

import math

import torch

from relion_solvar.fourier.volumes import product, shell_sums, spectrum
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.history import PassSummary
from relion_solvar.solver.model import Model
from relion_solvar.solver.problem import Problem
from relion_solvar.tuning import TUNING


def _earlier_bands(fitted: list[int], band: int) -> tuple[int, int, int] | None:
    """Among the bands `fitted` so far: the last before `band`, and one well within each of those two, if there is.

    A molecule's spectrum has dips, which a narrower range of shells would take for its end.
    """
    last = max((each for each in fitted if each < band), default=0)
    inner, innermost = (
        max((each for each in fitted if each * TUNING.band_growth[False] <= outer), default=0) for outer in (band, last)
    )
    return (last, inner, innermost) if innermost else None


def has_more_to_gain(problem: Problem, model: Model, history: tuple[PassSummary, ...]) -> tuple[bool, bool]:
    """For the latents and for the poses. Both have, until the bands fitted so far show otherwise.

    The mean has reached the model's band, and the components the one before. It counts for the latents too: a change
    that is yet to be found is made of the same stuff.
    """
    earlier = _earlier_bands([each.band for each in history if bool(each.rank) == bool(model.rank)], model.band)
    if earlier is None or not problem.settings.shortcuts or model.band < problem.shell(TUNING.detail_cycles):
        return True, problem.settings.refine_poses
    last, inner, innermost = earlier
    first, second = (half.estimate * problem.channel_masks(model.ranks, model.box) for half in model.halves)
    coverage = problem.joint_coverage(model)
    power = from_writer(shell_sums(product(spectrum(first), spectrum(second)) * coverage)).cpu()
    latents = max([_gain(power[0], inner, model.band)] + [_gain(power[1:].sum(0), innermost, last)] * bool(model.rank))
    poses = _gain(power[0] * torch.arange(power.shape[1]) ** 2, inner, model.band)  # the mean's gradient
    return latents > TUNING.least_band_gain, problem.settings.refine_poses and poses > TUNING.least_band_gain


def _gain(power: torch.Tensor, inner: int, outer: int) -> float:
    """The exponent with which the sum of `power` (shells,) grew with the band, from `inner` to `outer`."""
    before, after = (max(float(power[: band + 1].sum()), 1e-30) for band in (inner, outer))
    return math.log(after / before) / math.log(outer / inner)
