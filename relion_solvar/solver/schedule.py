"""The solver's steps in order. `advance` takes one, and depends on nothing but the problem and the state."""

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
from relion_solvar.solver.junk.judging import readmitted_if_unrelated, screened
from relion_solvar.solver.junk.search import searched
from relion_solvar.solver.model import HalfModel, Model, Problem
from relion_solvar.solver.paper import adam
from relion_solvar.solver.polishing import polished
from relion_solvar.solver.start import widened, with_more_components
from relion_solvar.solver.support.marching import earlier_bands, has_more_to_gain
from relion_solvar.solver.support.rank import Support, in_use, support
from relion_solvar.solver.sweeps import align, measure_noise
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
    steps += [("grow", low), *[("widen", low), ("judge", low)] * thinned]
    band, judged = low, False
    for wider in _marching(problem, low):
        if wider >= fine and not judged:
            steps, judged = [*steps, ("judge", wider), ("grow", wider), ("limit", wider)], True
        elif thinned and steps[-2][0] == "grow":  # the search is over
            steps += [("widen", band), ("judge", wider), ("limit", wider)]
        else:
            steps += [("pass", wider), ("limit", wider)]
        band = wider
    # The components reach the last shells one pass after the mean, and are tested there. Many particles make one
    # further pass enough, which a given rank need not wait for.
    tested = settings.rank is None or not thinned
    ending = ["noise", *["widen"] * thinned, *["judge"] * tested, "prune"]
    if settings.refine_poses:  # they gain from the last shells only in the pass after the volumes have reached them
        ending += ["judge"] * (not tested) + ["search"] * settings.search_poses + ["pass"] * tested
    return steps + [(kind, full) for kind in (*ending, "judge")]


def _marching(problem: Problem, band: int) -> Iterator[int]:
    """The bands that follow this one."""
    growth = TUNING.band_growth[problem.settings.refine_poses]
    while band < problem.full_band:
        band = math.ceil(band * growth) if band * growth**1.5 < problem.full_band else problem.full_band
        yield band


def advance(problem: Problem, state: SolverState) -> SolverState:
    step, state = state.plan[0], replace(state, plan=state.plan[1:])
    if step.kind == "polish":
        state = _polish(problem, state, step.band)
    else:
        if step.band != state.model.band:
            state = replace(state, model=state.model.at_band(step.band, problem.box))
        state = _STEPS[step.kind](problem if step.kind == "widen" else problem.thinned(state.stride), state)
    return replace(state, model=state.model.as_the_writer_has_it(), moments=tuple(map(from_writer, state.moments)))


def _pass(problem: Problem, state: SolverState, judging: bool = False) -> SolverState:
    prior_steps = 3 if not state.history or state.history[-1].rank < state.model.rank else 1
    known_band = state.history[-1].band if state.history else 0
    (first, gain), (second, more) = (
        fisher_pass(problem, state.model, index, prior_steps, judging, known_band, _is_large(problem))
        for index in (0, 1)
    )
    model = paired(problem, regularised(problem, paired(problem, state.model.with_halves((first, second)))))
    return _recorded(problem, state, model, gain + more)


def _is_large(problem: Problem) -> bool:
    """Whether it takes the shortcuts that pay only where images, and not volumes, take the time."""
    return problem.settings.shortcuts and min(views.count for views in problem.halves) >= TUNING.search_views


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
    # A pass costs as the square of the rank, so a long search stays on the sample of views until it is over.
    kinds = [step.kind for step in state.plan]
    rest = state.plan[2:] if kinds[0] == "widen" and "widen" in kinds[1:] else state.plan
    grown = with_more_components(problem, model, (AUTO_RANKS[AUTO_RANKS.index(rank) + 1], *model.ranks[1:]))
    return replace(state, model=grown, plan=search + rest)


def _limit(problem: Problem, state: SolverState) -> SolverState:
    """Stop marching once further shells would add little. With many views, poses go on alone if only they gain."""
    model = state.model
    if not problem.settings.shortcuts or model.band < problem.shell(TUNING.judging_cycles):
        return state
    earlier = earlier_bands([each.band for each in state.history if bool(each.rank) == bool(model.rank)], model.band)
    if earlier is None:
        return state
    for_latents, for_poses = has_more_to_gain(problem, model, earlier)
    if for_latents or (for_poses and not _is_large(problem)):
        return state
    ending = max(index for index, step in enumerate(state.plan) if step.kind == "noise")
    plan = [replace(step, band=model.band) for step in state.plan[ending:]]
    return replace(state, plan=(*plan, *(Step("polish", band) for band in _marching(problem, model.band) if for_poses)))


def _polish(problem: Problem, state: SolverState, band: int) -> SolverState:
    """The last steps of a plan, which end where the mean's detail does."""
    model, reached = polished(problem, state.model, band)
    return replace(state, model=model, plan=state.plan if reached else ())


def _prune(problem: Problem, state: SolverState) -> SolverState:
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


def _widen(problem: Problem, state: SolverState) -> SolverState:
    """From every stride-th view to all, whose poses catch up under the present volumes. The next pass judges them."""
    if state.stride == 1:
        return state
    model, low = widened(problem, state.model, state.stride), min(problem.shell(TUNING.search_cycles), state.model.band)
    bands = [max(low // 2, 3), max(3 * low // 4, 3), low, *_marching(problem, low)]
    for band in (band for band in bands if band < model.band and problem.settings.refine_poses):
        model = model.with_halves(align(problem, replace(model, band=band), index) for index in (0, 1))
    return replace(state, model=model, stride=1)


_STEPS: dict[str, Callable[[Problem, SolverState], SolverState]] = {
    "pass": _pass,
    "judge": partial(_pass, judging=True),
    "screen": partial(_each_half, screened),
    "readmit": partial(_each_half, readmitted_if_unrelated),
    "search": partial(_each_half, searched),
    "epoch": _epoch,
    "settle": _settle,
    "align": partial(_each_half, align),  # only stored plans hold it
    "noise": _noise,
    "seed": _seed,
    "grow": _grow,
    "limit": _limit,
    "prune": _prune,
    "widen": _widen,
}
_COST = {
    "pass": 1.0,
    "judge": 1.2,
    "search": 1.0,
    "screen": 0.5,
    "epoch": 1.0,
    "align": 0.4,
    "prune": 0.4,
    "polish": 0.3,
}
