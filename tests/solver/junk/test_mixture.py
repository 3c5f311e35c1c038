"""The mixture of sound particles and junk, on measures drawn from known kinds."""

import pytest
import torch
from planted import normal

from relion_solvar.solver.junk import mixture
from relion_solvar.solver.junk.measures import Measures

COUNT = 4000


def drawn(junk_share, junk_detail, noise_sd):
    """Contrast varies by a fifth. Junk has the outline of a particle."""
    junk = torch.arange(COUNT) < junk_share * COUNT
    contrast, variance = torch.exp(0.2 * normal(0, COUNT)), torch.full((COUNT,), noise_sd**2)
    detail = contrast * torch.where(junk, junk_detail, 1.0) + noise_sd * normal(1, COUNT)
    return Measures(contrast + noise_sd * normal(2, COUNT), variance, detail, variance, 0.2 * normal(3, COUNT)), junk


@pytest.mark.parametrize(("share", "detail"), [(0.02, 0.0), (0.3, 0.0), (0.6, 0.0), (0.3, 0.4)])
def test_the_share_of_junk_is_learnt(share, detail):
    measures, junk = drawn(share, detail, 0.1)
    kinds = mixture.learn(measures)
    assert float(1 - kinds.share[0]) == pytest.approx(share, abs=0.015)
    assert ((kinds.junk_odds(measures) > 0) != junk).float().mean() < 0.015


@pytest.mark.parametrize("noise_sd", [0.02, 0.1, 0.3, 0.6])
def test_clean_data_lose_almost_nothing_at_any_noise(noise_sd):
    measures, _ = drawn(0, 0, noise_sd)
    assert (mixture.learn(measures).junk_odds(measures) > 0).float().mean() < 0.003


def test_a_rare_state_with_most_of_the_detail_is_kept():
    measures, rare = drawn(0.02, 0.85, 0.05)
    assert (mixture.learn(measures).junk_odds(measures)[rare] > 0).float().mean() < 0.05
