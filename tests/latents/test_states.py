import numpy as np
import pytest
from synthetic_latents import arc, cube, loop, observe, ring, standardise, two_classes

from relion_solvar.errors import SolvarError
from relion_solvar.latents.lattices import Lattice
from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.mixture import Mixture
from relion_solvar.latents.shapes import Reading
from relion_solvar.latents.states import find_states


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def arc_at(places, rank):
    return np.sqrt(2) * np.cos(np.pi * (1 - np.array(places)[:, None]) * np.arange(1, rank + 1))


def majorities(labels, kind):
    return np.array([np.bincount(kind[labels == state]).argmax() for state in range(labels.max() + 1)])


def purity(labels, kind):
    return sum(np.bincount(kind[labels == state]).max() for state in np.unique(labels)) / len(labels)


@pytest.mark.parametrize("seed", range(3))
def test_three_independent_subunits_give_eight_classes(seed):
    rng = np.random.default_rng(seed)
    true, kind = cube(10_000, rng)
    found = find_states(*observe(true, [0.12, 0.17, 0.23], rng), None, seed)
    assert found.distinct and len(found.centres) == 8
    assert purity(found.labels, kind) > 0.88
    assert (found.finding.verdict, found.finding.shown) == ("classes", Reading(8, 0))
    corners = np.array([true[kind == each][0] for each in majorities(found.labels, kind)])
    np.testing.assert_allclose(found.centres, corners, atol=0.08)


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
    assert finer.finding.verdict == "classes" and finer.finding.on_request and not finer.continua
    np.testing.assert_array_equal(finer.finding.population, found.population)


@pytest.mark.parametrize(
    "variances", [[0.1], [0.1, 0.2, 0.4], [0.02, 0.05, 0.4, 0.9], [0.05, 0.1, 0.1, 0.2, 0.2, 0.3]], ids=len
)
def test_a_curved_continuum_is_covered_evenly_and_in_order(rng, variances):
    true, place = arc(10_000, len(variances), rng)
    found = find_states(*observe(true, variances, rng), None, 0, scale=1 / np.arange(1, len(variances) + 1))
    assert not found.distinct and len(found.centres) == 8
    assert np.all(np.diff([place[found.labels == state].mean() for state in range(8)]) > 0)
    assert np.bincount(found.labels).min() > 700
    (continuum,) = found.continua
    assert (continuum.freedom, continuum.closed) == (1, False)
    ends = arc_at([0.0, 1.0], len(variances))
    assert np.abs(continuum.path[[0, -1]] - ends)[:, 0].max() < 0.2


@pytest.mark.parametrize(("shape", "freedom"), [("ring", 1), ("normal", 3), ("heavy tails", 2), ("two motions", 2)])
def test_other_continua_are_not_classes_and_have_their_degrees_of_freedom(rng, shape, freedom):
    true = {
        "ring": ring(4000, rng),
        "normal": rng.normal(size=(4000, 3)),
        "heavy tails": rng.standard_t(3, (4000, 2)),
        "two motions": np.hstack([arc(4000, 2, rng)[0], arc(4000, 2, rng)[0]]),
    }[shape]
    found = find_states(*observe(standardise(true), np.linspace(0.05, 0.1, true.shape[1]), rng, excess=1.2), None, 0)
    assert not found.classes.any()
    assert [(each.freedom, each.closed) for each in found.continua] == [(freedom, shape == "ring")]


@pytest.mark.parametrize("frames", [None, 36], ids=["smooth", "in steps that can be told apart"])
def test_a_full_turn_through_many_components_is_one_loop(rng, frames):
    turns = rng.random(4000) if frames is None else rng.integers(frames, size=4000) / frames
    posteriors = observe(loop(turns, 4), np.repeat([0.01, 0.02, 0.04, 0.08], 2), rng, excess=1.3)
    found = find_states(*posteriors, 12, 0, scale=np.repeat(1 / np.arange(1, 5), 2))
    assert not found.classes.any() and [(each.freedom, each.closed) for each in found.continua] == [(1, True)]
    places = np.array([np.exp(2j * np.pi * turns[found.labels == state]).mean() for state in range(12)])
    steps = np.angle(np.roll(places, -1) / places, deg=True)
    np.testing.assert_allclose(steps * np.sign(steps[0]), 30, atol=8)
    np.testing.assert_allclose(found.population, 1 / 12, atol=0.025)


@pytest.mark.parametrize("turn, axis", [(0.65, "open"), (1, "closed")])
def test_a_faint_horseshoe_is_no_loop(rng, turn, axis):
    points = loop(turn * rng.random(6000), 1)
    data = Posteriors(*observe(points, [0.3, 0.3], rng), np.arange(6000), np.arange(2)).likelihood()
    noise = Mixture(np.ones(1), np.zeros((1, 2)), np.zeros((2, 2)))
    closed = Lattice.through(loop(np.arange(6) / 6, 1), ("closed",), noise, data).fitted(data, 2)
    assert closed.opened_at_gap(data).axes == (axis,)


def test_a_broken_ring_is_open(rng):
    true = ring(4000, rng)
    (continuum,) = find_states(*observe(true[true[:, 0] < 1.2], [0.03, 0.03], rng), None, 0).continua
    assert not continuum.closed and continuum.path[[0, -1], 0].min() > 0.9


def test_every_one_of_many_unrelated_classes_is_found(rng):
    shares = np.append(rng.uniform(1, 3, 23), 0.5)
    kind = rng.choice(24, 4000, p=shares / shares.sum())
    found = find_states(*observe(standardise(np.eye(24)[kind])[:, :23], [0.15] * 23, rng, excess=1.2), None, 0)
    assert found.distinct and sorted(majorities(found.labels, kind)) == list(range(24))
    np.testing.assert_allclose(found.population, np.bincount(kind)[majorities(found.labels, kind)] / 4000, atol=0.003)


def test_a_class_with_a_motion_inside_gets_several_states_though_it_is_small(rng):
    kind = rng.choice(4, 5000, p=[0.15, 0.5, 0.33, 0.02])
    true = standardise(np.column_stack([np.eye(4)[kind], (kind == 0) * rng.uniform(-1, 1, 5000)]))[:, :4]
    scale = np.where(np.abs(true[kind > 0]).max(axis=0) < 0.3, 0.3, 1)  # the motion's own axis changes the map little
    found = find_states(*observe(true, [0.05] * 4, rng), None, 0, scale)
    assert (found.finding.verdict, found.finding.shown) == ("mixed", Reading(4, 1))
    assert purity(found.labels, kind) > 0.98
    counts = np.bincount(majorities(found.labels, kind))
    assert counts[0] >= 3 and counts[1:].tolist() == [1, 1, 1]
    assert [(majorities(found.labels, kind)[each.first], each.freedom) for each in found.continua] == [(0, 1)]


def test_a_stray_class_does_not_make_one_state_of_a_motion(rng):
    swing, place = arc(6000, 2, rng)
    stray = np.arange(6000) < 120
    true = np.column_stack([swing * ~stray[:, None], 7.0 * (stray - 0.02)])
    found = find_states(*observe(true, [0.05, 0.1, 0.2], rng), None, 0, np.array([1, 0.6, 0.3]))
    assert not found.distinct and found.classes.max() == 1
    (continuum,) = found.continua
    along = range(continuum.first, continuum.last + 1)
    assert len(along) >= 5 and np.all(np.diff([place[found.labels == state].mean() for state in along]) > 0)
    assert found.population[found.labels[0]] == pytest.approx(0.02, abs=0.003)


def test_two_peaks_joined_by_rare_intermediates_are_two_classes_either_way(rng):
    place = np.where(rng.random(8000) < 0.07, rng.random(8000), rng.random(8000) < 0.4)
    true = standardise(np.column_stack([place, np.sin(np.pi * place)]))
    found = find_states(*observe(true, [0.08, 0.7], rng), None, 0, np.array([1, 0.3]))
    assert found.finding.shown.classes == 2
    upper = found.classes[found.labels[place == 1][0]]
    assert found.finding.population[upper] == pytest.approx(np.mean(place > 0.5), abs=0.012)


def test_peaks_too_close_to_tell_from_a_motion_are_undecided_until_there_are_enough_particles(rng):
    few = find_states(*observe(two_classes(1500, 0.5, rng)[0], [0.6], rng, excess=1.15), None, 0)
    assert few.finding.verdict == "undecided" and few.finding.readings == (Reading(1, 1), Reading(2, 0))
    assert few.finding.shown == Reading(1, 0) and not few.continua and not few.distinct
    assert 3000 <= few.finding.particles_needed <= 100_000
    many = find_states(*observe(two_classes(60_000, 0.5, rng)[0], [0.4], rng, excess=1.15), None, 0)
    assert (many.finding.verdict, many.finding.shown) == ("classes", Reading(2, 0))


def test_errors_of_contrast_make_no_classes_or_motions_inside_unrelated_classes(rng):
    kind = rng.integers(8, size=2000)
    true = standardise(np.eye(8)[kind])[:, :7] * rng.normal(1, 0.17, (2000, 1))
    found = find_states(*observe(true, [0.025] * 7, rng), None, 0)
    assert (found.finding.verdict, found.finding.shown) == ("classes", Reading(8, 0))


def test_a_rigid_class_just_beside_a_motion_is_not_called_a_continuum(rng):
    place = np.where(rng.random(4000) < 0.7, 0, rng.uniform(2.5, 11, 4000))  # standard deviations of the noise
    found = find_states(*observe(standardise(place[:, None]), [1 / (1 + place.var())], rng, excess=1.1), None, 0)
    assert found.finding.verdict in ("undecided", "mixed")
    assert sum(np.mean(place[found.labels == state] > 0) > 0.5 for state in range(len(found.centres))) >= 3


def test_a_component_that_is_not_supported_divides_nothing(rng):
    true = np.column_stack([two_classes(1500, 0.4, rng)[0], rng.normal(size=1500)])
    posteriors = observe(true, [0.05, 0.05], rng)
    found = find_states(*posteriors, 4, 0, scale=np.array([1.0, 0.0]))
    assert found.finding.verdict == "classes" and not found.centres[:, 1].any()
    assert find_states(*posteriors, None, 0, scale=np.zeros(2)).finding.verdict == "none"


def test_fewer_states_than_classes_join_whole_classes(rng):
    true, kind = cube(3000, rng)
    found = find_states(*observe(true, [0.05] * 3, rng), 3, 0)
    assert found.distinct and len(found.centres) == 3 and purity(kind, found.labels) > 0.99


def test_only_the_chosen_rows_count(rng):
    true, _ = cube(2000, rng)
    latents, covariance = observe(true, [0.1] * 3, rng)
    rows = np.flatnonzero(true[:, 0] > 0)
    chosen, copied = (
        find_states(latents, covariance, None, 0, rows=rows),
        find_states(latents[rows], covariance[rows], None, 0),
    )
    np.testing.assert_array_equal(chosen.labels, copied.labels)
    np.testing.assert_allclose(chosen.population, copied.population)


def test_axes_beyond_those_searched_follow_the_classes(rng, monkeypatch):
    monkeypatch.setattr("relion_solvar.latents.states.MOST_AXES", 1)
    kind = rng.integers(2, size=1000)
    true = np.column_stack([rng.normal(size=1000), 2.0 * kind - 1])
    found = find_states(*observe(true, [0.6, 0.05], rng), None, 0)
    np.testing.assert_allclose(found.centres, [[0, -1], [0, 1]], atol=0.1)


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
    assert found.population.sum() == pytest.approx(1) and np.isfinite(found.population_error).all()
    np.testing.assert_array_equal(find_states(latents, covariance, count, 0).labels, found.labels)


def test_more_states_than_particles_are_refused(rng):
    with pytest.raises(SolvarError, match="Lower --states"):
        find_states(*observe(rng.normal(size=(5, 1)), [0.2], rng), 6, 0)


def test_rank_zero_is_one_state():
    found = find_states(np.zeros((60, 0)), np.zeros((60, 0, 0)), 4, 0)
    assert found.centres.shape == (1, 0) and not found.labels.any() and not found.distinct
