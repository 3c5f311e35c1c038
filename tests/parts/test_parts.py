"""Parts, their kinds and their couplings, on scenes whose truth is known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from synthetic_parts import BODY, ball, model_of, parts_in

TOP, BOTTOM = ball(0, 0, 52, 18), ball(0, 0, -50, 15)
SLIDES = np.linspace(0, 24, 9)


def arm(slide):
    return ball(slide, 0, -54, 17)


def two_pieces(shares, second=BOTTOM, **choices):
    """`shares` are of neither, the second, the first and both."""
    return model_of([BODY + a * TOP + b * second for a, b in product((0, 1), repeat=2)], shares, 2, **choices)


def test_independent_pieces_have_their_own_occupancies_and_no_coupling():
    volumes, particles, state = two_pieces(np.outer([0.7, 0.3], [0.4, 0.6]).ravel())
    parts, (coupling,) = parts_in(volumes, particles)
    for part, piece, there in zip(parts, (TOP, BOTTOM), (state // 2, state % 2), strict=True):
        assert part.kind == "comes_and_goes" and part.region[piece > 0.5].all() and not part.region[BODY > 0.9].any()
        assert abs(part.occupancy - there.mean()) < 2 * part.occupancy_error < 0.06
        assert part.mass_share == pytest.approx(piece.sum() / (BODY + TOP + BOTTOM).sum(), rel=0.2)
    assert not coupling.is_shown


@pytest.mark.parametrize(("shares", "sign"), [([4, 1, 1, 4], 1), ([1, 4, 4, 1], -1)])
def test_noise_does_not_dilute_a_coupling(shares, sign):
    (coupling,) = parts_in(*two_pieces(shares, noise=0.35)[:2])[1]
    assert coupling.is_shown and coupling.sign == sign and coupling.strength == pytest.approx(0.6, abs=0.04)


def test_pieces_that_touch_are_told_apart_by_the_particles_that_have_them():
    parts, _ = parts_in(*two_pieces([3, 1, 1, 3], second=ball(32, 0, 46, 17))[:2])
    assert [each.kind for each in parts] == ["comes_and_goes"] * 2


def test_an_arm_that_moves_only_where_a_partner_is_bound():
    maps = [BODY + arm(0)] + [BODY + TOP + arm(slide) for slide in SLIDES]
    parts, (coupling,) = parts_in(*model_of(maps, [21] + [1] * 9, 3, noise=0.08)[:2])
    piece, body = sorted(parts, key=lambda part: part.kind)
    assert piece.occupancy == pytest.approx(0.3, abs=0.03) and body.travel_angstrom == pytest.approx(24, rel=0.2)
    assert coupling.is_shown and coupling.moves_only_if is True


def test_a_jump_is_measured_between_its_two_classes():
    (part,), _ = parts_in(*model_of([BODY + arm(0), BODY + arm(12)], [2, 1], 1)[:2], classes=2)
    assert part.kind == "moves" and part.travel_angstrom == pytest.approx(12, rel=0.15)


def test_without_its_low_frequencies_a_piece_that_leaves_is_not_said_to_move():
    volumes, particles, _ = model_of([BODY, BODY + TOP], [1, 1], 1)
    sharp = volumes.components - gaussian_filter(volumes.components, (0, 1, 1, 1))
    parts, _ = parts_in(replace(volumes, components=sharp, shows_mass=False), particles)
    assert {each.kind for each in parts} == {"unknown"}


@pytest.mark.parametrize(("density", "is_weak"), [(1.0, False), (0.3, True)])
def test_density_that_only_waxes_and_wanes_is_unknown(density, is_weak):
    levels = np.linspace(-3, 3, 25)
    maps = [BODY + density * (1 + level / 4) * ball(0, 0, 62, 18) for level in levels]
    (part,), _ = parts_in(*model_of(maps, np.exp(-(levels**2) / 2), 1)[:2])
    assert (part.kind, part.occupancy, part.is_weak) == ("unknown", None, is_weak)
