import json
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from PIL import Image
from synthetic_job import BOX, PIXEL, PLACES, make_results, make_summary, true_map, write_job

from relion_solvar.cli import main
from relion_solvar.errors import SolvarError
from relion_solvar.latents.shapes import Continuum
from relion_solvar.options.jobs import FOLLOW_UPS
from relion_solvar.options.parser import parse
from relion_solvar.report.selection import FORMAT, plot_axes
from relion_solvar.report.summary import next_steps
from relion_solvar.results.finished import open_job
from relion_solvar.results.nodes import NodeKind
from relion_solvar.runner.inprocess import run_job

MAIN = Path("External/job002")
DATA = MAIN / "run_data.star"


@pytest.fixture(scope="module")
def results():
    return make_results(2000, states=6)


@pytest.fixture(autouse=True)
def project(results, tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    write_job(MAIN, *results)


def select(o="picked", in_parts=DATA, **options):
    (node,) = run_job("select", {"o": o, "in_parts": in_parts, **options})
    assert node.kind is NodeKind.PARTICLES
    return [int(name[:6]) - 1 for name in starfile.read(node.path)["particles"]["rlnImageName"]]


def rows(chosen):
    return np.flatnonzero(chosen).tolist()


def save_lasso(results, corners, **changes):
    axes = plot_axes(*results)
    x, y = ({"name": name, "checksum": axes[name].checksum} for name in ("latent1", "contrast"))
    saved = {"format": FORMAT, "version": 1, "x": x, "y": y, "polygon": corners} | changes
    Path("lasso.json").write_text(json.dumps(saved))
    return "lasso.json"


def test_select_combines_its_criteria(results):
    fit, states = results
    first, second = fit.latents[:, 0], fit.latents[:, 1]
    assert select(state="2,5") == rows(np.isin(states.labels, [1, 4]))
    assert select(range="1:-0.5:1 2::0.2") == rows((first >= -0.5) & (first < 1) & (second < 0.2) & fit.used)
    assert select(outliers="only") == list(range(10))
    assert select(state=1, invert=True, outliers="drop") == rows((states.labels > 0) & ~fit.outlier)
    lasso = save_lasso(results, [[-9, 1], [9, 1], [9, 9], [-9, 9]])
    assert select(selection=lasso, state=3) == rows((fit.contrast > 1) & (states.labels == 2) & fit.used)


def test_selected_rows_keep_their_text():
    select(state=1)
    assert set(Path("picked/particles.star").read_text().splitlines()) < set(DATA.read_text().splitlines())


def test_a_selection_leads_back_to_the_model_even_in_a_moved_project(results, tmp_path, monkeypatch):
    fit, states = results
    select(state="1 2")
    expected = rows((states.labels < 2) & (fit.latents[:, 1] > 0))
    assert select("again", "picked/particles.star", range="2:1e-9:") == expected
    monkeypatch.chdir(tmp_path)
    shutil.move("project", "moved")
    Path("alias").symlink_to("moved/again")
    finished = open_job("alias/particles.star")
    assert finished.rows.tolist() == expected and len(finished.table) == 2000
    assert finished.directory.samefile("moved" / MAIN)


def test_a_selection_of_an_earlier_model_is_refused(results):
    fit, states = results
    select(selection=save_lasso(results, [[-9, 1], [9, 1], [9, 9]]))
    write_job(MAIN, replace(fit, latents=-fit.latents), states)
    with pytest.raises(SolvarError, match="has changed since this selection"):
        open_job("picked")
    with pytest.raises(SolvarError, match="earlier run"):
        select(selection="lasso.json")
    with pytest.raises(SolvarError, match="has changed since this selection"):
        open_job("picked")


@pytest.mark.parametrize(
    "change", [{"polygon": [[0, 0], [1, 1]]}, {"polygon": [[0, None]] * 3}, {"x": 3}, {"format": ""}, {"version": 2}]
)
def test_a_damaged_lasso_is_refused(results, change):
    with pytest.raises(SolvarError, match=r"lasso\.json: .* save it again"):
        select(selection=save_lasso(results, [[-9, 1], [9, 1], [9, 9]], **change))


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("select", {}, "Nothing says which"),
        ("select", {"state": 7}, "has states 1 to 6"),
        ("select", {"range": "4:0:1"}, "has components 1 to 3"),
        ("select", {"range": "1:2:1"}, "--range takes"),
        ("select", {"range": "1:nan:"}, "--range takes"),
        ("select", {"range": "1:50:"}, "No particle"),
        ("select", {"selection": "absent.json"}, "Copy the file"),
        ("select", {"state": 1, "in_parts": "absent.star"}, "no such file"),
        ("select", {"state": 1, "in_parts": "External"}, "holds no model"),
        ("select", {"state": 1, "in_parts": MAIN / "model/fit.npz"}, "no model belongs"),
        ("trajectory", {"between": "2 2"}, "two different states"),
        ("trajectory", {"between": "1 9"}, "has states 1 to 6"),
        ("trajectory", {"component": 4}, "has components 1 to 3"),
        ("trajectory", {"component": 1, "between": "1 2"}, "Leave out one"),
        ("reconstruct", {"at": "1,x"}, "--at takes"),
        ("reconstruct", {"at": "1", "states": 2}, "Leave out one"),
    ],
)
def test_a_mistake_gets_its_remedy_and_the_failure_marker(command, options, message):
    with pytest.raises(SolvarError, match=message):
        run_job(command, {"o": "out", "in_parts": DATA, **options})
    assert Path("out/RELION_JOB_EXIT_FAILURE").exists()


def test_an_unfinished_or_edited_job_is_refused():
    finished = open_job(MAIN)
    finished.table.write(DATA, np.arange(5))
    with pytest.raises(SolvarError, match="was edited"):
        select(state=1)
    (MAIN / "RELION_JOB_EXIT_SUCCESS").unlink()
    with pytest.raises(SolvarError, match="has not finished"):
        open_job(DATA)


def test_select_does_not_overwrite_its_input():
    select(state=1)
    before = Path("picked/particles.star").read_bytes()
    with pytest.raises(SolvarError, match="holds this job's input"):
        select(in_parts="picked/particles.star", outliers="drop")
    assert Path("picked/particles.star").read_bytes() == before


@pytest.mark.parametrize("words", [["-1.5,0", "2"], ["-1.5,0 2"], ["-1.5,", "0", "2"]])
def test_latent_points_survive_the_value_box(words):
    options, _ = parse(FOLLOW_UPS["reconstruct"], ["--o", "out", "--in_parts", "x", "--at", *words, "--j", "1"])
    assert options.points == replace(options, at=[(-1.5, 0), (2,)]).points == ((-1.5, 0), (2,))
    assert open_job(MAIN).latent_points(options.points).tolist() == [[-1.5, 0, 0], [2, 0, 0]]


def test_the_suggested_commands_parse(results):
    steps = next_steps(make_summary(*results))
    assert len(steps) == 4
    for step in steps:
        _, command, *flags = shlex.split(step.command)
        assert parse(FOLLOW_UPS[command], flags)[0].in_parts == DATA


def test_a_map_keeps_its_density_at_the_input_box():
    finished = open_job(MAIN)
    np.testing.assert_allclose(finished.map_at([]), np.mean([true_map(p, BOX) for p in PLACES], axis=0), atol=0.01)
    with pytest.raises(SolvarError, match="has rank 3"):
        finished.map_at([0] * 4)


def test_a_trajectory_passes_through_the_true_states_in_order(capfd):
    assert main(["trajectory", "--o", "movie", "--in_parts", str(DATA), "--frames", "9"]) == 0
    assert capfd.readouterr().err == ""
    frames = sorted(Path("movie/frames").iterdir())
    true = np.stack([true_map(place, BOX) for place in PLACES])
    errors = np.array([np.square(true - mrcfile.read(frame)).sum(axis=(1, 2, 3)) for frame in frames])
    assert np.all(np.diff(errors.argmin(axis=1)) > 0) and np.ptp(errors.argmin(axis=1)) > 28
    assert errors.min(axis=1).max() < 0.05 * true.var(axis=0).sum()

    with mrcfile.open(frames[0]) as mrc:
        assert mrc.validate() and mrc.voxel_size.x == PIXEL
    opened = Path("movie/trajectory.cxc").read_text().splitlines()[1].split()[1:-2]
    assert [Path("movie", name) for name in opened] == frames
    assert all(str(frame) in Path("movie/RELION_OUTPUT_NODES.star").read_text() for frame in frames)
    with Image.open("movie/trajectory.gif") as gif:
        assert gif.n_frames == 16


def test_a_trajectory_goes_once_round_a_loop(results):
    fit, states = results
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    write_job(MAIN, replace(fit, eigenvalues=np.ones(3)), replace(states, continua=(Continuum(0, 5, 1, True, circle),)))
    run_job("trajectory", {"o": "movie", "in_parts": DATA, "frames": 4})
    path = starfile.read("movie/trajectory.star")[["solvarLatent1", "solvarLatent2"]]
    np.testing.assert_allclose(path, [[1, 0], [0, 1], [-1, 0], [0, -1]], atol=0.01)
    assert "direction forward" in Path("movie/trajectory.cxc").read_text()
    with Image.open("movie/trajectory.gif") as gif:
        assert gif.n_frames == 4


def test_a_shorter_trajectory_along_a_component_replaces_the_old_one():
    run_job("trajectory", {"o": "movie", "in_parts": DATA, "between": "6 2", "frames": 5})
    nodes = run_job("trajectory", {"o": "movie", "in_parts": DATA, "component": 2, "frames": 3})
    assert sorted(Path("movie/frames").iterdir()) == [node.path for node in nodes] and len(nodes) == 3
    path = starfile.read("movie/trajectory.star")
    assert path["solvarLatent2"][0] < -1 and path["solvarLatent2"][2] > 1 and not path["solvarLatent1"].any()


def test_a_rigid_molecule_has_no_trajectory_but_can_be_cleaned():
    write_job(MAIN, *make_results(rank=0))
    with pytest.raises(SolvarError, match="found no variability"):
        run_job("trajectory", {"o": "movie", "in_parts": DATA})
    assert select(outliers="drop") == list(range(10, 600))
