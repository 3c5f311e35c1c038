"""A membrane protein whose belt varies more than it does."""

import mrcfile
import numpy as np
import starfile
from whole_jobs import correlation, run, stored_fit

from relion_solvar.options.main_job import Options
from relion_solvar.results import names, stored
from relion_solvar.results.records import Halves
from relion_solvar.simulate import simulate


def test_a_micelle_is_modelled_and_named_but_not_reported(tmp_path):
    project = simulate(tmp_path, scene="missing_piece", piece=0.05, flaws="micelle", particles=1500, box=24, snr=0.8)
    job = run(project, in_parts="particles.star", refine_poses=False)
    found, tables = stored_fit(job), starfile.read(job / names.MODEL_STAR)
    piece = np.subtract(*np.load(project / "states.npy"))
    assert found.rank == 1 and abs(correlation(found.components[0], piece)) > 0.8
    assert tables["parts"]["solvarPartKind"].tolist() == ["comes_and_goes", "diffuse"]
    assert tables["general"]["solvarClasses"] == 2 and abs(tables["parts"]["solvarOccupancy"][0] - 0.5) < 0.04
    assert mrcfile.read(job / names.part_mask(1)).flat[np.abs(piece).argmax()] == 1
    for half in stored.load(job / names.HALVES, Halves).halves:
        assert len(half.components) == 1 + found.diffuse_rank > 1 and half.latents.shape[1] == len(half.components)


def test_a_rank_or_a_focus_keeps_the_belt_unless_it_is_to_be_ignored():
    cases = {}, {"ignore_diffuse": "no"}, {"rank": 3}, {"focus_mask": "a.mrc"}, {"rank": 3, "ignore_diffuse": "yes"}
    ignored = [Options(o="job", in_parts="a.star", **given).ignores_diffuse for given in cases]
    assert ignored == [True, False, False, False, True]
