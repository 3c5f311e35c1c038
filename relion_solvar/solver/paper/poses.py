"""The paper's updates of each view's pose and contrast, and of the mean. No prior holds a pose or a contrast."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import from_shells, from_spectrum, fsc, spectrum
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import IMAGE, SHIFT, TURN, Batch, Kernel
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.fisher import preconditioned
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.objectives import loss_terms, ml_loss
from relion_solvar.solver.posterior import cholesky
from relion_solvar.solver.problem import Problem, Shared, each_half
from relion_solvar.solver.views import Poses, Views

_NEWTON_ITERATIONS = 10
_LONGEST_TURN = 1.0  # of one step, in shells at the edge of the band
_LONGEST_SHIFT = 0.25  # of one step, in periods at the edge of the band
_CONTRAST_RANGE = (0.1, 3.0)
_MEAN_STEPS = 2


@dataclass(frozen=True)
class _ViewLoss:
    """n views at a given pose and contrast, with the latents marginalised."""

    gram: Tensor  # (n, K, K)
    loss: Tensor  # (n,) negative log-likelihood
    coefficients: Tensor  # (n, c) as in HalfModel
    factor: Tensor  # (n, r, r) Cholesky factor of the latents' precision

    @classmethod
    def of(cls, gram: Tensor, contrast: Tensor, channels: int) -> "_ViewLoss":
        precision, signal, energy = loss_terms(gram, contrast, channels)
        factor = cholesky(precision + torch.eye(channels - 1, device=gram.device))
        whitened = torch.linalg.solve_triangular(factor, signal[..., None], upper=False)
        latents = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)[..., 0]
        coefficients = contrast[:, None] * torch.cat([torch.ones_like(contrast[:, None]), latents], 1)
        return cls(gram, ml_loss(precision, signal, energy), coefficients, factor)

    def descent(self, columns: slice) -> tuple[Tensor, Tensor]:
        """Minus the loss's gradient (n, d), and its Gauss-Newton curvature (n, d, d), in the SHIFT or the TURN."""
        channels = self.coefficients.shape[1]
        block = slice(channels + columns.start, channels + columns.stop)
        rows = self.gram[:, block]
        slope = rows[:, :, channels + IMAGE] - (rows[:, :, :channels] * self.coefficients[:, None]).sum(2)
        coupling = rows[:, :, 1:channels].mT * self.coefficients[:, :1, None]
        absorbed = torch.linalg.solve_triangular(self.factor, coupling, upper=False)
        return slope, rows[:, :, block] - absorbed.mT @ absorbed


def improve_poses(shared: Shared, views: Views, half: HalfModel, shifts: bool) -> HalfModel:
    """The half after one gradient step on each rotation, and if asked for, Newton's method on each shift first.

    A view's rate is the inverse of its summed curvature: the largest that cannot overshoot along any axis.
    """
    kernel, channels = shared.kernel, half.channels
    grid, results = kernel.to_grid(half.volumes), []
    for part, batch in views.batches(half.poses, views.weighting(shared.noise, shared.band)):
        contrast = half.coefficients[part, 0]
        tangent = _ViewLoss.of(kernel.gram(grid, batch), contrast, channels).coefficients
        fit, shift = _ViewLoss.of(kernel.gram(grid, batch, tangent), contrast, channels), batch.shift
        if shifts:
            fit, shift = _newton_shifts(kernel, grid, batch, fit, _LONGEST_SHIFT / shared.band)
        slope, curvature = fit.descent(TURN)
        step = _shortened(slope / _trace(curvature), _LONGEST_TURN / shared.band)
        results.append((fit.coefficients, shift, half.poses.turn[part] + step))
    coefficients, shift, turn = map(torch.cat, zip(*results, strict=True))
    return replace(half, coefficients=coefficients, poses=Poses(shift, turn))


def _newton_shifts(
    kernel: Kernel, grid: Grid, batch: Batch, fit: _ViewLoss, longest: float
) -> tuple[_ViewLoss, Tensor]:
    """The fit at better shifts, and these (n, 2). A step that does not lower a view's loss is tried at half length."""
    shift, length, identity = batch.shift, torch.ones_like(fit.loss), torch.eye(2, device=batch.shift.device)
    contrast, channels = fit.coefficients[:, 0], fit.coefficients.shape[1]
    for _ in range(_NEWTON_ITERATIONS):
        slope, curvature = fit.descent(SHIFT)
        inverse = torch.linalg.inv_ex(curvature + 1e-4 * _trace(curvature)[..., None] * identity)[0]
        moved = shift + length[:, None] * _shortened((inverse * slope[:, None]).sum(2), longest)
        trial = _ViewLoss.of(kernel.gram(grid, replace(batch, shift=moved), fit.coefficients), contrast, channels)
        better = trial.loss < fit.loss
        fit = _ViewLoss.of(torch.where(better[:, None, None], trial.gram, fit.gram), contrast, channels)
        shift, length = torch.where(better[:, None], moved, shift), torch.where(better, 1.0, length / 2)
    return fit, shift


def _trace(curvature: Tensor) -> Tensor:
    """(n, 1), never zero."""
    return curvature.diagonal(dim1=1, dim2=2).sum(1, keepdim=True).clamp(min=1e-6)


def _shortened(steps: Tensor, longest: float) -> Tensor:
    return steps * (longest / steps.norm(dim=1, keepdim=True).clamp(min=longest))


def improve_contrast(shared: Shared, views: Views, half: HalfModel) -> HalfModel:
    """The half with the scale that best fits each prediction to its image, and each group's to all of its images.

    Where contrast is not refined, a view takes its group's. The groups' scales average 1.
    """
    channels = half.channels
    grid, results = shared.kernel.to_grid(half.volumes), []
    for part, batch in views.batches(half.poses, views.weighting(shared.noise, shared.band)):
        gram, contrast = shared.kernel.gram(grid, batch), half.coefficients[part, 0].clamp(min=_CONTRAST_RANGE[0])
        weights = _ViewLoss.of(gram, contrast, channels).coefficients / contrast[:, None]
        products = (gram[:, :, :channels] * weights[:, None]).sum(2)
        results.append((weights, products[:, channels + IMAGE], (products[:, :channels] * weights).sum(1)))
    weights, overlap, size = map(torch.cat, zip(*results, strict=True))
    terms = torch.stack([overlap, size, torch.ones_like(size)], 1) * half.quality.weight[:, None]
    overlaps, sizes, counts = sum_over_processes(
        terms.new_zeros((len(shared.noise), 3)).index_add_(0, views.group, terms)
    ).unbind(1)
    scale = torch.where(sizes > 0, overlaps / sizes.clamp(min=1e-30), 1.0).clamp(*_CONTRAST_RANGE)
    average = (scale * counts).sum() / counts.sum()
    contrast = scale.index_select(0, views.group)
    if shared.settings.refine_contrast:
        contrast = (overlap / size.clamp(min=1e-30)).clamp(*_CONTRAST_RANGE)
    prior = replace(half.prior, group_scale=scale / average)
    return replace(half, coefficients=weights * (contrast / average)[:, None], prior=prior)


def improve_means(problem: Problem, model: Model) -> Model:
    """Each half's mean by homogeneous reconstruction at its current poses and contrasts.

    It is weighted by the halves' FSC, which is measured once inside the mask and once outside.
    """
    inside = resample_mask(problem.mask, model.box)
    masks = torch.stack([inside, 1 - inside])
    maps = each_half(_reconstruction, problem, model)
    weight = from_shells(fsc(maps[0] * masks, maps[1] * masks).clamp(min=0), model.box)
    halves = []
    for half, unfiltered in zip(model.halves, maps, strict=True):
        mean = (from_spectrum(spectrum(unfiltered) * weight) * masks).sum(0, keepdim=True)
        volumes, estimate = torch.cat([mean, half.volumes[1:]]), torch.cat([unfiltered, half.estimate[1:]])
        halves.append(replace(half, volumes=volumes, estimate=estimate))
    return model.with_halves(halves)


def _reconstruction(shared: Shared, views: Views, half: HalfModel) -> Tensor:
    """(1, b, b, b) least-squares map, by Newton steps from the mean, which any projector can take."""
    kernel = shared.kernel
    weighting, contrast, mean = views.weighting(shared.noise, shared.band), half.coefficients[:, 0], half.volumes[:1]
    coverage = (
        shared.coverage(views, shared.noise, half.box)
        * sum_over_processes(contrast.square() @ half.quality.weight)
        / views.count
    )
    residual = torch.stack([-(contrast**2), contrast, 0 * contrast], 1).mul_(half.quality.weight[:, None])[..., None]
    for _ in range(_MEAN_STEPS):
        grid, out = kernel.to_grid(mean), kernel.zeros(1, half.box, views.device)
        for part, batch in views.batches(half.poses, weighting):
            kernel.back_project(out, grid, batch, residual[part])
        mean = mean + preconditioned(sum_over_processes(kernel.from_grid(out)), coverage, shared.band)
    return mean
