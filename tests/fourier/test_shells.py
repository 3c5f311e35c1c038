"""Sums over shells against numpy's whole spectrum, and where a curve counts as resolved."""

import numpy as np
import pytest
import torch

from relion_solvar.fourier.volumes import from_shells, resolved_detail, resolved_shell, shell_sums, spectrum


@pytest.mark.parametrize("box", [8, 9])
def test_shells_are_those_of_the_whole_spectrum(box):
    volume, k = np.random.default_rng(0).normal(size=(box,) * 3), np.fft.fftfreq(box, 1 / box)
    shell = np.rint(np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k**2)).astype(int).clip(max=box // 2)
    expected = np.bincount(shell.ravel(), np.abs(np.fft.fftn(volume, norm="forward")).ravel() ** 2)
    np.testing.assert_allclose(shell_sums(spectrum(torch.tensor(volume)).abs() ** 2), expected)
    np.testing.assert_array_equal(from_shells(torch.arange(box // 2 + 1), box), shell[:, :, : box // 2 + 1])


@pytest.mark.parametrize(
    ("curve", "last"),
    [
        pytest.param([1, 0.3, 0, -0.1, 0, 0.1, 0.4, 0.8, 0.9, 0.9, 0.6, 0.2, 0.1, 0], 11, id="fine detail alone"),
        pytest.param([1, 1, 1, 0.9, 0.9, 0.8, 0.8, 0.7, 0.5, 0.2, 0.1, 0, 0.2, 0], 9, id="falling"),
        pytest.param([1, 0.9, 0.6, 0.2, 0, 0, 0.1, 0.3, 0.4, 0.2, 0, 0, 0.2, 0], 3, id="a chance bump"),
    ],
)
def test_a_component_is_resolved_to_the_end_of_its_own_band(curve, last):
    assert resolved_detail(torch.tensor(curve)) == last >= resolved_shell(torch.tensor(curve))
