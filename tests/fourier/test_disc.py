"""Images to and from the half disc of Fourier pixels."""

import numpy as np
import pytest
import torch

from relion_solvar.fourier.disc import disc_pixels, from_disc, pixel_count, to_disc


def noise(box):
    return torch.randn((3, box, box), generator=torch.Generator().manual_seed(0))


def test_the_disc_holds_one_of_each_conjugate_pair_in_order_of_shell():
    pixels = disc_pixels(9)
    half = set(map(tuple, pixels.T))
    whole = {(x, y) for x in range(-9, 10) for y in range(-9, 10) if np.hypot(x, y) < 9.5}
    assert half | {(-x, -y) for x, y in half} == whole
    assert 2 * pixel_count(9) - 1 == len(whole)
    assert (np.diff(np.rint(np.hypot(*pixels))) >= 0).all()
    assert np.array_equal(pixels[:, : pixel_count(4)], disc_pixels(4))


@pytest.mark.parametrize("box", [16, 15])
def test_pixels_are_fourier_sums_about_the_centre_and_zero_from_nyquist_on(box):
    images, (kx, ky), x = noise(box), disc_pixels(20), (np.arange(box) - box // 2) / box
    along_x, along_y = (np.exp(-2j * np.pi * np.outer(k, x)) for k in (kx, ky))
    expected = np.einsum("nyx,py,px->np", images.numpy(), along_y, along_x) / box
    np.testing.assert_allclose(to_disc(images, 20), expected * (np.rint(np.hypot(kx, ky)) < box / 2), atol=1e-5)


@pytest.mark.parametrize(("box", "band"), [(16, 7), (15, 7), (16, 3)])
def test_a_round_trip_keeps_all_within_the_band(box, band):
    images, k = noise(box), np.fft.fftfreq(box, 1 / box)
    filtered = np.fft.ifft2(np.fft.fft2(images.numpy()) * (np.hypot(k[:, None], k) < band + 0.5)).real
    values = to_disc(images, band)
    np.testing.assert_allclose(from_disc(values, band, box), filtered, atol=1e-5)
    np.testing.assert_allclose(to_disc(from_disc(values, band, box), band), values, atol=1e-5)


@pytest.mark.parametrize("box", [16, 15])
def test_the_inverse_transform_is_given_the_spectrum_of_a_real_image(box, monkeypatch):
    """A CPU's transform ignores whatever is not Hermitian, but cuFFT's result is then undefined."""
    given, inverse = [], torch.fft.irfft2
    monkeypatch.setattr(torch.fft, "irfft2", lambda values, **more: given.append(values) or inverse(values, **more))
    values = torch.randn((3, pixel_count(7)), dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    images = from_disc(values, 7, box)
    np.testing.assert_allclose(given[0], torch.fft.rfft2(images, norm="ortho"), atol=1e-5)
