"""Jobs that were stored in each version of the format still open, resume and serve the follow-up jobs."""

import json
import re
import shutil
from types import SimpleNamespace

import mrcfile
import numpy as np
import pytest
import starfile
import torch
from make_stored_job import OPTIONS, STACK, STORED_JOBS, date_stack
from whole_jobs import correlation, fit, particle_rows, run, stored_fit

from relion_solvar.errors import SolvarError
from relion_solvar.options.config import read_config
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline.domain.rounds import fingerprint_of
from relion_solvar.results.finished import open_job
from relion_solvar.results.stored import FORMAT_VERSION
from relion_solvar.simulate.scoring import explained

DATA = "finished/run_data.star"
# Of the plot's axes, as the pages of releases 0.1 and 0.2 put them into a saved selection.
CHECKSUMS = {
    1: {"latent1": 2408421684, "outlier_score": 2646484356, "contrast": 1906628267, "angle_change": 2242334604},
    2: {"latent1": 3254048004, "outlier_score": 3840597210, "contrast": 2179567659, "angle_change": 2713295761},
}


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="v{}".format)
def project(request, tmp_path):
    project = shutil.copytree(STORED_JOBS / f"v{request.param}", tmp_path / "project")
    date_stack(project)
    return project


def test_is_small_and_holds_no_pickle(project):
    assert sum(path.stat().st_size for path in project.rglob("*") if path.is_file()) < 300_000
    archives = list(project.rglob("*.npz"))
    assert len(archives) == 4
    for path in archives:
        with np.load(path, allow_pickle=False) as arrays:
            assert all(arrays[name].dtype.kind in "biuf" for name in arrays)


def test_opens_with_the_values_of_its_tables(project):
    job, latents = open_job(project / DATA), starfile.read(project / "finished/latents.star")
    np.testing.assert_allclose(job.fit.latents[:, 0], latents["solvarLatent1"], atol=1e-5)
    np.testing.assert_array_equal(job.states.labels + 1, latents["solvarState"])
    np.testing.assert_allclose(job.fit.euler_degrees[:, 1], particle_rows(project / DATA)["rlnAngleTilt"], atol=1e-5)
    given = read_config(project / "finished/options.yaml")
    assert given.pop("job") == "main" and Options.resolve(given)[0].states == 2


def test_serves_the_follow_up_jobs(project):
    latents, component = starfile.read(project / "finished/latents.star"), open_job(project / DATA).fit.components[0]
    selected = particle_rows(run(project, "selected", "select", in_parts=DATA, state=2) / "particles.star")
    assert list(selected["rlnImageName"]) == list(latents["rlnImageName"][latents["solvarState"] == 2])
    run(project, "path", "trajectory", in_parts=DATA, component=1, frames=2)
    run(project, "maps", "reconstruct", in_parts=DATA, at="-1 1")
    for name, least in (("path/frames/frame00{}.mrc", 0.999), ("maps/states/run_state00{}.mrc", 0.7)):
        low, high = (mrcfile.read(project / name.format(number)) for number in (1, 2))
        assert correlation(high - low, component) > least


@pytest.mark.parametrize(("project", "checksums"), CHECKSUMS.items(), indirect=["project"])
def test_a_selection_of_its_release_is_applied(project, checksums):
    latents = starfile.read(project / "finished/latents.star")
    for other in list(checksums)[1:]:
        x, y = ({"name": name, "checksum": checksums[name]} for name in ("latent1", other))
        saved = {"format": "relion_solvar selection", "version": 1, "x": x, "y": y}
        (project / "a.json").write_text(json.dumps(saved | {"polygon": [[0, -1e6], [1e6, 0], [0, 1e6]]}))
        selected = particle_rows(run(project, other, "select", in_parts=DATA, selection="a.json") / "particles.star")
        assert list(selected["rlnImageName"]) == list(latents["rlnImageName"][latents["solvarLatent1"] > 0])


@pytest.mark.parametrize("project", [2], indirect=True)
def test_a_job_without_parts_says_how_to_get_them(project):
    with pytest.raises(SolvarError, match="sought no parts, which --part needs. Continue that job"):
        run(project, "arm", "domain", in_parts=DATA, part=1)
    run(project, "finished", **OPTIONS)
    assert (run(project, "arm", "domain", in_parts=DATA, part=1) / "motion.star").exists()


def test_serves_the_domain_job(project, capsys):
    """At box 12 a turn can hardly be told from a slide, so the two are judged together."""
    motion = starfile.read(run(project, "arm", "domain", in_parts=DATA) / "motion.star")[["solvarTurn", "solvarSlide"]]
    assert explained(open_job(project / DATA).fit.latents[:, 0], motion.to_numpy()) > 0.85
    assert "held to one component" in "".join(capsys.readouterr())


def test_a_domain_checkpoint_has_the_fingerprint_that_release_0_2_gave_it():
    finished, halves = SimpleNamespace(checksum=7), SimpleNamespace(fingerprint="abc")
    both = [SimpleNamespace(record_position=np.arange(5))] * 2
    expected = "6dba0861c158bda80c2f161149e263b164765bc2759f8fc84bf5b29f13fefb4d"
    assert fingerprint_of(finished, halves, both, torch.arange(8) > 4, 3) == expected


@pytest.mark.parametrize("project", [1, 2], indirect=True)
def test_serves_the_flex_job(project):
    flexed = mrcfile.read(run(project, "flexed", "flex", in_parts=DATA) / "run_class001.mrc")
    assert correlation(flexed, open_job(project / DATA).fit.mean) > 0.9


def test_serves_the_compare_job(project):
    """The half-sets stand for two conditions, which then have the same populations."""
    tables = starfile.read(run(project, "by", "compare", in_parts=DATA, by="rlnRandomSubset") / "run_model.star")
    shares = tables["conditions"].query("solvarState == 1")
    counted = np.mean(open_job(project / DATA).states.labels == 0)
    assert len(shares) == 2 and np.all(abs(shares["solvarPopulation"] - counted) < 0.2)
    assert tables["general"]["solvarConditionsVerdict"] == "same"


def test_reconstruct_takes_a_copied_stack_and_refuses_one_with_other_images(project):
    images = mrcfile.read(project / STACK)
    mrcfile.write(project / STACK, images.astype(np.float32), overwrite=True)
    assert (run(project, "same", "reconstruct", in_parts=DATA, at="0") / "states/run_state001.mrc").exists()
    mrcfile.write(project / STACK, np.roll(images, 1, axis=0), overwrite=True)
    with pytest.raises(SolvarError, match=f"{STACK}: holds other images"):
        run(project, "other", "reconstruct", in_parts=DATA, at="0")


def test_finished_job_keeps_its_model(project, capsys):
    fit(project, "finished", **OPTIONS)
    assert "The model of the earlier run is kept" in capsys.readouterr().out


def test_default_log_gives_angstroms_and_no_inner_step(project, capsys):
    fit(project, "anew", **OPTIONS)
    log = capsys.readouterr().out
    assert re.search(r"being fitted, with detail to [0-9.]+ A", log) and not re.search(r"\b(shell|pass|band)\b", log)


def test_interrupted_job_resumes(project, capsys):
    found, _ = fit(project, "interrupted", verbose=True, **OPTIONS)
    assert "Resuming after pass 6" in capsys.readouterr().out
    assert abs(correlation(found.latents, stored_fit(project / "finished").latents)) > 0.95
