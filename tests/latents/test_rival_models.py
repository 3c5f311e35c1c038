"""Rules that keep a flaw of the noise from deciding a verdict."""

import numpy as np
import pytest

from relion_solvar.latents.likelihood import MISFIT, Likelihood
from relion_solvar.latents.mixture import Mixture, improve
from relion_solvar.latents.models import Model
from relion_solvar.latents.points import pruned, with_split_classes_joined
from relion_solvar.latents.shapes import Reading
from relion_solvar.latents.verdict import _not_ruled_out


@pytest.mark.parametrize(("is_pair", "classes"), [(False, 4), (True, 5)])
def test_a_class_that_contrast_draws_out_is_one_and_a_close_pair_is_two(is_pair, classes):
    """Places are in standard deviations of the noise. The pair lies across the line to the origin."""
    rng, count = np.random.default_rng(0), 6000
    far = np.array([[10, -1.3], [10, 1.3]]) * [1, is_pair]
    places = np.vstack([[[-4, 0], [0, 4], [0, -4]], far])
    kind = rng.choice(5, count, p=[0.28, 0.28, 0.28, 0.08, 0.08])
    measured = places[kind] * rng.normal(1, 0.1 * (not is_pair), (count, 1)) + rng.normal(size=(count, 2))
    data = Likelihood(measured.astype("f4"), np.tile(np.eye(2, dtype="f4"), (count, 1, 1)), np.full(count, -9, "f4"))
    start = Mixture(np.full(5, 0.2), places + [[0, 0], [0, 0], [0, 0], [-1, 0], [1, 0]], np.zeros((2, 2)))
    points = pruned(improve(start, data, 50), data)
    assert len(points) == 5 and len(with_split_classes_joined(points, data)) == classes


@pytest.mark.parametrize(("lead", "readings"), [(0.6, [Reading(1, 2), Reading(2, 0)]), (2, [Reading(1, 2)])])
def test_a_sheet_rules_out_two_classes_only_once_it_has_beaten_the_curve(lead, readings):
    """The classes fit a little better than the curve. The sheet's `lead` over the curve is in misfits."""
    classes, curve, sheet = (Model(None, None, np.array(freedoms)) for freedoms in ([0, 0], [1], [2]))
    scores = np.array([0.2, 0, lead])[:, None] * np.full(100_000, MISFIT)
    found = _not_ruled_out([classes, curve, sheet], scores, np.zeros(3), MISFIT)
    assert [model.reading for model in found.allowed] == readings


@pytest.mark.parametrize(("lead", "fits"), [(0.3, True), (-0.3, False)])
def test_a_sheet_does_not_win_only_because_moving_classes_were_set_aside(lead, fits):
    models = [Model(None, None, np.array([2])), Model(None, None, np.array([1, 1]), is_clear=False)]
    scores = np.array([lead, 0])[:, None] * np.full(100_000, MISFIT)
    assert _not_ruled_out(models, scores, np.zeros(2), MISFIT).fits == fits
