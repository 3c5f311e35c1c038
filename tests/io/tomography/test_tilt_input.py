"""Reading and writing tomographic particles: against RELION 5's own stacks, and on simulated projects."""

import math
import os
import resource
import shutil
from dataclasses import fields, replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
import torch

from relion_solvar.data.reading import read_input
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.disc import pixel_count, to_disc
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.tomography.formats import is_tomography
from relion_solvar.io.tomography.reading import read_tilt_table, read_tilted_particles
from relion_solvar.optics.ctf import wavelength_angstrom
from relion_solvar.optics.tilts import TiltOptics, as_images
from relion_solvar.simulate import Group, simulate
from relion_solvar.simulate.imaging import Microscope
from relion_solvar.simulate.stacks import as_extracted

SET, TOMOGRAMS, PARTICLES, SERIES = (
    "optimisation_set.star",
    "tomograms.star",
    "particles.star",
    "tilt_series/TS_002.star",
)
UNSEEN = "[0,0,0,0,0,0,0,0,0]"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    groups = [Group(), Group(voltage_kv=200, premultiplied=True)]
    directory = tmp_path_factory.mktemp("tilts")
    return simulate(directory, scene="rigid", particles=60, box=16, tilts=9, snr=math.inf, groups=groups)


@pytest.fixture
def project(original, tmp_path, monkeypatch):
    shutil.copytree(original, tmp_path / "project")
    monkeypatch.chdir(tmp_path / "project")
    return tmp_path / "project"


def rewrite(path, block, change):
    tables = starfile.read(path, always_dict=True)
    starfile.write(tables | {block: change(tables[block])}, path, float_format="%.10g")


def with_value(label, row, value):
    return lambda table: table.assign(**{label: [value if i == row else old for i, old in enumerate(table[label])]})


def from_row(row, label, value):
    return lambda table: table.assign(**{label: table[label].where(table.index < row, value)})


def without(*labels):
    return lambda table: table.drop(columns=list(labels))


def stored_and_modelled(particles, volume):
    images = as_images(particles)
    microscope, stored, modelled = Microscope(images), [], []
    for rows in microscope.chunks(np.arange(len(images))):
        stored.append(torch.from_numpy(read_images(images, rows)))
        modelled.append(as_extracted(microscope.signal(volume, rows)))
    return torch.cat(stored).flatten(1), torch.cat(modelled).flatten(1)


@pytest.mark.parametrize("extraction", ["premultiplied", "no_ctf"])
@pytest.mark.parametrize("name", ["A", "B"])
def test_the_image_model_gives_the_stacks_of_relion_5(name, extraction, shared):
    root = shared / "data/tomography" / name
    found = read_tilted_particles(root / "Extract" / extraction / SET, project_dir=root)
    particles, volume = found.particles, mrcfile.read(root / "true_map.mrc")
    assert len(particles) == 32 and not found.warnings and np.ptp(np.diff(particles.first_image)) > 0
    theirs, ours = stored_and_modelled(particles, volume)
    correlation = torch.cosine_similarity(theirs, ours)
    assert correlation.min() > 0.99 and correlation.mean() > 0.999
    assert ((theirs * ours).sum(1) / (ours**2).sum(1) - 1).abs().max() < 0.02

    other_hand = replace(particles.tilts, defocus_per_depth=-particles.tilts.defocus_per_depth)
    assert torch.cosine_similarity(*stored_and_modelled(replace(particles, tilts=other_hand), volume)).mean() < 0.95


def test_a_simulated_project_says_all_that_its_images_need(project):
    found = read_tilted_particles(project / PARTICLES)
    stored, modelled = stored_and_modelled(found.particles, np.load("states.npy")[0])
    assert torch.allclose(stored, modelled, atol=1e-3) and stored.std() > 0.5
    assert not found.warnings and found.optimisation_set.table.path.name == SET
    assert len(stored) < 60 * 9


def test_relion_4s_layout_reads_the_same(project):
    expected = read_tilted_particles(project / SET).particles
    listing = starfile.read(TOMOGRAMS)
    tables = {"global": listing.drop(columns="rlnTomoTiltSeriesStarFile")}
    for index, name in enumerate(listing["rlnTomoName"]):
        matrices = expected.tilts.rotation[expected.tilts.series == index]
        lists = {
            f"rlnTomoProj{axis}": [f"[{x},{y},{z},7.5]" for x, y, z in matrices[:, i]] for i, axis in enumerate("XYZ")
        }
        tables[name] = starfile.read(f"tilt_series/{name}.star").assign(rlnTomoYTilt=0, **lists)
    starfile.write(tables, TOMOGRAMS)
    size, centred = listing.iloc[0], {axis: f"rlnCenteredCoordinate{axis}Angst" for axis in "XYZ"}

    def in_pixels(rows):
        pixels = {f"rlnCoordinate{a}": rows[label] / 16 + size[f"rlnTomoSize{a}"] / 2 for a, label in centred.items()}
        return rows.assign(**pixels).drop(columns=list(centred.values()))

    rewrite(PARTICLES, "particles", in_pixels)
    shutil.rmtree("tilt_series")
    found = read_tilted_particles(project / SET).particles
    assert np.allclose(found.centre_angstrom, expected.centre_angstrom, atol=1e-3)
    for field in fields(found.tilts):
        assert np.allclose(getattr(found.tilts, field.name), getattr(expected.tilts, field.name), atol=1e-5)


def as_warp_exports(pixel_angstrom, binning):
    """Stacks with every tilt, coordinates in their own pixels, dummy tilt series, and -1 for every hand."""
    for row in starfile.read(PARTICLES)["particles"].itertuples():
        visible = np.array(row.rlnTomoVisibleFrames.strip("[]").split(",")) == "1"
        images = np.ones((len(visible), 16, 16), np.float32)
        images[visible] = mrcfile.read(row.rlnImageName)
        mrcfile.write(row.rlnImageName, images, overwrite=True)
    size = starfile.read(TOMOGRAMS).iloc[0].filter(like="rlnTomoSize")
    unbinned = {"rlnTomoTiltSeriesPixelSize": pixel_angstrom / binning}
    dummies = {"rlnTomoTiltSeriesName": "dummy_tiltseries.mrc", "rlnTomoHand": -1, **(size * binning)}
    rewrite(TOMOGRAMS, "global", lambda rows: rows.assign(**unbinned, **dummies))
    rewrite(PARTICLES, "optics", lambda rows: rows.assign(**unbinned))
    centred = {axis: f"rlnCenteredCoordinate{axis}Angst" for axis in "XYZ"}
    rows = starfile.read(PARTICLES)["particles"]
    pixels = {f"rlnCoordinate{a}": rows[c] / pixel_angstrom + size[f"rlnTomoSize{a}"] / 2 for a, c in centred.items()}
    rewrite(PARTICLES, "particles", lambda rows: rows.assign(**pixels).drop(columns=list(centred.values())))


def test_warps_layout_reads_the_same(project):
    rewrite(PARTICLES, "particles", with_value("rlnTomoVisibleFrames", 0, "[0,1,0,1,1,0,0,0,0]"))
    stack = starfile.read(PARTICLES)["particles"].rlnImageName[0]
    mrcfile.write(stack, mrcfile.read(stack)[:3], overwrite=True)
    expected = read_tilted_particles(project / SET).particles
    images = read_images(as_images(expected), np.arange(len(expected.tilt)))
    as_warp_exports(16, 4)
    found = read_tilted_particles(project / SET).particles
    assert np.allclose(found.centre_angstrom, expected.centre_angstrom, atol=1e-3)
    assert (found.tilt == expected.tilt).all() and (found.image != expected.image).any()
    assert (read_images(as_images(found), np.arange(len(found.tilt))) == images).all()


@pytest.mark.parametrize("hand", [-1, 1])
def test_the_hand_of_warps_stacks_is_that_of_their_noise(project, hand):
    rewrite(PARTICLES, "optics", lambda rows: rows.assign(rlnImagePixelSize=5, rlnCtfDataAreCtfPremultiplied=1))
    as_warp_exports(5, 1)
    stated = read_tilted_particles(project / SET).particles
    true = as_images(replace(stated, tilts=replace(stated.tilts, defocus_per_depth=np.array([-1] * 9 + [hand] * 9))))
    (ky, kx), rng = np.meshgrid(*[np.fft.fftfreq(16, 5)] * 2, indexing="ij"), np.random.default_rng(0)
    for index, stack in enumerate(true.stacks):
        rows, images = np.flatnonzero(true.stack == index), np.zeros((9, 16, 16), np.float32)
        optics = true.groups[true.group[rows[0]]]
        phase = np.pi * wavelength_angstrom(optics.voltage_kv) * true.defocus_angstrom[rows].mean(1)[:, None, None]
        ctf = np.sin(phase * (kx**2 + ky**2) + np.arcsin(optics.amplitude_contrast))
        images[true.image[rows]] = np.fft.ifft2(np.fft.fft2(rng.normal(size=ctf.shape)) * ctf).real
        mrcfile.write(stack.path, images, overwrite=True)
    given = read_input(project / SET)
    assert np.allclose(given.particles.images.defocus_angstrom, true.defocus_angstrom)
    assert ["In 1 of 2 tilt series" in note for note in given.notes] == [True] * (hand == 1) and not given.warnings


def test_a_real_export_of_warp_has_the_ctfs_that_its_noise_shows(shared):
    given = read_input(next((shared / "data/warp_tilts").glob(f"*{SET}")))
    assert len(given.particles) == 40 and "In 4 of 4 tilt series" in given.notes[0]
    images = given.particles.images
    rows = np.arange(len(images))
    power = to_disc(torch.from_numpy(read_images(images, rows)), 15).abs() ** 2
    ratio = (power / (TiltOptics.of(images, 0, 15).ctf(images, rows) ** 2 + 1e-5)).log()[:, pixel_count(13) :]
    assert (ratio - ratio.mean(0)).std() < 1.35  # 1.28 for pure noise; 1.4 with no depth, and 1.6 with the stated hand


def test_refined_poses_and_subsets_are_written_with_the_rest_of_the_text(project):
    rewrite(PARTICLES, "particles", lambda rows: rows.drop(columns="rlnOriginZAngst").assign(myNote="007"))
    found, rng = read_tilted_particles(project / SET), np.random.default_rng(0)
    euler, origin, changed = rng.uniform(1, 179, (60, 3)), rng.normal(size=(60, 3)), np.arange(60) % 2 == 0
    euler[1] = np.nan  # in a row that keeps its pose
    rows = np.array([58, 1, 40, 31])
    found.table.with_poses(euler, origin, changed).write(project / "my job/run_data.star", rows)
    found.optimisation_set.write(project / "my job/run_optimisation_set.star", "my job/run_data.star")
    assert starfile.read("my job/run_optimisation_set.star")["rlnTomoTomogramsFile"] == TOMOGRAMS

    again = read_tilted_particles(project / "my job/run_data.star")
    before, after = found.particles, again.particles
    assert not again.warnings
    assert np.allclose(after.euler_degrees, np.where(changed[:, None], euler, before.euler_degrees)[rows], atol=1e-6)
    assert np.allclose(
        after.origin_angstrom, np.where(changed[:, None], origin, before.origin_angstrom)[rows], atol=1e-6
    )
    for label, column in found.table.particles.columns.items():
        kept = ~changed[rows] | (not label.startswith(("rlnAngle", "rlnOrigin")))
        assert (again.table.particles.raw(label) == column[rows])[kept].all()
    assert starfile.read("my job/run_data.star")["general"] == {"rlnTomoSubTomosAre2DStacks": 1}
    with pytest.raises(SolvarError, match=r"row 2 .*not finite"):
        found.table.with_poses(euler, origin)


def test_a_subset_needs_only_its_own_series(project):
    rewrite(PARTICLES, "particles", lambda rows: rows.iloc[30:])
    os.remove("tilt_series/TS_001.star")
    assert len(read_tilted_particles(project / SET).particles.tilts.dose) == 9
    rewrite(TOMOGRAMS, "global", with_value("rlnTomoHand", 1, 0))
    with pytest.raises(SolvarError, match=r"data_global row 2 .*1 or -1"):
        read_tilted_particles(project / SET)


def test_the_least_damaged_tilts_can_be_chosen(original):
    particles = read_tilted_particles(original / SET).particles
    for chosen, count in [({"max_dose": 30}, 3), ({"max_tilts": 2}, 2), ({"max_dose": -1}, 1)]:
        fewer = particles.least_damaged(**chosen)
        doses = np.sort(fewer.tilts.dose[fewer.tilt].reshape(60, count))
        assert np.allclose(doses, np.arange(count) * 120 / 9) and (fewer.image == fewer.tilts.number[fewer.tilt]).all()


def test_stacks_are_opened_one_at_a_time(original):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(map(int, os.listdir("/proc/self/fd"))) + 8, limits[1]))
    try:
        images = as_images(read_tilted_particles(original / SET).particles)
        assert len(images.stacks) == 60 and len(read_images(images, np.arange(len(images)))) == len(images)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_table_can_be_read_without_its_stacks(project):
    expected = read_tilted_particles(project / SET).table.column("rlnImageName").tolist()
    shutil.rmtree("Subtomograms")
    assert read_tilt_table(project / PARTICLES).column("rlnImageName").tolist() == expected


FAULTS = [
    (
        PARTICLES,
        "particles",
        with_value("rlnTomoName", 4, "TS_9"),
        r"particles.star.* row 5 .*'TS_9' is not in .*tomograms",
    ),
    (
        PARTICLES,
        "particles",
        with_value("rlnTomoVisibleFrames", 6, "[1,1]"),
        r"particles.star.* row 7 .*2 entries.* 9 tilts",
    ),
    (PARTICLES, "particles", from_row(6, "rlnImageName", "mask.mrc"), r"row 7 .*marks 9 tilts.*holds 16"),
    (PARTICLES, "particles", with_value("rlnTomoVisibleFrames", 6, "[1,2]"), r"row 7 .*a list such as"),
    (PARTICLES, "particles", from_row(56, "rlnImageName", "gone.mrcs"), r"row 57 .*gone.mrcs was not found"),
    (PARTICLES, "particles", with_value("rlnImageName", 0, "1@a.mrcs"), r"other programs.*--stack2d"),
    (
        PARTICLES,
        "particles",
        lambda rows: rows.assign(rlnImageOriginalName=rows.rlnImageName, rlnImageName="1@Subtract/a.mrcs"),
        r"from a subtraction.*unsubtracted particles.*--focus_mask",
    ),
    (PARTICLES, "particles", lambda rows: rows.assign(rlnTomoVisibleFrames=UNSEEN), r"No row can be used.*none of"),
    (PARTICLES, "particles", without("rlnImageName"), r"not been extracted.*--stack2d"),
    (PARTICLES, "particles", without("rlnCenteredCoordinateZAngst"), r"lacks the columns rlnCenteredCoordinateZAngst"),
    (PARTICLES, "particles", lambda rows: rows.filter(regex="^(?!rlnAngle|rlnTomoSub)"), r"no angles"),
    (PARTICLES, "optics", lambda rows: rows.assign(rlnImageDimensionality=3), r"pseudo-subtomograms.*--stack2d"),
    (PARTICLES, "optics", lambda rows: rows.assign(rlnCtfDataAreCtfCorrected=1), r"--real_subtomo"),
    (PARTICLES, "general", lambda _: {"rlnTomoSubTomosAre2DStacks": 0}, r"does not hold 2D stacks.*--stack2d"),
    (TOMOGRAMS, "global", without("rlnTomoHand"), r"tomograms.star, data_global row 1 .*no rlnTomoHand"),
    (
        TOMOGRAMS,
        "global",
        with_value("rlnVoltage", 1, 300),
        r"data_global row 2 .*rlnVoltage is 300, but 200 .* row 31",
    ),
    (TOMOGRAMS, "global", with_value("rlnTomoName", 1, "TS_001"), r"data_global row 1 .*unique"),
    (
        TOMOGRAMS,
        "global",
        with_value("rlnTomoTiltSeriesStarFile", 1, "x.star"),
        r"data_global row 2 .*x.star was not found",
    ),
    (TOMOGRAMS, "global", with_value("rlnTomoTiltSeriesStarFile", 0, SERIES), r"row 1 .*no table data_TS_001"),
    (SERIES, "TS_002", without("rlnMicrographPreExposure"), r"TS_002.star.*lacks rlnMicrographPreExposure"),
    (SERIES, "TS_002", without("rlnTomoYTilt"), r"TS_002.star.*lacks rlnTomoYTilt. Align"),
    (SERIES, "TS_002", with_value("rlnDefocusU", 2, "x"), r"TS_002.star.* row 3 .*finite number"),
    (SERIES, "TS_002", lambda rows: rows.assign(**{f"rlnTomoProj{a}": "[1,0,0,0]" for a in "XYZ"}), r"not a rotation"),
    (
        SET,
        "",
        lambda names: names | {"rlnTomoTomogramsFile": "x.star"},
        r"optimisation_set.star.*x.star, was not found",
    ),
    (SET, "", lambda names: names | {"rlnTomoTomogramsFile": PARTICLES}, r"no data_global"),
]


@pytest.mark.parametrize(("file", "block", "change", "message"), FAULTS, ids=range(len(FAULTS)))
def test_faults_are_named_with_file_and_row(file, block, change, message, project):
    rewrite(file, block, change)
    with pytest.raises(SolvarError, match=message):
        read_tilted_particles(project / SET)


@pytest.mark.parametrize(
    ("label", "value", "cause"),
    [
        ("rlnTomoVisibleFrames", UNSEEN, "marks none of their tilts"),
        ("rlnImageName", "0_gone.mrcs", "0_gone.mrcs was not found"),
        ("rlnImageName", "tomograms.star", "tomograms.star: truncated"),
        ("rlnImageName", "mask.mrc", "holds 16 images"),
        ("rlnAngleTilt", "-nan", "angle is NaN"),
        ("rlnCenteredCoordinateZAngst", "inf", "coordinate is NaN"),
    ],
)
def test_one_unusable_row_gets_a_blank_image_and_changes_no_other(project, label, value, cause):
    clean = as_images(read_tilted_particles(project / SET).particles)
    rewrite(PARTICLES, "particles", with_value(label, 13, value))
    found = read_tilted_particles(project / SET)
    (warning,), images = found.warnings, as_images(found.particles)
    assert "1 of 60 rows (the first is row 14)" in warning and cause in warning
    ours, theirs = (np.flatnonzero(each.particle != 13) for each in (images, clean))
    assert (read_images(images, ours) == read_images(clean, theirs)).all()
    assert (images.defocus_angstrom[ours] == clean.defocus_angstrom[theirs]).all()
    blank = read_images(images, np.flatnonzero(images.particle == 13))
    assert len(blank) == 1 and not blank.any() and np.isfinite(images.defocus_angstrom).all()


@pytest.mark.parametrize("label", ["rlnDefocusV", "rlnTomoYTilt"])
def test_a_tilt_whose_fit_failed_is_left_out_of_every_particle(project, label):
    clean = read_tilted_particles(project / SET).particles
    rewrite(SERIES, "TS_002", with_value(label, 2, "nan"))
    found = read_tilted_particles(project / SET)
    (warning,), images, kept = found.warnings, as_images(found.particles), np.flatnonzero(clean.tilt != 9 + 2)
    assert "data_TS_002 row 3" in warning and "left out of every particle" in warning and len(kept) < len(clean.tilt)
    assert (read_images(images, np.arange(len(images))) == read_images(as_images(clean), kept)).all()
    np.testing.assert_allclose(images.defocus_angstrom, as_images(clean).defocus_angstrom[kept])


def test_rows_far_apart_that_share_a_stack_are_left_out_and_symmetry_copies_are_not(project):
    rewrite(PARTICLES, "particles", lambda rows: rows.iloc[[*range(60), *range(60)]])
    found = read_tilted_particles(project / SET)
    assert "symmetry expansion" in found.warnings[0] and found.particles.image.min() == 0
    rewrite(PARTICLES, "particles", lambda rows: with_value("rlnImageName", 5, rows.rlnImageName[2])(rows[:60]))
    found = read_tilted_particles(project / SET)
    (warning,) = found.warnings
    assert "lie far apart share a stack" in warning and "rows 3 and 6" in warning
    assert found.particles.particle[found.particles.image < 0].tolist() == [2, 5]


def test_a_subset_selection_finds_its_tilt_series_through_the_pipeline_or_a_flag(project):
    for job in ("Refine3D/job001", "Select/job002", "Select/job003"):
        (project / job).mkdir(parents=True)
    shutil.move(SET, f"Refine3D/job001/run_{SET}")
    selected = shutil.copy(project / PARTICLES, project / "Select/job003/particles.star")
    with pytest.raises(SolvarError, match="add --in_tomograms"):
        read_input(selected)
    with pytest.raises(SolvarError, match="absent.star: no such file"):
        read_input(selected, tomograms=Path("absent.star"))
    given = read_input(selected, tomograms=Path(TOMOGRAMS), trajectories=Path(SERIES))
    given.table.optimisation_set.write(project / "out.star", PARTICLES)
    assert list(starfile.read("out.star").values()) == [PARTICLES, TOMOGRAMS, SERIES] and not given.warnings

    edges = "Refine3D/job001/run_data.star Select/job002/\nSelect/job002/particles.star Select/job003/\n"
    header = "data_pipeline_input_edges\nloop_\n_rlnPipeLineEdgeFromNode\n_rlnPipeLineEdgeProcess\n"
    Path("default_pipeline.star").write_text(header + edges)
    found = read_input(selected)
    assert f"Refine3D/job001/run_{SET}" in found.warnings[0]
    assert (found.particles.images.defocus_angstrom == given.particles.images.defocus_angstrom).all()


def test_the_optimisation_set_beside_a_particle_file(project):
    shutil.copy(PARTICLES, "some.star")
    assert "No optimisation set names" in read_tilted_particles(project / "some.star").warnings[0]
    shutil.copy(TOMOGRAMS, "other.star")
    rewrite(SET, "", lambda names: names | {"rlnTomoTomogramsFile": "other.star"})
    assert read_tilted_particles(project / PARTICLES).optimisation_set.name("rlnTomoTomogramsFile") == "other.star"
    with pytest.raises(SolvarError, match="different tomograms files"):
        read_tilted_particles(project / "some.star")
    for path in project.glob(f"*{SET}"):
        path.unlink()
    with pytest.raises(SolvarError, match=r"no readable \*optimisation_set.star lies beside it"):
        read_tilted_particles(project / PARTICLES)
    with pytest.raises(SolvarError, match="describes tilt series, not particles"):
        read_tilted_particles(project / TOMOGRAMS)


def test_an_extraction_that_no_table_records_is_reported(project):
    (project / "note.txt").write_text("relion_tomo_subtomo --stack2d --no_ic --o Extract/job007/")
    (warning,) = read_tilted_particles(project / SET).warnings
    assert "--no_ic" in warning


def test_tomography_is_told_from_single_particles(project):
    (project / "single.star").write_text("# no _rlnTomoName here\ndata_general\n_rlnTomoSubTomosAre2DStacks 0\n")
    answers = [is_tomography(project / name) for name in (SET, PARTICLES, "single.star", "mask.mrc", "absent", ".")]
    assert answers == [True, True, False, False, False, False]
