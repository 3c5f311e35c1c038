"""The regulariser against its definition on whole covariance matrices."""

import pytest
import torch
from planted import normal

from relion_solvar.solver.paper import regulariser

BOX = 10
SHELLS = BOX // 2 + 1
K = torch.fft.fftfreq(BOX, 1 / BOX).square()
SHELL = (K[:, None, None] + K[:, None] + K).sqrt().round().long().clamp(max=BOX // 2).flatten()
MEMBERS = torch.nn.functional.one_hot(SHELL).double()  # (voxels, shells)
FIRST = normal(0, 2, BOX, BOX, BOX)
SECOND = FIRST.flip(0) + 0.8 * normal(1, 2, BOX, BOX, BOX)
WEIGHT = 1 / (1.0 + torch.arange(SHELLS))


def spectra(components):
    return torch.fft.fftn(components.double(), dim=(1, 2, 3), norm="forward").flatten(1)


def covariance(components):
    return spectra(components).T @ spectra(components).conj()


def dense_fsc():
    def products(a, b):
        return MEMBERS.T @ (a * b.conj()).real @ MEMBERS

    a, b = covariance(FIRST), covariance(SECOND)
    return products(a, b) / (products(a, a) * products(b, b)).sqrt()


def dense_matrix():
    """R with a row and a column for each voxel."""
    correlation = dense_fsc().clamp(*regulariser.FSC_RANGE)[SHELL][:, SHELL]
    return (1 - correlation) / correlation * torch.outer(WEIGHT[SHELL], WEIGHT[SHELL])


def leading(matrix, terms):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors[:, -terms:] * values[-terms:].clamp(min=0) @ vectors[:, -terms:].T


def penalty_matrix():
    return regulariser.penalty_matrix(regulariser.covariance_fsc(FIRST, SECOND), WEIGHT)


def assert_same(found, expected):
    torch.testing.assert_close(found.double(), expected, rtol=1e-4, atol=1e-5 * float(expected.abs().max()))


def test_the_covariance_fsc_correlates_the_blocks_of_two_shells():
    assert_same(regulariser.covariance_fsc(FIRST, SECOND), dense_fsc())


def test_the_covariance_fsc_ignores_a_rotation_of_the_latents():
    turned = torch.stack([0.6 * FIRST[0] + 0.8 * FIRST[1], 0.6 * FIRST[1] - 0.8 * FIRST[0]])
    torch.testing.assert_close(regulariser.covariance_fsc(FIRST, turned), torch.ones(SHELLS, SHELLS))


def test_the_penalty_matrix_is_the_noise_to_signal_ratio_times_the_weights():
    assert_same(penalty_matrix()[SHELL][:, SHELL], dense_matrix())


@pytest.mark.parametrize("terms", [1, regulariser.TERMS])
def test_the_low_rank_form_holds_the_leading_eigenpairs(terms):
    curves = regulariser.low_rank(penalty_matrix(), terms)[:, SHELL]
    assert len(curves) == terms
    assert_same(curves.T @ curves, leading(dense_matrix(), terms))


def test_the_ls_penalty_weights_each_entry_of_the_covariance():
    expected = (leading(dense_matrix(), regulariser.TERMS) * covariance(FIRST).abs().square()).sum() / 4
    assert_same(regulariser.penalty("ls", FIRST, SECOND, WEIGHT, 100)(FIRST), expected)


def test_the_ml_penalty_of_all_views_uses_the_root_of_their_diagonal():
    expected = ((100 * dense_matrix()).diagonal().sqrt() * spectra(FIRST).abs().square()).sum() / 2
    assert_same(100 * regulariser.penalty("ml", FIRST, SECOND, WEIGHT, 100)(FIRST), expected)


@pytest.mark.parametrize("objective", ["ml", "ls"])
def test_a_half_without_power_gives_a_finite_and_heavier_penalty(objective):
    usual, empty = (regulariser.penalty(objective, FIRST, other, WEIGHT, 100)(FIRST) for other in (SECOND, 0 * SECOND))
    assert usual < empty < torch.inf
