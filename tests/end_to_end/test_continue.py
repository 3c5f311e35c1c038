"""Running again in the same directory: after a change, an abort or a kill."""

import itertools
import multiprocessing
import os
import signal
import threading
from contextlib import contextmanager, suppress

import mrcfile
import numpy as np
import pytest
import starfile
from whole_jobs import PATIENCE_SECONDS, USUAL, assert_same_bytes, call, change_images, files, fit, markers, run

from relion_solvar.errors import SolvarError
from relion_solvar.pipeline import checkpoint
from relion_solvar.pipeline.checkpoint import Checkpoint
from relion_solvar.results import names, stored
from relion_solvar.runner.context import Job

KEPT, ANEW = "The model of the earlier run is kept", "fitted anew"
# Each stage, and roughly the seconds it takes. A stage that ends sooner than its kill is killed at its end.
STAGES = [
    ("Checking the input", 0.1),
    ("Reading the images", 0.02),
    ("Reconstructing the consensus", 0.3),
    ("Fitting the model", 0.6),
    ("Fitting the model", 0.6),
    ("Joining the models of the two half-sets", 0.05),
    ("Finding states", 0.05),
    ("Making half-maps", 0.3),
    ("Comparing the half-maps and computing the UMAP", 0.001),
    ("Writing tables and maps", 0.05),
    ("Drawing the reports", 2),
]


def test_config_repeats_the_run(project, finished):
    result = call(project, "relion_solvar", "--config", finished / "options.yaml", "--o", "repeated")
    assert result.stderr == ""
    assert_same_bytes(project / "repeated", finished)


def test_other_states_keep_the_model_and_leave_nothing_stale(project, earlier, finished, capsys):
    (earlier / "states/notes.txt").touch()
    written = (earlier / names.FIT).stat().st_mtime_ns
    run(project, **{**USUAL, "states": 2}, verbose=True)
    log = capsys.readouterr().out
    assert KEPT in log and "Fitting the model" not in log and (earlier / names.FIT).stat().st_mtime_ns == written
    assert files(earlier) == {name for name in files(finished) if "state003" not in name} | {"states/notes.txt"}
    assert set(starfile.read(earlier / "latents.star")["solvarState"]) == {1, 2}
    assert "state003" not in (earlier / "RELION_OUTPUT_NODES.star").read_text()


def edit_star(project):
    path = project / "perturbed.star"
    path.write_text(path.read_text().replace("000001@", "000002@"))


def edit_mask(project):
    with mrcfile.open(project / "mask.mrc", "r+") as mask:
        mask.data[0, 0, 0] = 1


class Stop(Exception):
    pass


@pytest.mark.parametrize(
    "change",
    [
        edit_star,
        edit_mask,
        lambda project: change_images(project, lambda images: images[::-1]),
        {"rank": 2},
        {"refine_poses": False},
        {"refine_contrast": False},
        {"box": 16},
        {"sym": "C2"},
        {"seed": 1},
        {"optimiser": "adam"},
        {"focus_mask": "mask.mrc"},
    ],
    ids=["star", "mask", "stack", "rank", "poses", "contrast", "box", "sym", "seed", "optimiser", "focus"],
)
def test_a_change_is_noticed_and_the_old_results_go(project, earlier, capsys, change):
    def stop():
        if not (earlier / names.DATA).exists():
            raise Stop

    options = change(project) or {} if callable(change) else change
    with pytest.raises(Stop):
        fit(project, poll=stop, **USUAL | options)
    assert ANEW in capsys.readouterr().out
    assert {name for name in files(earlier) if not name.startswith(("RELION_", "."))} == {names.OPTIONS}


def test_the_same_options_in_other_words_keep_the_model(project, earlier, capsys):
    fit(project, **USUAL, box=20, sym="c1", max_memory=3)
    assert KEPT in capsys.readouterr().out


def test_damaged_model_is_named_and_made_again_once_deleted(project, earlier, finished):
    (earlier / names.FIT).write_bytes(b"damaged")
    with pytest.raises(SolvarError, match="fit.npz: damaged.*Delete it"):
        fit(project, **USUAL)
    (earlier / names.FIT).unlink()
    fit(project, **USUAL)
    assert (earlier / names.FIT).read_bytes() == (finished / names.FIT).read_bytes()


@pytest.mark.parametrize("given", [{"in_parts": "job/states/run_state001.star"}, {"in_3dref": "job/run_class001.mrc"}])
def test_an_earlier_result_as_input_is_not_destroyed(project, earlier, given):
    with pytest.raises(SolvarError, match="could overwrite its input.*another --o"):
        run(project, **USUAL | given)
    assert all((project / name).exists() for name in given.values())


@pytest.mark.parametrize("options", [{"rank": "auto"}, {"optimiser": "adam", "epochs": 6}], ids=["fisher", "adam"])
def test_resuming_after_every_round_gives_the_unbroken_fit(project, monkeypatch, options):
    fit(project, "unbroken", **USUAL | options)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    path, seen = project / "job" / names.CHECKPOINT, []

    def stop_at_a_new_checkpoint():
        if path.exists() and (content := path.read_bytes()) not in seen:
            seen.append(content)
            raise Stop

    while not (project / "job" / names.HALVES).exists():
        with suppress(Stop):
            fit(project, poll=stop_at_a_new_checkpoint, **USUAL | options)
    assert len(seen) > 5
    assert_same_bytes(project / "job", project / "unbroken")


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def run_until_killed(project, stage, delay_seconds, renames):
    """In `stage`: after the delay, just before the last of so many files gets its final name, or at its end."""
    real_stage, real_replace, seen = Job.stage, os.replace, itertools.count(1)

    @contextmanager
    def doomed_stage(job, name):
        with real_stage(job, name):
            if name == stage:
                threading.Timer(delay_seconds, die).start()
                os.replace = lambda *paths: die() if next(seen) == renames else real_replace(*paths)
            yield
            if name == stage:
                die()

    Job.stage = doomed_stage
    run(project, **USUAL)


def assert_whole(job, finished):
    for name in (name for name in files(job) if not os.path.basename(name).startswith(".")):
        if name == names.CHECKPOINT:
            stored.load(job / name, Checkpoint)
        elif name in (names.PDF, names.PAGE):
            assert (job / name).read_bytes().rstrip().endswith((b"%%EOF", b"</html>"))
        else:
            assert (job / name).read_bytes() == (finished / name).read_bytes(), name


@pytest.mark.parametrize("seed", [0, 1])
def test_kills_in_every_stage_end_in_the_unbroken_result(project, finished, seed):
    """Seed 0 kills after a delay, and seed 1 while files are being written."""
    rng, processes, job = np.random.default_rng(seed), multiprocessing.get_context("forkserver"), project / "job"
    processes.set_forkserver_preload(
        ["relion_solvar.commands.main", "relion_solvar.report.pdf.main", "starfile", "numba"]
    )
    for stage, seconds in STAGES:
        moment = (PATIENCE_SECONDS, rng.integers(1, 3)) if seed else (rng.uniform(0, seconds), 0)
        process = processes.Process(target=run_until_killed, args=(project, stage, *moment), daemon=True)
        process.start()
        process.join(PATIENCE_SECONDS)
        assert (process.exitcode, markers(job)) == (-signal.SIGKILL, []), stage
        assert_whole(job, finished)
    assert_same_bytes(run(project, **USUAL), finished)
