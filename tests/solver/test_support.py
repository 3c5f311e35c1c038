"""The test of the components: its decoys, its false alarms and its power."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from planted import planted
from scipy.stats import norm

from relion_solvar.fourier.disc import reoriented, to_disc
from relion_solvar.solver.support import rank
from relion_solvar.tuning import TUNING


@pytest.mark.parametrize(
    ("matrix", "change"),
    [
        (((0, 1), (1, 0)), lambda images: images.mT),
        (((-1, 0), (0, -1)), lambda images: images.flip(1, 2)),
        (((0, -1), (1, 0)), lambda images: images.rot90(1, (1, 2))),
    ],
)
def test_a_decoy_is_the_turned_image(matrix, change):
    images = torch.randn((3, 15, 15), generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(reoriented(to_disc(images, 6), matrix), to_disc(change(images), 6), atol=1e-5, rtol=0)


def test_any_false_component_passes_no_more_often_than_stated():
    evidence = np.random.default_rng(0).normal(size=(4000, 6)) + np.array([30, 9, 0, 0, 0, 0])
    passed = np.array([rank.passing(row) for row in evidence])
    assert passed[:, :2].all() and 0 < passed[:, 2:].any(1).mean() < 1.6 * TUNING.false_alarm_rate
    assert rank.passing(np.array([30, norm.isf(TUNING.false_alarm_rate) + 0.01])).all()


def with_idle_components(seed, count=400):
    """One true component, and five more in the model along which the images do not vary."""
    case, other = planted(count, sizes=(2.0,), seed=seed), planted(8, sizes=(2.0,) * 5, seed=seed + 100)
    matrix = torch.eye(7)[:2]
    volumes = torch.cat([case.truth.halves[0].volumes, other.truth.halves[0].volumes[1:]])
    halves = (half.transformed(matrix, matrix.T) for half in case.truth.halves)
    halves = [replace(half, volumes=volumes, estimate=volumes) for half in halves]
    return case.problem, replace(case.truth.with_halves(halves), ranks=(6,))


def test_evidence_is_unit_normal_where_nothing_varies_even_if_the_noise_is_understated():
    found = []
    for seed in range(0, 40, 10):
        problem, model = with_idle_components(seed)
        found.append(rank.tested(problem, replace(model, noise=0.8 * model.noise), (100, 100)).evidence)
    true, idle = np.array(found)[:, 0], np.array(found)[:, 1:]
    assert true.min() > 6 and abs(idle.mean()) < 0.6 and 0.6 < idle.std() < 1.4


def test_the_screen_gathers_a_true_component_that_is_spread_over_all_candidates():
    problem, model = with_idle_components(1, count=1000)
    true, turn = model.halves[0].volumes[1].flatten(), torch.eye(7)
    turn[1:, 1:] = torch.linalg.qr(torch.randn((6, 6), generator=torch.Generator().manual_seed(0)))[0]
    spread = model.with_halves(half.transformed(turn, turn.T) for half in model.halves)
    gathered, evidence, _ = rank.screened(problem, spread, 1000)
    assert torch.cosine_similarity(gathered.halves[0].volumes[1].flatten(), true, 0).abs() > 0.95
    assert (evidence > TUNING.screened_evidence).tolist() == [True] + [False] * 5


def test_copies_of_an_image_add_no_evidence():
    problem, model = with_idle_components(2)
    index = np.arange(400).repeat(3)
    copied = [
        replace(views.select(index), position=np.arange(1200), count=1200, order=index) for views in problem.halves
    ]
    thrice = model.with_halves(half.select(torch.from_numpy(index)) for half in model.halves)
    once = rank.tested(problem, model, (100, 100)).evidence[0]
    again = rank.tested(replace(problem, halves=copied), thrice, (100, 100)).evidence[0]
    assert again < 1.15 * once
