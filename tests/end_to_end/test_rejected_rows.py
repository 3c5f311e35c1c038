from dataclasses import replace

import numpy as np
import pytest
import starfile
from whole_jobs import change_images, particle_rows, run, stored_fit

import relion_solvar
from relion_solvar.results import names, stored

DATA = "job/run_data.star"


@pytest.fixture
def rejected(earlier):
    """A hundred rows, marked as rejected in the finished job."""
    fit = stored_fit(earlier)
    rows = np.isin(np.arange(len(fit.used)), np.arange(100, 200))
    stored.save(earlier / names.FIT, replace(fit, outlier=rows))
    return rows


def test_rejected_images_reach_no_map_and_no_share(project, rejected):
    (project / "job" / names.INPUT).unlink()  # by which the changed images would be noticed and refused
    before = run(project, "before", "reconstruct", in_parts=DATA, states=2)
    change_images(project, lambda images: np.where(rejected[:, None, None], -images, images))
    after = run(project, "after", "reconstruct", in_parts=DATA, states=2)
    for name in (names.state_half(1, 1), names.state_half(2, 2), names.MODEL_STAR):
        assert (before / name).read_bytes() == (after / name).read_bytes()
    states = starfile.read(after / names.MODEL_STAR)["states"]
    assert states["solvarParticles"].sum() == (~rejected).sum()
    assert states["solvarPopulation"].sum() == pytest.approx(1, abs=1e-4)
    assert np.all(states["solvarResolution"] <= states["solvarMovingResolution"])
    assert states["solvarMovingResolution"].max() < 4 * 12.8


def test_a_selection_of_rejected_rows_alone_is_reconstructed(project, rejected, capsys):
    run(project, "junk", "select", in_parts=DATA, outliers="only")
    job = run(project, "maps", "reconstruct", in_parts="junk/particles.star", states=1)
    assert len(particle_rows(job / names.state_particles(1))) == 100
    assert "made with the rejected ones" in "".join(capsys.readouterr())


def test_python_gives_the_table_of_states(finished):
    written = starfile.read(finished / names.MODEL_STAR)["states"].set_index("solvarState")
    given = relion_solvar.open_job(finished).states()
    assert list(given) == list(written) and list(given.index) == [1, 2, 3]
    np.testing.assert_allclose(given["solvarPopulation"], written["solvarPopulation"], rtol=1e-4)
