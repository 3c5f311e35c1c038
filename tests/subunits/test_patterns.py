"""The subunits' statistics on planted patterns, and the point group of a map."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from relion_solvar.checks.symmetry import apparent_group
from relion_solvar.optics.symmetry import product_table, symmetry_operators
from relion_solvar.subunits.change import on_all_copies, split, subunit_change
from relion_solvar.subunits.finding import find_subunits
from relion_solvar.subunits.shapes import Copies

SITE = np.array([0.2, 0.09, 0.13])


def measured(group, patterns, sigmas, shared=0.0, unstated=0.0):
    """Copies with states `sigmas` apart. Their noise has the correlation `shared`, and `unstated` more than it says.

    Gives what is found, the correlation that a script would count from plain labels, and the patterns' populations.
    """
    rng, (count, order) = np.random.default_rng(0), patterns.shape
    true = (patterns - patterns.mean()) / patterns.std()
    scale = rng.uniform(0.7, 1.3, (count, 1, 1)) / patterns.std() / sigmas
    stated, real = (scale**2 * (each + (1 - each) * np.eye(order)) for each in (shared, shared + unstated))
    seen = true + (np.linalg.cholesky(real) @ rng.normal(size=(count, order, 1)))[..., 0]
    covariance = np.linalg.inv(np.eye(order) + np.linalg.inv(stated))
    means = (covariance @ np.linalg.solve(stated, seen[..., None]))[..., 0]
    rows, maps = np.arange(count), (np.ones((1, 2, 2, 2)), 200 * SITE, 1.0, np.eye(order), np.eye(order)[:, :1])
    copies = Copies(group, *maps, rows, rows, 0 * rows, means.astype("f4"), covariance.astype("f4"))
    found, _, populations = find_subunits(copies, np.ones(count, bool), seed=0)
    return found, np.corrcoef((true.min() + true.max()) / 2 < seen.T)[0, 1], populations


def assert_counts(counts, patterns, most):
    true = np.bincount(patterns.sum(1), minlength=patterns.shape[1] + 1) / len(patterns)
    assert np.abs(counts.population - true).sum() / 2 < most
    assert (np.abs(counts.population - true) < 3 * counts.population_error + 2 / len(patterns)).all()


def test_wrong_labels_do_not_dilute_a_coupling():
    rng = np.random.default_rng(1)
    patterns = np.where(rng.random((3000, 1)) < 0.6, rng.random((3000, 1)), rng.random((3000, 3))) < 0.35
    found, counted, _ = measured("C3", patterns, sigmas=3)
    assert counted < 0.5
    assert found.counts.neighbours[0].coupling == pytest.approx(0.6, abs=0.06) and found.counts.neighbours[0].is_shown
    assert_counts(found.counts, patterns, 0.025)


def test_shared_noise_is_no_cooperation_even_if_some_is_unstated():
    patterns = np.random.default_rng(2).random((3000, 3)) < 0.3
    found, counted, _ = measured("C3", patterns, sigmas=3, shared=0.6, unstated=0.15)
    assert counted > 3 / np.sqrt(len(patterns))
    assert not found.counts.neighbours[0].is_shown


@pytest.mark.parametrize("group", ["D3", "T"])  # neither commutes. One's patterns are weighed, and the other's sampled
def test_symmetry_mates_are_one_pattern_and_are_turned_onto_it(group):
    rng, products = np.random.default_rng(3), product_table(symmetry_operators(group))
    kinds = np.zeros((2, len(products)), int)
    kinds[0, 0] = kinds[1, [0, 1, 4]] = 1
    kind = (rng.random(600) < 0.3).astype(int)
    patterns = kinds[kind[:, None], products.T[rng.integers(len(products), size=600)]]
    found, _, populations = measured(group, patterns, sigmas=7)
    assert populations.share == pytest.approx([1 - kind.mean(), kind.mean()], abs=0.01)
    turned = np.take_along_axis(patterns, products.T[found.patterns.turn], 1)
    assert (turned == found.patterns.states[kind]).all(1).mean() > 0.98


def test_sixty_subunits_are_counted_only_if_single_copies_show_their_state():
    rng = np.random.default_rng(4)
    patterns = rng.random((150, 60)) < rng.choice([0.1, 0.4], (150, 1))
    found = measured("I", patterns, sigmas=6)[0]
    assert found.patterns is None and all(each.is_shown for each in found.counts.neighbours)
    assert_counts(found.counts, patterns, 0.1)
    noisy = measured("I", patterns, sigmas=3)[0]
    assert noisy.counts is None and noisy.neighbours[0].coupling == pytest.approx(0.12, abs=0.06)


def test_rare_patterns_are_pooled():
    patterns = np.random.default_rng(5).random((1000, 8)) < 0.25
    found, _, populations = measured("C8", patterns, sigmas=7)
    assert found.patterns.names[-1] == "other" and len(found.patterns.names) <= 20
    mates = {tuple(np.roll(each, turn)) for each in found.patterns.states[:-1] for turn in range(8)}
    assert populations.share[-1] == pytest.approx(np.mean([tuple(each) not in mates for each in patterns]), abs=0.01)


def blobs(points, box=32):
    volume = np.zeros((box,) * 3, "f4")
    grid = (np.moveaxis(np.indices(volume.shape)[::-1], 0, -1) - box // 2) / box
    return sum(np.exp(-np.square(grid - point).sum(-1) / 0.002) for point in points).astype("f4")


def test_a_change_of_two_distant_lobes_is_cut_out_of_fewer_components_than_copies():
    operators = symmetry_operators("C5")
    true = np.stack([blobs([SITE @ each]) - blobs([(0.1, 0.27, -0.1) @ each]) for each in operators])
    waves = np.array([np.cos(2 * np.pi * np.arange(5) / 5 + phase) for phase in (0.3, 0.3 + np.pi / 2)], "f4")
    found = on_all_copies(subunit_change(torch.from_numpy(np.tensordot(waves, true, 1)), operators), operators)
    likeness = np.abs(np.corrcoef(found.flatten(1), true.reshape(5, -1))[:5, 5:])
    assert likeness.max(1).min() > 0.95 and (np.diff(likeness.argmax(1)) % 5 == 1).all()


def test_a_partner_across_the_axis_is_cut_out_whole():
    operators = symmetry_operators("C3")
    true = np.stack([blobs(np.linspace((-0.04, 0, 0), (0.16, 0, 0), 6) @ each) for each in operators])
    components = torch.from_numpy(np.linalg.svd(true.reshape(3, -1), full_matrices=False)[2].reshape(true.shape))
    rest = split(components, on_all_copies(subunit_change(components, operators), operators))[1]
    assert rest.square().sum() < 0.01 * components.square().sum()


@pytest.mark.parametrize("group", ["C1", "C3", "D2", "C7", "O"])
def test_the_group_of_a_nearly_symmetric_map_is_named(group):
    atoms = np.random.default_rng(6).normal(SITE * 1.3, 0.06, (6, 3))
    volume = blobs((atoms @ symmetry_operators(group)).reshape(-1, 3)) + 0.7 * blobs([(0.1, -0.2, 0.05)])
    assert apparent_group(volume, ndimage.binary_dilation(volume > 0.1).astype("f4")) == group
