import numpy as np
from synthetic_latents import observe, ring

from relion_solvar.latents.density import deconvolve
from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.paths import along_curve, likeliest_path


def test_deconvolution_empties_the_hole_that_noise_fills():
    rng = np.random.default_rng(0)
    latents, covariance = observe(ring(10_000, rng), [0.3, 0.3], rng)
    assert np.mean(np.linalg.norm(latents, axis=1) < 0.8) > 0.2

    side = np.linspace(-4, 4, 81)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    mass = deconvolve(Posteriors.of(latents, covariance, None, np.ones(2), 2), 0).at(grid) * 0.1**2
    assert abs(mass.sum() - 1) < 0.01
    assert mass[np.linalg.norm(grid, axis=1) < 0.8].sum() < 0.07


def test_the_path_follows_a_ring_and_does_not_cross_the_hole():
    rng = np.random.default_rng(0)
    posteriors = observe(ring(10_000, rng), [0.25, 0.25], rng)
    ends = np.sqrt(2) * np.array([[1.0, 0], [-1, 0]])
    path = likeliest_path(*posteriors, ends, 15, np.ones(2), 0)
    np.testing.assert_allclose(path[[0, -1]], ends, atol=1e-6)
    assert np.abs(np.linalg.norm(path, axis=1) - np.sqrt(2)).max() < 0.3
    assert np.all(np.diff(np.abs(np.arctan2(path[:, 1], path[:, 0]))) > 0)
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert steps.max() < 1.1 * steps.min()


def test_the_path_takes_the_long_way_round_a_broken_ring():
    rng = np.random.default_rng(0)
    true = ring(12_000, rng)
    true = true[true[:, 0] < 0.9]
    ends = np.array([[0.8, 1.15], [0.8, -1.15]])
    path = likeliest_path(*observe(true, [0.1, 0.1], rng), ends, 15, np.ones(2), 0)
    assert path[:, 0].min() < -1.2


def test_the_path_is_straight_in_one_dimension():
    rng = np.random.default_rng(0)
    posteriors = observe(rng.choice([-1.0, 1.0], (500, 1)), [0.05], rng)
    path = likeliest_path(*posteriors, np.array([[1.0], [-1.0]]), 5, np.ones(1), 0)
    np.testing.assert_allclose(path[:, 0], [1, 0.5, 0, -0.5, -1], atol=0.02)


def test_a_loop_is_played_once_round_and_two_places_are_joined_the_short_way():
    def at(degrees):
        return np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])

    circle = at(np.linspace(0, 360, 181))
    np.testing.assert_allclose(along_curve(circle, True, None, 8, np.ones(2)), at(np.arange(8) * 45), atol=1e-3)
    np.testing.assert_allclose(along_curve(circle, True, at([40, 320]), 3, np.ones(2)), at([40, 0, 320]), atol=1e-3)
    opened = along_curve(circle[:-10], False, at([320, 40]), 3, np.ones(2))
    np.testing.assert_allclose(opened, at([320, 180, 40]), atol=1e-3)
