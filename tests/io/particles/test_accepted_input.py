"""Files that must give the same particles as the clean file."""

import re
import resource
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from star_samples import ANGLES, ORIGINS, PIXEL_SIZE, Project, all_images, assert_same, loop, patch, write_stack

from relion_solvar.io.particles import stacks
from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.star import tokens as star_tokens


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_clean_file(project):
    found = project.read()
    particles, (group,) = found.particles, found.particles.groups
    assert found.warnings == ()
    assert (group.name, group.box, group.pixel_size_angstrom) == ("opticsGroup1", 8, PIXEL_SIZE)
    assert (group.voltage_kv, group.cs_mm, group.amplitude_contrast) == (300, 2.7, 0.1)
    np.testing.assert_array_equal(particles.euler_degrees, project.numbers(ANGLES))
    np.testing.assert_array_equal(particles.origin_angstrom, project.numbers(ORIGINS))
    np.testing.assert_array_equal(particles.defocus_angstrom, project.numbers(["rlnDefocusU", "rlnDefocusV"]))
    np.testing.assert_array_equal(particles.defocus_angle_degrees, project.numbers(["rlnDefocusAngle"])[:, 0])
    assert particles.half.tolist() == [0, 1] * 4
    assert particles.ctf_scale.tolist() == [1] * 8
    assert not particles.phase_shift_degrees.any() and not particles.ctf_bfactor_angstrom2.any()
    np.testing.assert_array_equal(all_images(particles), project.images)
    assert found.table.column("rlnImageName").tolist() == project.rows["rlnImageName"]
    assert found.table.column("rlnClassNumber") is None


SPELLINGS = {
    "optics last": lambda text: "".join(reversed(text.split("# version 30001"))),
    "no version": lambda text: text.replace("# version 30001", ""),
    "no column numbers": lambda text: re.sub(r" #\d+", "", text),
    "no blank lines": lambda text: re.sub("\n+", "\n", text),
    "blank lines between rows": lambda text: text.replace("\n", "\n \n"),
    "comments": lambda text: text.replace("\n", " # it's a \"note\n# data_x\n"),
    "title": lambda text: "Particles for the paper\n" + text,
    "no final line end": lambda text: text.rstrip(),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t").replace("\n", "\t\n\t"),
    "BOM": lambda text: text[text.index("data_") :].encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1": lambda text: ("# \u00c5ngstr\u00f6m\n" + text).encode("latin-1"),
    "upper case": lambda text: re.sub(r"\b(_rln|data_|loop_)\w*", lambda word: word[0].upper(), text),
    "quoted numbers": lambda text: re.sub(r"(?<= )(-?\d+\.\d+)", r'"\1"', text),
    "general table": lambda text: "data_general\n_rlnTomoSubTomosAre2DStacks 0\n" + text,
    "other name for the particles": lambda text: text.replace("data_particles", "data_"),
    "no leading zeros": lambda text: text.replace("00000", ""),
    "cryoSPARC's mark": lambda text: text.replace("@", "@>"),
    "cryoSPARC's mark first": lambda text: text.replace("\n0000", "\n>0000"),
    "format suffix": lambda text: text.replace(".mrcs", ".mrcs:mrcs"),
}


@pytest.mark.parametrize("chunk_bytes", [7, star_tokens.CHUNK_BYTES])
@pytest.mark.parametrize("kind", SPELLINGS)
def test_spelling(project, kind, chunk_bytes, monkeypatch):
    clean = project.read()
    monkeypatch.setattr(star_tokens, "CHUNK_BYTES", chunk_bytes)
    found = project.read(SPELLINGS[kind](project.text()))
    assert_same(found.particles, clean.particles)
    assert found.warnings == ()
    found.table.write(project.directory / "out.star")
    assert_same(read_particles(project.directory / "out.star").particles, clean.particles)


def test_optics_as_label_value_pairs(project):
    clean = project.read().particles
    pairs = "data_optics\n" + "".join(f"_{label} {value}\n" for label, (value,) in project.optics.items())
    assert_same(project.read(pairs + loop("particles", project.rows)).particles, clean)


@pytest.mark.parametrize("name", ["my stacks/a #1.mrcs", "donn\u00e9es/\u7c92\u5b50.mrcs", "a@b/c.mrcs", "it's.mrc"])
def test_stack_names(project, name):
    write_stack(project.directory / name, -project.images)
    project.rows["rlnImageName"] = [f'"{row + 1}@{name}"' for row in range(8)]
    found = project.read()
    np.testing.assert_array_equal(all_images(found.particles), -project.images)
    assert found.table.column("rlnImageName")[0] == f"1@{name}"


@pytest.mark.parametrize("first", ["data_2020/mic.mrc", "loop_", "_mic.mrc"])
def test_first_value_that_looks_like_a_heading(project, first):
    project.rows = {"rlnMicrographName": [first] * 8, **project.rows}
    assert project.read().table.column("rlnMicrographName").tolist() == [first] * 8


def test_paths_relative_to_project_then_star_file_then_its_own_project(project):
    project.path = project.directory / "Refine3D/job001/run_data.star"
    elsewhere = project.directory / "elsewhere"
    (project.directory / "default_pipeline.star").touch()
    np.testing.assert_array_equal(all_images(project.read(project_dir=elsewhere).particles), project.images)
    write_stack(project.path.parent / "stack.mrcs", -project.images)
    np.testing.assert_array_equal(all_images(project.read(project_dir=elsewhere).particles), -project.images)
    np.testing.assert_array_equal(all_images(project.read().particles), project.images)


def test_modes_byte_orders_and_extended_headers_in_one_job(tmp_path):
    dtypes = ["i1", "<i2", "<f4", "<u2", "<f2", ">i2", ">f4", ">u2", ">f2"]
    project = Project(tmp_path, count=len(dtypes))
    project.images[0] *= -1
    project.images[3] += 60000
    for row, dtype in enumerate(dtypes):
        write_stack(tmp_path / f"{row}.mrcs", [project.images[row] * 0, project.images[row]], dtype, extended=13 * row)
        project.rows["rlnImageName"][row] = f"2@{row}.mrcs"
    images = all_images(project.read().particles)
    assert images.dtype == np.float32
    np.testing.assert_array_equal(images, project.images)


def test_unsigned_bytes_from_imod(project):
    write_stack(project.stack, (project.images + 150).astype("u1").view("i1"), "i1")
    patch(project.stack, 152, b"IMOD\0\0\0\0")
    np.testing.assert_array_equal(all_images(project.read().particles), project.images + 150)


@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
@pytest.mark.parametrize("stamp", [b"\0\0\0\0", b"\x44\x44\0\0", b"\x11\x11\0\0"])
def test_bad_map_id_stamp_and_pixel_size(project, dtype, stamp):
    write_stack(project.stack, project.images, dtype)
    patch(project.stack, 208, b"\0\0\0\0" + stamp)
    patch(project.stack, 28, bytes(48))
    np.testing.assert_array_equal(all_images(project.read().particles), project.images)


def test_thousands_of_one_image_stacks_with_few_open_files(tmp_path):
    project = Project(tmp_path, count=2000, box=4)
    write_stack(project.stack, project.images[0])
    header = project.stack.read_bytes()[:1024]
    for row, image in enumerate(project.images):
        (tmp_path / f"{row}.mrc").write_bytes(header + image.tobytes())
        project.rows["rlnImageName"][row] = "1@" * (row % 2) + f"{row}.mrc"
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        images = all_images(project.read().particles)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    np.testing.assert_array_equal(images, project.images)


def test_any_rows_in_any_order_from_many_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(stacks, "_BUFFER_BYTES", 1000)
    project = Project(tmp_path, count=60)
    write_stack(tmp_path / "second.mrcs", project.images[30:], "<f2")
    project.rows["rlnImageName"][30:] = [f"{number}@second.mrcs" for number in range(1, 31)]
    random = np.random.default_rng(1)
    subset = random.permutation(60)[:50]
    project.take(subset)
    particles = project.read().particles
    requests = [np.argsort(subset), *(random.integers(0, 50, size) for size in range(80))]
    with ThreadPoolExecutor(4) as pool:
        for rows, images in zip(requests, pool.map(lambda rows: read_images(particles, rows), requests), strict=True):
            np.testing.assert_array_equal(images, project.images[subset[rows]])


@pytest.mark.parametrize("box", [65, 324, 380])
def test_boxes(tmp_path, box):
    project = Project(tmp_path, count=2, box=box)
    np.testing.assert_array_equal(all_images(project.read().particles), project.images)


def test_relion30(project):
    clean = project.read().particles
    project.to_relion30()
    assert_same(project.read().particles, clean)


def test_relion30_rows_fall_into_groups_by_their_optics(project):
    project.to_relion30()
    project.rows["rlnVoltage"][:2] = [200, "200.0"]
    project.rows["rlnMagnification"][7] = 20000
    project.rows["rlnBeamTiltX"] = [0] * 6 + [0.5, 0]
    particles = project.read().particles
    found = [particles.groups[index] for index in particles.group]
    assert len(particles.groups) == 4
    assert [group.voltage_kv for group in found] == [200] * 2 + [300] * 6
    assert (found[6].beam_tilt_mrad, found[7].pixel_size_angstrom) == ((0.5, 0), 2.5)
    assert particles.origin_angstrom[7, 0] == 2.5 * float(project.rows["rlnOriginX"][7])


def test_groups_are_joined_by_value_and_may_differ(project):
    project.optics |= {"rlnOpticsGroup": [7], "rlnOpticsGroupName": ["opticsGroup2"]}
    project.add_optics_row(rlnOpticsGroup=3, rlnOpticsGroupName="unused")
    project.add_optics_row(
        rlnOpticsGroup=0, rlnOpticsGroupName="00255", rlnVoltage=200, rlnImagePixelSize=1.24, rlnImageSize=10
    )
    write_stack(project.directory / "wide.mrcs", np.ones((2, 10, 10)))
    project.rows["rlnImageName"][:2] = ["1@wide.mrcs", "2@wide.mrcs"]
    project.rows["rlnOpticsGroup"] = [0, "0.000"] + [7] * 6
    particles = project.read().particles
    assert [group.name for group in particles.groups] == ["opticsGroup2", "00255"]
    assert particles.group.tolist() == [1] * 2 + [0] * 6
    other = particles.groups[1]
    assert (other.voltage_kv, other.pixel_size_angstrom, other.box, particles.reference.box) == (200, 1.24, 10, 8)
    assert read_images(particles, np.array([1, 0])).shape == (2, 10, 10)
    with pytest.raises(ValueError, match="different boxes"):
        all_images(particles)


def test_whole_image_model(project):
    mtf = {"rlnResolutionInversePixel": [0.5, 0, 0.25], "rlnMtfValue": [0.4, 1, 0.8]}
    (project.directory / "mtf.star").write_text(loop("mtf_k2", mtf))
    project.optics |= {
        "rlnBeamTiltX": [0.5],
        "rlnBeamTiltY": [-0.25],
        "rlnOddZernike": ["[1.5,-2e-1,0]"],
        "rlnEvenZernike": ['"[1, 2]"'],
        "rlnMagMat00": [1.01],
        "rlnMagMat01": ["-7.04404e-04"],
        "rlnMagMat10": [0.002],
        "rlnCtfDataAreCtfPremultiplied": [1],
        "rlnCtfDataArePhaseFlipped": ["False"],
        "rlnMtfFileName": ["mtf.star"],
        "rlnMicrographOriginalPixelSize": [0.5],
    }
    project.add_optics_row(
        rlnOpticsGroup=2,
        rlnMtfFileName='""',
        rlnOddZernike="[]",
        rlnCtfDataAreCtfPremultiplied=0,
        rlnCtfDataArePhaseFlipped=1,
    )
    project.rows |= {"rlnPhaseShift": [90] * 8, "rlnCtfBfactor": [-20] * 8, "rlnCtfScalefactor": [0.9] * 8}
    project.rows["rlnOpticsGroup"][0] = 2
    particles = project.read().particles
    first, second = particles.groups
    assert (first.beam_tilt_mrad, first.odd_zernike, first.even_zernike) == ((0.5, -0.25), (1.5, -0.2, 0), (1, 2))
    assert first.mag_matrix.tolist() == [[1.01, -7.04404e-04], [0.002, 1]]
    assert first.mtf.tolist() == [[0, 0.5, 1], [1, 0.8, 0.4]]
    assert (first.premultiplied, first.phase_flipped) == (True, False)
    assert (second.premultiplied, second.phase_flipped, second.mtf, second.odd_zernike) == (False, True, None, ())
    assert (particles.phase_shift_degrees[3], particles.ctf_bfactor_angstrom2[3]) == (90, -20)
    assert particles.ctf_scale[3] == 0.9


def test_extreme_angles_and_no_origins(project):
    project.rows |= {"rlnAngleRot": [725.5, -359] * 4, "rlnAngleTilt": [0, 180] * 4}
    for label in ORIGINS:
        del project.rows[label]
    particles = project.read().particles
    np.testing.assert_array_equal(particles.euler_degrees, project.numbers(ANGLES))
    assert particles.origin_angstrom.tolist() == [[0, 0]] * 8


def test_per_particle_bfactors_are_not_taken_for_tilts(project):
    project.rows["rlnGroupName"] = ["group_1"] * 8
    project.rows["rlnMicrographName"] = [f"{row}.mrc" for row in range(8)]
    project.rows["rlnCtfBfactor"] = list(range(8))
    assert project.read().particles.ctf_bfactor_angstrom2.tolist() == list(range(8))


def test_stacks_are_not_needed_for_the_table(project):
    project.read()
    project.stack.unlink()
    assert len(read_table(project.path)) == 8
