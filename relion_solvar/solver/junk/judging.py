"""Each view's weight in the fit, from how it matches its own half's model."""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import inner_products
from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.history import Fault
from relion_solvar.solver.junk import mixture
from relion_solvar.solver.junk.measures import Measures, detail_coverage, measure, own_echo
from relion_solvar.solver.model import HalfModel, Model, Problem, Standing
from relion_solvar.solver.posterior import Observations
from relion_solvar.solver.sweeps import observe
from relion_solvar.tuning import TUNING

_MIXTURE_SAMPLE = 10_000  # views, which fix the mixture's few numbers well enough


def judged(problem: Problem, model: Model, index: int, grid: Grid, observations: list[Observations]) -> HalfModel:
    """Half `index` with a new standing for every view, given their `observations` in the model's band."""
    half, views = model.halves[index], problem.halves[index]
    measures = measure(problem, model, grid, views, half, observations, own_echo(problem, model, index))
    kinds = mixture.learn(measures.select(views.tensor(views.every(max(views.count // _MIXTURE_SAMPLE, 1)))))
    odds = kinds.junk_odds(measures)
    odds = torch.where(has_common_molecule(problem, model, index), odds, odds.clamp(max=-10))
    if model.rank:  # before, a state that is unlike the others would pass for clutter
        odds = torch.maximum(odds, TUNING.junk_tails * _clutter_excess(measures, kinds))
    return replace(half, standing=standing(problem, measures, kinds, odds))


def screened(problem: Problem, model: Model, index: int) -> HalfModel:
    """Half `index`, judged outside a pass."""
    half, views = model.halves[index], problem.halves[index]
    grid = problem.kernel.to_grid(half.volumes)
    observations = observe(problem, grid, views, half, views.weighting(model.noise, model.band))
    return judged(problem, model, index, grid, observations)


def standing(problem: Problem, measures: Measures, kinds: mixture.Kinds, odds: Tensor) -> Standing:
    """Of views with these logarithms (n,) of the odds that they are junk."""
    sound = torch.sigmoid(-odds)
    weight = sound * (sound > TUNING.least_weight) if problem.settings.reject_junk else torch.ones_like(sound)
    outline, detail, _ = kinds.centre[0]
    cluttered = (measures.detail > TUNING.most_junk_detail * detail) & (measures.outline > outline)
    cluttered |= _clutter_excess(measures, kinds) > 0
    fault = torch.where(measures.outline < outline / 3, Fault.EMPTY, Fault.NO_DETAIL)
    return Standing(weight, odds, torch.where(cluttered, Fault.EXTRA_DENSITY, fault))


def _clutter_excess(measures: Measures, kinds: mixture.Kinds) -> Tensor:
    """(n,) positive where so much lies on a particle that it would mislead the fit, even if its detail is there."""
    reach = (TUNING.clutter_sigmas * kinds.variance[0, mixture.CLUTTER].sqrt()).clamp(min=TUNING.least_clutter)
    return measures.clutter - kinds.centre[0, mixture.CLUTTER] - reach


def has_common_molecule(problem: Problem, model: Model, index: int) -> Tensor:
    """Whether half `index`'s mean stands for its particles. Among unrelated molecules, lacking it is no fault."""
    sizes = inner_products(model.halves[index].volumes, detail_coverage(problem, model)).diagonal()
    return from_writer(sizes[0] > TUNING.least_common_detail * sizes.sum())


def readmitted_if_unrelated(problem: Problem, model: Model, index: int) -> HalfModel:
    """Half `index`, trusting every view if its components have shown that there is no common molecule."""
    half, keep = model.halves[index], has_common_molecule(problem, model, index)
    trusting = replace(half, standing=Standing.trusting(half.coefficients))
    return half.per_view(lambda judged, trusted: torch.where(keep, judged, trusted), trusting)
