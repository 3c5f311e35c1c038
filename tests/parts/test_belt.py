"""A micelle is diffuse, and weak protein is not."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic_parts import BODY, ball, belt, model_of, parts_in

from relion_solvar.parts.belt import find_belt, mask_cuts_belt

BEARINGS = np.linspace(0, 2 * np.pi, 24, endpoint=False)


def in_belts(changes, rank):
    """Each of the `changes` in each of twelve belts."""
    rng = np.random.default_rng(1)
    maps = [BODY + coat + change for coat in [belt(rng) for _ in range(12)] for change in changes]
    return model_of(maps, np.ones(len(maps)), rank, noise=0.1)[:2]


def test_a_belt_alone_takes_every_direction():
    volumes, particles = in_belts([0], 4)
    assert find_belt(volumes).count == 4 and [each.kind for each in parts_in(volumes, particles)[0]] == ["diffuse"]


def test_a_mask_round_the_protein_alone_cuts_the_belt():
    volumes, tight = in_belts([0], 2)[0], ball(0, 0, 0, 45) > 0.5
    assert mask_cuts_belt(replace(volumes, molecule=tight)) and not mask_cuts_belt(volumes)
    assert not mask_cuts_belt(replace(volumes, mean=BODY, molecule=tight))


@pytest.mark.parametrize("place", [(0, 0, 44), (44, 0, 0)], ids=["above the belt", "inside it"])
def test_a_small_piece_is_parted_from_a_belt(place):
    piece = ball(*place, 10)
    volumes, particles = in_belts([0, piece], 6)
    found = find_belt(volumes)
    kept = np.tensordot(found.turn[:, 0], volumes.components, 1)
    assert found.count == 5 and abs(np.corrcoef(kept.ravel(), piece.ravel())[0, 1]) > 0.95
    assert [each.kind for each in parts_in(volumes, particles)[0]] == ["comes_and_goes", "diffuse"]


def test_a_floppy_domain_beside_a_belt_is_kept():
    places = [(22 * np.cos(each), 22 * np.sin(each), 52) for each in BEARINGS[::4]]
    assert find_belt(in_belts([ball(*place, 15) for place in places], 10)[0]).count == 5


@pytest.mark.parametrize("rank", [2, 8])
def test_a_domain_that_circles_the_protein_is_no_belt(rank):
    maps = [BODY + ball(54 * np.cos(each), 54 * np.sin(each), 0, 22) for each in BEARINGS]
    assert find_belt(model_of(maps, np.ones(len(maps)), rank)[0]) is None
