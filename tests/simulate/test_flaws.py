"""Each flaw, measured as the difference from the same set without it, and the scores of cleaning."""

import math

import mrcfile
import numpy as np
import pytest
import starfile
from scipy import ndimage

from relion_solvar.io.particles.reading import read_particles
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.simulate import Group, SimulationSettings, simulate
from relion_solvar.simulate.scoring import Truth, read_poses
from relion_solvar.simulate.settings import FLAWS

NOISELESS = {"scene": "rigid", "particles": 400, "box": 24, "snr": math.inf}
RADIUS = np.hypot(*(np.indices((24, 24)) - 12)) / 24


def images(directory):
    return mrcfile.read(directory / "particles.mrcs")


def correlations(first, second):
    return (first * second).sum(axis=(1, 2)) / np.sqrt((first**2).sum(axis=(1, 2)) * (second**2).sum(axis=(1, 2)))


def power(stack):
    return np.abs(np.fft.rfft2(stack, norm="ortho")) ** 2


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return images(simulate(tmp_path_factory.mktemp("clean"), **NOISELESS))


def test_flaws_are_named_in_several_ways():
    assert SimulationSettings(flaws="all,-micelle").active_flaws == set(FLAWS) - {"micelle"}
    assert SimulationSettings(flaws=["ice"], junk=0.3).active_flaws == {"ice", "junk"}
    assert SimulationSettings(flaws="damaged", junk=0.3).active_flaws == {"damaged"}
    assert (SimulationSettings(flaws="all", lost=0).lost_share, SimulationSettings().junk_share) == (0, 0)


def test_junk_and_lost_poses_touch_exactly_the_recorded_rows(clean, tmp_path):
    simulate(tmp_path, junk=0.2, lost=0.1, angle_error=0, **NOISELESS)
    truth = Truth.load(tmp_path)
    assert np.bincount(truth.kind).tolist() == [280, 80, 40]
    assert ((images(tmp_path) != clean).any(axis=(1, 2)) == truth.outlier).all()
    given = read_poses(tmp_path / "perturbed.star")[0]
    cosine = ((rotations_from_euler(given) * rotations_from_euler(truth.euler_degrees)).sum(axis=(1, 2)) - 1) / 2
    assert ((cosine < np.cos(np.radians(9.9))) == (truth.kind == 2)).all()

    nothing, state = np.zeros(400, bool), truth.outlier.astype(int)
    idle = {"good_flagged": 0, "junk_flagged": 0, "lost_recovered": 0, "lost_missed": 1, "phantom_states": 1}
    ideal = {"good_flagged": 0, "junk_flagged": 1, "lost_recovered": 1, "lost_missed": 0, "phantom_states": 0}
    assert truth.cleaning(nothing, state, given) == idle
    assert truth.cleaning(truth.outlier, state, truth.euler_degrees) == ideal


def test_damaged_particles_have_the_right_size_and_the_wrong_inside(clean, tmp_path):
    simulate(tmp_path, flaws="damaged", **NOISELESS)
    rows = Truth.load(tmp_path).outlier
    broken, whole = images(tmp_path)[rows], clean[rows]
    assert rows.sum() == 60 and np.median(broken.sum(axis=(1, 2)) / whole.sum(axis=(1, 2))) == pytest.approx(1, abs=0.2)
    fine = [np.diff(stack, 2, axis=2) for stack in (broken, whole)]
    coarse = [ndimage.gaussian_filter(stack, (0, 2, 2)) for stack in (broken, whole)]
    assert correlations(*coarse).mean() > 0.8 and correlations(*fine).mean() < 0.2


def test_neighbours_lie_outside_the_particle(clean, tmp_path):
    added = np.square(images(simulate(tmp_path, flaws="neighbours", **NOISELESS)) - clean).mean(axis=0)
    assert added[RADIUS > 0.45].mean() > 10 * added[RADIUS < 0.15].mean()


def test_the_micelle_is_a_smooth_belt_that_follows_the_pose(clean, tmp_path):
    belts = images(simulate(tmp_path, flaws="micelle", **NOISELESS)) - clean
    relative = power(belts).mean(axis=0)[0] / power(clean).mean(axis=0)[0]
    assert relative[1] > 0.1 and relative[11] < relative[1] / 5
    axis = rotations_from_euler(Truth.load(tmp_path).euler_degrees)[:, 2]  # the map's z, in the image's frame
    along_x, along_y = np.abs(axis[:, 0]) > 0.9, np.abs(axis[:, 1]) > 0.9
    elongation = power(belts)[:, 0, 2] / power(belts)[:, 2, 0]
    assert np.median(elongation[along_x]) > 3 and np.median(elongation[along_y]) < 1 / 3


def test_scale_envelope_defocus_and_views(clean, tmp_path):
    scaled = simulate(tmp_path / "scale", flaws="scale,defocus", **NOISELESS)
    contrast = Truth.load(scaled).contrast
    assert np.allclose(images(scaled), clean * contrast[:, None, None], atol=1e-4)
    assert np.log(contrast).reshape(5, 80).std(axis=1).mean() == pytest.approx(0.15, rel=0.15)
    true, given = (starfile.read(scaled / name)["particles"] for name in ("particles.star", "perturbed.star"))
    assert (given["rlnDefocusU"] - true["rlnDefocusU"]).std() == pytest.approx(400, rel=0.15)

    damped = images(simulate(tmp_path / "envelope", flaws="envelope", **NOISELESS))
    fall = np.log(power(damped)[:, 0, [1, 10]] / power(clean)[:, 0, [1, 10]])
    bfactor = 2 * (fall[:, 0] - fall[:, 1]) * 256**2 / 99
    assert bfactor.mean() == pytest.approx(80, rel=0.15) and bfactor.std() > 40

    tilt = Truth.load(simulate(tmp_path / "views", flaws="views", **NOISELESS)).euler_degrees[:, 1]
    assert (np.abs(tilt - 90) < 30).mean() < 0.25  # 0.5 when views are even


def test_ice_and_micrographs_change_the_noise_at_low_frequency(tmp_path):
    settings = {"scene": "rigid", "particles": 3200, "box": 20, "snr": 1e-6, "groups": [Group(pixel_size_angstrom=3)]}
    ice = power(images(simulate(tmp_path / "ice", flaws="ice", **settings))).mean(axis=0)
    assert ice[2, 2] > 1.3 * ice[9, 9]
    noise = power(images(simulate(tmp_path / "noise", flaws="micrograph_noise", **settings)))
    by_micrograph = np.log(noise.reshape(40, 80, 20, 11).mean(axis=1))
    low, high = by_micrograph[:, [1, 0], [0, 1]].mean(axis=1), by_micrograph[:, 7:13, 6:10].mean(axis=(1, 2))
    assert (low - high).std() == pytest.approx(0.25, abs=0.08) and high.std() < 0.05  # at 60 A, and near 5 A


def test_every_flaw_together_gives_a_normalised_project(tmp_path):
    simulate(tmp_path, flaws="all", margin=1.5, particles=200, box=24, groups=[Group(), Group(box=31)])
    assert len(read_particles(tmp_path / "perturbed.star", project_dir=tmp_path).particles) == 200
    assert np.allclose(images(tmp_path)[:, RADIUS > 0.375].std(axis=1), 1, atol=0.02)


def test_scores_of_classes_and_components(tmp_path):
    truth = Truth.load(simulate(tmp_path, scene="ladder", particles=200, box=20))
    merged = np.where(truth.state == 0, 1, truth.state)
    assert (truth.classes_found(truth.state), truth.classes_found(merged)) == (12, 11)
    assert [truth.population_error(given) for given in (truth.state, merged)] == pytest.approx([0, 0.12], abs=1e-6)
    assert truth.moving_auc(truth.states, truth.state) == pytest.approx(0.5)
    consensus = [truth.mean], np.zeros(200, int)
    assert truth.moving_auc(*consensus) < truth.state_auc(*consensus)
    components = np.stack([truth.states[1] - truth.states[0], np.random.default_rng(0).normal(size=(20, 20, 20))])
    assert (truth.false_components(components), truth.false_components(components[:1])) == (1, 0)
