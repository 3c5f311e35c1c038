import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relion_solvar.latents.confounds import find_confounds


def imaging(count, rng):
    euler = Rotation.random(count, rng).as_euler("ZYZ", degrees=True)
    return rng.uniform(5e3, 3e4, count), euler, rng.normal(1, 0.2, count), rng.integers(20, size=count)


def suspects(confounds):
    return {(confound.name, int(axis)) for confound in confounds for axis in np.flatnonzero(confound.suspect)}


@pytest.mark.parametrize("count", [5, 50, 500, 100_000])
def test_clean_data_of_any_size_gives_no_warning(count):
    rng = np.random.default_rng(0)
    defocus, *others = imaging(count, rng)
    trace = 0.05 * (defocus[:, None] - defocus.mean()) / defocus.std()  # significant in a large set, but harmless
    assert not suspects(find_confounds(rng.normal(size=(count, 20)) + trace, defocus, *others))


def test_each_cause_is_named_for_its_own_latent():
    rng = np.random.default_rng(0)
    defocus, euler, contrast, group = imaging(3000, rng)
    causes = np.column_stack([(defocus - 17_500) ** 2, np.cos(np.radians(euler[:, 1])) ** 2, contrast, group == 3])
    latents = rng.normal(size=(3000, 5))
    latents[:, :4] += causes / causes.std(axis=0)
    found = find_confounds(latents, defocus, euler, contrast, group)
    assert suspects(found) == {("defocus", 0), ("viewing direction", 1), ("contrast", 2), ("optics group", 3)}
    np.testing.assert_allclose([confound.explained.max() for confound in found], 0.5, atol=0.06)


@pytest.mark.parametrize("rank", [0, 2])
def test_constant_properties_explain_nothing(rank):
    latents = np.random.default_rng(0).normal(size=(100, rank))
    found = find_confounds(latents, np.ones(100), np.zeros((100, 3)), np.ones(100), np.zeros(100, int))
    assert [confound.explained.tolist() for confound in found] == [[0] * rank] * 4
