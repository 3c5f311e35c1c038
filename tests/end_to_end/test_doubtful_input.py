"""Inputs that would give a wrong verdict, through the fit. tests/checks has their many variants."""

import os
import shutil

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from scipy import ndimage
from whole_jobs import USUAL, call, command_line, copy_input, correlation, fit, markers, particle_rows, run

from relion_solvar.io.maps import write_map
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth


@pytest.fixture(scope="module")
def rigid(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("rigid"), scene="rigid", particles=800, box=16, snr=0.1)


def test_particles_picked_twice_are_not_variability(rigid, tmp_path):
    tables, random = starfile.read(copy_input(rigid, tmp_path) / "particles.star"), np.random.default_rng(1)
    first = tables["particles"]
    first[["rlnCoordinateX", "rlnCoordinateY"]] = random.uniform(200, 4000, (len(first), 2))
    shutil.copy(tmp_path / "particles.mrcs", tmp_path / "second.mrcs")
    second = first[:400].assign(rlnRandomSubset=3 - first["rlnRandomSubset"])
    second["rlnImageName"] = second["rlnImageName"].str.replace("particles", "second")
    starfile.write(tables | {"particles": pd.concat([first, second])}, tmp_path / "twice.star")
    found, job = fit(tmp_path, in_parts="twice.star", in_mask="mask.mrc")
    assert found.rank == 0 and any("share a micrograph and coordinates" in text for text in job.warnings)


def test_a_symmetry_that_the_map_lacks_is_named_also_after_continue(rigid, tmp_path):
    for _ in range(2):
        job = fit(copy_input(rigid, tmp_path), sym="C2", rank=0, refine_poses=False)[1]
        assert len(job.cautions) == 1 and "map does not have the symmetry C2" in job.cautions[0]


def test_a_true_symmetry_with_moving_arms_brings_no_warning(tmp_path):
    simulate(tmp_path, scene="trimer", particles=400, box=16, snr=1)
    assert not fit(tmp_path, sym="C3", in_mask="mask.mrc", rank=0, refine_poses=False)[1].cautions


def test_the_motion_that_is_left_after_relions_subtraction_is_found(project, relion, capsys):
    truth = Truth.load(project)
    variance = truth.states.var(0)
    arm = ndimage.gaussian_filter(ndimage.binary_dilation(variance > 0.1 * variance.max()).astype("f4"), 0.6)
    write_map(project / "arm.mrc", np.where(arm < 0.05, 0, arm.clip(0, 1)), 12.8)
    write_map(project / "reference.mrc", truth.mean, 12.8)
    for name in ("Class3D", "Subtract"):
        (project / name).mkdir()
    for command in (
        "relion_refine --i particles.star --o Class3D/run --ref reference.mrc --ctf --ctf_corrected_ref --iter 1 --K 1 "
        "--tau2_fudge 4 --particle_diameter 220 --skip_align --dont_check_norm --pool 30 --j 1",
        "relion_particle_subtract --i Class3D/run_it001_optimiser.star --mask arm.mrc --o Subtract/",
    ):
        call(project, *command.split())
    subtracted = {"in_parts": "Subtract/particles_subtracted.star", "in_mask": "arm.mrc"}
    found, job = fit(project, rank=1, **subtracted)
    assert abs(correlation(found.latents, truth.state)) > 0.8
    assert not found.angle_change_degrees.any() and not job.cautions

    run(project, "overridden", dry_run=True, refine_poses=True, **subtracted)
    assert "Run with --refine_poses no" in capsys.readouterr().out
    run(project, "classified", dry_run=True, in_parts="Class3D/run_it001_data.star", sym="auto")
    assert "symmetry C1, particle diameter 220 A, images not phase-flipped" in capsys.readouterr().out


def test_relion_selects_a_state_by_its_class_number(finished, relion, tmp_path):
    flags = "--select rlnClassNumber --minval 1.5 --maxval 2.5 --o second.star"
    call(tmp_path, "relion_star_handler", "--i", finished / "run_data_states.star", *flags.split())
    theirs, ours = (particle_rows(path) for path in (tmp_path / "second.star", finished / "states/run_state002.star"))
    assert len(ours) and theirs["rlnImageName"].tolist() == ours["rlnImageName"].tolist()


def test_relion_subtracts_from_our_particles_and_then_selects_a_state(project, earlier, relion):
    write_map(project / "ref.mrc", Truth.load(project).mean, 12.8)
    (project / "Subtract").mkdir()
    for command in (
        "relion_refine --i particles.star --o ./run --ref ref.mrc --ctf --iter 1 --K 1 --particle_diameter 220 "
        "--skip_align --norm --scale --j 1 --pool 30 --dont_combine_weights_via_disc --dont_check_norm",
        "relion_particle_subtract --i run_it001_optimiser.star --mask mask.mrc --o Subtract/ "
        "--data job/run_data_subtract.star",
        "relion_star_handler --i Subtract/particles_subtracted.star --select rlnParticleFigureOfMerit --minval 1.5 "
        "--maxval 2.5 --o second.star",
    ):
        call(project, *command.split())
    assert len(particle_rows(project / "Subtract/particles_subtracted.star")) == 800
    theirs, ours = (particle_rows(path) for path in (project / "second.star", earlier / "states/run_state002.star"))
    assert len(ours) and sorted(theirs["rlnImageOriginalName"]) == sorted(ours["rlnImageName"])


def test_continue_with_fewer_states_leaves_no_listed_node_without_a_file(project, earlier):
    listed = [str(path.relative_to(project)) for path in earlier.glob("states/*") if "half2" not in path.name]
    pipeline = "data_pipeline_nodes\nloop_\n_rlnPipeLineNodeName\n" + "\n".join([*listed, "other/states/x.mrc"])
    (project / "default_pipeline.star").write_text(pipeline)
    run(project, **USUAL | {"states": 2})
    assert all((project / name).exists() for name in listed) and not (project / "other").exists()
    assert (project / "default_pipeline.star").read_text() == pipeline
    assert "state003" not in (earlier / "RELION_OUTPUT_NODES.star").read_text()
    assert "@" not in (earlier / "states/run_state003.star").read_text()
    blanks = list(earlier.glob("states/*state003*.mrc"))
    assert len(blanks) == 3 and all(mrcfile.validate(path) and not mrcfile.read(path).any() for path in blanks)


def test_a_library_from_a_foreign_pythonpath_is_named(project):
    (project / "other/numpy").mkdir(parents=True)
    (project / "other/numpy/__init__.py").write_text("raise ImportError('built for another Python')\n")
    path = os.pathsep.join(["other", *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    result = call(project, *command_line("job", in_parts="particles.star"), check=False, PYTHONPATH=path)
    assert markers(project / "job") == ["FAILURE"]
    assert "other/numpy/__init__.py" in result.stderr and "Unset PYTHONPATH" in result.stderr
