"""The low-rank losses, their written-out scores and the differentiable Gram matrix, against dense formulas."""

from dataclasses import replace
from functools import cache, partial

import pytest
import torch
from planted import dense_system, first_half, normal, planted, whole_batch

from relion_solvar.fourier.volumes import inner_products
from relion_solvar.kernels.cpu import NumbaKernel
from relion_solvar.kernels.nufft import NufftKernel
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.solver.fisher import fisher_pass
from relion_solvar.solver.objectives import LOSSES, SCORES, loss_terms
from relion_solvar.solver.paper import autograd
from relion_solvar.solver.posterior import Observations, Posterior

BOX, CHANNELS = 8, 3
KERNEL = TorchKernel()


@cache
def scene():
    """A few views of two groups, and volumes that do not fit them."""
    made = planted(count=6, box=BOX, sizes=(6.0, 2.0), mean_size=20.0, group_scale=(0.8, 1.2), contrast_sd=0.2)
    half = made.truth.halves[0]
    volumes = half.volumes + 0.5 * half.volumes.std() * normal(11, *half.volumes.shape)
    return made, replace(half, volumes=volumes), whole_batch(made.problem, made.truth)


@cache
def system():
    return dense_system(KERNEL, BOX, scene()[2])


def dense_ml(residual, factors):
    covariance = factors @ factors.mT + torch.eye(factors.shape[1])
    return ((residual * torch.linalg.solve(covariance, residual)).sum(1) + torch.logdet(covariance)) / 2


def dense_ls(residual, factors):
    size = factors.shape[1]
    misfit = residual[:, :, None] * residual[:, None] - factors @ factors.mT - torch.eye(size)
    return (misfit.square().sum((1, 2)) - size) / 4


DENSE = {"ml": dense_ml, "ls": dense_ls}


def dense_loss(objective, volumes, contrast):
    projection, image, _ = system()
    slices = projection @ volumes.flatten(1).T * contrast[:, None, None]
    return DENSE[objective](image - slices[:, :, 0], slices[:, :, 1:])


def gradient(function, volumes):
    volumes = volumes.clone().requires_grad_()
    return torch.autograd.grad(function(volumes).sum(), volumes)[0]


def assert_same(found, expected, tolerance=1e-4):
    assert expected.abs().max() > 0
    torch.testing.assert_close(found.double(), expected.double(), rtol=0, atol=tolerance * float(expected.abs().max()))


def back_project(mix):
    _, half, batch = scene()
    out = KERNEL.zeros(CHANNELS, BOX, mix.device)
    KERNEL.back_project(out, KERNEL.to_grid(half.volumes), batch, mix)
    return KERNEL.from_grid(out)


def scored(objective, prior_factor):
    _, half, batch = scene()
    observations = Observations.of(KERNEL, KERNEL.gram(KERNEL.to_grid(half.volumes), batch), batch.group, half)
    posterior = Posterior.of(observations, prior_factor)
    return observations, posterior, back_project(SCORES[objective](posterior).mix)


def some_root(contrast_sd):
    return torch.block_diag(torch.tensor([[contrast_sd]]), torch.tensor([[1.2, 0.3], [-0.1, 0.7]]))


@pytest.mark.parametrize("objective", LOSSES)
def test_a_loss_and_its_gradient_equal_the_dense_definition(objective):
    _, half, batch = scene()
    contrast = half.coefficients[:, 0]

    def low_rank(volumes):
        gram = autograd.gram(KERNEL, volumes, lambda: [(slice(None), batch)])
        return LOSSES[objective](*loss_terms(gram, contrast, CHANNELS))

    dense = partial(dense_loss, objective, contrast=contrast.double())
    assert_same(low_rank(half.volumes), dense(half.volumes.double()))
    assert_same(gradient(low_rank, half.volumes), gradient(dense, half.volumes.double()))


@pytest.mark.parametrize("contrast_sd", [0.0, 0.2])
def test_the_ml_score_descends_the_dense_gaussian_likelihood(contrast_sd):
    prior_factor, (projection, image, _) = some_root(contrast_sd), system()
    observations, _, score = scored("ml", prior_factor)

    def dense(volumes):
        slices = projection @ volumes.flatten(1).T
        residual = image - (slices * observations.centre[:, None]).sum(2)
        return dense_ml(residual, slices * observations.scale[:, None] @ prior_factor.double())

    assert_same(score, -gradient(dense, scene()[1].volumes.double()), 2e-4)


@pytest.mark.parametrize("contrast_sd", [0.0, 0.2])
def test_the_ls_score_descends_the_dense_least_squares_objective(contrast_sd):
    prior_factor, (projection, image, _) = some_root(contrast_sd), system()
    observations, posterior, score = scored("ls", prior_factor)

    def dense(volumes):
        slices = projection @ volumes.flatten(1).T
        residual = image - slices[:, :, 0] * posterior.mean()[:, :1]
        return dense_ls(residual, (slices * observations.scale[:, None] @ prior_factor.double())[:, :, 1:])

    assert_same(score[1:], -gradient(dense, scene()[1].volumes.double())[1:])
    assert_same(score[0], scored("ml", prior_factor)[2][0])


@pytest.mark.parametrize(
    ("make_kernel", "tolerance"),
    [(TorchKernel, 1e-4), (partial(TorchKernel, True), 1e-4), (NumbaKernel, 1e-4), (NufftKernel, 1e-3)],
    ids=["torch", "nearest", "numba", "nufft"],
)
def test_the_gram_matrix_has_the_gradient_of_its_dense_form(make_kernel, tolerance):
    kernel, (_, half, batch) = make_kernel(), scene()
    projection, image, transfer = dense_system(kernel, BOX, batch)
    weights = normal(12, len(batch), CHANNELS + 2, CHANNELS + 2)
    parts = [(part, batch.part(part)) for part in (slice(0, 4), slice(4, 6))]

    def dense(volumes):
        columns = torch.cat([projection @ volumes.flatten(1).T, image[..., None], transfer[..., None]], 2)
        return columns.mT @ columns * weights

    found = gradient(lambda volumes: autograd.gram(kernel, volumes, lambda: parts) * weights, half.volumes)
    assert_same(found, gradient(dense, half.volumes.double()), tolerance)


def test_fisher_scoring_on_least_squares_does_not_overshoot_the_scale():
    made = planted(count=600, sizes=(20.0,), kernel=NumbaKernel(), objective="ls")
    true = made.truth.halves[0]
    small = true.volumes * torch.tensor([1, 0.7])[:, None, None, None]
    model = replace(made.truth, halves=(replace(true, volumes=small),) * 2)
    step = {"prior_steps": 0, "classify": False, "component_band": model.band}
    estimate = fisher_pass(*first_half(made.problem, model), **step)[0].estimate
    pair = torch.stack([estimate[1], true.volumes[1]])
    products = inner_products(pair, made.problem.halves[0].coverage)
    assert 0.85 < products[0, 1] / products[1, 1] < 1.2
