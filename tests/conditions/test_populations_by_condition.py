"""Populations in each condition, against latents with known truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation
from synthetic_conditions import results, two_states, write_job

from relion_solvar.conditions.sampling import draw_sample
from relion_solvar.conditions.weights import Pieces, fit_weights
from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.parts.shapes import Part
from relion_solvar.pipeline.conditions import with_conditions
from relion_solvar.report.condition_text import condition_sentences


def compared(tmp_path, fit, states, **layout):
    return with_conditions(fit, states, read_table(write_job(tmp_path, fit, states, **layout))).conditions


def shares_of(log_likelihood, condition, micrograph, rng):
    euler = Rotation.random(len(condition), rng).as_euler("ZYZ", degrees=True)
    sample = draw_sample(condition, euler, micrograph, 1)
    own = [log_likelihood[rows] for rows in sample.rows]
    pieces = Pieces(lambda index, _: own[index], np.zeros(2), np.eye(2), np.zeros((2, 0)))
    return fit_weights(sample, pieces).shares(np.eye(2), len(own))


def test_shares_and_errors_are_those_of_the_plain_likelihood():
    rng = np.random.default_rng(0)
    condition = np.arange(6000) // 3000
    measured = 2.0 * (rng.random(6000) < np.array([0.3, 0.6])[condition]) + rng.normal(size=6000)
    log_likelihood = -0.5 * (measured[:, None] - [0, 2]) ** 2
    found = shares_of(log_likelihood, condition, np.arange(6000), rng)
    for index in (0, 1):
        closed, opened = np.exp(log_likelihood[condition == index]).T
        best = minimize_scalar(lambda p: -np.log(closed + p * (opened - closed)).sum(), bounds=(0, 1)).x  # noqa: B023
        error = np.square((opened - closed) / (closed + best * (opened - closed))).sum() ** -0.5
        assert found.population[index, 1] == pytest.approx(best, abs=0.002)
        assert found.error[index, 1] == pytest.approx(error, rel=0.08)


def test_micrographs_that_differ_widen_the_errors_and_raise_no_false_alarms():
    rng, alarms, errors = np.random.default_rng(1), 0, []
    micrograph = np.arange(2000) // 50
    for _ in range(40):
        is_open = rng.random(2000) < rng.beta(3, 3, 40)[micrograph]
        found = shares_of(np.where(is_open[:, None], [-20, 0], [0, -20]), micrograph // 20, micrograph, rng)
        alarms += found.differ
        errors += list((found.population[:, 1] - 0.5) / found.error[:, 1])
    assert alarms <= 1  # independent particles would give 14
    assert np.std(errors) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("shares, outcome", [((0.25, 0.6), "differ"), ((0.25, 0.25), "same")])
def test_a_noisier_condition_keeps_its_true_share(tmp_path, shares, outcome):
    fit, states, is_open = two_states(shares, 2500, np.random.default_rng(2))
    part = Part("comes_and_goes", np.ones((2, 2, 2), bool), 0.1, 0.4, 0.01, axis=np.ones(1))
    found, true = compared(tmp_path, fit, replace(states, parts=(part,))), is_open.reshape(2, -1).mean(axis=1)
    assert (found.names, found.outcome, list(found.micrographs)) == (("apo", "drug"), outcome, [25, 25])
    for each in (found.states, found.occupancies[0].shares):
        assert (np.abs(each.population[:, 1] - true) < 2 * each.error[:, 1]).all() and each.error.max() < 0.03
    assert "The occupancy of part 1" in condition_sentences(found)[1]


def test_other_views_do_not_pass_for_a_shift(tmp_path):
    rng = np.random.default_rng(3)
    euler = Rotation.random(8000, rng).as_euler("ZYZ", degrees=True)
    euler[4000:7000, 1] = rng.rayleigh(12, 3000)
    fit, states, is_open = two_states((0.4, 0.4), 4000, rng, euler=euler, preference=0.8)
    assert np.diff(is_open.reshape(2, -1).mean(axis=1)) > 0.12
    assert compared(tmp_path, fit, states).outcome == "same"


def test_a_group_of_two_particles_decides_nothing(tmp_path):
    fit, states, _ = two_states((0.05,), 1000, np.random.default_rng(7))
    group = np.where(np.isin(np.arange(1000), np.argsort(fit.latents[:, 0])[-2:]), 2, 1)
    assert compared(tmp_path, fit, states, rlnOpticsGroup=group).outcome in ("same", "untested")


def test_one_micrograph_for_each_condition_cannot_tell(tmp_path):
    fit, states, _ = two_states((0.25, 0.6), 500, np.random.default_rng(4))
    found = compared(tmp_path, fit, states, per_micrograph=500)
    assert found.outcome == "untested" and "cannot be told" in condition_sentences(found)[0]


@pytest.mark.parametrize("is_swelling, outcome", [(True, "imaging"), (False, "unlike")])
def test_groups_with_no_state_in_common_are_no_shift(tmp_path, is_swelling, outcome):
    fit, states = results(np.repeat([[-1.0], [1.0]], 1000, axis=0), [0.1], np.random.default_rng(5))
    if is_swelling:
        places = np.indices(fit.mean.shape) - len(fit.mean) // 2
        fit = replace(fit, components=0.02 * (places * np.gradient(fit.mean)).sum(axis=0)[None].astype("f4"))
    found = compared(tmp_path, fit, states)
    assert found.outcome == outcome and condition_sentences(found)[0].startswith("Warning:")


def test_states_that_lie_elsewhere_in_one_group_are_no_shift(tmp_path):
    rng = np.random.default_rng(6)
    true = np.column_stack([rng.choice([-1.0, 1.0], 3000), np.repeat([-1.0, 1.0], 1500)])
    fit, states = results(true, [0.1, 0.75], rng, states=2)
    assert compared(tmp_path, fit, states).outcome == "unlike"
