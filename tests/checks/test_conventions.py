"""The slips of a conversion from cryoSPARC, which only the images show."""

from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from whole_jobs import change_images, fit

from relion_solvar.checks.conventions import check_conventions
from relion_solvar.data.reading import read_input
from relion_solvar.runner.context import Job
from relion_solvar.simulate import Group, simulate

SMALL = {"scene": "rigid", "particles": 600, "box": 24, "snr": 0.3}


def cautions(project, name="perturbed.star", change=lambda particles: particles):
    with chdir(project):
        particles, job = change(read_input(Path(name)).particles), Job(project)
        check_conventions(particles, np.ones(len(particles), bool), Path(name), job)
    return "".join(job.cautions)


def upside_down(images):
    return np.roll(images[:, ::-1], 1, axis=1)


def test_images_flipped_in_y_are_named_beside_the_verdict(tmp_path):
    change_images(simulate(tmp_path, **SMALL | {"box": 16}), upside_down)
    caution = fit(tmp_path, rank=0, refine_poses=False)[1].cautions[0]
    assert caution.startswith("particles.star: the poses do not fit the images") and "--flipy" in caution


def test_flipped_tilt_images(tmp_path):
    simulate(tmp_path, scene="rigid", particles=60, box=16, tilts=5, groups=[Group(premultiplied=True)])
    assert not cautions(tmp_path)
    for path in tmp_path.glob("Subtomograms/*/*.mrcs"):
        mrcfile.write(path, upside_down(mrcfile.read(path)), overwrite=True)
    assert "flipped in y" in cautions(tmp_path)


@pytest.mark.parametrize("degrees", [60, 90, 120])
def test_a_lost_phase_shift(tmp_path, degrees):
    simulate(tmp_path, **SMALL | {"particles": 1000}, groups=[Group(phase_shift_degrees=degrees)])
    assert not cautions(tmp_path)
    found = cautions(tmp_path, change=lambda given: replace(given, phase_shift_degrees=np.zeros(len(given))))
    assert abs(int(found.partition("roughly")[2].split()[0]) - degrees) < 45 and "rlnPhaseShift" in found


@pytest.mark.parametrize(
    "settings",
    [
        {"flaws": "all", "groups": [Group(phase_flipped=True), Group(premultiplied=True, box=32, noise=2)]},
        {"shift_error": 8, "angle_error": 10},
        {"snr": 1e-6},
    ],
)
def test_flaws_and_noise_are_no_slips(tmp_path, settings):
    assert not cautions(simulate(tmp_path, **SMALL | settings))


@pytest.mark.parametrize(("factor", "phrase"), [(1, None), (0.5, "multiplied by 2."), (-1, "multiplied by -1.")])
def test_origins_of_experimental_particles(shared, factor, phrase):
    def scaled(given):
        return replace(given, origin_angstrom=given.origin_angstrom * factor)

    found = cautions(shared / "data/betagal", "kept.star", scaled)
    assert phrase in found if phrase else not found
