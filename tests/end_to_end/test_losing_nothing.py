"""A rerun that is refused changes no result, and a follow-up job refuses input that is not what was fitted."""

import shutil

import mrcfile
import numpy as np
import pytest
import starfile
from make_stored_job import STORED_JOBS
from whole_jobs import USUAL, change_images, files, markers, run

from relion_solvar.errors import SolvarError
from relion_solvar.options.jobs import FOLLOW_UPS
from relion_solvar.results.finished import open_job

DATA = "job/run_data.star"
# For each follow-up job: options that succeed, then some that are refused early and late.
RERUNS = {
    "select": ({"state": 1}, [{"state": 99}, {"range": "1:50:"}, {"selection": "absent.json"}]),
    "reconstruct": ({"at": "0"}, [{"at": "0,0,0,0"}, {"max_memory": 0.25}]),
    "trajectory": ({"frames": 2}, [{"between": "1 99"}, {"component": 99}]),
    "compare": ({"by": "rlnRandomSubset"}, [{"by": "rlnAbsent"}, {"by": "rlnImageName"}]),
    "domain": ({}, [{"state": 99}, {"max_memory": 0.25}, {"in_mask": "corner.mrc"}]),
    "flex": ({}, [{"state": 99}, {"max_memory": 0.25}]),
}


def assert_refused_without_loss(project, o, command, message=None, **options):
    def contents():
        return {name: (project / o / name).read_bytes() for name in files(project / o) if "_JOB_EXIT_" not in name}

    before = contents()
    with pytest.raises(SolvarError, match=message):
        run(project, o, command, **options)
    assert contents() == before and "RELION_OUTPUT_NODES.star" in before and markers(project / o) == ["FAILURE"]


@pytest.mark.parametrize("command", FOLLOW_UPS)
def test_a_follow_up_job_prints_its_plan_and_a_refused_rerun_loses_nothing(tmp_path, command, capsys):
    project = shutil.copytree(STORED_JOBS / "v2", tmp_path / "project")
    corner = np.pad(np.ones((2, 2, 2), "f4"), (0, 10))
    mrcfile.write(project / "corner.mrc", corner, voxel_size=256 / 12)
    good, refused = RERUNS[command]
    run(project, "next", command, in_parts="finished/run_data.star", **good)
    log = capsys.readouterr().out
    assert "Memory: about 0.8 of" in log and "Disk: about" in log
    for options in (*refused, {"rnak": 1}, {"in_parts": "particles.star"}):
        assert_refused_without_loss(
            project, "next", command, **{"in_parts": "finished/run_data.star", **good} | options
        )


def test_a_refused_main_job_loses_nothing_and_still_serves_the_next(project, earlier):
    mrcfile.write(project / "inverted.mrc", 1 - mrcfile.read(project / "mask.mrc"))
    assert_refused_without_loss(project, "job", "main", "absent.star", **USUAL | {"in_parts": "absent.star"})
    assert_refused_without_loss(project, "job", "main", "is inverted", **USUAL | {"in_mask": "inverted.mrc"})
    change_images(project, lambda images: images * (np.arange(len(images)) < 15)[:, None, None])
    assert_refused_without_loss(project, "job", "main", "usable particles are too few", **USUAL)
    assert open_job(earlier).fit.rank == 1


@pytest.mark.parametrize(
    ("block", "label", "message"),
    [
        ("particles", "rlnDefocusV", "the defocus values are not"),
        ("particles", "rlnDefocusAngle", "the defocus values are not"),
        ("particles", "rlnOriginYAngst", "their poses are not"),
        ("optics", "rlnSphericalAberration", "the optics groups are not"),
        ("optics", "rlnImagePixelSize", "the optics groups are not"),
    ],
)
def test_an_edited_value_is_noticed(project, earlier, block, label, message):
    tables = starfile.read(project / DATA)
    tables[block].loc[len(tables[block]) // 2, label] += 0.01
    starfile.write(tables, project / DATA)
    with pytest.raises(SolvarError, match=message):
        run(project, "next", "reconstruct", in_parts=DATA)


def test_one_changed_image_is_noticed_and_a_rewritten_stack_passes(project, earlier):
    change_images(project, lambda images: images)
    assert (run(project, "next", "reconstruct", in_parts=DATA, at="0") / "states/run_state001.mrc").exists()
    change_images(project, lambda images: np.concatenate([images[:400], images[400:401, ::-1], images[401:]]))
    for command in ("reconstruct", "domain"):
        with pytest.raises(SolvarError, match="particles.mrcs: holds other images"):
            run(project, "next", command, in_parts=DATA)


def test_sorted_rows_and_an_edited_selection_are_noticed(project, earlier):
    for name, message in (("chosen/particles.star", "was edited or removed"), (DATA, "its rows")):
        run(project, "chosen", "select", in_parts=DATA, state=1)
        tables = starfile.read(project / name)
        starfile.write(tables | {"particles": tables["particles"][::-1]}, project / name)
        with pytest.raises(SolvarError, match=message):
            run(project, "next", "select", in_parts=name, outliers="drop")
