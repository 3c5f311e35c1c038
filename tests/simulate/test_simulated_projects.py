"""The simulator against RELION's programs, and against its own promises."""

import math
import subprocess

import mrcfile
import numpy as np
import pytest
import starfile

from relion_solvar import cli
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.simulate import Group, SimulationSettings, simulate
from relion_solvar.simulate.project import is_simulated
from relion_solvar.simulate.scoring import Truth, explained, fsc, read_poses
from relion_solvar.simulate.settings import SCENES

SMALL = {"particles": 300, "box": 20}
MAGNIFICATION = ((1.04, 0.05), (-0.02, 0.97))
OPTICS = {
    "plain": [Group()],
    "aberrations": [
        Group(pixel_size_angstrom=2, beam_tilt_mrad=(3, -2), mag_matrix=MAGNIFICATION, phase_shift_degrees=40),
        Group(pixel_size_angstrom=2, odd_zernike=(3, -2, 120, 0, 0, -90), even_zernike=(0.2, 30, -10, 25, 400)),
        Group(pixel_size_angstrom=2, voltage_kv=200, cs_mm=1.4, ctf_bfactor_angstrom2=60, ctf_scale=0.7),
    ],
    "two pixel sizes": [Group(), Group(box=40)],
    "premultiplied": [Group(premultiplied=True)],
    "MTF": [Group(mtf_at_nyquist=0.2), Group()],
}


def images(directory):
    return mrcfile.read(directory / "particles.mrcs")


def run(relion, directory, command):
    program, *arguments = command.split()
    subprocess.run([relion / program, *arguments], cwd=directory, capture_output=True, check=True, timeout=120)


@pytest.mark.parametrize("name", OPTICS)
def test_relion_reconstruct_gives_the_true_mean(name, relion, tmp_path):
    scene = "hinge" if name == "plain" else "rigid"
    simulate(tmp_path, scene=scene, particles=900, box=32, snr=math.inf, groups=OPTICS[name])
    run(relion, tmp_path, "relion_reconstruct --i particles.star --o theirs.mrc --ctf")
    theirs, mean = mrcfile.read(tmp_path / "theirs.mrc"), Truth.load(tmp_path).mean
    assert fsc(theirs, mean)[1:13].min() >= 0.99
    assert np.vdot(theirs, mean) / np.vdot(mean, mean) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("flipped", [False, True])
def test_images_are_those_of_relion_project(flipped, relion, tmp_path):
    group = Group(pixel_size_angstrom=3, phase_flipped=flipped)
    simulate(tmp_path, scene="rigid", particles=12, box=32, snr=math.inf, groups=[group])
    mrcfile.write(tmp_path / "map.mrc", np.load(tmp_path / "states.npy")[0], voxel_size=3)
    flags = "--ctf --angpix 3" + " --ctf_phase_flip" * flipped
    run(relion, tmp_path, f"relion_project --i map.mrc --ang particles.star --o theirs {flags}")
    ours = images(tmp_path)
    assert np.linalg.norm(mrcfile.read(tmp_path / "theirs.mrcs") - ours) < 0.03 * np.linalg.norm(ours)


@pytest.mark.parametrize("scene", SCENES)
def test_each_scene_is_a_valid_project_inside_its_mask(scene, tmp_path):
    simulate(tmp_path, scene=scene, **SMALL)
    found = read_particles(tmp_path / "perturbed.star", project_dir=tmp_path)
    assert len(found.particles) == 300 and not found.warnings
    assert all(mrcfile.validate(path) for path in tmp_path.glob("*.mrc*"))
    truth = Truth.load(tmp_path)
    counts = np.bincount(truth.state, minlength=len(truth.states))
    uneven = {"ligand": (270, 30), "ladder": (75, 3), "cooperative": (120, 15)}
    assert (counts.max(), counts.min()) == uneven[scene] if scene in uneven else np.ptp(counts) <= 1
    if scene in ("ligand", "missing_piece"):
        without, whole = truth.states.sum(axis=(1, 2, 3))
        assert 1 - without / whole == pytest.approx(0.005 if scene == "ligand" else 0.05, rel=0.1)
    assert np.square(truth.states * (1 - truth.mask)).sum() < 0.005 * np.square(truth.states).sum()
    assert 0.03 < truth.mask.mean() < 0.35
    if scene == "assembly":
        assert np.linalg.matrix_rank((truth.states - truth.mean).reshape(8, -1), rtol=1e-3) == 3


@pytest.mark.parametrize(("scene", "number"), [("two_motions", 1), ("two_motions", 2), ("trimer", 1)])
def test_a_focus_mask_sees_only_its_own_motion(scene, number, tmp_path):
    simulate(tmp_path, scene=scene, particles=1000, box=24)
    truth, focus = np.load(tmp_path / "truth.npz"), mrcfile.read(tmp_path / f"focus{number}.mrc")
    seen = (np.load(tmp_path / "states.npy") * focus).reshape(-1, focus.size)
    first = np.linalg.svd(seen - seen.mean(axis=0), full_matrices=False)[0][truth["state"], :1]
    shares = [explained(coordinate, first) for coordinate in truth["coordinates"].T]
    assert shares.pop(number - 1) > 0.9 and max(shares) < 0.01


def test_noise_contrast_and_pose_errors_are_as_asked(tmp_path):
    settings = {"scene": "rigid", "particles": 2000, "box": 20, "angle_error": 2, "shift_error": 1.5}
    clean = images(simulate(tmp_path / "clean", snr=math.inf, **settings))
    assert clean.var(axis=(1, 2)).mean() == pytest.approx(1, rel=0.05)
    noisy = simulate(tmp_path / "noisy", snr=0.25, contrast_sd=0.2, groups=[Group(), Group(noise=2)], **settings)
    truth = Truth.load(noisy)
    noise = images(noisy) - 0.5 * truth.contrast[:, None, None] * clean
    assert (noise[:1000].std(), noise[1000:].std()) == pytest.approx((1, 2), rel=0.01)
    assert truth.contrast.std() == pytest.approx(0.2, rel=0.1)
    errors = truth.pose_errors(*read_poses(noisy / "perturbed.star"))
    rayleigh = math.sqrt(math.pi / 2)
    expected = {"out_of_plane": 2 * rayleigh, "in_plane": 2 / rayleigh, "shift": 1.5 * rayleigh}
    assert errors == pytest.approx(expected, rel=0.06)

    noise = images(simulate(tmp_path / "coloured", snr=1, coloured_noise=True, **settings)) - clean
    power = np.square(np.abs(np.fft.rfft2(noise))).mean(axis=0)
    assert noise.std() == pytest.approx(1, rel=0.01) and power[0, 1] > 4 * power[0, 9]


def test_outliers_replace_exactly_the_recorded_rows(tmp_path):
    clean = images(simulate(tmp_path / "clean", snr=math.inf, **SMALL))
    dirty = images(simulate(tmp_path / "dirty", snr=math.inf, outliers=0.1, **SMALL))
    changed = np.abs(dirty - clean).max(axis=(1, 2)) > 0.1
    assert changed.sum() == 30 and (changed == Truth.load(tmp_path / "dirty").outlier).all()
    assert (~dirty.any(axis=(1, 2))).sum() == 15


def test_the_seed_fixes_every_byte(tmp_path):
    first, again, other = (simulate(tmp_path / str(n), seed=seed, **SMALL) for n, seed in enumerate((3, 3, 4)))
    assert all(path.read_bytes() == (again / path.name).read_bytes() for path in first.glob("p*"))
    assert not np.allclose(images(first), images(other))
    assert is_simulated(first, SimulationSettings(seed=3, **SMALL))
    assert not is_simulated(other, SimulationSettings(seed=3, **SMALL)) and not is_simulated(
        tmp_path, SimulationSettings()
    )


def test_scores_are_perfect_for_the_truth_and_poor_for_noise(tmp_path):
    simulate(tmp_path, scene="assembly", contrast_sd=0.1, **SMALL)
    tables = starfile.read(tmp_path / "particles.star")
    starfile.write(tables | {"particles": tables["particles"].iloc[:99:-1]}, tmp_path / "some.star")
    truth, stored = Truth.load(tmp_path, tmp_path / "some.star"), np.load(tmp_path / "truth.npz")
    subunits, rng = truth.states[[1, 2, 4]] - truth.states[0], np.random.default_rng(0)
    assert truth.captured(subunits) == pytest.approx(1, abs=1e-4)
    assert truth.latent_r2(stored["coordinates"][:99:-1]) == pytest.approx(1)
    assert truth.contrast_r(stored["contrast"][:99:-1]) == pytest.approx(1)
    assert truth.state_auc(truth.states, truth.state) == pytest.approx(0.5)
    assert max(truth.pose_errors(*read_poses(tmp_path / "some.star")).values()) < 1e-4
    assert truth.captured(rng.normal(size=subunits.shape)) < 0.01
    assert truth.latent_r2(rng.normal(size=(200, 3))) < 0.06 and truth.latent_r2(np.empty((200, 0))) == 0
    assert truth.state_auc([truth.mean], np.zeros(200, int)) < 0.49


def test_the_command_writes_a_project(tmp_path):
    flags = ["--scene", "ring", "--particles", "40", "--box", "17", "--snr", "inf", "--coloured_noise"]
    assert cli.main(["simulate", str(tmp_path), *flags]) == 0
    assert images(tmp_path).shape == (40, 17, 17)
    files = {"particles.star", "perturbed.star", "particles.mrcs", "mask.mrc", "states.npy", "truth.npz"}
    assert {path.name for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("tool", ["simulate", "demo"])
def test_existing_files_are_left_alone(tool, tmp_path, capsys):
    (tmp_path / "mask.mrc").write_text("mine")
    assert cli.main([tool, str(tmp_path)]) == 1
    assert "mask.mrc exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


BAD_FLAGS = ["--scene hing", "--box 4", "--snr nan", "--outliers 2", "--particles x", "--bax 3", "--flaws ice,fog"]
BAD_FLAGS += ["--junk 0.6 --lost 0.5", "--margin 0.5"]


@pytest.mark.parametrize("flags", BAD_FLAGS)
def test_bad_flags_are_named(flags, tmp_path, capsys):
    assert cli.main(["simulate", str(tmp_path), *flags.split()]) == 1
    message = capsys.readouterr().err
    assert flags.split()[0] in message and "Traceback" not in message
    assert not list(tmp_path.iterdir())
