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

from relion_solvar.solver.collective import from_writer, sum_over_processes, to_array
from relion_solvar.solver.fisher import fisher_pass
from relion_solvar.solver.halves import agreement, paired, regularised
from relion_solvar.solver.history import Candidate, PassSummary
from relion_solvar.solver.junk.classifying import classify, trusting_if_unrelated, with_newcomers_classified
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.paper import adam
from relion_solvar.solver.poses.comparison import unrefined
from relion_solvar.solver.poses.polishing import polished
from relion_solvar.solver.poses.search import relocated
from relion_solvar.solver.problem import Problem, Shared, each_half, updated
from relion_solvar.solver.seeding import candidate_ranks, renewed, with_more_components
from relion_solvar.solver.start import admitted, first_model
from relion_solvar.solver.support.marching import has_more_to_gain
from relion_solvar.solver.support.rank import Support, screened, tested
from relion_solvar.solver.sweeps import measure_noise
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_FIRST_PASSES, _MORE_PASSES = 3, 4  # that find strong components, and that new candidates get
_ABOVE_HIGHPASS = 1.5  # times its frequency, to which the search must reach to have some shells left
DONE = "done"


@dataclass(frozen=True)
class SolverState:
    model: Model
    stage: str  # a key of STAGES, or DONE
    sample: tuple[int, int]  # the model holds the views of so many particles of each half
    polishing_band: int = 0  # that the poses have reached, if they go on beyond the components
    history: tuple[PassSummary, ...] = ()
    dropped: tuple[Candidate, ...] = ()
    support: Support | None = None  # once the components have been tested
    moments: tuple[Tensor, ...] = ()  # Adam's, without a row per view


def first_state(problem: Problem, means: Tensor) -> SolverState:
    """From each half's (2, b, b, b) starting mean."""
    sample, stage = first_sample(problem), "recipe" if problem.settings.optimiser == "adam" else "mean"
    return SolverState(first_model(problem.sample(sample), means), stage, sample)


def first_sample(problem: Problem) -> tuple[int, int]:
    """The particles of each half with which the solver starts."""
    first, second = _training_particles(problem)
    if not problem.settings.shortcuts or problem.settings.optimiser == "adam":
        return first, second
    # Each symmetry copy adds as much to the volumes as a particle does.
    most = max(TUNING.search_particles // len(problem.symmetry), TUNING.learning_particles)
    return min(first, most, TUNING.search_particles), min(second, most, TUNING.search_particles)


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
    return _renewed(problem, _noise(problem, state, state.model.band))


def widen_band(problem: Problem, state: SolverState) -> SolverState:
    """One step of frequency marching, while further shells add enough. Poses may go on alone later."""
    model, sample = state.model, problem.sample(state.sample)
    for_latents, for_poses = has_more_to_gain(sample, model, state.history)
    if model.band == problem.full_band or not for_latents:
        return replace(state, stage="screen", polishing_band=model.band * for_poses)
    band = next(_wider_bands(problem, model.band))
    if model.band < max(_detail_band(problem), _search_band(problem) + 1) <= band:
        # Detail can show components that the search could not see.
        return _renewed(problem, one_pass(problem, state, band, with_junk=True))
    if state.sample != _training_particles(problem) and band > _detail_band(problem):
        return one_pass(problem, _grown(problem, state, _training_particles(problem)), band, with_junk=True)
    return one_pass(problem, state, band)


def screen_candidates(problem: Problem, state: SolverState) -> SolverState:
    """The components reach the last shells one pass after the mean. Then only the promising ones are kept."""
    band = state.model.band
    state = _grown(problem, _noise(problem, state, band), _training_particles(problem))
    return replace(_screened(problem, one_pass(problem, state, band, with_junk=True)), stage="test")


def test_components(problem: Problem, state: SolverState) -> SolverState:
    """The held-out particles come in, and decide which components are reported."""
    is_adam, seen = problem.settings.optimiser == "adam", state.sample
    if state.model.rank and not is_adam:
        state = _changed(problem, state, state.model.band, regularised)  # no longer as candidates
    state = replace(_grown(problem, state, _all_particles(problem)), stage=DONE if is_adam else "finish")
    if state.sample != seen:
        state = replace(state, model=_for_newcomers(with_newcomers_classified, problem, state.model, seen))
    if state.model.ranks[0]:
        support = tested(problem, state.model, seen)
        kept = support.supported | (problem.settings.rank is not None)
        outside = np.full(state.model.rank - len(kept), True)
        state = replace(_pruned(problem, state, np.append(kept, outside), support.evidence), support=support)
    return state if is_adam else replace(state, model=_for_newcomers(_yet_unseen, problem, state.model, seen))


def finish(problem: Problem, state: SolverState) -> SolverState:
    """Doubtful poses are searched for, and all particles are classified and fitted again."""
    settings, band = problem.settings, state.model.band
    if has_searched := settings.refine_poses and settings.search_poses:
        state = _changed(problem, state, band, partial(updated, relocated))
    state = one_pass(problem, state, band, with_junk=True)
    if settings.refine_poses:  # weak components settle more slowly beside the poses
        state = one_pass(problem, state, band)
    if has_searched and settings.rank is None:
        state = _screened_again(problem, state)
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
    sample = problem.sample(state.sample)
    if number == 0:
        state = _changed(problem, _noise(problem, state, full), full, partial(updated, classify))
        ranks = candidate_ranks(problem.settings.rank, len(problem.regions) > 1)
        state = _changed(problem, state, max(full // 4, 3), partial(with_more_components, ranks=ranks))
    model, moments, gain = adam.epoch(sample, _at_band(problem, state.model, bands[number]), state.moments, number)
    state = _recorded(problem, replace(state, moments=moments), model, gain)
    if number + 1 < len(bands):
        return state
    state = _changed(problem, _changed(problem, state, full, adam.finished), full, partial(updated, classify))
    return replace(_screened(problem, state), moments=(), stage="test")


STAGES: dict[str, Callable[[Problem, SolverState], SolverState]] = {
    "mean": fit_mean,
    "seed": seed_components,
    "search": search_components,
    "march": widen_band,
    "screen": screen_candidates,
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


def with_input_poses(problem: Problem, state: SolverState, refit: bool) -> SolverState:
    """The finished state with the input's poses, which the `problem` holds fixed, and perhaps fitted to them."""
    state = replace(state, model=state.model.with_halves(map(unrefined, state.model.halves)))
    for with_junk in (False, True, True) * (refit and problem.settings.optimiser != "adam"):
        state = one_pass(problem, state, state.model.band, with_junk)
    return state


def share_done(problem: Problem, state: SolverState) -> float:
    """Of the work, roughly: a pass costs as its pixels, and the last stages as three passes."""
    if problem.settings.optimiser == "adam":
        return len(state.history) / len(adam.bands(problem))
    ending = {"test": 2, "finish": 1, "polish": 1, DONE: 0}.get(state.stage, 3)
    ahead = [*_wider_bands(problem, state.model.band), *[problem.full_band] * ending] if ending == 3 else []
    done = sum(each.band**2 for each in state.history)
    return done / (done + sum(band**2 for band in ahead or [state.model.band] * ending))


def _all_particles(problem: Problem) -> tuple[int, int]:
    return problem.halves[0].particle_count, problem.halves[1].particle_count


def _training_particles(problem: Problem) -> tuple[int, int]:
    """The last of each half are held out, for the test."""
    share = TUNING.held_out_share * (problem.settings.rank != 0)
    first, second = (n - min(round(share * n), TUNING.learning_particles) for n in _all_particles(problem))
    return first, second


def _search_band(problem: Problem) -> int:
    least = math.ceil(_ABOVE_HIGHPASS * problem.settings.highpass_shell)
    return min(max(problem.shell(TUNING.search_cycles), least), problem.full_band)


def _detail_band(problem: Problem) -> int:
    return max(problem.shell(TUNING.detail_cycles), _search_band(problem))


def _approach(problem: Problem) -> list[int]:
    """The bands in which poses that are far off come within reach."""
    band = _search_band(problem)
    return [max(band // 2, 3), max(3 * band // 4, 3), band] if problem.settings.refine_poses else []


def _wider_bands(problem: Problem, band: int) -> Iterator[int]:
    growth = TUNING.band_growth[problem.settings.refine_poses]
    while band < problem.full_band:  # less than half a step is not left for the last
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
    views = sum(views.count for views in problem.sample(state.sample).halves)
    trusted = sum_over_processes(torch.cat([half.quality.weight for half in model.halves]).sum()).clamp(min=1)
    errors, rejected = (math.degrees(math.sqrt(turn)), math.sqrt(shift)), round(1 - float(trusted) / views, 5)
    summary = PassSummary(model.band, model.rank, float(gain / trusted), *errors, rejected)
    return replace(state, model=model, history=(*state.history, summary))


def _renewed(problem: Problem, state: SolverState) -> SolverState:
    """With new candidates. The search goes on if there are more than before."""
    new = _changed(problem, state, state.model.band, renewed) if state.model.rank else state
    return replace(new, stage="search" if new.model.rank > state.model.rank else "march")


def _grown(problem: Problem, state: SolverState, particles: tuple[int, int]) -> SolverState:
    """With so many particles. Those beyond the present sample catch up under the present volumes."""
    if particles == state.sample:
        return state
    last, steps = state.model.band, (*_approach(problem), *_wider_bands(problem, _search_band(problem)))
    bands = [*(band for band in steps if band < last), last]
    if not problem.settings.refine_poses:  # only the contrast need be roughly right
        bands = [min(_search_band(problem), last)]
    model = _for_newcomers(partial(admitted, bands=bands), problem.sample(particles), state.model, state.sample)
    return replace(state, model=model, sample=particles)


def _for_newcomers(step: Callable[..., HalfModel], problem: Problem, model: Model, known: tuple[int, int]) -> Model:
    """As `updated`, for a step that is also told how many particles its half knew before."""
    shared = (Shared.of(problem, model, index) for index in (0, 1))
    return model.with_halves(map(step, shared, problem.halves, model.halves, known)).as_the_writer_has_it()


def _yet_unseen(_: Shared, views: Views, half: HalfModel, known: int) -> HalfModel:
    new = views.tensor(np.flatnonzero(views.place >= known))
    return half.with_rows(new, half.select(new).unseen())


def _screened(problem: Problem, state: SolverState) -> SolverState:
    """End the search: keep the candidates that may be real, or the given number of the best."""
    state, wanted = replace(state, model=replace(state.model, searching=False)), problem.settings.rank
    if not state.model.rank:
        return state
    model, evidence, _ = screened(problem.sample(state.sample), state.model, TUNING.search_particles)
    kept, rank = evidence > TUNING.screened_evidence, model.ranks[0]
    if wanted is not None:  # of those that may be real, the largest
        kept[:rank] |= np.arange(rank) < wanted
        model = paired(problem.sample(state.sample), model.keep(kept))
        index = np.arange(model.rank)
        return replace(state, model=model.keep((index < wanted) | (index >= model.ranks[0])))
    return _pruned(problem, replace(state, model=model), kept, evidence)


def _screened_again(problem: Problem, state: SolverState) -> SolverState:
    """A weak component may have owed its evidence to poses that have since been corrected."""
    support, rank = state.support, state.model.ranks[0]
    if not support or rank < 2 or support.evidence[support.supported].min() >= TUNING.sure_evidence:
        return state
    model, evidence, _ = screened(problem, state.model, TUNING.search_particles)
    kept = evidence > TUNING.screened_evidence
    kept[0] = kept[rank:] = True
    if kept.all():
        return state
    return one_pass(problem, _pruned(problem, replace(state, model=model), kept, evidence), model.band)


def _pruned(problem: Problem, state: SolverState, kept: np.ndarray, evidence: np.ndarray) -> SolverState:
    """With only the components that are `kept` (r,). Others in the focus are added to `dropped`."""
    model, rank = state.model, state.model.ranks[0]
    variance = torch.stack([half.volumes[1:].square().mean((1, 2, 3)) for half in model.halves]).mean(0)
    rows = np.column_stack([to_array(variance)[:rank], to_array(agreement(problem, model))[:rank], evidence[:rank]])
    dropped = starmap(Candidate, rows[~kept[:rank]].tolist() * (problem.settings.rank is None))
    return replace(state, model=model.keep(kept), dropped=(*dropped, *state.dropped))
