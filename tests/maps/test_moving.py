import numpy as np
import pytest
import torch

from relion_solvar.fourier.volumes import from_spectrum, fsc, radius, resolved_shell, spectrum
from relion_solvar.maps.mask_correction import fsc_in_mask
from relion_solvar.maps.moving import Differences, moving_mask

BOX = 48
SHELL = radius(BOX, torch.device("cpu"))


def ball(width, centre=(0, 0, 8)):
    return np.exp(
        -sum((axis - BOX // 2 - at) ** 2 for axis, at in zip(np.indices((BOX,) * 3), centre, strict=True))
        / (2 * width**2)
    )


def textures(count, seed):
    return torch.randn((count, BOX, BOX, BOX), generator=torch.Generator().manual_seed(seed))


def filtered(volumes, gain):
    return from_spectrum(spectrum(volumes) * gain)


@pytest.fixture(scope="module")
def mask():
    return torch.from_numpy(moving_mask(ball(5)[None].astype("f4")))


def test_the_mask_is_soft_and_covers_only_what_varies(mask):
    assert mask[ball(5) > 0.25].min() == 1 and mask[ball(5) < 0.02].max() == 0
    assert mask.diff(dim=2).abs().max() < 0.65


def test_the_resolution_is_where_the_difference_correlates_with_the_truth_at_a_half(mask):
    body, change = textures(2, seed=0)
    change = filtered(change, 8 * torch.exp(-SHELL / 4))
    consensus = 5 * body + 0.3 * textures(2, seed=1)
    halves = consensus + change + textures(2, seed=2)
    found = resolved_shell(Differences(tuple(consensus), mask).fsc(tuple(halves), 0.1))
    true = resolved_shell(fsc((halves - consensus).mean(0) * mask, change * mask), 0.5)
    assert abs(found - true) <= 1 and true < 15
    assert resolved_shell(fsc(*(halves * mask))) >= BOX // 2 - 1


def test_shells_that_were_filtered_away_get_no_credit(mask):
    consensus = 5 * textures(1, seed=0) + textures(2, seed=1)
    difference = filtered(4 * textures(1, seed=2) + textures(2, seed=3), SHELL < 8.5)
    assert resolved_shell(fsc(*(difference * mask))) > 18
    assert resolved_shell(Differences(tuple(consensus), mask).fsc(tuple(consensus + difference), 0.1)) == 8


def test_a_mask_lends_no_resolution_beyond_the_signal(mask):
    halves = filtered(300 * textures(1, seed=0), SHELL < 8.5) + textures(2, seed=1)
    assert resolved_shell(fsc(*(halves * mask))) > 12
    assert 8 <= resolved_shell(fsc_in_mask(*halves, mask)) <= 10


def test_a_state_that_differs_by_noise_alone_is_not_resolved(mask):
    consensus = 5 * textures(1, seed=0) + textures(2, seed=1)
    curve = Differences(tuple(consensus), mask).fsc(tuple(consensus + textures(2, seed=2)), 0.1)
    assert curve[6:].abs().mean() < 0.1
