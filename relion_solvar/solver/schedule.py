"""The solver's stages, in order. `advance` takes one round of a stage, and depends on nothing but its arguments.

A round ends by naming the stage that comes next, which may be its own. Checkpoints lie between rounds.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from relion_solvar.kernels.gridding import padded
from relion_solvar.solver.collective import from_writer, sum_over_processes
from relion_solvar.solver.fisher import fisher_pass
from relion_solvar.solver.halves import paired, regularised
from relion_solvar.solver.history import Candidate, PassSummary
from relion_solvar.solver.junk.classifying import classify, trusting_if_unrelated
from relion_solvar.solver.model import Model
from relion_solvar.solver.paper import adam
from relion_solvar.solver.poses.polishing import polished
from relion_solvar.solver.poses.search import relocated
from relion_solvar.solver.problem import Problem, each_half, updated
from relion_solvar.solver.start import first_model, with_input_rows, with_more_components, with_rows
from relion_solvar.solver.support.marching import has_more_to_gain
from relion_solvar.solver.support.rank import Support, in_use, support
from relion_solvar.solver.sweeps import align, measure_noise
from relion_solvar.tuning import TUNING

# Candidates that are tried in turn. With the mean, each fills whole vectors of the kernels.
AUTO_RANKS = (7, 11, 15, 19, 27, 39, 55, 79, 127)
USUAL_RANK = 19  # that memory and disk are planned for. Higher ones use what is left
_FIRST_PASSES, _MORE_PASSES = 3, 4  # that find strong components, and that new candidates get
_SPARE_CANDIDATES = 2  # that must fail the test for the search to have found all there is
DONE = "done"


@dataclass(frozen=True)
class SolverState:
    model: Model
    stage: str  # a key of STAGES, or DONE
    sample: int  # the model holds the views of so many particles of each half
    polishing_band: int = 0  # that the poses have reached, if they go on beyond the components
    history: tuple[PassSummary, ...] = ()
    dropped: tuple[Candidate, ...] = ()
    moments: tuple[Tensor, ...] = ()  # Adam's, without a row per view


def first_state(problem: Problem, means: Tensor) -> SolverState:
    """From each half's (2, b, b, b) starting mean."""
    is_adam, sample = problem.settings.optimiser == "adam", _all_particles(problem)
    if problem.settings.shortcuts and not is_adam:
        sample = min(sample, TUNING.search_particles)
    return SolverState(first_model(problem.sample(sample), means), "recipe" if is_adam else "mean", sample)


def advance(problem: Problem, state: SolverState) -> SolverState:
    state = STAGES[state.stage](problem, state)
    return replace(state, moments=tuple(map(from_writer, state.moments)))


def fit_mean(problem: Problem, state: SolverState) -> SolverState:
    """The mean alone sorts out poses and junk, so that no component starts as either."""
    state = _noise(problem, state, problem.full_band)
    for band in _approach(problem):
        state = one_pass(problem, state, band)
    for with_junk in (False, True, True):
        state = one_pass(problem, state, _detail_band(problem), with_junk)
    return replace(_noise(problem, state, _detail_band(problem)), stage="seed")


def seed_components(problem: Problem, state: SolverState) -> SolverState:
    """Random candidates find the strong components."""
    band, ranks = _search_band(problem), candidate_ranks(problem.settings.rank, len(problem.regions) > 1)
    state = _changed(problem, state, band, partial(with_more_components, ranks=ranks))
    for _ in range(_FIRST_PASSES):
        state = one_pass(problem, state, band)
    return replace(_changed(problem, state, band, partial(updated, trusting_if_unrelated)), stage="search")


def search_components(problem: Problem, state: SolverState) -> SolverState:
    """What the model lacks counts as noise, and hides weaker components, so the noise is measured again."""
    for _ in range(_MORE_PASSES):
        state = one_pass(problem, state, state.model.band)
    return _with_more_candidates(problem, _noise(problem, state, state.model.band))


def widen_band(problem: Problem, state: SolverState) -> SolverState:
    """One step of frequency marching, while further shells add enough. Poses may go on alone later."""
    model, sample = state.model, problem.sample(state.sample)
    for_latents, for_poses = has_more_to_gain(sample, model, state.history)
    is_large = problem.settings.shortcuts and _all_particles(problem) > TUNING.search_particles
    if model.band == problem.full_band or not (for_latents or (for_poses and not is_large)):
        return replace(state, stage="test", polishing_band=model.band * for_poses)
    band = next(_wider_bands(problem, model.band))
    if model.band < max(_detail_band(problem), _search_band(problem) + 1) <= band:
        # Detail can show components that the search could not see.
        return _with_more_candidates(problem, one_pass(problem, state, band, with_junk=True))
    if state.sample < _all_particles(problem) and band > _detail_band(problem):
        return one_pass(problem, _with_all_particles(problem, state), band, with_junk=True)
    return one_pass(problem, state, band)


def test_components(problem: Problem, state: SolverState) -> SolverState:
    """The components reach the last shells one pass after the mean, and are tested there."""
    band = state.model.band
    state = _with_all_particles(problem, _noise(problem, state, band))
    return replace(_pruned(problem, one_pass(problem, state, band, with_junk=True)), stage="finish")


def finish(problem: Problem, state: SolverState) -> SolverState:
    """Poses gain from the last shells only in the pass after the volumes have reached them."""
    settings, band = problem.settings, state.model.band
    if settings.refine_poses and settings.search_poses:
        state = _changed(problem, state, band, partial(updated, relocated))
    if settings.refine_poses:
        state = one_pass(problem, state, band)
    state = one_pass(problem, state, band, with_junk=True)
    return replace(state, stage="polish" if 0 < state.polishing_band < problem.full_band else DONE)


def polish_poses(problem: Problem, state: SolverState) -> SolverState:
    """One wider band for the poses alone, for as long as the halves' means agree."""
    band = next(_wider_bands(problem, state.polishing_band))
    model, agree = polished(problem, state.model, band)
    stage = "polish" if agree and band < problem.full_band else DONE
    return replace(state, model=model.as_the_writer_has_it(), polishing_band=band, stage=stage)


def follow_recipe(problem: Problem, state: SolverState) -> SolverState:
    """One epoch of the paper's recipe, which takes the place of all other stages."""
    bands, number, full = adam.bands(problem), len(state.history), problem.full_band
    if number == 0:
        state = _changed(problem, _noise(problem, state, full), full, partial(updated, classify))
        ranks = candidate_ranks(problem.settings.rank, len(problem.regions) > 1)
        state = _changed(problem, state, max(full // 4, 3), partial(with_more_components, ranks=ranks))
    model, moments, gain = adam.epoch(problem, _at_band(problem, state.model, bands[number]), state.moments, number)
    state = _recorded(problem, replace(state, moments=moments), model, gain)
    if number + 1 < len(bands):
        return state
    state = _changed(problem, _changed(problem, state, full, adam.finished), full, partial(updated, classify))
    return replace(_pruned(problem, state), moments=(), stage=DONE)


STAGES: dict[str, Callable[[Problem, SolverState], SolverState]] = {
    "mean": fit_mean,
    "seed": seed_components,
    "search": search_components,
    "march": widen_band,
    "test": test_components,
    "finish": finish,
    "polish": polish_poses,
    "recipe": follow_recipe,
}


def one_pass(problem: Problem, state: SolverState, band: int, with_junk: bool = False) -> SolverState:
    """A step of each half, and then their filters. `with_junk`, the views are first classified anew."""
    problem, model = problem.sample(state.sample), _at_band(problem, state.model, band)
    last = state.history[-1] if state.history else None
    step = partial(
        fisher_pass,
        prior_steps=3 if last is None or last.rank < model.rank else 1,  # new variables start from guesses
        classify=with_junk,
        component_band=min(last.band, band) if last else band,
    )
    halves, gains = zip(*each_half(step, problem, model), strict=True)
    model = paired(problem, regularised(problem, paired(problem, model.with_halves(halves))))
    return _recorded(problem, state, model, gains[0] + gains[1])


def share_done(problem: Problem, state: SolverState) -> float:
    """Of the work, roughly: a pass costs as its pixels, and the last stages as four passes."""
    if problem.settings.optimiser == "adam":
        return len(state.history) / len(adam.bands(problem))
    ending = {"finish": 3, "polish": 1, DONE: 0}.get(state.stage, 4)
    ahead = [*_wider_bands(problem, state.model.band), *[problem.full_band] * ending] if ending == 4 else []
    done = sum(each.band**2 for each in state.history)
    return done / (done + sum(band**2 for band in ahead or [state.model.band] * ending))


def candidate_ranks(rank: int | None, focused: bool) -> tuple[int, ...]:
    """How many components the search starts with in each region. A given rank gets spares, which may prove better."""
    candidates = AUTO_RANKS[0] if rank is None else rank and padded(rank + 2) - 1
    return (candidates, TUNING.nuisance_rank if candidates else 0) if focused else (candidates,)


def _all_particles(problem: Problem) -> int:
    return max(views.particle_count for views in problem.halves)


def _search_band(problem: Problem) -> int:
    least = math.ceil(1.5 * problem.settings.highpass_shell)
    return min(max(problem.shell(TUNING.search_cycles), least), problem.full_band)


def _detail_band(problem: Problem) -> int:
    return max(problem.shell(TUNING.detail_cycles), _search_band(problem))


def _approach(problem: Problem) -> list[int]:
    """The bands in which poses that are far off come within reach."""
    band = _search_band(problem)
    return [max(band // 2, 3), max(3 * band // 4, 3), band] if problem.settings.refine_poses else []


def _wider_bands(problem: Problem, band: int) -> Iterator[int]:
    growth = TUNING.band_growth[problem.settings.refine_poses]
    while band < problem.full_band:
        band = math.ceil(band * growth) if band * growth**1.5 < problem.full_band else problem.full_band
        yield band


def _at_band(problem: Problem, model: Model, band: int) -> Model:
    return model if band == model.band else model.at_band(band, problem.box)


def _changed(problem: Problem, state: SolverState, band: int, change: Callable[[Problem, Model], Model]) -> SolverState:
    model = change(problem.sample(state.sample), _at_band(problem, state.model, band))
    return replace(state, model=model.as_the_writer_has_it())


def _noise(problem: Problem, state: SolverState, band: int) -> SolverState:
    return _changed(problem, state, band, lambda problem, model: replace(model, noise=measure_noise(problem, model)))


def _recorded(problem: Problem, state: SolverState, model: Model, gain: Tensor) -> SolverState:
    model = model.as_the_writer_has_it()
    priors = [half.prior for half in model.halves]
    turn = sum(prior.turn.square().sum() for prior in priors) / 6
    shift = sum(prior.shift.square().sum() / len(prior.shift) for prior in priors) / 2
    views = sum(views.count for views in problem.halves)
    trusted = sum_over_processes(torch.cat([half.quality.weight for half in model.halves]).sum()).clamp(min=1)
    errors = math.degrees(math.sqrt(turn)), math.sqrt(shift)
    summary = PassSummary(model.band, model.rank, float(gain / trusted), *errors, 1 - float(trusted) / views)
    return replace(state, model=model, history=(*state.history, summary))


def _with_more_candidates(problem: Problem, state: SolverState) -> SolverState:
    """Go on with the search if nearly all candidates are in use, and otherwise with the marching."""
    model, rank = state.model, state.model.ranks[0]
    may_grow = problem.settings.rank is None and rank < problem.settings.most_rank
    if not may_grow or (~in_use(problem.sample(state.sample), model)[:rank]).sum() >= _SPARE_CANDIDATES:
        return replace(state, stage="march")
    ranks = (AUTO_RANKS[AUTO_RANKS.index(rank) + 1], *model.ranks[1:])
    return replace(_changed(problem, state, model.band, partial(with_more_components, ranks=ranks)), stage="search")


def _with_all_particles(problem: Problem, state: SolverState) -> SolverState:
    """Those beyond the sample start from the input, and their poses catch up under the present volumes."""
    if state.sample >= _all_particles(problem):
        return state
    model = state.model.with_halves(
        with_rows(with_input_rows(half, views), views.tensor(views.first(state.sample)), half)
        for half, views in zip(state.model.halves, problem.halves, strict=True)
    )
    for band in [*_approach(problem), *_wider_bands(problem, _search_band(problem))]:
        if problem.settings.refine_poses and band < model.band:
            model = replace(updated(align, problem, replace(model, band=band)), band=model.band)
    return replace(state, model=model.as_the_writer_has_it(), sample=_all_particles(problem))


def _pruned(problem: Problem, state: SolverState) -> SolverState:
    """End the search: keep the components that may be supported, or the given number."""
    model, wanted = replace(state.model, searching=False), problem.settings.rank
    if wanted is not None or model.rank == 0:
        index = np.arange(model.rank)
        return replace(state, model=model.keep((index < (wanted or 0)) | (index >= model.ranks[0])))
    found = support(problem, model)
    return pruned(replace(state, model=model), found, found.kept(model.ranks[0], final=False))


def pruned(state: SolverState, found: Support, kept: np.ndarray) -> SolverState:
    """With only the components that are `kept` (r,). Others in the focus are added to `dropped`."""
    model, rank = state.model, state.model.ranks[0]
    variance = torch.stack([half.volumes[1:].square().mean((1, 2, 3)) for half in model.halves]).mean(0).cpu().numpy()
    rows = np.stack([variance, found.agreement, found.evidence], 1)[:rank][~kept[:rank]].tolist()
    return replace(state, model=model.keep(kept), dropped=(*starmap(Candidate, rows), *state.dropped))
