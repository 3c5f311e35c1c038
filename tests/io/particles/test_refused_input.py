"""Files that are refused, with the file, the row and the remedy."""

import gzip
import io
import os
import shlex
import struct

import numpy as np
import pytest
from star_samples import ANGLES, Project, all_images, loop, patch, refusal_in_2_gib, write_stack

from relion_solvar.errors import SolvarError
from relion_solvar.io import limits
from relion_solvar.io.maps import read_map
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.io.star import tokens as star_tokens


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_missing_stack_lists_the_places_tried(project):
    project.path = project.directory / "job/particles.star"
    (project.directory / "gone.mrcs").symlink_to("/unmounted/gone.mrcs")
    project.rows["rlnImageName"][2] = "1@gone.mrcs"
    project.assert_refused(
        "row 3", f"{project.directory}/gone.mrcs (a broken link to /unmounted", f"{project.directory}/job/gone.mrcs"
    )


def test_stack_name_in_a_legacy_encoding(project):
    project.stack.rename(project.directory / "caf\u00e9.mrcs")
    project.assert_refused("as UTF-8", content=project.text().replace("stack", "caf\u00e9").encode("latin-1"))


@pytest.mark.parametrize(
    ("label", "value", "phrase"),
    [
        ("rlnImageName", "0@stack.mrcs", "counted from 1"),
        ("rlnImageName", "-1@stack.mrcs", "counted from 1"),
        ("rlnImageName", "9" * 30 + "@stack.mrcs", "counted from 1"),
        ("rlnImageName", "3@", "1@stack.mrcs"),
        ("rlnImageName", "9@stack.mrcs", "past the end"),
        ("rlnImageName", "1@.", "not a file"),
        ("rlnAngleRot", "left", "rlnAngleRot is 'left'"),
        ("rlnAngleTilt", "12,5", "decimal point"),
        ("rlnAnglePsi", "1_0", "finite number"),
        ("rlnDefocusU", "nan", "finite number"),
        ("rlnOriginXAngst", "-inf", "finite number"),
        ("rlnRandomSubset", "1.5", "whole number"),
        ("rlnOpticsGroup", "2", "a group in data_optics (1)"),
        ("rlnDefocusV", "", "10 values for 11 labels"),
        ("rlnDefocusV", "1 2", "12 values for 11 labels"),
    ],
)
@pytest.mark.parametrize("chunk_bytes", [7, star_tokens.CHUNK_BYTES])
def test_bad_row(project, label, value, phrase, chunk_bytes, monkeypatch):
    monkeypatch.setattr(star_tokens, "CHUNK_BYTES", chunk_bytes)
    project.rows[label][4] = value
    line = project.text().count("\n") - 3
    project.assert_refused(f"data_particles row 5 (line {line})", phrase, content=project.text().replace("\n", "\r\n"))


@pytest.mark.parametrize(
    ("label", "value", "phrase"),
    [
        ("rlnVoltage", 300000, "kV"),
        ("rlnAmplitudeContrast", 10, "between 0 and 1"),
        ("rlnImagePixelSize", 0, "rlnImagePixelSize is '0'"),
        ("rlnImageSize", 4096, "limit of 2048"),
        ("rlnMagMat00", 0, "far from the identity"),
        ("rlnOddZernike", "[1,x]", "list of at most"),
        ("rlnEvenZernike", "[" + "0," * 200 + "0]", "at most 128"),
        ("rlnCtfDataArePhaseFlipped", 2, "0 or 1"),
    ],
)
def test_bad_optics(project, label, value, phrase):
    project.optics[label] = [value]
    project.assert_refused("data_optics row 1", phrase)


def test_mtf_files_that_differ_must_be_usable(project):
    project.optics["rlnMtfFileName"] = ["mtf.star"]
    project.add_optics_row(rlnOpticsGroup=2, rlnMtfFileName="other.star")
    project.rows["rlnOpticsGroup"][0] = 2
    project.assert_refused("data_optics row 1", "Tried:")
    project.optics["rlnMtfFileName"][0] = "particles.star"
    project.assert_refused("data_optics row 1", "rlnMicrographOriginalPixelSize")
    project.optics["rlnMicrographOriginalPixelSize"] = [1, 1]
    project.assert_refused("unreadable as an MTF file")


def test_optics_group_defined_twice(project):
    project.add_optics_row(rlnVoltage=200)
    project.assert_refused("data_optics row 2", "one row only")


def test_several_optics_groups_and_no_column_to_choose(project):
    project.add_optics_row(rlnOpticsGroup=2)
    del project.rows["rlnOpticsGroup"]
    project.assert_refused("no rlnOpticsGroup")


@pytest.mark.parametrize("size", [0, 500, 1024, 1024 + 8 * 256 - 1])
def test_truncated_stack(project, size):
    os.truncate(project.stack, size)
    project.assert_refused("row 1", "stack.mrcs: truncated")


@pytest.mark.parametrize(
    ("shape", "dtype", "phrase"),
    [((8, 10, 10), "f4", "box 10, but rlnImageSize"), ((8, 8, 9), "f4", "not square"), ((8, 8, 8), "c8", "mode 4")],
)
def test_stack_of_other_images(project, shape, dtype, phrase):
    write_stack(project.stack, np.zeros(shape), dtype)
    project.assert_refused("row 1", phrase)


def test_stack_that_changes_during_the_job(project):
    particles = project.read().particles
    os.truncate(project.stack, 2000)
    with pytest.raises(SolvarError, match="stack.mrcs.*shorter"):
        all_images(particles)
    project.stack.unlink()
    with pytest.raises(SolvarError, match="stack.mrcs.*No such file"):
        all_images(particles)


def test_all_missing_columns_are_named_with_their_jobs(project):
    missing = [*ANGLES, "rlnDefocusV", "rlnOriginYAngst"]
    for label in missing:
        del project.rows[label]
    del project.optics["rlnVoltage"], project.optics["rlnImagePixelSize"]
    project.assert_refused(*missing, "rlnVoltage", "rlnImagePixelSize", "Refine3D", "CtfFind", "Import")


DAMAGE = {
    "empty": lambda text: "",
    "data_particles is empty": lambda text: text[: text.index("000001@")],
    "'_rlnAngleRot' is repeated": lambda text: text.replace("_rlnAnglePsi", "_rlnAngleRot"),
    "a second table of this name": lambda text: text + text,
    "no data_optics table": lambda text: text[text.index("data_particles") :],
    "a table with no name": lambda text: text.replace("data_optics", ""),
    "Put loop_": lambda text: text.replace("loop_", ""),
    "quote is not closed": lambda text: text.replace("000002@", '"000002@'),
    "cut short": lambda text: text[:-20],
    "binary data": lambda text: text + "\0" * 100,
    "gunzip": lambda text: gzip.compress(text.encode()),
    "lists micrographs": lambda text: loop("micrographs", {"rlnMicrographName": ["a.mrc"], "rlnDefocusU": [1]}),
    "lists movies": lambda text: loop("movies", {"rlnMicrographMovieName": ["a.tiff"]}),
    "2D stack of tilts": lambda text: "data_general\n_rlnTomoSubTomosAre2DStacks 1\n" + text,
    "tomography data (it has rlnTomoName)": lambda text: text.replace("rlnRandomSubset", "rlnTomoName"),
    "tomography data (3D images)": lambda text: text.replace(" 8 2\n", " 8 3\n"),
    "names the 3D image": lambda text: text.replace("000001@", ""),
}


@pytest.mark.parametrize("phrase", DAMAGE)
def test_wrong_or_damaged_file(project, phrase):
    project.assert_refused(phrase, content=DAMAGE[phrase](project.text()))


def test_one_row_per_tilt(project):
    project.rows["rlnGroupName"] = ["particle_0"] * 4 + ["particle_1"] * 4
    project.rows["rlnRandomSubset"] = [1] * 4 + [2] * 4
    project.rows["rlnMicrographName"] = [f"tilt_{tilt}.mrc" for tilt in range(4)] * 2
    project.rows["rlnCtfBfactor"] = [-13, -26, -39, -52] * 2
    project.assert_refused("tomography", "Warp")


def test_cryosparc_file(project):
    content = io.BytesIO()
    np.save(content, np.zeros(3, [("uid", "u8")]))
    project.path = project.directory / "particles.cs"
    project.assert_refused("cryoSPARC", "csparc2star.py", content=content.getvalue())


@pytest.mark.parametrize("given", ["J7_004_particles.cs", "J7_passthrough_particles.cs"])
def test_cryosparc_job_gets_its_own_conversion(tmp_path, given):
    job = tmp_path / "my project/J7"
    write_stack(job.parent / "J3/extract/a.mrc", np.zeros((3, 8, 8)))
    blob = [("blob/path", "S20"), ("blob/shape", "u4", 2), ("blob/psize_A", "f4"), ("alignments3D/psize_A", "f4")]
    tables = {
        "J7_004_particles.cs": np.array([(5, ">J3/extract/a.mrc", (256, 256), 1, 2)], [("uid", "u8"), *blob]),
        "J7_passthrough_particles.cs": np.array([(5, 1.2)], [("uid", "u8"), ("ctf/phase_shift_rad", "f4")]),
        "J7_passthrough_volume.cs": np.array([(9,)], [("uid", "u8")]),
    }
    job.mkdir()
    for name, table in tables.items():
        with open(job / name, "wb") as file:
            np.save(file, table)
    with pytest.raises(SolvarError) as refusal:
        read_particles(job / given)
    command, _, links, phase, flip = str(refusal.value).splitlines()
    files = [str(job / name) for name in list(tables)[:2]]
    assert shlex.split(command.partition("csparc2star.py")[2]) == [*files, f"{given[:-3]}.star", "--boxsize", "128"]
    assert f"{job.parent}. Link their folders, such as J3" in links and "rlnPhaseShift" in phase and "--flipy" in flip


def test_paths_that_are_not_star_files(project):
    os.mkfifo(project.directory / "pipe.star")
    for name, phrase in {
        "no.star": "No such",
        ".": "not a file",
        "pipe.star": "not a file",
        "stack.mrcs": "MRC",
    }.items():
        with pytest.raises(SolvarError, match=phrase):
            read_particles(project.directory / name)


def test_row_limit_is_exact(project, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 8)
    assert len(project.read().particles) == 8
    monkeypatch.setattr(limits, "MAX_ROWS", 7)
    project.assert_refused("limit of 7 rows")


OVERSIZED = {
    "20,000,000 rows": lambda: b"data_\nloop_\n_rlnImageName\n" + b"1\n" * 22_000_000,
    "1024 columns": lambda: b"data_\nloop_\n" + b"".join(b"_a%d\n" % label for label in range(100_000)),
    "10000 tables": lambda: b"".join(b"data_%d\n" % table for table in range(100_000)),
    "65536 bytes": lambda: b"data_\n" + b"x " * 5_000_000,
    "far longer": lambda: b"data_\nloop_\n_rlnImageName\n" + b"x" * 60_000 + b"\n1" * 1_000_000,
}


@pytest.mark.parametrize("phrase", OVERSIZED)
def test_star_file_past_a_limit(tmp_path, phrase):
    path = tmp_path / "large.star"
    path.write_bytes(OVERSIZED[phrase]())
    assert phrase in refusal_in_2_gib(read_particles, path)
    path.unlink()


def test_star_file_past_the_size_limit(project):
    project.read()
    os.truncate(project.path, limits.MAX_STAR_BYTES + 1)  # sparse
    assert "limit of 32 GiB" in refusal_in_2_gib(read_particles, project.path)
    project.path.unlink()


@pytest.mark.parametrize(("size", "phrase"), [((50_000, 50_000, 1), "limit of 2048"), ((2048,) * 3, "truncated")])
@pytest.mark.parametrize("reader", [read_particles, read_map])
def test_header_that_claims_too_much(project, size, phrase, reader):
    project.read()
    patch(project.stack, 0, struct.pack("<3i", *size))
    assert phrase in refusal_in_2_gib(reader, project.stack if reader is read_map else project.path)
