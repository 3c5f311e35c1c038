"""The solver's steps in order. `advance` takes one, and depends on nothing but the problem and the state."""

import math
from collections.abc import Callable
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
from relion_solvar.solver.junk.judging import readmitted_if_unrelated, screened
from relion_solvar.solver.junk.search import searched
from relion_solvar.solver.model import HalfModel, Model, Problem, Standing
from relion_solvar.solver.paper import adam
from relion_solvar.solver.start import with_more_components
from relion_solvar.solver.support.marching import has_more_to_gain
from relion_solvar.solver.support.rank import Support, in_use, support
from relion_solvar.solver.sweeps import align, measure_noise
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

# Candidates that are tried in turn. With the mean, each fills whole vectors of the kernels.
AUTO_RANKS = (7, 11, 15, 19, 27, 39, 55, 79, 127)
USUAL_RANK = 19  # that memory and disk are planned for. Higher ones use what is left
_FIRST_PASSES, _MORE_PASSES = 3, 4  # that find strong components, and that new candidates get
_SPARE_CANDIDATES = 2  # that must fail the test for the search to have found all there is


@dataclass(frozen=True)
class Step:
    kind: str  # a key of _STEPS
    band: int

    @property
    def cost(self) -> float:
        """Roughly, in arbitrary units."""
        return (100 + self.band**2) * _COST.get(self.kind, 0.05)


@dataclass(frozen=True)
class SolverState:
    model: Model
    plan: tuple[Step, ...]  # what is left to do
    stride: int  # the model holds every stride-th view
    history: tuple[PassSummary, ...] = ()
    dropped: tuple[Candidate, ...] = ()
    moments: tuple[Tensor, ...] = ()  # Adam's, without a row per view


def first_state(problem: Problem, model: Model) -> SolverState:
    full, settings = problem.full_band, problem.settings
    stride = 1
    if settings.optimiser == "adam":
        steps = [("noise", full), ("screen", full), ("seed", full // 4)]
        steps += [
            *(("epoch", band) for band in adam.bands(problem)),
            ("settle", full),
            ("screen", full),
            ("prune", full),
        ]
    else:
        if settings.shortcuts:
            stride = max(min(views.count for views in problem.halves) // TUNING.search_views, 1)
        steps = _fisher_steps(problem, stride > 1)
    plan = tuple(Step(kind, min(max(band, 3), full)) for kind, band in steps)
    return SolverState(model.thinned(problem, stride), plan, stride)


def _fisher_steps(problem: Problem, thinned: bool) -> list[tuple[str, int]]:
    """Frequency marching. The mean alone first sorts out junk and poses, so that no component starts as either."""
    full, settings = problem.full_band, problem.settings
    low = min(max(problem.shell(TUNING.search_cycles), math.ceil(1.5 * settings.highpass_shell)), full)
    fine = max(problem.shell(TUNING.judging_cycles), low)
    approach = [low // 2, 3 * low // 4, low] * settings.refine_poses
    steps = [("noise", full), *(("pass", band) for band in approach), ("pass", fine), ("judge", fine), ("judge", fine)]
    steps += [("noise", fine), ("seed", low), *_FIRST_PASSES * [("pass", low)], ("readmit", low)]
    steps += [*_MORE_PASSES * [("pass", low)], ("noise", low)]
    steps.append(("grow", low))
    if thinned:
        steps += [("widen", low), *(("align", band) for band in approach[:2]), ("judge", low)]
    band, judged, growth = low, False, TUNING.band_growth[settings.refine_poses]
    while band < full:
        band = math.ceil(band * growth) if band * growth**1.5 < full else full
        if band >= fine and not judged:
            steps, judged = [*steps, ("judge", band), ("grow", band), ("limit", band)], True
        else:
            steps += [("pass", band), ("limit", band)]
    # Poses gain from the last shells only in the pass after the volumes have reached them.
    steps += [("noise", full), ("judge", full), ("prune", full)]
    if settings.refine_poses:
        steps += [("search", full)] * settings.search_poses + [("pass", full)]
    return [*steps, ("judge", full)]


def advance(problem: Problem, state: SolverState) -> SolverState:
    step = state.plan[0]
    model = state.model if step.band == state.model.band else state.model.at_band(step.band, problem.box)
    state = replace(state, model=model, plan=state.plan[1:])
    state = _STEPS[step.kind](problem if step.kind == "widen" else problem.thinned(state.stride), state)
    return replace(state, model=state.model.as_the_writer_has_it(), moments=tuple(map(from_writer, state.moments)))


def _pass(problem: Problem, state: SolverState, judging: bool = False) -> SolverState:
    prior_steps = 3 if not state.history or state.history[-1].rank < state.model.rank else 1
    known_band = state.history[-1].band if state.history else 0
    half_pass = partial(
        fisher_pass, problem, state.model, prior_steps=prior_steps, judging=judging, known_band=known_band
    )
    (first, gain), (second, more) = half_pass(0), half_pass(1)
    model = paired(problem, regularised(problem, paired(problem, state.model.with_halves((first, second)))))
    return _recorded(problem, state, model, gain + more)


def _each_half(step: Callable[[Problem, Model, int], HalfModel], problem: Problem, state: SolverState) -> SolverState:
    return replace(state, model=state.model.with_halves(step(problem, state.model, index) for index in (0, 1)))


def _epoch(problem: Problem, state: SolverState) -> SolverState:
    model, moments, gain = adam.epoch(problem, state.model, state.moments, len(state.history))
    return _recorded(problem, replace(state, moments=moments), model, gain)


def _settle(problem: Problem, state: SolverState) -> SolverState:
    return replace(state, model=adam.finished(problem, state.model), moments=())


def _recorded(problem: Problem, state: SolverState, model: Model, gain: Tensor) -> SolverState:
    priors = [half.prior for half in model.halves]
    turn = sum(prior.turn.square().sum() for prior in priors) / 6
    shift = sum(prior.shift.square().sum() / len(prior.shift) for prior in priors) / 2
    views = sum(views.count for views in problem.halves)
    trusted = sum_over_processes(torch.cat([half.standing.weight for half in model.halves]).sum()).clamp(min=1)
    errors = math.degrees(math.sqrt(turn)), math.sqrt(shift)
    summary = PassSummary(model.band, model.rank, float(gain / trusted), *errors, 1 - float(trusted) / views)
    return replace(state, model=model, history=(*state.history, summary))


def _noise(problem: Problem, state: SolverState) -> SolverState:
    return replace(state, model=replace(state.model, noise=measure_noise(problem, state.model)))


def candidate_ranks(rank: int | None, focused: bool) -> tuple[int, ...]:
    """How many components the search starts with in each region. A given rank gets spares, which may prove better."""
    candidates = AUTO_RANKS[0] if rank is None else rank and padded(rank + 2) - 1
    return (candidates, TUNING.nuisance_rank if candidates else 0) if focused else (candidates,)


def _seed(problem: Problem, state: SolverState) -> SolverState:
    ranks = candidate_ranks(problem.settings.rank, len(problem.regions) > 1)
    return replace(state, model=with_more_components(problem, state.model, ranks))


def _grow(problem: Problem, state: SolverState) -> SolverState:
    """Add candidates while nearly all are in use, and let them search."""
    model, rank = state.model, state.model.ranks[0]
    if problem.settings.rank is not None or rank >= problem.settings.most_rank:
        return state
    if int((~in_use(problem, model)[:rank]).sum()) >= _SPARE_CANDIDATES:
        return state
    # What the model lacks counts as noise, and hides weaker components, so the noise is measured again.
    search = (Step("pass", model.band),) * _MORE_PASSES + (Step("noise", model.band), Step("grow", model.band))
    grown = with_more_components(problem, model, (AUTO_RANKS[AUTO_RANKS.index(rank) + 1], *model.ranks[1:]))
    return replace(state, model=grown, plan=search + state.plan)


def _limit(problem: Problem, state: SolverState) -> SolverState:
    """Stop marching once further shells would add little."""
    model = state.model
    if not problem.settings.shortcuts or model.band < problem.shell(TUNING.judging_cycles):
        return state
    earlier = sorted(
        {each.band for each in state.history if bool(each.rank) == bool(model.rank) and each.band < model.band}
    )
    if len(earlier) < 2 or has_more_to_gain(problem, model, earlier[-2:]):
        return state
    ending = max(index for index, step in enumerate(state.plan) if step.kind == "noise")
    return replace(state, plan=tuple(replace(step, band=model.band) for step in state.plan[ending:]))


def _prune(problem: Problem, state: SolverState) -> SolverState:
    """End the search: keep the supported components, or the given number."""
    model, wanted = replace(state.model, searching=False), problem.settings.rank
    if wanted is not None or model.rank == 0:
        index = np.arange(model.rank)
        return replace(state, model=model.keep((index < (wanted or 0)) | (index >= model.ranks[0])))
    return pruned(replace(state, model=model), support(problem, model))


def pruned(state: SolverState, found: Support) -> SolverState:
    """Without the components that are not supported. Those in the focus are added to `dropped`."""
    model, kept, rank = state.model, found.supported, state.model.ranks[0]
    kept[rank:] &= kept[:rank].any()  # nuisance components serve only those in the focus
    variance = torch.stack([half.volumes[1:].square().mean((1, 2, 3)) for half in model.halves]).mean(0).cpu().numpy()
    rows = np.stack([variance, found.agreement, found.evidence], 1)[:rank][~kept[:rank]].tolist()
    return replace(state, model=model.keep(kept), dropped=(*starmap(Candidate, rows), *state.dropped))


def _widen(problem: Problem, state: SolverState) -> SolverState:
    """From every stride-th view to all. The others start from the input."""

    def widened(half: HalfModel, views: Views) -> HalfModel:
        index, poses = views.tensor(views.every(state.stride)), views.input_poses()
        coefficients = half.coefficients.new_zeros((len(views), half.coefficients.shape[1]))
        coefficients[:, 0].copy_(half.prior.group_scale.index_select(0, views.group))
        fresh = replace(
            half, coefficients=coefficients, poses=poses, anchor=poses, standing=Standing.trusting(coefficients)
        )
        return fresh.per_view(lambda new, known: new.index_copy(0, index, known), half)

    first, second = map(widened, state.model.halves, problem.halves)
    return replace(state, model=replace(state.model, halves=(first, second)), stride=1)


_STEPS: dict[str, Callable[[Problem, SolverState], SolverState]] = {
    "pass": _pass,
    "judge": partial(_pass, judging=True),
    "screen": partial(_each_half, screened),
    "readmit": partial(_each_half, readmitted_if_unrelated),
    "search": partial(_each_half, searched),
    "epoch": _epoch,
    "settle": _settle,
    "align": partial(_each_half, align),
    "noise": _noise,
    "seed": _seed,
    "grow": _grow,
    "limit": _limit,
    "prune": _prune,
    "widen": _widen,
}
_COST = {"pass": 1.0, "judge": 1.2, "search": 1.0, "screen": 0.5, "epoch": 1.0, "align": 0.4, "prune": 0.4}
