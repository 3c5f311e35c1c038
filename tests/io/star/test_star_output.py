"""What we write keeps the input's text, and starfile and RELION read it."""

import csv

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from star_samples import ANGLES, ORIGINS, PIXEL_SIZE, Project, assert_same, loop, run_relion, star_text

from relion_solvar.errors import SolvarError
from relion_solvar.io import text_columns
from relion_solvar.io.csv import write_csv
from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.io.star.files import write_tables

ODD_VALUES = ["00255", "1e5", "-7.04404e-04", "[1,2.50]", '"two words"', "'x'", '""', "caf\u00e9"]
CHANGED = np.arange(8) % 3 == 0
# Exact in six decimals: with so few images, rounding an angle by 1e-7 changes a RELION map by 10%.
EULER = (np.arange(24) * 14.625 - 170).reshape(8, 3)
ORIGIN = (np.arange(16) * 0.375 - 3).reshape(8, 2)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(text_columns, "_BATCH_ROWS", 3)
    return Project(tmp_path)


def as_dialect(project, dialect):
    if dialect.startswith("3.0"):
        project.to_relion30()
    if dialect == "pixel origins":
        project.origins_to_pixels()
    if dialect == "both origins":
        project.rows |= {"rlnOriginX": [99] * 8, "rlnOriginY": [99] * 8}
    if dialect.endswith("no origins"):
        project.rows = {label: values for label, values in project.rows.items() if "Origin" not in label}
    return project.text().replace("_rlnAngle", "_RLNANGLE").replace("data_particles", "DATA_Images")


DIALECTS = ["3.1", "3.1, no origins", "3.0", "3.0, no origins", "pixel origins", "both origins"]


def test_every_table_and_value_keeps_its_text(project):
    project.rows["myColumn"] = ODD_VALUES
    text = "data_general\n_myNote 'a b'\n" + project.text() + loop("extra", {"myValue": ["1.0", "1.00"]})
    content = text.encode("latin-1")
    project.read(content).table.write(project.directory / "out.star")
    written = (project.directory / "out.star").read_bytes()

    def words(content):
        return content.replace(b"# version 30001", b"").split()

    assert words(written) == words(content)
    assert written.count(b"# version 30001") == 4


def test_only_changed_poses_get_new_text(project):
    project.rows["myColumn"] = ["00255"] * 8
    table = project.read().table
    table.with_poses(EULER, ORIGIN, CHANGED).write(project.directory / "out.star")
    written = star_text(project.directory / "out.star")["particles"]
    assert list(written) == list(project.rows)
    for label, values in project.rows.items():
        same = written[label].to_numpy() == np.array(values, str)
        assert same.tolist() == (~CHANGED if label in ANGLES + ORIGINS else np.ones(8, bool)).tolist()
    assert table.column("rlnAngleRot").tolist() == project.rows["rlnAngleRot"]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_new_poses_are_read_back_and_no_shift_is_stale(project, dialect):
    found, out = project.read(as_dialect(project, dialect)), project.directory / "out.star"
    found.table.with_poses(EULER, ORIGIN, CHANGED).write(out)
    again = read_particles(out)
    origin = np.where(CHANGED[:, None], ORIGIN, found.particles.origin_angstrom)
    euler = np.where(CHANGED[:, None], EULER, found.particles.euler_degrees)
    np.testing.assert_allclose(again.particles.euler_degrees, euler, atol=1e-6)
    np.testing.assert_allclose(again.particles.origin_angstrom, origin, atol=1e-6)
    written = list(starfile.read(out, always_dict=True).values())[-1]
    for label, unit in {"rlnOriginX": PIXEL_SIZE, "rlnOriginXAngst": 1}.items():
        if label in written:
            np.testing.assert_allclose(written[label] * unit, origin[:, 0], atol=1e-5)

    again.table.with_poses(EULER, ORIGIN, CHANGED).write(project.directory / "twice.star")
    assert (project.directory / "twice.star").read_bytes() == out.read_bytes()


@pytest.mark.parametrize("dialect", DIALECTS)
def test_relion_reconstructs_the_same_map_from_every_dialect(tmp_path, relion, dialect):
    project = Project(tmp_path, box=16)
    project.rows |= dict(zip(ANGLES + ORIGINS, np.c_[EULER, ORIGIN].T, strict=True))
    (tmp_path / "expected.star").write_text(project.text())
    project = Project(tmp_path, box=16)
    project.read(as_dialect(project, dialect)).table.with_poses(EULER, ORIGIN).write(tmp_path / "ours.star")
    for name in ("expected", "ours"):
        run_relion(tmp_path, relion / "relion_reconstruct", "--i", f"{name}.star", "--o", f"{name}.mrc", "--ctf")
    ours, expected = mrcfile.read(tmp_path / "ours.mrc"), mrcfile.read(tmp_path / "expected.mrc")
    assert np.linalg.norm(ours - expected) < 1e-3 * np.linalg.norm(expected)


def test_relion_round_trip_of_quoted_names(project, relion):
    project.rows["rlnMicrographName"] = ['"my movies/a 1.mrc"'] * 8
    found = project.read()
    found.table.write(project.directory / "ours.star")
    run_relion(project.directory, relion / "relion_star_handler", "--i", "ours.star", "--o", "theirs.star")
    theirs = read_particles(project.directory / "theirs.star")
    assert theirs.table.column("rlnMicrographName").tolist() == ["my movies/a 1.mrc"] * 8
    assert_same(theirs.particles, found.particles)


@pytest.mark.parametrize("rows", [np.array([5, 0, 5, 7]), CHANGED, np.array([], int)])
def test_selected_rows(project, rows):
    table = project.read().table
    table.write(project.directory / "out.star", rows)
    written = read_table(project.directory / "out.star")
    assert written.column("rlnImageName").tolist() == table.column("rlnImageName")[rows].tolist()
    assert len(written.lookup.optics) == 1


def test_poses_that_are_not_finite_are_refused(project):
    with pytest.raises(SolvarError, match="row 1.*not finite"):
        project.read().table.with_poses(EULER * np.nan, ORIGIN)


def test_new_tables_as_starfile_reads_them(project):
    frame = pd.DataFrame(
        {
            "text": ["a b", "data_x", "_y", "#z", "1@a.mrcs"],
            "single": np.float32([0.1, 1e-12, -3.25, 1e9, 0]),
            "double": [np.pi, 2, 3, 4, 5],
            "count": [1, -2, 3, 4, 2**40],
            "flag": [True, False, True, True, False],
        }
    )
    write_tables(project.path, {"latents": frame})
    theirs = starfile.read(project.path)
    assert theirs["text"].tolist() == frame["text"].tolist()
    np.testing.assert_allclose(theirs.iloc[:, 1:], frame.iloc[:, 1:].to_numpy(float), rtol=1e-7)


def test_tables_of_our_own_as_our_parser_reads_them(project):
    write_tables(
        project.path, {"general": {"version": 1, "size": 1.5}, "lists": {"a": [False, True], "b": [1e-12, 0.25]}}
    )
    ours = star_text(project.path)
    assert ours["general"].to_dict("records") == [{"version": "1", "size": "1.5"}]
    assert ours["lists"].to_dict("list") == {"a": ["0", "1"], "b": ["1e-12", "0.25"]}


@pytest.mark.parametrize("value", [np.nan, np.inf, None, "two\nlines"])
def test_failed_write_leaves_the_old_file(tmp_path, value):
    path = tmp_path / "out.star"
    path.write_text("old")
    with pytest.raises(SolvarError, match="out.star"):
        write_tables(path, {"latents": {"a": [value]}})
    if not isinstance(value, str):
        with pytest.raises(SolvarError, match="out.star"):
            write_tables(path, {"first": {"a": 1}, "second": {"a": [value]}})
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_csv_keeps_text_as_text(project):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(1)", "\t=1", " =1"]
    plain = ["1@a.mrcs", "-1.5e3", 'a,"b"', "a;=1", "two\nlines", "", "</script><b>", "\u7c92"]
    numbers = -np.arange(14) / 7
    write_csv(project.directory / "out.csv", pd.DataFrame({"=name": formulas + plain, "x": numbers}))
    with open(project.directory / "out.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "x"]
    assert [row[0] for row in rows] == ["'" + text for text in formulas] + plain
    np.testing.assert_allclose(pd.read_csv(project.directory / "out.csv")["x"], numbers, rtol=1e-9)
