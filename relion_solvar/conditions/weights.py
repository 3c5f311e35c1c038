"""The weights of a mixture's P pieces in each condition, by likelihood, with errors that allow for micrographs.

    log weight[condition, view] = log start + basis @ (shared + own[condition] + bias[view]), less a constant

A state may prefer some views, or seem to. `bias` keeps that from passing for a difference between conditions that have
different views. Nuisance parameters, such as the size of the noise, also have a shared value and one for each
condition. All parameters have normal priors, of which three widths are learnt. See docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse, special

from relion_solvar.conditions.sampling import Sample
from relion_solvar.conditions.shapes import Shares
from relion_solvar.latents.populations import CLASS_SD

LEAST_SD = 0.2  # of a log weight, for a learnt prior. Any narrower, and the errors would claim more than was seen

_MOST_STEPS, _MOST_DAMPING = 25, 20  # at which the fit stops unsettled. Three failed steps in a row reach that damping
_LONGEST_STEP = 2.0  # in a log weight. The likelihood is far from quadratic over more
_SETTLED = 0.05  # log-likelihood that one more step would gain
_NUDGE = 1e-3  # of a nuisance parameter, for its derivative


@dataclass(frozen=True)
class Pieces:
    """A mixture whose weights are sought."""

    log_densities: Callable[[int, np.ndarray], np.ndarray]  # (n, P) of a condition's rows, given its nuisance (m,)
    log_start: np.ndarray  # (P,)
    free: np.ndarray  # (P, f) ways in which the log weights vary with a prior of CLASS_SD, such as a class as a whole
    detail: np.ndarray  # (P, b) ways in which the log weights vary inside classes, whose prior width is learnt
    nuisance_sd: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))  # (2, m) priors: shared, and own

    @property
    def basis(self) -> np.ndarray:
        """(P, B)"""
        return np.hstack([self.free, self.detail])


@dataclass(frozen=True)
class Weights:
    """A fit. Its D parameters stand in 1 + C + V rows: shared, own and bias. Each row has the B, then the m."""

    sample: Sample
    pieces: Pieces
    values: np.ndarray  # (1 + C + V, B + m)
    widths: np.ndarray  # (3,) of the priors on the shared detail, on each condition's, and on the views' bias
    covariance: np.ndarray | None = None  # (D, D) were the particles independent
    scores: np.ndarray | None = None  # (micrographs, D) the slope of each micrograph's log-likelihood

    @property
    def prior_sd(self) -> np.ndarray:
        """Shaped as the values."""
        count, (shared, own) = len(self.sample.sizes), self.pieces.nuisance_sd
        is_class = np.arange(self.pieces.basis.shape[1]) < self.pieces.free.shape[1]
        first, second = (np.where(is_class, CLASS_SD, width) for width in self.widths[:2])
        rows = (
            np.append(first, shared),
            np.append(second, own) * (count > 1),
            np.append(0 * first + self.widths[2], 0 * own),
        )
        return np.repeat(rows, [1, count, len(self.values) - 1 - count], axis=0) + 1e-9

    @property
    def penalty(self) -> float:
        return float(np.square(self.values / self.prior_sd).sum() / 2)

    @property
    def by_view(self) -> np.ndarray:
        """(C, V, P) the weights."""
        basis, count = self.pieces.basis, len(self.sample.sizes)
        terms = self.values[:, : basis.shape[1]] @ basis.T
        return special.softmax(self.pieces.log_start + terms[0] + terms[1 : 1 + count, None] + terms[1 + count :], 2)

    def nuisance(self, condition: int) -> np.ndarray:
        return (self.values[0] + self.values[1 + condition])[self.pieces.basis.shape[1] :]

    def averaged(self, member: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights (C, K) of K kinds in these shares of the `views` (C, V), and their slopes (C, K, D).

        `member` (P, K) is how much of each piece belongs to each kind.
        """
        weights, basis, count = self.by_view, self.pieces.basis, len(views)
        centred = basis - (weights @ basis)[:, :, None]
        each = member.T @ (centred * (weights * views[..., None])[..., None])
        slopes = np.zeros((count, member.shape[1], *self.values.shape))
        slopes[:, :, 1 + count :, : basis.shape[1]] = each.transpose(0, 2, 1, 3)
        for rows in (0, 1 + np.arange(count)):
            slopes[np.arange(count), :, rows, : basis.shape[1]] = each.sum(axis=1)
        return np.einsum("cv,cvp->cp", views, weights) @ member, slopes.reshape(count, member.shape[1], -1)

    def error(self, slopes: np.ndarray) -> np.ndarray:
        """(...) standard errors of quantities with these `slopes` (..., D): from the scatter between micrographs,
        or as for independent particles if that is more.
        """
        assert self.covariance is not None and self.scores is not None
        influence = slopes @ self.covariance
        scatter = np.square(influence @ self.scores.T).sum(-1) + np.square(influence / self.prior_sd.ravel()).sum(-1)
        return np.sqrt(np.maximum(scatter, (influence * slopes).sum(-1)))

    def shares(self, member: np.ndarray, count: int) -> Shares:
        """Of the kinds that `member` (P, K) gives, in the first `count` conditions.

        Conditions are compared as if all had the same views. What that changes also counts as error.
        """
        views, sizes = self.sample.views, self.sample.sizes * (np.arange(len(self.sample.sizes)) < count)
        part = sizes / sizes.sum()
        own, own_slopes = self.averaged(member, views)
        alike, slopes = self.averaged(member, np.tile(part @ views, (len(part), 1)))
        difference, error = alike - part @ alike, self.error(slopes - np.tensordot(part, slopes, 1))
        # Student's t for each condition against the others, with Bonferroni's correction.
        micrographs = self.sample.micrographs[:count]
        freedom = np.minimum(micrographs, micrographs.sum() - micrographs)[:, None] - 1
        chance = np.where(freedom > 0, 2 * special.stdtr(freedom, -np.abs(difference / (error + 1e-9))[:count]), 1)
        tests = np.prod([each if each > 2 else 1 for each in chance.shape])
        error = np.hypot(self.error(own_slopes), own - alike)
        return Shares(own[:count], error[:count], (tests * chance.min(axis=0)).clip(max=1))


def fit_weights(sample: Sample, pieces: Pieces) -> Weights:
    """By Fisher scoring, damped where it overshoots. The information comes from the particles' own slopes."""
    shape = 1 + sum(sample.views.shape), pieces.basis.shape[1] + pieces.nuisance_sd.shape[1]
    fit = Weights(sample, pieces, np.zeros(shape), np.array([1, 1, 0.3]))
    log_likelihood, information, scores = _slopes(fit)
    damping = 1.0
    for _ in range(_MOST_STEPS):
        fit = _with_learnt_widths(fit, information, scores.sum(axis=0))
        slope = scores.sum(axis=0) - (fit.values / fit.prior_sd**2).ravel()
        step = (_inverse(information, fit.prior_sd / damping) @ slope).reshape(shape)
        if step.ravel() @ slope / 2 < _SETTLED or damping > _MOST_DAMPING:
            break
        tried = replace(fit, values=fit.values + step / max(1, np.abs(step).max() / _LONGEST_STEP))
        found = _slopes(tried)
        if found[0] - tried.penalty > log_likelihood - fit.penalty:
            fit, (log_likelihood, information, scores), damping = tried, found, max(damping / 1.5, 1)
        else:
            damping *= 3
    fewest = max(sample.micrographs.min(), 2)
    return replace(fit, covariance=_inverse(information, fit.prior_sd), scores=scores * np.sqrt(fewest / (fewest - 1)))


def _inverse(information: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
    """(D, D) the posterior's covariance."""
    sd = prior_sd.ravel()
    return sd[:, None] * np.linalg.inv(sd[:, None] * information * sd + np.eye(len(sd))) * sd


def _slopes(fit: Weights) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, its information (D, D), and each micrograph's slope (micrographs, D)."""
    sample, pieces, (rows, columns) = fit.sample, fit.pieces, fit.values.shape
    basis, micrographs = pieces.basis.astype(np.float32), max(each.max() for each in sample.micrograph) + 1
    total, information, summed = 0.0, np.zeros((rows, rows, columns, columns)), np.zeros((micrographs, rows, columns))
    for condition, weights in enumerate(fit.by_view.astype(np.float32)):
        view, nuisance = sample.view[condition], fit.nuisance(condition)
        densities = pieces.log_densities(condition, nuisance)
        highest = densities.max(axis=1, keepdims=True)
        chances = np.exp(densities - highest) * (weights + 1e-20)[view]
        likelihood = chances.sum(axis=1, keepdims=True)
        chances /= likelihood
        total += float((highest + np.log(likelihood)).sum(dtype=float))
        nudged = (pieces.log_densities(condition, nuisance + each) for each in _NUDGE * np.eye(len(nuisance)))
        # The likelihood's relative change has a mean of 0 under the model. The change of its logarithm is biased.
        others = [np.einsum("np,np->n", chances, np.expm1(each - densities)) / _NUDGE for each in nudged]
        scores = np.column_stack([(chances - weights[view]) @ basis, *others]).astype(float)
        for group in np.unique(view):
            own, where = scores[view == group], sample.micrograph[condition][view == group]
            blocks = [0, 1 + condition, 1 + len(sample.sizes) + group]
            information[np.ix_(blocks, blocks)] += own.T @ own
            adding = sparse.csr_array((np.ones(len(own)), (where, np.arange(len(own)))), (micrographs, len(own)))
            summed[:, blocks] += (adding @ own)[:, None]
    return total, information.transpose(0, 2, 1, 3).reshape(rows * columns, -1), summed.reshape(micrographs, -1)


def _with_learnt_widths(fit: Weights, information: np.ndarray, slope: np.ndarray) -> Weights:
    """One of MacKay's steps: a prior's variance is its parameters' sum of squares over the number that are measured."""
    covariance, shape, count = _inverse(information, fit.prior_sd), fit.values.shape, len(fit.sample.sizes)
    values = (covariance @ (slope + information @ fit.values.ravel())).reshape(shape)
    measured = 1 - covariance.diagonal().reshape(shape) / fit.prior_sd**2
    first, last = fit.pieces.free.shape[1], fit.pieces.basis.shape[1]
    groups = np.s_[0, first:last], np.s_[1 : 1 + count, first:last], np.s_[1 + count :, :last]
    widths = [np.sqrt(np.square(values[each]).sum() / max(measured[each].sum(), 1e-9)) for each in groups]
    return replace(fit, widths=np.clip(widths, LEAST_SD, CLASS_SD))
