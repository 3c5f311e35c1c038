"""STAR files from other programs' test suites, with stand-in stacks."""

import os
import struct

import mrcfile
import numpy as np
import pytest
import starfile
from star_samples import ANGLES, Project, all_images, patch, run_relion, star_text, write_stack

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.reading import read_particles

ACCEPTED = {  # optics groups, and the first one's pixel size
    "relion31.star": (1, 2.806),
    "relion31.v2.star": (1, 2.806),
    "relion31.6opticsgroups.star": (6, 1.25),
    "relion5.star": (1, 0.89),
    "sample_particles_relion30.star": (2, 1.338),
    "sample_relion_one_image.star": (1, 1.338),
    "sample_relion_symmetry_group_D4.star": (2, 1.338),
}
REFUSED = {
    "FinalRefinement-OriginalParticles-PfCRT.star": "missing columns: rlnAmplitudeContrast ",
    "empiar_10076_7.star": "missing columns: rlnAngleRot, rlnAngleTilt, rlnAnglePsi ",
    "rln_proj_65_shifted.star": "missing columns: rlnDefocusU, rlnDefocusV, rlnDefocusAngle .*rlnAmplitudeContrast",
    "sample_incomplete_ctf_params.star": "missing columns: rlnVoltage ",
    "sta_testing.star": "tomography.*Warp",
}


def read_with_stand_ins(path, directory):
    """Our reading, and starfile's table of particles. The stand-ins are sparse files."""
    tables = starfile.read(path, always_dict=True)
    rows = next(table for table in tables.values() if "rlnImageName" in table)
    box = int(tables["optics"]["rlnImageSize"].iloc[0]) if "optics" in tables else 16
    places = rows["rlnImageName"].str.split("@", expand=True)
    for name, count in places[0].astype(int).groupby(places[1]).max().items():
        write_stack(directory / name, np.ones((1, 2, 2)))
        patch(directory / name, 0, struct.pack("<3i", box, box, count))
        os.truncate(directory / name, 1024 + 4 * count * box**2)
    return read_particles(path, project_dir=directory), rows


def test_every_file_has_an_expected_result(shared):
    assert {path.name for path in (shared / "data/star").glob("*.star")} == {*ACCEPTED, *REFUSED}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_with_the_true_cause(shared, name):
    with pytest.raises(SolvarError, match=REFUSED[name]):
        read_particles(shared / "data/star" / name)


@pytest.mark.parametrize("name", ACCEPTED)
def test_read_as_starfile_does_and_written_losslessly(shared, tmp_path, name):
    path = shared / "data/star" / name
    found, rows = read_with_stand_ins(path, tmp_path)
    particles = found.particles
    assert (len(particles.groups), round(particles.groups[0].pixel_size_angstrom, 3)) == ACCEPTED[name]
    np.testing.assert_allclose(particles.euler_degrees, rows[ANGLES])
    np.testing.assert_allclose(particles.defocus_angstrom, rows[["rlnDefocusU", "rlnDefocusV"]])
    assert len(all_images(particles)) == len(rows)

    found.table.write(tmp_path / "out.star")
    before, after = star_text(path), star_text(tmp_path / "out.star")
    assert list(before) == list(after)
    resplit = ["rlnRandomSubset"] * any("rlnRandomSubset" in warning for warning in found.warnings)
    for key in before:
        assert (
            before[key].drop(columns=resplit, errors="ignore").equals(after[key].drop(columns=resplit, errors="ignore"))
        )


@pytest.mark.parametrize("name", ACCEPTED)
def test_relion_reads_the_refined_poses(shared, relion, tmp_path, name):
    found, _ = read_with_stand_ins(shared / "data/star" / name, tmp_path)
    euler, origin = found.particles.euler_degrees / 2, found.particles.origin_angstrom + 1
    found.table.with_poses(euler, origin).write(tmp_path / "ours.star")
    run_relion(tmp_path, relion / "relion_star_handler", "--i", "ours.star", "--o", "theirs.star")
    theirs = starfile.read(tmp_path / "theirs.star")["particles"]
    np.testing.assert_allclose(theirs[ANGLES], euler, atol=1e-4)
    np.testing.assert_allclose(theirs[["rlnOriginXAngst", "rlnOriginYAngst"]], origin, atol=1e-4)


def test_experimental_images(shared):
    particles = read_particles(shared / "data/star/relion31.star").particles
    expected = np.fromfile(shared / "data/star/relion31.mrcs", "<f4", offset=1024).reshape(5, 256, 256)
    np.testing.assert_array_equal(all_images(particles), expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_experimental_stack_with_a_bad_header(shared, tmp_path):
    path = shared / "data/star/empiar_10076_7.mrc"
    project = Project(tmp_path, count=7)
    project.to_relion30()
    project.rows["rlnImageName"] = [f'"{number}@{path}"' for number in range(1, 8)]
    with mrcfile.open(path, permissive=True) as mrc:
        np.testing.assert_array_equal(all_images(project.read().particles), mrc.data)
