"""What the rows of a particle file and the refinement beside it show, before any image is read."""

import gzip
import shutil
import struct
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
import starfile
import torch
from scipy.spatial.transform import Rotation
from star_samples import ANGLES, Project, all_images, loop, write_stack

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.optics.ctf import GroupOptics
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline.checkpoint import fingerprint_of
from relion_solvar.pipeline.preparation import prepare
from relion_solvar.runner.context import Job
from relion_solvar.simulate import simulate

COUNT = 1000


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, count=COUNT)


def prepared(directory, path, **given):
    job = Job(directory / "job")
    job.directory.mkdir(exist_ok=True)
    with chdir(directory):
        options = Options.resolve({"o": "job", "in_parts": path, "kernel": "torch", **given})[0]
        return prepare(options, job, torch.device("cpu")), job


def check(project, **given):
    project.path.write_text(project.text())
    return prepared(project.directory, project.path, **given)


def assert_warned(job, *phrases):
    assert len(job.warnings) == len(phrases), job.warnings
    for warning, phrase in zip(job.warnings, phrases, strict=True):
        assert phrase in warning


def change(project, **columns):
    """Each value is a number for every row, or a function of the old column."""
    for label, value in columns.items():
        table = project.optics if label in project.optics else project.rows
        old = np.array(table.get(label, [0] * COUNT), float)
        table[label] = (value(old) if callable(value) else np.full_like(old, value)).tolist()


@pytest.mark.parametrize(
    ("columns", "phrase"),
    [
        ({"rlnVoltage": 3000}, "3000 kV"),
        ({"rlnSphericalAberration": 27}, "27 mm"),
        ({"rlnAmplitudeContrast": 0.7}, "rlnAmplitudeContrast"),
        ({"rlnImagePixelSize": 0.125, "rlnOriginXAngst": 0, "rlnOriginYAngst": 0}, "pixel size"),
        ({"rlnDefocusU": 1.5, "rlnDefocusV": 1.4}, "micrometres"),
        ({"rlnDefocusU": 1500, "rlnDefocusV": 1400}, "nanometres"),
        ({"rlnDefocusU": np.negative, "rlnDefocusV": np.negative}, "negative"),
        ({"rlnDefocusU": 1.5e6, "rlnDefocusV": 1.5e6}, "must be in angstroms"),
        ({"rlnDefocusV": 200}, "astigmatism"),
        ({"rlnDefocusAngle": np.radians}, "radians"),
        ({"rlnPhaseShift": 1.57}, "radians"),
        ({"rlnCtfBfactor": 1e4}, "rlnCtfBfactor"),
        ({"rlnCtfScalefactor": -1}, "rlnCtfScalefactor"),
        ({"rlnOriginYAngst": -40}, "outside the image"),
        ({label: lambda old: old * (np.arange(COUNT) < 700) for label in ANGLES[:2]}, "300 of 1,000 rows"),
    ],
)
def test_values_that_no_experiment_gives_stand_beside_the_verdict(project, columns, phrase):
    change(project, **columns)
    job = check(project)[1]
    assert_warned(job, phrase)
    assert job.cautions == job.warnings and "particles.star" in job.warnings[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"rlnSphericalAberration": 0.001, "rlnVoltage": 100, "rlnAmplitudeContrast": 0.35},
        {"rlnDefocusU": 900, "rlnDefocusV": 800, "rlnPhaseShift": 80, "rlnDefocusAngle": 0},
        {"rlnAngleTilt": 90},
        {"rlnCoordinateX": 0, "rlnCoordinateY": 0, "rlnMicrographName": 1},
    ],
    ids=["corrected and stained", "phase plate", "side views", "placeholder coordinates"],
)
def test_unusual_but_sound_values_pass(project, columns):
    change(project, **columns)
    assert_warned(check(project)[1])


@pytest.mark.parametrize(
    ("columns", "phrase"),
    [
        ({"rlnAngleRot": 0, "rlnAngleTilt": 0}, "not 3D poses"),
        ({"rlnAngleTilt": 180}, "not 3D poses"),
        ({"rlnAngleRot": 0, "rlnAngleTilt": 90}, "not 3D poses"),
        (dict.fromkeys(ANGLES, np.radians), "radians"),
        ({"rlnCtfScalefactor": 0}, "0 in every row"),
    ],
)
def test_what_cannot_give_a_result_is_refused(project, columns, phrase):
    change(project, **columns)
    with pytest.raises(SolvarError, match=phrase):
        check(project, sym="C3")


def test_a_few_bad_rows_do_not_bear_on_the_verdict(project):
    project.rows["rlnOriginYAngst"][4] = -40
    job = check(project)[1]
    assert_warned(job, "row 5")
    assert not job.cautions


def test_rows_that_disagree_with_the_optics_table(project):
    project.rows["rlnVoltage"] = [300] * COUNT
    assert_warned(check(project)[1])
    project.rows["rlnVoltage"] = [200] * COUNT
    checked, job = check(project)
    assert_warned(job, "rlnVoltage is 200, but data_optics says 300")
    assert checked.particles.reference.voltage_kv == 300


def test_corrected_images_have_no_ctf(project):
    project.optics["rlnCtfDataAreCtfCorrected"] = [1]
    change(project, rlnDefocusU=0, rlnDefocusV=0)
    assert_warned(check(project)[1])
    project.rows = {label: values for label, values in project.rows.items() if "Defocus" not in label}
    checked, job = check(project)
    assert_warned(job)
    assert (GroupOptics.of(checked.particles, 0, 3).ctf(checked.particles, np.arange(5)) == 1).all()
    project.optics["rlnCtfDataAreCtfCorrected"] = [0]
    with pytest.raises(SolvarError, match="rlnDefocusU.*without a CTF.*rlnCtfDataAreCtfCorrected with the value 1"):
        check(project)


@pytest.mark.parametrize("label", ["rlnDefocusV", "rlnAnglePsi", "rlnOriginXAngst"])
def test_a_row_whose_fit_failed_is_left_out_and_keeps_its_text(project, label):
    project.rows[label][4] = "-nan"
    checked, job = check(project)
    particles = checked.particles
    assert_warned(job, "(the first is row 5) are left out")
    assert np.flatnonzero(~all_images(particles).any(axis=(1, 2))).tolist() == [4]
    table = checked.table.with_poses(particles.euler_degrees, particles.origin_angstrom, particles.image >= 0)
    assert table.column(label)[4] == "-nan"
    project.rows[label][:100] = ["nan"] * 100
    with pytest.raises(SolvarError, match="finite number"):
        check(project)


def set_rotations(project, matrices):
    project.rows |= dict(zip(ANGLES, Rotation.from_matrix(matrices).as_euler("ZYZ", degrees=True).T, strict=True))


@pytest.mark.parametrize("group", ["C2", "C6", "D2", "D7", "T", "O", "I2", "I1"])
def test_poses_confined_by_symmetry_are_not_blamed_on_orientation(project, capsys, group):
    copies = symmetry_operators(group) @ Rotation.random(COUNT, 0).as_matrix()[:, None]
    nearest = (copies[..., 2] @ [0.001, 1, 0.2]).argmax(1)
    set_rotations(project, copies[np.arange(COUNT), nearest])
    check(project)
    log = capsys.readouterr().out
    assert f"--sym {group}" in log and "preferred" not in log


@pytest.mark.parametrize("tilt", [0, 50, 90])
def test_preferred_orientation_is_not_blamed_on_symmetry(project, tilt):
    scatter = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 10, (COUNT, 3)), degrees=True)
    set_rotations(project, (Rotation.from_euler("y", tilt, degrees=True) * scatter).as_matrix())
    assert_warned(check(project)[1], "preferred orientation")


def pick(project):
    random = np.random.default_rng(1)
    project.rows["rlnMicrographName"] = [f"job002/{row // 200}.mrc" for row in range(COUNT)]
    for label in ("rlnCoordinateX", "rlnCoordinateY"):
        project.rows[label] = random.uniform(200, 2000, COUNT).tolist()


def test_scattered_picks_that_lie_close_by_chance_are_not_duplicates(project):
    pick(project)
    assert_warned(check(project)[1])


def test_picks_far_apart_that_name_one_image_are_left_out(project):
    pick(project)
    project.rows["rlnImageName"][700] = project.rows["rlnImageName"][3]
    checked, job = check(project)
    assert_warned(job, "lie far apart share a stack and its images, as do rows 4 and 701")
    assert np.flatnonzero(checked.particles.image < 0).tolist() == [3, 700]


@pytest.mark.parametrize("kind", ["same place", "nearby", "other pose", "other folder", "no coordinates"])
def test_particles_picked_twice_go_into_one_half(project, kind):
    if kind != "no coordinates":
        pick(project)
    twice = np.arange(0, COUNT, 10)
    project.take([*range(COUNT), *twice])
    write_stack(project.directory / "second.mrcs", project.images)
    for row in range(COUNT, COUNT + len(twice)):
        project.rows["rlnImageName"][row] = project.rows["rlnImageName"][row].replace("stack", "second")
        project.rows["rlnRandomSubset"][row] = 2
        if kind == "nearby":
            project.rows["rlnCoordinateX"][row] += 3 + row % 10
        elif kind == "other pose":
            project.rows["rlnAnglePsi"][row] = row
        elif kind == "other folder":
            project.rows["rlnMicrographName"][row] = project.rows["rlnMicrographName"][row].replace("002", "031")
    checked, job = check(project)
    assert_warned(job, "picked twice")
    half = checked.particles.half
    assert (half[twice] == half[COUNT:]).all() and abs(half.mean() - 0.5) < 0.02
    assert (half[:COUNT] != np.arange(COUNT) % 2)[np.arange(COUNT) % 10 > 0].mean() < 0.02
    checked.table.write(project.directory / "out.star")
    assert (read_particles(project.directory / "out.star").particles.half == half).all()


def write_refinement(project, prefix="run", sym="d2", **values):
    general = {"rlnParticleDiameter": 9, "rlnCtfDataArePhaseFlipped": 0, "rlnOverallAccuracyRotations": 1.25} | values
    text = "".join(f"_{label} {value}\n" for label, value in general.items())
    (project.directory / f"{prefix}_optimiser.star").write_text(f"data_optimiser_general\n{text}")
    (project.directory / f"{prefix}_sampling.star").write_text(f"data_sampling_general\n_rlnSymmetryGroup {sym}\n")
    project.path = project.directory / "run_data.star"


def test_symmetry_of_the_refinement_is_logged_and_applied_only_on_request(project, capsys):
    write_refinement(project, "run_it009", "c5")
    write_refinement(project, "run_it012")
    checked, job = check(project)
    log = capsys.readouterr().out
    assert len(checked.operators) == 1 and not job.warnings
    assert "had symmetry D2" in log and "diameter 9 A" in log and "1.25 degrees" in log
    checked, job = check(project, sym="auto")
    assert (len(checked.operators), job.settled["sym"]) == (4, "D2")
    named = check(project, sym="D2")[0]
    assert fingerprint_of(checked.options, checked) == fingerprint_of(named.options, named)


@pytest.mark.parametrize(("split", "skip", "phrases"), [(0, 0, ["not independent"]), (0, 1, []), (1, 0, [])])
def test_poses_of_class3d_are_not_independent_even_after_a_selection(project, split, skip, phrases):
    write_refinement(project, rlnDoSplitRandomHalves=split, rlnDoSkipAlign=skip)
    assert_warned(check(project)[1], *phrases)
    edges = {"rlnPipeLineEdgeFromNode": ["run_optimiser.star"], "rlnPipeLineEdgeProcess": ["Select/job002/"]}
    (project.directory / "default_pipeline.star").write_text(loop("pipeline_input_edges", edges))
    project.path = project.directory / "Select/job002/particles.star"
    project.path.parent.mkdir(parents=True)
    job = check(project)[1]
    assert_warned(job, *phrases)
    assert job.cautions == job.warnings


def test_a_refinement_of_other_particles_or_a_damaged_one_is_not_used(project):
    write_refinement(project)
    project.path.write_text(loop("particles", {"rlnImageName": ["1@other.mrcs"]}))
    project.path = project.directory / "edited.star"
    assert_warned(check(project, sym="auto")[1], "--sym auto found no refinement")
    (project.directory / "run_data.star").write_text(project.text())
    assert check(project, sym="auto")[0].options.sym == "D2"
    (project.directory / "run_optimiser.star").write_bytes(b"\0\1\2")
    assert_warned(check(project)[1], "unreadable")


@pytest.mark.parametrize("dialect", ["3.1", "3.0"])
def test_phase_flip_comes_from_the_refinement_and_reaches_the_output(project, dialect):
    if dialect == "3.0":
        project.to_relion30()
    write_refinement(project, rlnCtfDataArePhaseFlipped=1)
    checked, job = check(project)
    assert checked.particles.reference.phase_flipped and not job.warnings
    checked.table.write(project.directory / "out.star")
    assert read_particles(project.directory / "out.star").particles.reference.phase_flipped
    overridden, job = check(project, phase_flipped="no")
    assert not overridden.particles.reference.phase_flipped
    assert_warned(job, "against --phase_flipped no")
    assert fingerprint_of(checked.options, checked) != fingerprint_of(overridden.options, overridden)


def test_side_tables_follow_their_rows(project):
    body = loop("images_body_1", {"rlnAngleRot": range(COUNT)}) + loop("bodies", {"rlnBodyMaskName": ["a", "b"]})
    project.read(project.text() + body).table.write(project.directory / "out.star", np.array([7, 3, 500]))
    tables = starfile.read(project.directory / "out.star")
    assert tables["images_body_1"]["rlnAngleRot"].tolist() == [7, 3, 500] and len(tables["bodies"]) == 2


@pytest.mark.parametrize(
    ("name", "box", "phrases", "note"),
    [
        ("aspire_refine3d", 64, ["preferred orientation"], ""),
        ("betagal_relion31", 256, ["mtf_k2_200kV.star"], "asymmetric unit of D2"),
        ("ryr1", 336, ["no rlnRandomSubset", "4217 A wide"], ""),
        ("t20s_10025", 64, ["asymmetric unit of D7"], ""),
    ],
)
def test_real_refinements_pass_with_the_right_warnings(shared, tmp_path, capsys, name, box, phrases, note):
    path = tmp_path / "particles.star"
    path.write_bytes(gzip.decompress((shared / f"data/star/{name}.star.gz").read_bytes()))
    places = [word.split("@") for line in path.read_text().splitlines() for word in line.split() if "@" in word]
    for stack in {stack for _, stack in places}:
        count = max(int(number) for number, own in places if own == stack)
        (tmp_path / stack).parent.mkdir(parents=True, exist_ok=True)
        with open(tmp_path / stack, "wb") as file:
            file.write(struct.pack("<4i", box, box, count, 0))
            file.truncate(1024 + count * box**2)
    job = prepared(tmp_path, path, dry_run=True, states=1, rank=2)[1]
    assert_warned(job, *phrases)
    assert note in capsys.readouterr().out


@pytest.fixture(scope="module")
def tilt_series(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("tilts"), scene="rigid", particles=160, box=12, tilts=5)


def check_tilted(original, directory, file, change):
    """The warnings for a copy in which `change` has been made to the last table of `file`, but that they are few."""
    project = shutil.copytree(original, directory / "project")
    tables = starfile.read(project / file, always_dict=True)
    starfile.write(tables | {list(tables)[-1]: change(list(tables.values())[-1])}, project / file)
    checked, job = prepared(project, "optimisation_set.star")
    job.warnings = [warning for warning in job.warnings if "particles are few" not in warning]
    return checked, job


def scaled(factor, *labels):
    return lambda rows: rows.assign(**{label: rows[label] * factor for label in labels})


@pytest.mark.parametrize(
    ("file", "change", "phrases"),
    [
        ("particles.star", scaled(1), []),
        ("particles.star", scaled(100, "rlnOriginZAngst"), ["the origin lies outside"]),
        ("tilt_series/TS_002.star", scaled(-1, "rlnDefocusU", "rlnDefocusV"), ["of TS_002), the defocus is negative"]),
        ("tilt_series/TS_001.star", scaled(100, "rlnCtfScalefactor"), ["tilt 1 of TS_001), rlnCtfScalefactor"]),
    ],
)
def test_tilt_series_get_the_checks_of_single_particles(tilt_series, tmp_path, file, change, phrases):
    assert_warned(check_tilted(tilt_series, tmp_path, file, change)[1], *phrases)


@pytest.mark.parametrize(("factor", "phrase"), [(np.pi / 180, "radians"), (0, "not 3D poses")])
def test_tomographic_poses_that_are_none_are_refused(tilt_series, tmp_path, factor, phrase):
    fixed = (f"rlnTomoSubtomogram{angle}" for angle in ("Rot", "Tilt", "Psi"))
    with pytest.raises(SolvarError, match=phrase):
        check_tilted(tilt_series, tmp_path, "particles.star", scaled(factor, *ANGLES, *fixed))


def test_tilt_angles_in_radians(tmp_path):
    project = simulate(tmp_path / "one", scene="rigid", particles=40, box=12, tilts=5)
    change = scaled(np.pi / 180, "rlnTomoXTilt", "rlnTomoYTilt")
    assert_warned(check_tilted(project, tmp_path, "tilt_series/TS_001.star", change)[1], "must be in degrees")


@pytest.mark.parametrize("offset_angstrom", [0, 12])
def test_tomographic_particles_picked_twice_go_into_one_half(tilt_series, tmp_path, offset_angstrom):
    def twice(rows):
        shutil.copytree(tilt_series / "Subtomograms", tmp_path / "project/again/Subtomograms")
        second = rows.assign(rlnImageName="again/" + rows.rlnImageName, rlnRandomSubset=3 - rows.rlnRandomSubset)
        second["rlnCenteredCoordinateZAngst"] += offset_angstrom
        return pd.concat([rows, second])

    checked, job = check_tilted(tilt_series, tmp_path, "particles.star", twice)
    assert_warned(job, "320 rows share a tomogram and coordinates")
    half, images = checked.particles.half, checked.particles.images
    assert (half[:160] == half[160:]).all() and half.sum() == 160 and (images.half == half[images.particle]).all()
    assert (checked.table.particles.integers("rlnRandomSubset") == half + 1).all()
