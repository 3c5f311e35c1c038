"""Placements, hinges and the prior, against formulas and planted motions."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from relion_solvar.domain.extent import STEPS, fitted_extent
from relion_solvar.domain.hinge import commonest, fit_hinge, unwrapped
from relion_solvar.domain.prior import Evidence, MotionPrior, best_placements, learnt
from relion_solvar.domain.rigid import displacement_metric, from_twist, inverse, to_twist

AXIS, PIVOT = np.array([1, 2, 2]) / 3, np.array([0.1, 0.0, -0.05])
POINTS = np.random.default_rng(0).normal([0.0, 0.1, 0.15], 0.05, (200, 3))
METRIC = displacement_metric(torch.tensor(POINTS).float(), torch.ones(len(POINTS)))


def screwed(degrees, slide=0.0):
    """(n, 4, 4) turns about AXIS through PIVOT, with a slide along it."""
    placements = np.tile(np.eye(4), (len(degrees), 1, 1))
    placements[:, :3, :3] = Rotation.from_rotvec(np.outer(degrees, AXIS), degrees=True).as_matrix()
    placements[:, :3, 3] = PIVOT - placements[:, :3, :3] @ PIVOT + np.multiply.outer(slide, AXIS)
    return placements


@pytest.mark.parametrize("radians", [0, 1e-4, 0.02, 1, 3.1])
def test_twists_are_matrix_logarithms(radians):
    (x, y, z), velocity = radians * AXIS, [0.3, -0.1, 0.2]
    expected = expm(np.array([[0, -z, y, velocity[0]], [z, 0, -x, velocity[1]], [-y, x, 0, velocity[2]], [0] * 4]))
    twist = torch.tensor([x, y, z, *velocity]).float()
    np.testing.assert_allclose(from_twist(twist), expected, atol=1e-5)
    np.testing.assert_allclose(to_twist(torch.tensor(expected).float()), twist, atol=1e-4)


@pytest.mark.parametrize(("low", "high", "full"), [(-10, 30, False), (-40, 220, False), (-175, 175, True)])
def test_hinge_of_a_screw(low, high, full):
    degrees, slide = np.linspace(low, high, 36), np.linspace(0, 0.01, 36)
    placements = screwed(degrees, slide)
    hinge = fit_hinge(placements, np.full(36, 1 / 36), POINTS, PIVOT + [0.02, 0, -0.01])
    assert hinge.turns and hinge.share > 0.95
    np.testing.assert_allclose([hinge.axis, hinge.point], [AXIS, PIVOT], atol=1e-6)
    np.testing.assert_allclose(hinge.slide(placements), slide, atol=1e-6)
    turn, found_full = unwrapped(hinge.turn_degrees(placements), np.ones(36, bool))
    assert found_full == full
    np.testing.assert_allclose(turn, degrees, atol=1e-6)


def test_a_slide_has_no_hinge_and_a_tumble_no_simple_description():
    slide, shares = np.linspace(-0.03, 0.03, 20), np.full(20, 0.05)
    placements = screwed(np.random.default_rng(1).normal(0, 0.5, 20), slide)
    hinge = fit_hinge(placements, shares, POINTS, PIVOT)
    assert not hinge.turns and hinge.share > 0.95
    np.testing.assert_allclose(hinge.slide(placements), slide, atol=1e-3)
    placements[:, :3, :3] = Rotation.random(20, 2).as_matrix()
    assert fit_hinge(placements, shares, POINTS, PIVOT).share < 0.5


def test_commonest_placement_is_a_peak_and_not_the_mean():
    degrees = np.repeat([0, 8], [200, 300]) + np.random.default_rng(2).normal(0, 0.3, 500)
    peak = commonest(torch.tensor(screwed(degrees)).float(), torch.ones(500, dtype=torch.bool), METRIC, 128)
    np.testing.assert_allclose(peak, screwed([8])[0], atol=3e-3)


def test_prior_finds_two_states_and_beats_each_image_alone():
    """Each image measures the turn to about 3 degrees. The prior starts with centres that fall short."""
    generator, count, error = torch.Generator().manual_seed(0), 3000, 0.012
    true = torch.tensor(screwed(np.where(np.arange(count) % 4 == 0, 20, 0))).float()
    root = torch.linalg.cholesky(torch.linalg.inv(METRIC))
    measured = true @ from_twist(error * torch.randn(count, 6, generator=generator) @ root.T)
    evidence = Evidence(measured, torch.zeros(count, 6), (METRIC / error**2).expand(count, 6, 6))
    prior = MotionPrior(torch.tensor(screwed([4, 15])).float(), torch.tensor([0.5, 0.5]), 0.01 * root)
    for _ in range(3):
        prior = learnt(prior, evidence, METRIC)

    def distance(found, expected):
        twists = to_twist(inverse(expected) @ found)
        return float(((twists @ METRIC) * twists).sum(1).mean().sqrt())

    assert distance(prior.centres, true[[1, 0]]) < 0.15 * error
    np.testing.assert_allclose(prior.shares, [0.75, 0.25], atol=0.02)
    assert distance(best_placements(prior, evidence), true) < 0.3 * distance(measured, true)


def test_the_extent_is_free_of_the_estimates_shrinkage():
    """Seven in ten are at 0 and the rest spread over 45, each seen with an error of 4 to 12."""
    rng, places = np.random.default_rng(0), np.linspace(-15, 60, STEPS)
    true = rng.uniform(0, 45, 5000) * (rng.random(5000) < 0.3)
    noise = rng.uniform(4, 12, (5000, 1))
    log_likelihoods = -(((true[:, None] + noise * rng.normal(size=noise.shape) - places) / noise) ** 2) / 2
    extent = fitted_extent(log_likelihoods, places, 0)
    assert abs(extent.length - np.ptp(np.percentile(true, (1, 99)))) < 3 * extent.error < 8
    assert fitted_extent(0 * log_likelihoods, places, 0) is None
