"""Finding the domain in linear models made from true maps."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from relion_solvar.domain.finding import LinearModel, changing_regions, find_domain
from relion_solvar.domain.rigid import to_twist
from relion_solvar.pipeline.domain.search import LEAST_EXPLAINED, MOST_IMBALANCE
from relion_solvar.simulate import SimulationSettings
from relion_solvar.simulate.density import density, soft_mask
from relion_solvar.simulate.scenes import make_scene

BOX = 32
HINGE = make_scene(SimulationSettings(scene="hinge"))
ARM, PIVOT = HINGE.parts[0].forms[-1], np.array([0.06, 0.03, 0])


def swung(axis, degrees):
    return Rotation.from_euler(axis, degrees, degrees=True).apply(ARM - PIVOT) + PIVOT


def search(clouds, rank, choice=None):
    """The domain, and each cloud's waypoint. Every cloud stands for 60 particles, and the first gives the frame."""
    maps = np.stack([density(atoms, BOX, 1.0) for atoms in clouds])
    scores, sizes, basis = np.linalg.svd((maps - maps.mean(0)).reshape(len(maps), -1), full_matrices=False)
    components = (basis[:rank] * sizes[:rank, None]).reshape(rank, BOX, BOX, BOX)
    model = LinearModel.of(maps.mean(0), components, soft_mask(np.vstack(clouds), BOX))
    points = torch.tensor(scores[:, :rank]).float()
    latents = points.repeat(60, 1)
    chosen = torch.ones_like(model.mask) if choice is None else torch.tensor(soft_mask(choice, len(model.mask))).float()
    domain = find_domain(model, latents, points[0], changing_regions(model, latents, chosen)[0], 0)
    return domain, domain.waypoints.nearest(points)


def assert_turns(placements, axis, degrees, tolerance):
    found = Rotation.from_rotvec(to_twist(placements)[:, :3].numpy())
    expected = Rotation.from_euler(axis, np.array(degrees)[:, None], degrees=True)
    assert np.degrees((found * expected.inv()).magnitude()).max() < tolerance


def is_rigid(domain):
    return domain.explained >= LEAST_EXPLAINED and domain.imbalance <= MOST_IMBALANCE


def test_a_full_turn_is_followed():
    degrees = np.arange(0, 360, 24)
    domain, waypoint = search([np.vstack([HINGE.fixed, swung("z", angle)]) for angle in degrees], 12)
    assert is_rigid(domain)
    assert domain.mass_share == pytest.approx(len(ARM) / (len(ARM) + len(HINGE.fixed)), rel=0.25)
    assert_turns(domain.placements[waypoint], "z", degrees, 5)


def test_two_states_far_apart_with_nothing_between():
    domain, waypoint = search([np.vstack([HINGE.fixed, swung("x", angle)]) for angle in (0, 70)], 1)
    assert is_rigid(domain)
    assert_turns(domain.placements[waypoint], "x", [0, 70], 5)


def test_the_turn_is_measured_from_a_body_that_gives_way():
    degrees = np.linspace(0, -40, 5)
    recoil = Rotation.from_euler("y", -0.15 * degrees[:, None], degrees=True)
    clouds = [
        turn.apply(np.vstack([HINGE.fixed, swung("y", angle)])) for turn, angle in zip(recoil, degrees, strict=True)
    ]
    domain, waypoint = search(clouds, 4)
    assert_turns(domain.body_placements[waypoint], "y", -0.15 * degrees, 1)
    assert_turns(domain.placements[waypoint], "y", degrees, 3)


@pytest.mark.parametrize(("chosen", "axis"), [(0, "y"), (1, "x")])
def test_a_mask_chooses_between_two_domains(chosen, axis):
    scene, forms = make_scene(SimulationSettings(scene="two_motions")), [(i, j) for i in (0, 3, 7) for j in (0, 3, 7)]
    clouds = [np.vstack([scene.fixed, scene.parts[0].forms[i], scene.parts[1].forms[j]]) for i, j in forms]
    part = scene.parts[chosen]
    domain, waypoint = search(clouds, 4, choice=part.forms[4])
    assert is_rigid(domain)
    assert_turns(domain.placements[waypoint], axis, [part.values[form[chosen]] - part.values[0] for form in forms], 4)


@pytest.mark.parametrize("order", [1, -1], ids=["from the empty state", "from the full state"])
def test_parts_that_come_and_go_do_not_move(order):
    scene = make_scene(SimulationSettings(scene="assembly"))
    subunits = [part.forms[1] for part in scene.parts]
    assert not is_rigid(search([np.vstack([scene.fixed, *subunits[:count]]) for count in range(4)][::order], 3)[0])


def test_a_part_that_swells_does_not_move():
    swollen = (ARM - ARM.mean(0)) * 1.4 + ARM.mean(0)
    assert not is_rigid(search([np.vstack([HINGE.fixed, arm]) for arm in (ARM, swollen)], 1)[0])
