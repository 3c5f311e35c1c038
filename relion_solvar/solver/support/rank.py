"""Which components are real. Each must be found by both halves, and each half's must predict the other's images."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.solver.collective import from_writer, sum_over_processes, to_array
from relion_solvar.solver.gauge import imaging_modes
from relion_solvar.solver.halves import agreement
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.posterior import Observations, cholesky
from relion_solvar.solver.problem import Problem, Shared
from relion_solvar.solver.sweeps import observe, prior_factor_for
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_ERROR_SAMPLE = 1000  # views


@dataclass(frozen=True)
class Support:
    agreement: np.ndarray  # (r,)
    evidence: np.ndarray  # (r,)

    @property
    def supported(self) -> np.ndarray:
        """(r,) bool."""
        return self._reaching(TUNING.least_evidence)

    def kept(self, rank: int, final: bool) -> np.ndarray:
        """(r,) bool. The first `rank` lie in the focus, and the others serve only those.

        A weak component gains once the idle candidates are gone, so one that is close stays for the `final` test.
        """
        passed = self.supported if final else self._reaching(TUNING.shown_evidence)
        return passed & passed[:rank].any()

    def _reaching(self, evidence: float) -> np.ndarray:
        return (self.agreement >= TUNING.least_agreement) & (self.evidence >= evidence)


def support(problem: Problem, model: Model) -> Support:
    return Support(*(to_array(from_writer(test(problem, model))) for test in (agreement, evidence)))


def in_use(problem: Problem, model: Model) -> np.ndarray:
    """(r,) bool: the candidates that have found something worth more candidates.

    Among many components of like size the halves may each have found others, so one that single images measure counts
    without their agreement. A weak one does not: any volume in a disordered region has some evidence.
    """
    found = support(problem, model)
    measured = to_array(from_writer((model.halves[0].measured + model.halves[1].measured)[1:] / 2))
    clear = (found.agreement >= TUNING.clear_agreement) | (measured >= TUNING.clear_measurement)
    return clear & (found.evidence >= TUNING.least_evidence)


def evidence(problem: Problem, model: Model) -> Tensor:
    """(r,) score test, in standard errors, that a component raises the likelihood of the half it never saw.

    Contrast, imaging, pose and the components before it are marginalised first. Each image counts once. Two errors of
    the model are the same in both halves, and do not count: what images from one direction share, which is an error of
    the mean, and the variance that interpolating the mean adds.
    """
    scores = []
    for index, whole in enumerate(problem.halves):
        chosen = np.flatnonzero(whole.primary)
        views, half = (
            whole.select(chosen),
            _with_imaging_modes(problem, model.crossed(index).select(whole.tensor(chosen))),
        )
        slope, information = _slopes(problem, model, views, half, oversampling=2)
        weight = half.quality.weight[:, None]
        expected = information * (1 + _interpolation_variance(problem, model, views, half, slope, information))
        nearby = _of_neighbours(weight * slope) / _of_neighbours(weight * information).clamp(min=1e-6)
        excess = weight * (slope * (slope - information * nearby) - expected)
        excess = excess / (1 + information) ** 2
        sums = sum_over_processes(torch.stack([excess.sum(0), excess.square().sum(0)]))
        scores.append(sums[0] / sums[1].clamp(min=1e-30).sqrt())
    return (scores[0] + scores[1]) / 2


def _of_neighbours(values: Tensor) -> Tensor:
    """(n, r) sums over the views before and after each, which look from nearly the same direction."""
    reach = TUNING.neighbouring_views
    padded = torch.nn.functional.pad(values, (0, 0, reach, reach + 1))
    return padded.unfold(0, 2 * reach + 1, 1)[:-1].sum(2) - values


def _interpolation_variance(
    problem: Problem, model: Model, views: Views, half: HalfModel, slope: Tensor, information: Tensor
) -> Tensor:
    """(r,) relative to that of noise. It is measured by how a sample's slopes change on a grid half as fine."""
    sample = views.every(max(views.count // _ERROR_SAMPLE, 1))
    index = views.tensor(sample)
    rough = _slopes(problem, model, views.select(sample), half.select(index), oversampling=1)[0]
    terms = torch.stack([(rough - slope.index_select(0, index)) ** 2, information.index_select(0, index)])
    error, noise = sum_over_processes(half.quality.weight.index_select(0, index) @ terms)
    return TUNING.interpolation_share * error / noise.clamp(min=1e-30)


def _slopes(problem: Problem, model: Model, views: Views, half: HalfModel, oversampling: int) -> tuple[Tensor, Tensor]:
    """(n, r) slope and curvature of the log-likelihood in each latent, given the nuisances and earlier latents."""
    grid = problem.kernel.to_grid(half.volumes, oversampling)
    observations = observe(Shared.of(problem, model, 0), views, half, grid)
    factor, components = prior_factor_for(half, observations), slice(1, 1 + model.rank)
    factor = torch.cat([factor[:, :1], factor[:, components.stop :], factor[:, components]], 1)
    slopes, curvatures = zip(*(_innovations(chunk, factor, model.rank) for chunk in observations), strict=True)
    return torch.cat(slopes), torch.cat(curvatures)


def _with_imaging_modes(problem: Problem, half: HalfModel) -> HalfModel:
    """With further channels that take up each image's own blur and background."""
    mask = resample_mask(problem.mask, half.volumes.shape[-1])
    modes = TUNING.blur_sd * imaging_modes(half.volumes[0], mask, problem.diameter)
    coefficients = torch.nn.functional.pad(half.coefficients, (0, len(modes)))
    uncertainty = torch.nn.functional.pad(half.uncertainty, (0, len(modes)) * 2)
    return replace(half, volumes=torch.cat([half.volumes, modes]), coefficients=coefficients, uncertainty=uncertainty)


def _innovations(observations: Observations, factor: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """(n, r) slope and curvature of the log-likelihood in each of the last variables, given those before it."""
    precision, signal = observations.whitened(factor)
    lower = cholesky(precision)
    pivot = lower.diagonal(dim1=1, dim2=2)[:, -rank:]
    solved = torch.linalg.solve_triangular(lower, signal[..., None], upper=False)[:, -rank:, 0]
    return solved * pivot, (pivot**2 - 1).clamp(min=0)
