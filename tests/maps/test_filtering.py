import numpy as np
import pytest
import torch

from relion_solvar.fourier.shrinkage import _LEVELS, shrink
from relion_solvar.fourier.volumes import fsc, spectrum
from relion_solvar.maps.filtering import filtered_sum


def test_the_local_filter_interpolates_between_wiener_filters():
    generator = torch.Generator().manual_seed(0)
    volume = torch.randn((8, 8, 8), generator=generator)
    activity = (3 * torch.randn((8, 8, 8), generator=generator)).exp()
    levels = np.geomspace(_LEVELS[0], _LEVELS[-1], len(_LEVELS))
    gain = np.interp(activity.log(), np.log(levels), [2 * level / (1 + 2 * level) for level in _LEVELS])
    np.testing.assert_allclose(shrink(spectrum(volume), torch.tensor(2.0), activity), gain * volume.numpy(), atol=1e-5)


@pytest.mark.parametrize("box", [32, 33])
def test_the_sum_loses_noise_and_keeps_density_on_both_sides_of_the_mask(box):
    z, y, x = torch.meshgrid([torch.arange(box) - 16.0] * 3, indexing="ij")
    inner, outer = (5 * torch.exp(-(z**2 + y**2 + (x - at) ** 2) / 12) for at in (-8, 8))
    mask, truth = torch.sigmoid(-2 * x), inner + outer
    first, second = truth + 0.5 * torch.randn((2, box, box, box), generator=torch.Generator().manual_seed(0))
    filtered, curve = filtered_sum(first, second, mask)
    torch.testing.assert_close(curve, fsc(first * mask, second * mask))
    assert (filtered - truth).std() < 0.3 * ((first + second) / 2 - truth).std()
    for part in (inner, outer):
        assert (filtered * part).sum() / (truth * part).sum() == pytest.approx(1, abs=0.05)
