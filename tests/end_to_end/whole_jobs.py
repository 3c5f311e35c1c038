"""Ways to run the real job on a simulated project, whole or in part, and to compare what it gives."""

import os
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path

import mrcfile
import numpy as np
import starfile

from relion_solvar.io.particles.reading import read_particles
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline import mapping
from relion_solvar.pipeline.devices import select_device
from relion_solvar.pipeline.model import fitted_model
from relion_solvar.pipeline.preparation import prepare
from relion_solvar.results import names, stored
from relion_solvar.results.records import Fit, States
from relion_solvar.runner.context import Job
from relion_solvar.runner.inprocess import _limited_threads, run_job
from relion_solvar.runner.placement import Place, make_job
from relion_solvar.simulate.imaging import Microscope
from relion_solvar.simulate.scoring import Truth

PATIENCE_SECONDS = 600
MACHINE = {"j": 1, "gpu": "no"}
# The options of the `finished` fixture. With one component there is no UMAP to wait for.
USUAL = {"in_parts": "perturbed.star", "in_mask": "mask.mrc", "rank": 1, "states": 3}


def run(project: Path, o="job", command="main", **options) -> Path:
    """A whole job, in this process. Returns its directory."""
    with chdir(project):
        run_job(command, {"o": o, **MACHINE, **options})
    return project / o


def fit(project: Path, o="job", poll=None, maps=False, **given) -> tuple[Fit, Job]:
    """The main job's stages up to its stored model; with `maps`, also the consensus maps."""
    options = Options.resolve({"o": project / o, "in_parts": "particles.star", **MACHINE, **given})[0]
    job = make_job(options, Place())
    job.poll = poll
    job.directory.mkdir(exist_ok=True)
    with chdir(project), _limited_threads(1):
        device = select_device(job)
        checked = prepare(options, job, device)
        fitted = fitted_model(checked, options, job, device)
        if maps:
            centre, used = np.zeros((1, fitted.fit.rank)), fitted.fit.used
            request = mapping.MapRequest(checked.particles, fitted.fit, fitted.halves, centre, np.ones(1), used, True)
            kernel = choose_kernel("trilinear", "auto", device, job.warn)
            mapping.write_half_maps(request, kernel, None, checked.memory, job, device)
    job.close()
    return fitted.fit, job


def command_line(o, **options) -> list[str]:
    flags = {"o": o, **MACHINE, **options}
    return ["relion_solvar", *(str(word) for name, value in flags.items() for word in (f"--{name}", value))]


def call(project: Path, *words, check=True, **environment) -> subprocess.CompletedProcess:
    result = subprocess.run(
        words, cwd=project, env=os.environ | environment, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def copy_input(project: Path, target: Path) -> Path:
    """A project's files, with their times, and without its jobs."""
    for path in project.iterdir():
        if path.is_file():
            shutil.copy2(path, target)
    return target


def change_images(project: Path, change) -> None:
    with mrcfile.open(project / "particles.mrcs", "r+") as stack:
        stack.data[:] = change(stack.data.copy())


def particle_rows(path: Path):
    return starfile.read(path)["particles"]


def markers(directory: Path) -> list[str]:
    return sorted(path.name.removeprefix("RELION_JOB_EXIT_") for path in directory.glob("RELION_JOB_EXIT_*"))


def files(directory: Path) -> set[str]:
    return {str(path.relative_to(directory)) for path in directory.rglob("*") if path.is_file()}


def stored_fit(directory: Path) -> Fit:
    return stored.load(directory / names.FIT, Fit)


def consensus(directory: Path) -> np.ndarray:
    """The average of the unfiltered half-maps."""
    return np.mean([mrcfile.read(directory / names.consensus_half(half)) for half in (1, 2)], axis=0)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative to the size of `expected`."""
    assert found.shape == expected.shape
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def assert_follows_the_motion(latent: np.ndarray, project: Path, loss: float = 0.02) -> None:
    """Nearly as well as the latent that the true mean, first component and poses give, under unit white noise."""
    truth, particles = Truth.load(project), read_particles(project / "particles.star").particles
    _, sizes, directions = np.linalg.svd((truth.states - truth.mean).reshape(len(truth.states), -1), False)
    component = (directions[0] * sizes[0] / np.sqrt(len(truth.states))).reshape(truth.mean.shape)
    microscope, ideal = Microscope(particles), np.zeros(len(particles))
    for rows in microscope.chunks(np.arange(len(particles))):
        mean, change = (microscope.signal(volume, rows).numpy() for volume in (truth.mean, component))
        ideal[rows] = ((read_images(particles, rows) - mean) * change).sum((1, 2)) / (1 + (change**2).sum((1, 2)))
    ours, best = (abs(correlation(values, truth.state)) for values in (latent, ideal))
    assert best > 0.85 and ours > best - loss


def assert_same_bytes(found: Path, expected: Path) -> None:
    """Of all results but those that hold the directory's name."""
    assert files(found) == files(expected)
    for name in files(expected) - {names.OPTIONS, names.PDF, names.PAGE, "RELION_OUTPUT_NODES.star"}:
        assert (found / name).read_bytes() == (expected / name).read_bytes(), name


def assert_close(found: Path, expected: Path, tolerance: float) -> None:
    """The same files, and the same fit, states and maps within the relative `tolerance`."""
    assert files(found) == files(expected)
    ours, theirs = stored_fit(found), stored_fit(expected)
    for field in ("mean", "components", "latents", "contrast", "angle_change_degrees", "shift_change_angstrom"):
        values, wanted = getattr(ours, field), getattr(theirs, field)
        assert np.linalg.norm(values - wanted) <= tolerance * np.linalg.norm(wanted), field
    labels = [stored.load(directory / names.STATES, States).labels for directory in (found, expected)]
    assert (labels[0] != labels[1]).mean() <= tolerance
    for name in (name for name in files(expected) if name.endswith(".mrc")):
        assert difference(mrcfile.read(found / name), mrcfile.read(expected / name)) < tolerance, name
