"""Files that work, with a warning that names the cause."""

import numpy as np
import pytest
from star_samples import Project, assert_same

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.reading import read_particles


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, count=60)


def assert_warned(found, *phrases):
    assert len(found.warnings) == len(phrases), found.warnings
    for warning, phrase in zip(found.warnings, phrases, strict=True):
        assert phrase in warning


@pytest.mark.parametrize("value", [None, 0, 1, 2])
def test_seeded_split_is_even_and_written_out(project, value):
    project.rows["rlnRandomSubset"] = [value] * 60
    if value is None:
        del project.rows["rlnRandomSubset"]
    found = project.read(seed=3)
    half = found.particles.half
    assert_warned(found, "rlnRandomSubset")
    assert half.sum() == 30
    assert (project.read(seed=4).particles.half != half).any()

    found.table.write(project.directory / "out.star")
    again = read_particles(project.directory / "out.star")
    assert (again.warnings, again.particles.half.tolist()) == ((), half.tolist())

    order = np.random.default_rng(0).permutation(60)
    project.take(order)
    assert project.read(seed=3).particles.half.tolist() == half[order].tolist()


def test_halves_numbered_from_zero(project):
    project.rows["rlnRandomSubset"] = [1, 0] * 30
    found = project.read()
    assert_warned(found, "0 or 1")
    assert found.table.column("rlnRandomSubset").tolist() == ["2", "1"] * 30


def test_only_rows_without_a_half_are_split(project):
    project.rows["rlnRandomSubset"][:10] = [0, 3] * 5
    found = project.read()
    assert_warned(found, "in 10 rows")
    assert found.particles.half[10:].tolist() == [0, 1] * 25
    assert found.particles.half.sum() == 30


def test_uneven_halves_are_kept(project):
    project.rows["rlnRandomSubset"] = [1] * 55 + [2] * 5
    found = project.read()
    assert_warned(found, "only 5 of the 60")
    assert found.particles.half.sum() == 5


def test_symmetry_expansion_keeps_a_sound_split(project):
    project.take(np.repeat(np.arange(20), 3))
    found = project.read()
    assert_warned(found, "60 rows come from 20 images")
    assert found.particles.half.tolist() == [0, 0, 0, 1, 1, 1] * 10


@pytest.mark.parametrize("kind", ["same name", "another path", "subtracted"])
def test_copies_are_moved_into_one_half(project, kind):
    names = project.rows["rlnImageName"]
    copies = [names[row // 2] for row in range(60)]
    if kind == "another path":
        (project.directory / "link.mrcs").symlink_to(project.stack)
        copies[::2] = [name.replace("stack", "link") for name in copies[::2]]
    project.rows["rlnImageOriginalName" if kind == "subtracted" else "rlnImageName"] = copies
    found = project.read()
    assert_warned(found, "60 rows come from 30 images", "30 images or filaments had rows in both halves")
    half = found.particles.half.reshape(30, 2)
    assert (half[:, 0] == half[:, 1]).all() and half.sum() == 30
    assert found.table.column("rlnRandomSubset").astype(int).tolist() == (half.ravel() + 1).tolist()


def test_placeholders_for_original_names_are_not_copies(project):
    project.rows["rlnImageOriginalName"] = project.rows["rlnImageName"][:20] + ["None"] * 40
    assert_warned(project.read())


def test_filaments_stay_in_one_half(project):
    project.rows["rlnMicrographName"] = [f"{row // 20}.mrc" for row in range(60)]
    project.rows["rlnHelicalTubeID"] = [1 + row // 10 % 2 for row in range(60)]
    found = project.read()
    assert_warned(found, "6 filaments", "both halves")
    assert sorted(found.particles.half.reshape(6, 10).sum(axis=1)) == [0, 0, 0, 10, 10, 10]


def test_a_single_filament_is_split(project):
    project.rows["rlnHelicalTubeID"] = [1] * 60
    found = project.read()
    assert_warned(found, "one filament")
    assert found.particles.half.sum() == 30


def test_two_distinct_images_always_fill_both_halves(tmp_path):
    random = np.random.default_rng(0)
    for seed in range(60):
        project = Project(tmp_path, count=4)
        images = np.r_[0, 1, random.choice(4, random.integers(0, 9), p=[0.7, 0.1, 0.1, 0.1])]
        project.take(images)
        project.rows["rlnRandomSubset"] = random.integers(0, 3, len(images))
        half = project.read(seed=seed).particles.half
        assert set(half) == {0, 1}
        assert len(set(zip(images, half, strict=True))) == len(set(images))


def test_pixel_origins_beside_an_optics_table_are_used(project):
    clean = project.read().particles
    project.origins_to_pixels()
    assert_same(project.read().particles, clean)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [(None, "was not found"), ("<html>\n<td>data_mtf</td>\n</html>\n", "unreadable as an MTF file")],
)
def test_a_lone_mtf_file_is_not_needed_but_one_of_two_is(project, content, phrase):
    clean = project.read().particles
    if content:
        (project.directory / "mtf.star").write_text(content)
    project.optics |= {"rlnMtfFileName": ["mtf.star"], "rlnMicrographOriginalPixelSize": [1]}
    found = project.read()
    assert_warned(found, phrase)
    assert_same(found.particles, clean)

    project.add_optics_row(rlnOpticsGroup=2, rlnMtfFileName="other.star")
    project.rows["rlnOpticsGroup"][5] = 2
    with pytest.raises(SolvarError, match=phrase):
        project.read()
