"""Which models of an island's latents the particles allow, scored on particles to which they were not fitted."""

from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.latents.likelihood import MISFIT, Likelihood
from relion_solvar.latents.mixture import Mixture
from relion_solvar.latents.models import Model, cloud_start, fit_models
from relion_solvar.threads import numpy_in_threads

LEAST_ODDS = 20  # by which the held-out particles must favour one model over another
LEAST_GAIN = 0.0005  # log-likelihood for each particle. A smaller gain says nothing, however many particles show it
RICHER_MARGIN = 1.5  # misfits by which a richer model must win, as it also gains from every flaw of the noise


@dataclass(frozen=True)
class Comparison:
    """What is left of an island's models."""

    allowed: tuple[Model, ...]  # one for each reading that was not ruled out, those with the fewest classes first
    fits: bool = True  # False if all of them are clearly worse than a mixture that names no verdict
    shortfall: float = 1.0  # about how many times as many particles would leave one reading


def compare_models(points: Mixture, data: Likelihood, are_frames: bool, seed: int) -> Comparison:
    """Fit every model to each half of the particles, and score it on the other. `points` cover the island."""
    if len(points) == 1 or len(data) < 2 * len(points):
        return Comparison((Model.of_points(points, data),), fits=len(points) == 1)
    order = np.random.default_rng(seed).permutation(len(data))
    halves = [data.select(order[start::2]) for start in (0, 1)]
    few = None if are_frames else cloud_start(points, data)  # outside the threads: kmeans is not safe in them
    fitted = numpy_in_threads(lambda half: fit_models(points, half, few), halves)

    def scored(name: str) -> tuple[Model, np.ndarray, float]:
        # [[first fit on its own half, and on the other], [second fit on the other half, and on its own]]
        table = [[each[name].mixture.weigh(half).log_likelihood for half in halves] for each in fitted]
        held_out, own = np.concatenate([table[1][0], table[0][1]]), np.concatenate([table[0][0], table[1][1]])
        better = fitted[int(table[1][0].mean() > table[0][1].mean())][name]
        return better.refitted(data), held_out, (own - held_out).mean() / 2

    names = [name for name in fitted[0] if name in fitted[1]]
    models, scores, overfit = map(list, zip(*numpy_in_threads(scored, names), strict=True))
    # A loop wins its ties with an open curve. But if it does worse than one whose ends lie apart, it has bridged a gap.
    parted = [score.mean() for model, score in zip(models, scores, strict=True) if model.has_parted_ends(data)]
    for index, model in enumerate(models):
        if model.lattice and model.lattice.axes == ("closed",) and scores[index].mean() < max(parted, default=-np.inf):
            models[index] = replace(model, is_clear=False)
    return _not_ruled_out(models, np.array(scores), np.array(overfit), data.misfit)


def _not_ruled_out(models: list[Model], scores: np.ndarray, overfit: np.ndarray, misfit: float) -> Comparison:
    """`scores` (M, n) are the held-out log-likelihoods under each model. Matrices below are [winner, loser].

    `overfit` (M,) is what each loses for each particle only because its parameters had to be estimated.
    """
    score = scores.mean(axis=1) - 2 * misfit * np.array([model.is_suspect and model.is_clear for model in models])
    gain = score[:, None] - score
    error = np.array([(scores - each).std(axis=1) for each in scores]) / np.sqrt(scores.shape[1])
    error = np.maximum(error, np.log(LEAST_ODDS) / scores.shape[1])  # what chance could give
    classes, freedom = np.array([(model.reading.classes, model.reading.freedom) for model in models]).T
    clear = np.array([model.is_clear for model in models])
    if not clear.any():
        return Comparison((models[0],), fits=False)
    holds = (classes[:, None] >= classes) & (freedom[:, None] >= freedom)
    holds &= ~np.outer([model.rivals_continua for model in models], classes == 1)
    richer = holds & (~holds.T | np.tri(len(models), k=-1, dtype=bool))  # of two with one reading, the later

    tie = np.maximum(np.where(holds & holds.T, MISFIT, misfit / 2), error)

    def needed(among: np.ndarray) -> np.ndarray:
        """A richer model can imitate a simpler one, so a tie goes to the simpler, as does a gain within misfit."""
        return among & ~(richer & among & (gain < tie)).any(axis=1)

    # A line with gaps could imitate any points on it, were its knots closer. It loses little by that alone.
    has_gaps = np.array([model.lattice is not None and model.lattice.axes == ("gapped",) for model in models])
    margin = np.where(holds, RICHER_MARGIN * misfit, np.where(has_gaps, MISFIT / 2, LEAST_GAIN))
    doubt = error + (overfit - overfit[:, None]).clip(0)
    wins = gain > margin + doubt
    # Until a model has beaten those that it enriches, its lead may be all misfit, and so rules out no rival either.
    is_proven = needed(clear) & ~(holds & ~holds.T & clear & ~wins).any(axis=1)
    left = np.flatnonzero(needed(clear & ~wins[is_proven].any(axis=0)))
    best = left[score[left].argmax()]
    allowed = {models[index].reading: index for index in sorted(left, key=lambda index: -gain[best, index])}

    # Doubt falls as the root of the number of particles. A lead under a third of it is taken to be that large.
    lead = np.maximum(np.abs(gain[best] - margin[best]), doubt[best] / 3)
    rivals = [index for index in allowed.values() if index != best]
    # A sheet can span classes that each move. If a model of those fits better, the sheet has won only by default.
    is_spanned = (freedom[best] > 1) & (classes > classes[best]) & (freedom == 1)
    beats_best = gain[:, best] > np.where(is_spanned, 0, 4 * misfit + error[:, best])
    return Comparison(
        allowed=tuple(models[allowed[reading]] for reading in sorted(allowed)),
        fits=not beats_best[~clear].any(),
        shortfall=2 * max([1.0, *((doubt[best, index] / lead[index]) ** 2 for index in rivals)]),
    )
