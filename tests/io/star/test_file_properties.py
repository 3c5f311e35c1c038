"""Seeded round trips, and damaged files that must give a result or our own error."""

import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from star_samples import Project, patch, star_text, write_stack

from relion_solvar.errors import SolvarError
from relion_solvar.io.maps import read_map
from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.star.files import write_tables

pytestmark = pytest.mark.filterwarnings("error")

PIECES = ["data_", "loop_", "_", "#", " ", "\t", ";", "1e5", "007", "\u00e9", "\u00a0", "\udce9", "\\", "a"]
VALUES = st.sampled_from("\"'").flatmap(
    lambda mark: st.lists(st.sampled_from([*PIECES, mark]), max_size=4).map("".join)
)
TABLES = st.integers(1, 4).flatmap(lambda width: st.lists(st.lists(VALUES, min_size=width, max_size=width), min_size=1))
INSERTS = [b"", b" ", b"\n", b"\r", b"#", b'"', b"'", b"_", b"@", b"-", b"e99", b"\xff", b"\nloop_\n", b"\ndata_\n"]
WORDS = [b"0", b"-1", b"1e14", b"1e-300", b"nan", b'""', b"[]", b"@", b"1@/", b"x" * 5000, b"data_x", b"_rlnOriginX"]


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(rows=TABLES)
def test_text_round_trip(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round_trip.star"
    labels = ["rlnImageName", "b", "c", "d"][: len(rows[0])]
    columns = dict(zip(labels, zip(*rows, strict=True), strict=True))
    write_tables(path, {"particles": columns})
    read_table(path).write(path)
    tables = star_text(path)
    assert tables["particles"].to_numpy().tolist() == rows


def mutate(content, chance):
    kind = chance.randrange(3)
    if kind == 0:
        start = chance.randrange(len(content))
        return content[:start] + chance.choice(INSERTS) + content[start + chance.choice([0, 1, 9]) :]
    separator = b"\n" if kind == 1 else b" "
    parts = content.split(separator)
    parts[chance.randrange(len(parts))] = chance.choice([*parts, b""] if kind == 1 else WORDS)
    return separator.join(parts)


@pytest.mark.parametrize("old_dialect", [False, True])
def test_mutated_star_files(tmp_path, old_dialect):
    project, chance, accepted = Project(tmp_path, count=4), random.Random(0), 0
    project.optics |= {"rlnOddZernike": ["[1,2]"], "rlnMagMat00": [1], "rlnCtfDataArePhaseFlipped": [0]}
    project.rows |= {"rlnHelicalTubeID": [1, 1, 2, 3], "rlnImageOriginalName": ["1@a", "2@a", "None", "1@a"]}
    if old_dialect:
        project.to_relion30()
    for _ in range(600):
        content = project.text().encode()
        for _ in range(chance.choice([1, 1, 2, 3])):
            content = mutate(content, chance)
        try:
            found = project.read(content)
        except SolvarError as error:
            assert "particles.star" in str(error)
            continue
        particles = found.particles
        assert np.isfinite(np.c_[particles.euler_degrees, particles.origin_angstrom, particles.defocus_angstrom]).all()
        assert read_images(particles, np.arange(len(particles))).shape == (len(found.table), 8, 8)
        accepted += 1
    assert 30 < accepted < 570


def test_mutated_mrc_headers(tmp_path):
    project, chance, accepted = Project(tmp_path), random.Random(0), 0
    project.to_relion30()
    for _ in range(400):
        write_stack(project.stack, project.images)
        for _ in range(chance.randint(1, 3)):
            word = chance.choice([0, 1, 2, 3, 7, 9, 10, 16, 17, 18, 23, 38, 52, 53])
            value = chance.choice([0, 1, 2, 3, 4, 12, 101, -1, 2**31 - 1, -(2**31), 8 << 24, chance.getrandbits(31)])
            patch(project.stack, 4 * word, struct.pack("<i", value))
        for read in (lambda: read_images(project.read().particles, np.arange(8)), lambda: read_map(project.stack)[0]):
            try:
                data = read()
            except SolvarError as error:
                assert "stack.mrcs" in str(error)
                continue
            assert data.dtype == np.float32 and data.shape[1] == data.shape[2]
            accepted += 1
    assert 80 < accepted < 720
