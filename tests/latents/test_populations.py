import numpy as np
import pytest
from synthetic_latents import observe, two_classes

from relion_solvar.latents.states import find_states


def test_the_true_share_of_overlapping_classes_lies_within_two_errors():
    """The peaks are 2.5 standard deviations apart, so one particle in nine is on the wrong side."""
    found, counted = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        states = find_states(*observe(two_classes(1500, 0.2, rng)[0], [0.5], rng, excess=1.1), 2, seed)
        found.append((states.population[1], states.population_error[1]))
        counted.append(states.labels.mean())
    share, error = np.transpose(found)
    assert np.mean(np.abs(share - 0.2) < 2 * error) >= 0.9
    assert 0.6 < np.sqrt(np.mean(((share - 0.2) / error) ** 2)) < 1.4
    assert abs(share.mean() - 0.2) < 0.01 and abs(share.mean() - 0.2) < abs(np.mean(counted) - 0.2)


def test_without_overlap_the_error_is_that_of_counting():
    rng = np.random.default_rng(0)
    true, kind = two_classes(3000, 0.1, rng)
    states = find_states(*observe(true, [0.02], rng), None, 0)
    assert states.population[1] == pytest.approx(kind.mean(), abs=2e-4)
    assert states.population_error == pytest.approx([np.sqrt(kind.var() / 3000)] * 2, rel=0.05)


def test_a_class_that_prefers_a_view_which_hides_it_keeps_its_share():
    """Going by the particles that show it, its share would be a third too small."""
    rng = np.random.default_rng(0)
    true, kind = two_classes(20_000, 0.3, rng)
    hidden = rng.random(len(kind)) < np.where(kind, 0.7, 0.5)
    states = find_states(*observe(true, [0.1], rng, information=np.where(hidden, 0.04, 1)), None, 0)
    assert states.distinct and kind[~hidden].mean() < 0.22
    assert abs(states.population[1] - kind.mean()) < min(2 * states.population_error[1], 0.015)
