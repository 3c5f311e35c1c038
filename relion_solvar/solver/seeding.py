"""New candidates for components."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import from_spectrum, inner_products, radius, spectrum
from relion_solvar.kernels.gridding import padded
from relion_solvar.solver.collective import from_writer, sum_over_processes, to_array
from relion_solvar.solver.fisher import preconditioned
from relion_solvar.solver.halves import agreement, regularised
from relion_solvar.solver.model import HalfModel, Model, blocks
from relion_solvar.solver.posterior import matrix_power
from relion_solvar.solver.problem import Problem, Shared, updated
from relion_solvar.solver.support.rank import screened
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

# Candidates that are tried in turn. With the mean, each fills whole vectors of the kernels.
AUTO_RANKS = (7, 11, 15, 19, 27, 39, 55, 79, 127)
USUAL_RANK = 19  # that memory and disk are planned for. Higher ones use what is left
_SPARE_CANDIDATES = 2  # that must be idle for the search to have found all there is


def candidate_ranks(rank: int | None, focused: bool) -> tuple[int, ...]:
    """How many components the search starts with in each region. A given rank gets spares, which may prove better."""
    candidates = AUTO_RANKS[0] if rank is None else rank and padded(rank + 2) - 1
    return (candidates, TUNING.nuisance_rank if candidates else 0) if focused else (candidates,)


def renewed(problem: Problem, model: Model) -> Model:
    """With more candidates in each region where nearly all are in use, and with the idlest begun anew."""
    settings, ranks = problem.settings, list(model.ranks)
    model, evidence, excess = screened(problem, model, TUNING.learning_particles)
    # In a disordered region any volume has some evidence, so a candidate must also be strong, or alike in both halves.
    alike = to_array(from_writer(agreement(problem, model)))
    is_clear = (excess > TUNING.clear_excess) | (alike > TUNING.clear_agreement)
    is_real = evidence > TUNING.screened_evidence
    strong, used = (
        [int(np.append(False, is_real & chosen)[block].sum()) for block in blocks(model.ranks)]
        for chosen in (excess > TUNING.clear_excess, is_clear)
    )
    room = sum(candidate_ranks(None, len(ranks) > 1)[1:]) + settings.most_rank
    for region in range(settings.rank is not None, len(ranks)):
        more = next((rank - ranks[region] for rank in AUTO_RANKS if rank > ranks[region]), 0)
        if ranks[region] - used[region] < _SPARE_CANDIDATES and sum(ranks) + more <= room:
            ranks[region] += more
    return _with_informed_seeds(problem, with_more_components(problem, model, tuple(ranks)), strong)


def with_more_components(problem: Problem, model: Model, ranks: tuple[int, ...]) -> Model:
    """Filled up to `ranks` with smooth random components: other ones in each half, so that none starts out shared."""
    device, channels = model.noise.device, 1 + sum(ranks)
    kept = [0] + [block.start + j for block, old in zip(blocks(ranks), model.ranks, strict=True) for j in range(old)]
    matrix = torch.eye(channels)[kept].to(device)
    grown = replace(model, ranks=ranks, searching=True)
    fresh = (1 - matrix.sum(0))[:, None, None, None] * problem.channel_masks(grown.ranks, grown.box)
    seed_cycles = max(TUNING.search_cycles / 3, problem.settings.highpass_shell * problem.diameter)
    envelope = torch.exp(-0.5 * (radius(model.box, device) * problem.diameter / seed_cycles) ** 2)
    halves = []
    for index, half in enumerate(model.halves):
        generator = torch.Generator().manual_seed((problem.settings.seed * 1009 + channels) * 2 + index)
        noise = from_spectrum(spectrum(torch.randn(fresh.shape, generator=generator).to(device)) * envelope) * fresh
        signal = inner_products(noise, problem.joint_coverage(model) / (2 * problem.halves[index].count)).diagonal()
        noise = noise * (TUNING.least_signal[True] / signal.clamp(min=1e-30)).sqrt()[:, None, None, None]
        half = half.transformed(matrix, matrix.T)
        halves.append(replace(half, volumes=half.volumes + noise, estimate=half.estimate + noise))
    return grown.with_halves(halves)


def _with_informed_seeds(problem: Problem, model: Model, used: list[int]) -> Model:
    """With the idlest candidates begun anew, from what the residuals share with a guess of their latent.

    The first `used` of each region are in use. A motion curves through the space of maps, so weaker components follow
    the products of their latents. And where collections differ in clarity, they may differ in state, which the fainter
    hardly shows. From a random start, such components are seldom found.
    """
    powers = sum_over_processes(torch.stack([(_clarity(model.halves[0]) ** power).sum() for power in (0, 2)]))
    is_uneven = bool(powers[1] > powers[0] * (2 * TUNING.contrast_sd) ** 2)
    pairs: dict[int, tuple[int, int]] = {}  # for a channel, the two whose product it follows. (0, 0): the clarity
    for block, count in zip(blocks(model.ranks), used, strict=True):
        idlest, strong = range(block.start + count, block.stop)[::-1], range(block.start, block.start + count)
        guesses = [(0, 0)] * is_uneven + [(i, j) for j in strong for i in strong if i <= j]
        pairs.update(zip(idlest[: -(-len(idlest) // 2)], guesses, strict=False))
    if not pairs:
        return model
    seeded = updated(partial(_seeded, pairs=pairs), problem, model)
    is_new = torch.tensor([c in pairs for c in range(1 + model.rank)]).to(model.noise.device)[:, None, None, None]
    return seeded.with_halves(
        replace(half, volumes=torch.where(is_new, new.volumes, half.volumes))
        for half, new in zip(seeded.halves, regularised(problem, seeded).halves, strict=True)
    )


def _clarity(half: HalfModel) -> Tensor:
    """(n,) logarithm of the contrast over the noise on each view's micrograph."""
    return (half.quality.contrast * half.quality.noise.rsqrt()).log()


def _seeded(shared: Shared, views: Views, half: HalfModel, pairs: dict[int, tuple[int, int]]) -> HalfModel:
    kernel, weight = shared.kernel, half.quality.weight[:, None] / half.quality.noise[:, None]
    slots, (first, second) = torch.tensor([*pairs]).to(views.device), torch.tensor([*pairs.values()]).T.to(views.device)
    known = half.coefficients.index_fill(1, slots, 0)
    contrast = known[:, :1].clamp(min=TUNING.least_divisor)
    products: Tensor = known.index_select(1, first) * known.index_select(1, second) / contrast
    products = torch.where(first == 0, known[:, :1] * _clarity(half)[:, None], products)
    moments, shared_part = (sum_over_processes((known * weight).T @ each) for each in (known, products))
    products = products - known @ (matrix_power(moments, -1, 1e-3) @ shared_part)
    products = products / (sum_over_processes((weight * products**2).sum(0)) / views.count).clamp(min=1e-12).sqrt()

    grid, gradient = kernel.to_grid(half.volumes), kernel.zeros(len(pairs), half.box, views.device)
    residual = torch.cat([-known, torch.ones_like(weight), 0 * weight], 1) * weight
    for part, batch in views.batches(half.poses, views.weighting(shared.noise, shared.band)):
        kernel.back_project(gradient, grid, batch, residual[part, :, None] * products[part, None])
    coverage = shared.coverage(views, shared.noise, half.box)
    seeds = preconditioned(sum_over_processes(kernel.from_grid(gradient)), coverage, shared.band)
    volumes, estimate = (each.index_copy(0, slots, seeds) for each in (half.volumes, half.estimate))
    uncertainty = half.uncertainty.index_fill(0, slots, 0).index_fill(1, slots, 0)
    return replace(half, volumes=volumes, estimate=estimate, uncertainty=uncertainty, coefficients=known)
