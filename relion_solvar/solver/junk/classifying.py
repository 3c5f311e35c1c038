"""Each view's weight in the fit, from how it matches its own half's model."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import inner_products
from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.history import Fault
from relion_solvar.solver.junk import mixture
from relion_solvar.solver.junk.measures import Measures, measure
from relion_solvar.solver.junk.micrographs import levelled
from relion_solvar.solver.model import TRUSTED_ODDS, HalfModel, Quality
from relion_solvar.solver.posterior import Observations
from relion_solvar.solver.problem import Shared
from relion_solvar.solver.sweeps import observe, posteriors_of
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING


def classified(shared: Shared, views: Views, half: HalfModel, grid: Grid, whole: list[Observations]) -> HalfModel:
    """The half with a new quality for every view, given their observations in the `whole` band."""
    posteriors = posteriors_of(half, whole)
    quality, measures = levelled(views, half.quality, measure(shared, views, half, grid, posteriors), posteriors)
    sample = views.first(TUNING.learning_particles)
    return replace(half, quality=_sorted(shared, half, quality, measures, views.tensor(sample)))


def classify(shared: Shared, views: Views, half: HalfModel) -> HalfModel:
    """`classified`, in a sweep of its own."""
    grid = shared.kernel.to_grid(half.volumes)
    return classified(shared, views, half, grid, observe(shared, views, half, grid))


def with_newcomers_classified(shared: Shared, views: Views, half: HalfModel, known: int) -> HalfModel:
    """The half with a quality for all but the first `known` particles, at the levels that their micrographs have."""
    chosen = np.flatnonzero(views.place >= min(known, views.particle_count - TUNING.few_particles))
    index, last, grid = views.tensor(chosen), views.select(chosen), shared.kernel.to_grid(half.volumes)
    rows = half.select(index)
    measures = measure(shared, last, rows, grid, posteriors_of(rows, observe(shared, last, rows, grid)))
    quality = _sorted(shared, rows, rows.quality, measures, views.tensor(np.arange(len(last))))
    new = views.tensor(np.flatnonzero(last.place >= known))
    return half.with_rows(index.index_select(0, new), replace(rows, quality=quality).select(new))


def _sorted(shared: Shared, half: HalfModel, quality: Quality, measures: Measures, sample: Tensor) -> Quality:
    """Under the kinds that are learnt from the views at the indices `sample`."""
    kinds = mixture.learn(measures.select(sample))
    odds = kinds.junk_odds(measures)
    odds = torch.where(has_common_molecule(shared, half), odds, odds.clamp(max=TRUSTED_ODDS))
    if half.channels > 1:  # before, a state that is unlike the others would pass for clutter
        odds = torch.maximum(odds, TUNING.tails * _clutter_excess(measures, kinds))
    return reclassified(shared, quality, measures, kinds, odds)


def reclassified(shared: Shared, quality: Quality, measures: Measures, kinds: mixture.Kinds, odds: Tensor) -> Quality:
    """Of views with these logarithms (n,) of the odds that they are junk."""
    good = torch.sigmoid(-odds)
    weight = good * (good > TUNING.least_weight) if shared.settings.reject_junk else torch.ones_like(good)
    outline, detail, _ = kinds.centre[0]
    cluttered = (measures.detail > TUNING.most_junk_detail * detail) & (measures.outline > outline)
    cluttered |= _clutter_excess(measures, kinds) > 0
    fault = torch.where(measures.outline < outline / 3, Fault.EMPTY, Fault.NO_DETAIL)
    return replace(quality, weight=weight, junk_odds=odds, fault=torch.where(cluttered, Fault.EXTRA_DENSITY, fault))


def _clutter_excess(measures: Measures, kinds: mixture.Kinds) -> Tensor:
    """(n,) positive where so much lies on a particle that it would mislead the fit, even if its detail is there."""
    reach = (TUNING.clutter_sigmas * kinds.variance[0, mixture.CLUTTER].sqrt()).clamp(min=TUNING.least_clutter)
    return measures.clutter - kinds.centre[0, mixture.CLUTTER] - reach


def has_common_molecule(shared: Shared, half: HalfModel) -> Tensor:
    """Whether the mean stands for the particles. Among unrelated molecules, lacking it is no fault."""
    sizes = inner_products(half.volumes, shared.detail_coverage).diagonal()
    return from_writer(sizes[0] > TUNING.least_common_detail * sizes.sum())


def trusting_if_unrelated(shared: Shared, views: Views, half: HalfModel) -> HalfModel:
    """The half, trusting every view if its components have shown that there is no common molecule."""
    keep = has_common_molecule(shared, half)
    trusting = replace(half, quality=Quality.trusting(half.coefficients))
    return half.per_view(lambda present, trusted: torch.where(keep, present, trusted), trusting)
