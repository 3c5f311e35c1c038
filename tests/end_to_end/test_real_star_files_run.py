"""The whole job on STAR files from other programs' test suites, whose stacks are stood in for by noise."""

import re
import struct

import numpy as np
import pytest
import starfile
from whole_jobs import call, markers, run

from relion_solvar.errors import SolvarError

RUNS = ("relion31.6opticsgroups.star",)
REFUSED = {
    "relion31.star": "5 usable particles are too few",
    "relion31.v2.star": "5 usable particles are too few",
    "relion5.star": "usable particles are too few",
    "sample_particles_relion30.star": "17 usable particles are too few",
    "sample_relion_symmetry_group_D4.star": "17 usable particles are too few",
    "sample_relion_one_image.star": "1 usable particles are too few",
    "FinalRefinement-OriginalParticles-PfCRT.star": "missing columns: rlnAmplitudeContrast ",
    "empiar_10076_7.star": "missing columns: rlnAngleRot, rlnAngleTilt, rlnAnglePsi ",
    "rln_proj_65_shifted.star": "missing columns: rlnDefocusU",
    "sample_incomplete_ctf_params.star": "missing columns: rlnVoltage ",
    "sta_testing.star": "tomography",
}
SMALL_BOX = 24


def write_stand_ins(path, directory):
    """Sparse stacks that hold noise wherever a row points."""
    tables, rng = starfile.read(path, always_dict=True), np.random.default_rng(0)
    rows = next(table for table in tables.values() if "rlnImageName" in table)
    box = int(tables["optics"]["rlnImageSize"].iloc[0]) if "optics" in tables else SMALL_BOX
    places = rows["rlnImageName"].str.split("@", expand=True)
    for name, numbers in places[0].astype(int).groupby(places[1]):
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        with open(directory / name, "wb") as stack:
            stack.write(struct.pack("<4i", box, box, numbers.max(), 2))
            for number in numbers:
                stack.seek(1024 + 4 * box**2 * (number - 1))
                stack.write(rng.standard_normal(box**2, np.float32).tobytes())


def test_every_file_has_an_expected_result(shared):
    assert {path.name for path in (shared / "data/star").glob("*.star")} == {*RUNS, *REFUSED}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_with_the_true_cause(shared, tmp_path, name):
    path = shared / "data/star" / name
    if "too few" in REFUSED[name] and not name.startswith("relion31"):
        write_stand_ins(path, tmp_path)
    with pytest.raises(SolvarError, match=REFUSED[name]):
        run(tmp_path, in_parts=path)
    assert markers(tmp_path / "job") == ["FAILURE"]


@pytest.mark.parametrize("name", RUNS)
def test_runs_and_relion_reads_the_output(shared, relion, tmp_path, capsys, name):
    """The stated box is made small, since maps of the real one take minutes."""
    tables = starfile.read(shared / "data/star" / name)
    box = tables["optics"]["rlnImageSize"].iloc[0]
    head, mark, rest = (shared / "data/star" / name).read_text().partition("data_particles")
    (tmp_path / name).write_text(re.sub(rf"(?<=\s){box}(?=\s)", str(SMALL_BOX), head) + mark + rest)
    write_stand_ins(tmp_path / name, tmp_path)
    job = run(tmp_path, in_parts=name)
    assert "The half-sets agree on almost nothing" in capsys.readouterr().out
    assert starfile.read(job / "run_model.star")["general"]["solvarRank"] == 0
    call(tmp_path, "relion_star_handler", "--i", "job/run_data.star", "--o", "theirs.star")
    theirs = starfile.read(tmp_path / "theirs.star")["particles"]
    assert sorted(theirs["rlnImageName"]) == sorted(tables["particles"]["rlnImageName"])
