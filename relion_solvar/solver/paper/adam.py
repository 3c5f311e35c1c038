"""The paper's recipe: Adam on mini-batches through autograd, with frequency marching.

While it runs, the components in a half's `estimate` are the free parameters, low-pass filtered after
every step, and those in its `volumes` are the same within their regions.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map
from relion_solvar.fourier.volumes import from_spectrum, inner_products, radius, shell_means, shell_sums, spectrum
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.halves import highpass, paired
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.objectives import LOSSES, loss_terms, ml_loss
from relion_solvar.solver.paper import autograd, poses
from relion_solvar.solver.paper.regulariser import Penalty, penalty
from relion_solvar.solver.posterior import Posterior, with_factor, with_unit_latents
from relion_solvar.solver.priors import improve_prior_factor
from relion_solvar.solver.problem import Problem, Shared, updated
from relion_solvar.solver.sweeps import observe, prior_factor_for
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_CUTOFFS = (0.25, 0.5, 1.0)  # of Nyquist; each holds for an equal share of the epochs
_LEAST_CUTOFF = 3  # shells
_PERIOD = 5  # epochs between updates of the shifts, the contrasts and the mean
_LEAST_STEPS = 10  # of an epoch: small sets get smaller batches
_FREE_EPOCHS = 2  # at each cutoff, without the regulariser: new shells have no FSC before they are fitted
_PRIOR_STEPS = 4
_EPSILON = 1e-2  # of a component's mean gradient


@dataclass(frozen=True)
class _Stage:
    """The epochs that share a cutoff."""

    cutoff: int  # last shell of the components
    first: int
    length: int


def _stages(problem: Problem) -> list[_Stage]:
    """Of each epoch. The last always reaches the full band."""
    count, full = problem.settings.epochs or TUNING.adam_epochs[problem.settings.refine_poses], problem.full_band
    levels = [min(max(round(share * problem.box / 2), _LEAST_CUTOFF), full) for share in _CUTOFFS]
    cutoffs = [levels[-1 - left * len(levels) // count] for left in reversed(range(count))]
    return [_Stage(cutoff, cutoffs.index(cutoff), cutoffs.count(cutoff)) for cutoff in cutoffs]


def bands(problem: Problem) -> list[int]:
    """The model's band in each epoch. Poses see the mean's whole band, whatever the components' cutoff."""
    return [problem.full_band if problem.settings.refine_poses else stage.cutoff for stage in _stages(problem)]


def epoch(
    problem: Problem, model: Model, moments: tuple[Tensor, ...], number: int
) -> tuple[Model, tuple[Tensor, ...], Tensor]:
    """The model and moments after epoch `number`, and the views' summed log-likelihood gain over the mean alone.

    The moments are Adam's step count, first moment and second moment, for one half and then the other.
    """
    stages, settings = _stages(problem), problem.settings
    stage, gain = stages[number], model.noise.new_zeros(())
    due = number % _PERIOD == 0
    if number == (0 if settings.refine_poses else stage.first):
        model = poses.improve_means(problem, model)  # the band has grown
    if settings.refine_poses:
        model = updated(partial(poses.improve_poses, shifts=due), problem, model)
    if due:
        model = poses.improve_means(problem, updated(poses.improve_contrast, problem, model))
    if model.rank:
        model, moments, gain = _improve_components(problem, model, moments, number, stage)
    return (paired(problem, model) if number == len(stages) - 1 else model), moments, gain


def _improve_components(
    problem: Problem, model: Model, moments: tuple[Tensor, ...], number: int, stage: _Stage
) -> tuple[Model, tuple[Tensor, ...], Tensor]:
    """One epoch of Adam in each half, on the smallest grid that holds the cutoff."""
    low = model.at_band(stage.cutoff, model.box)
    if not moments or moments[1].shape != low.halves[0].estimate[1:].shape:
        zeros = torch.zeros_like(low.halves[0].estimate[1:])
        moments = (zeros.new_zeros(()), zeros, zeros) * 2
    views = (problem.halves[0].count + problem.halves[1].count) / 2
    weight, age = problem.joint_coverage(low) / (2 * views), number - stage.first
    penalise = None
    if age >= _FREE_EPOCHS:
        first, second = (half.volumes[1:] for half in low.halves)
        penalise = penalty(problem.settings.objective, first, second, shell_means(weight), views)

    masks, halves = problem.channel_masks(model.ranks, model.box)[1:], []
    new_moments: list[Tensor] = []
    gain = model.noise.new_zeros(())
    for index, half in enumerate(model.halves):
        own = Shared.of(problem, low, index), problem.halves[index], low.halves[index]
        descent = _Descent(*own, weight, penalise, moments[3 * index : 3 * index + 3])
        batches = list(_mini_batches(problem.halves[index], (problem.settings.seed, number, index)))
        for step, chosen in enumerate(batches):
            progress = (age + step / len(batches)) / stage.length
            gain = gain + descent.step(chosen, TUNING.adam_rate * (1 + math.cos(math.pi * progress)) / 2)
        free = resample_map(descent.free, model.box)
        volumes, estimate = torch.cat([half.volumes[:1], free * masks]), torch.cat([half.estimate[:1], free])
        halves.append(replace(half, volumes=volumes, estimate=estimate))
        new_moments += descent.moments
    return model.with_halves(halves), tuple(new_moments), sum_over_processes(gain)


def _mini_batches(views: Views, seed: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Indices of this process's views in each step. The steps are the same however the half is sharded."""
    steps = max(-(-views.count // TUNING.adam_batch), min(_LEAST_STEPS, views.count))
    step_of = np.random.default_rng([part % 2**64 for part in seed]).permutation(views.count)[views.position] % steps
    yield from np.split(np.argsort(step_of, kind="stable"), np.cumsum(np.bincount(step_of, minlength=steps))[:-1])


class _Descent:
    """Adam on one half's components. `weight` (b, b, b // 2 + 1) turns a spectrum's power into its slices' size."""

    def __init__(
        self,
        shared: Shared,
        views: Views,
        half: HalfModel,
        weight: Tensor,
        penalise: Penalty | None,
        moments: tuple[Tensor, ...],
    ) -> None:
        self.kernel, self.loss, self.views, self.half = shared.kernel, LOSSES[shared.settings.objective], views, half
        self.weight, self.penalise, self.moments = weight, penalise, moments
        self.weighting = views.weighting(shared.noise, shared.band)
        self.free, self.masks = half.estimate[1:], shared.channel_masks(shared.ranks, half.box)[1:]
        shell = radius(half.box, weight.device)
        self.passband = (shell < shared.band + 0.5) * (highpass(shell, shared.settings) > 0.5)
        # Adam moves each voxel by about its rate, and a step's spectrum follows the gradient's, which follows `weight`.
        response = shell_sums(weight**2).sum() / shell_sums(weight).sum().clamp(min=1e-30)
        self.unit = (response * self.masks.square().mean((1, 2, 3))).clamp(min=1e-30).rsqrt()

    def step(self, chosen: np.ndarray, rate: float) -> Tensor:
        """One step on the views at these indices. Returns their log-likelihood gain."""
        gradient, gain = self._gradient(chosen)
        count, first, second = self.moments
        count, first, second = (
            count + 1,
            gradient.lerp(first, TUNING.adam_decays[0]),
            gradient.square().lerp(second, TUNING.adam_decays[1]),
        )
        self.moments = count, first, second
        spread = (second / (1 - TUNING.adam_decays[1] ** count)).sqrt()
        # torch.optim.Adam has one fixed epsilon. Gradients here differ by orders of magnitude between components, and
        # are nearly zero outside the mask, where a small epsilon would turn rounding into full steps.
        epsilon = _EPSILON * spread.mean((1, 2, 3), keepdim=True) + 1e-30
        direction = first / (1 - TUNING.adam_decays[0] ** count) / (spread + epsilon)
        size = inner_products(self.free * self.masks, self.weight).diagonal().clamp(min=1).sqrt()
        moved = self.free - direction * (rate * self.unit * size)[:, None, None, None]
        self.free = from_spectrum(spectrum(moved) * self.passband)
        return gain

    @torch.enable_grad()
    def _gradient(self, chosen: np.ndarray) -> tuple[Tensor, Tensor]:
        """Of the penalised loss, summed over all processes' views, and this process's log-likelihood gain."""
        views, rows = self.views.select(chosen), self.half.select(self.views.tensor(chosen))
        free = self.free.detach().requires_grad_()
        components = free * self.masks
        volumes = torch.cat([self.half.volumes[:1], components])
        gram = autograd.gram(self.kernel, volumes, partial(views.batches, rows.poses, self.weighting))
        precision, signal, energy = loss_terms(gram, rows.coefficients[:, 0], len(volumes))
        loss = self.loss(precision, signal, energy) @ rows.quality.weight
        if self.penalise is not None:
            loss = loss + len(views) * self.penalise(components)
        gain = -ml_loss(precision.detach(), signal.detach(), 0 * energy.detach()) @ rows.quality.weight
        return sum_over_processes(torch.autograd.grad(loss, free)[0]), gain


def finished(problem: Problem, model: Model) -> Model:
    """With paired halves, every view's coefficients, and the spread of contrast and poses. No pose is moved.

    The components are scaled so that the latents have unit variance. The regulariser leaves them too small, and at
    high SNR the likelihood hardly resists.
    """
    return paired(problem, updated(_rescaled, problem, replace(model, searching=False)))


def _rescaled(shared: Shared, views: Views, half: HalfModel) -> HalfModel:
    observations = observe(shared, views, half, shared.kernel.to_grid(half.volumes))
    prior_factor, layout = prior_factor_for(half, observations), observations[0].layout
    for _ in range(_PRIOR_STEPS):
        prior_factor = improve_prior_factor(shared, observations, prior_factor)
    coefficients = torch.cat([Posterior.of(each, prior_factor).mean()[:, layout.coefficients] for each in observations])
    prior = with_factor(half.prior, prior_factor, layout)
    return with_unit_latents(replace(half, estimate=half.volumes, coefficients=coefficients, prior=prior), prior_factor)
