"""The public names, and the example of docs/python.md."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import starfile
from grids import resample_map
from synthetic_job import BOX, PIXEL, image_names, make_results, write_job

import relion_solvar
from relion_solvar import SolvarError
from relion_solvar.io.star.files import write_tables
from relion_solvar.runner.inprocess import run_job
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth

PAGE = (Path(__file__).parents[1] / "docs/python.md").read_text()


@pytest.fixture
def stored(tmp_path):
    """The Fit and States of a finished job in tmp_path / "job"."""
    fit, states = make_results(count=60, rank=2, states=2)
    write_job(tmp_path / "job", fit, states)
    table = {"rlnImageName": image_names(60), "solvarLatent1": fit.latents[:, 0], "solvarContrast": np.ones(60)}
    write_tables(tmp_path / "job/latents.star", {"latents": table | {"solvarState": states.labels + 1}})
    return fit, states


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, relion_solvar; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "relion_solvar" in loaded and not {"numpy", "torch", "pandas"} & set(loaded)


def test_the_page_lists_exactly_the_public_names():
    members = {f"Result.{name}" for name in dir(relion_solvar.Result) if not name.startswith("_")}
    assert set(re.findall(r"^\| `([\w.]+)", PAGE, re.MULTILINE)) == set(relion_solvar.__all__) - {"Result"} | members
    assert not hasattr(relion_solvar, "run_job")


def test_an_opened_job_gives_its_latents_and_maps(stored, tmp_path, monkeypatch):
    fit, _ = stored
    monkeypatch.chdir(tmp_path)
    result = relion_solvar.open_job("job/run_data.star")
    monkeypatch.chdir(tmp_path.parent)
    assert (result.rank, result.pixel_size_angstrom, result.directory) == (2, PIXEL, tmp_path / "job")
    latents = result.latents()
    assert latents["rlnImageName"].tolist() == image_names(60)
    assert (latents["solvarContrast"].dtype, latents["solvarState"].dtype) == (np.float64, np.int64)
    np.testing.assert_allclose(latents["solvarLatent1"], fit.latents[:, 0], atol=1e-6)
    expected = resample_map(fit.mean + 2 * fit.components[0], None, BOX, PIXEL)
    np.testing.assert_allclose(result.map_at([2]), expected, atol=1e-5)


def test_a_selection_keeps_the_row_numbers_of_the_main_job(stored, tmp_path):
    run_job(
        "select", {"in_parts": tmp_path / "job/run_data.star", "o": tmp_path / "chosen", "state": 2, "outliers": "keep"}
    )
    latents = relion_solvar.open_job(tmp_path / "chosen").latents()
    assert latents.index.tolist() == np.flatnonzero(stored[1].labels == 1).tolist()
    assert set(latents["solvarState"]) == {2}


def test_mistakes_raise_our_error(stored, tmp_path):
    result = relion_solvar.open_job(tmp_path / "job")
    for point in ([1, 2, 3], [np.nan], [[1, 2]], ["one"]):
        with pytest.raises(SolvarError, match="latent point"):
            result.map_at(point)
    with pytest.raises(SolvarError, match="holds no model"):
        relion_solvar.open_job(tmp_path)
    with pytest.raises(SolvarError, match="Did you mean --rank"):
        relion_solvar.fit("particles.star", tmp_path / "new", rnak=2)
    write_tables(tmp_path / "job/latents.star", {"latents": {"solvarState": [1, 2]}})
    with pytest.raises(SolvarError, match="was edited"):
        result.latents()


def test_a_dry_run_returns_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(simulate(tmp_path, scene="rigid", particles=40, box=12))
    assert relion_solvar.fit("particles.star", "job", dry_run="yes", j=1) is None
    assert "Memory: about" in capsys.readouterr().out


def test_the_example_finds_the_motion(tmp_path, monkeypatch):
    monkeypatch.chdir(simulate(tmp_path, particles=600, box=24, snr=3))
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], example)
    latents, truth = example["latents"], Truth.load(tmp_path)
    assert list(latents) == list(starfile.read("External/job001/latents.star"))
    assert truth.latent_r2(latents[["solvarLatent1", "solvarLatent2"]].to_numpy()) > 0.8
    true = truth.states[truth.state[example["one_end"].index]].mean(axis=0)
    change = example["volume"] - example["result"].map_at([])
    assert np.corrcoef(change.ravel(), (true - truth.mean).ravel())[0, 1] > 0.7
