import numpy as np
import pytest
from synthetic_latents import arc, cube, observe, ring, standardise

from relion_solvar.errors import SolvarError
from relion_solvar.latents.states import find_states


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def purity(labels, kind):
    return sum(np.bincount(kind[labels == state]).max() for state in np.unique(labels)) / len(labels)


@pytest.mark.parametrize("seed", range(3))
def test_three_independent_subunits_give_eight_classes(seed):
    rng = np.random.default_rng(seed)
    true, kind = cube(10_000, rng)
    found = find_states(*observe(true, [0.12, 0.17, 0.23], rng), None, seed)
    assert found.distinct and len(found.centres) == 8
    assert purity(found.labels, kind) > 0.88
    members = np.array([true[found.labels == state].mean(axis=0) for state in range(8)])
    np.testing.assert_allclose(found.centres, members, atol=0.08)


def test_a_small_class_is_found_and_kept_when_more_states_are_asked(rng):
    kind = rng.choice(3, 6000, p=[0.8, 0.18, 0.02])
    posteriors = observe(standardise(np.eye(3)[kind])[:, :2], [0.15, 0.25], rng)
    found = find_states(*posteriors, None, 0)
    assert found.distinct
    np.testing.assert_allclose(np.sort(np.bincount(found.labels)), np.sort(np.bincount(kind)), rtol=0.1)
    np.testing.assert_array_equal(find_states(*posteriors, 3, 0).labels, found.labels)

    finer = find_states(*posteriors, 6, 0)
    assert not finer.distinct and len(finer.centres) == 6
    assert purity(finer.labels, found.labels) == 1


@pytest.mark.parametrize(
    "variances", [[0.1], [0.1, 0.2, 0.4], [0.02, 0.05, 0.4, 0.9], [0.05, 0.1, 0.1, 0.2, 0.2, 0.3]], ids=len
)
def test_a_curved_continuum_is_covered_evenly_and_in_order(rng, variances):
    true, place = arc(10_000, len(variances), rng)
    found = find_states(*observe(true, variances, rng), None, 0, scale=1 / np.arange(1, len(variances) + 1))
    assert not found.distinct and len(found.centres) == 8
    assert np.all(np.diff([place[found.labels == state].mean() for state in range(8)]) > 0)
    assert np.bincount(found.labels).min() > 500


@pytest.mark.parametrize("shape", ["ring", "normal", "heavy tails"])
def test_other_continua_are_not_classes(rng, shape):
    true = {"ring": ring(5000, rng), "normal": rng.normal(size=(5000, 2)), "heavy tails": rng.standard_t(3, (5000, 2))}
    assert not find_states(*observe(standardise(true[shape]), [0.05, 0.1], rng), None, 0).distinct


def test_states_divide_the_component_that_changes_the_map(rng):
    true = rng.normal(size=(3000, 2))
    found = find_states(*observe(true, [0.2, 0.2], rng), 4, 0, scale=np.array([1.0, 10.0]))
    assert np.ptp(found.centres[:, 1]) > 2 and np.ptp(found.centres[:, 0]) < 0.3


def test_classes_are_found_among_many_weak_components(rng):
    true = rng.normal(size=(2000, 24))
    true[:, 15] = rng.choice([-1, 1], 2000)
    found = find_states(*observe(true, np.where(np.arange(24) == 15, 0.05, 0.9), rng), None, 0)
    assert found.distinct and found.centres.shape == (2, 24)
    assert purity(found.labels, (true[:, 15] > 0).astype(int)) > 0.98


@pytest.mark.parametrize("count", [1, 7, 50])
@pytest.mark.parametrize("informative", [True, False])
def test_exactly_the_count_that_was_asked(rng, count, informative):
    latents, covariance = observe(rng.normal(size=(50, 3)), [0.2] * 3 if informative else [1.0] * 3, rng)
    found = find_states(latents, covariance, count, 0)
    assert found.centres.shape == (count, 3) and np.isfinite(found.centres).all()
    assert set(found.labels) == set(range(count))
    np.testing.assert_array_equal(find_states(latents, covariance, count, 0).labels, found.labels)


def test_more_states_than_particles_are_refused(rng):
    with pytest.raises(SolvarError, match="Lower --states"):
        find_states(*observe(rng.normal(size=(5, 1)), [0.2], rng), 6, 0)


def test_rank_zero_is_one_state():
    found = find_states(np.zeros((60, 0)), np.zeros((60, 0, 0)), 4, 0)
    assert found.centres.shape == (1, 0) and not found.labels.any() and not found.distinct
