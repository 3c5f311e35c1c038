"""A finished main job with known truth, made without the solver."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from synthetic_latents import observe

from relion_solvar.io.particles.description import OpticsGroup, ParticleSet
from relion_solvar.io.star.files import write_tables
from relion_solvar.latents.states import find_states
from relion_solvar.report.summary import summarise
from relion_solvar.results import names, stored
from relion_solvar.results.records import Fit, States
from relion_solvar.runner.protocol import Exit
from relion_solvar.solver.history import Candidate, PassSummary

BOX, WORKING_BOX, PIXEL = 32, 24, 4.0
PLACES = np.linspace(-1, 1, 41)


def true_map(place, box=WORKING_BOX):
    """A body, and an arm whose angle follows `place`, from -1 to 1."""
    z, y, x = (np.indices((box,) * 3) - box // 2) / box
    arm = 0.25 * np.sin(0.7 * place), 0.25 * np.cos(0.7 * place)
    body = np.exp(-(x**2 + y**2 + (z + 0.1) ** 2) / 0.03)
    return body + np.exp(-((x - arm[0]) ** 2 + y**2 + (z - arm[1]) ** 2) / 0.012)


def make_results(count=600, rank=3, states=4, **changes):
    """The Fit and States of the swinging arm, with any `changes` to the Fit. Rows 0 to 9 are outliers; 0 is unread."""
    rng = np.random.default_rng(0)
    maps = np.stack([true_map(place) for place in PLACES])
    mean = maps.mean(axis=0)
    scores, norms, basis = np.linalg.svd((maps - mean).reshape(len(maps), -1), full_matrices=False)
    signs = np.sign(scores[-1, :rank])
    true = (scores[:, :rank] * signs * np.sqrt(len(maps)))[rng.integers(len(maps), size=count)]
    latents, covariance = observe(true, np.linspace(0.08, 0.5, rank), rng)
    latents[0], covariance[0] = 0, np.eye(rank)
    components = (basis[:rank].T * signs * norms[:rank]).T.reshape(rank, *mean.shape) / np.sqrt(len(maps))
    eigenvalues = np.square(components).sum(axis=(1, 2, 3)) * (BOX / WORKING_BOX) ** 3
    fit = Fit(
        box=BOX,
        pixel_size_angstrom=PIXEL,
        symmetry="C1",
        sign=1,
        mean=mean.astype("f4"),
        components=components.astype("f4"),
        mask=np.ones(mean.shape, "f4"),
        eigenvalues=eigenvalues,
        component_fsc=_falling(rank, WORKING_BOX),
        component_resolution_angstrom=np.linspace(12, 30, rank),
        agreement=np.linspace(0.95, 0.6, rank),
        evidence=np.linspace(40, 8, rank),
        supported=np.ones(rank, bool),
        noise_eigenvalues=0.1 * eigenvalues,
        dropped=(Candidate(0.05, 0.1, -2.0),),
        noise_spectra=1 + _falling(1, BOX),
        history=tuple(PassSummary(n + 4, rank, 3 - 2 / n, 2 + 1 / n, 1 + 1 / n) for n in range(1, 9)),
        used=np.arange(count) > 0,
        latents=latents,
        latent_covariance=covariance,
        contrast=rng.normal(1, 0.1, count),
        euler_degrees=Rotation.random(count, rng).as_euler("ZYZ", degrees=True),
        origin_angstrom=np.zeros((count, 2)),
        angle_change_degrees=rng.rayleigh(2, count),
        shift_change_angstrom=rng.rayleigh(1, count),
        outlier_score=rng.normal(size=count) + 7 * (np.arange(count) < 10),
        outlier=np.arange(count) < 10,
    )
    found = find_states(latents, covariance, states, 0, np.sqrt(eigenvalues))
    umap = np.pad(latents[:, :2], ((0, 0), (0, 2 - min(rank, 2))))
    made = len(found.centres)
    quality = _falling(made, BOX), np.linspace(9, 11, made), _falling(1, BOX)[0], 8.5
    kinds = found.classes, found.continua, found.population, found.population_error
    moving = 0.8 * _falling(made, BOX), np.linspace(12, 16, made)
    states = States(found.centres, found.labels, found.distinct, umap, *quality, *kinds, *moving, found.finding)
    return replace(fit, **changes), states


def image_names(count):
    return [f"{row + 1:06d}@particles.mrcs" for row in range(count)]


def make_summary(fit, states, name="opticsGroup1", job="External/job002/", defocus=None):
    """`name` is given to the optics group and to every micrograph."""
    count = len(fit.used)
    zeros = np.zeros(count, int)
    defocus = np.random.default_rng(1).uniform(1e4, 3e4, count) if defocus is None else defocus
    group = OpticsGroup(name, BOX, PIXEL, 300.0, 2.7, 0.1)
    poses = fit.euler_degrees, fit.origin_angstrom
    ctf = np.column_stack([defocus, defocus]), zeros, zeros, zeros, zeros + 1
    particles = ParticleSet((group,), zeros, (), zeros, np.arange(count), *poses, *ctf, np.arange(count) % 2)
    return summarise(fit, states, particles, image_names(count), [name] * count, job, [f"{name} was odd."])


def write_job(directory, fit, states):
    count = len(fit.used)
    optics = {"rlnOpticsGroup": [1], "rlnImagePixelSize": [PIXEL], "rlnImageSize": [BOX]}
    rows = {"rlnImageName": image_names(count), "rlnOpticsGroup": [1] * count, "rlnAngleRot": fit.euler_degrees[:, 0]}
    write_tables(directory / names.DATA, {"optics": optics, "particles": rows})
    stored.save(directory / names.FIT, fit)
    stored.save(directory / names.STATES, states)
    (directory / Exit.SUCCESS.marker).touch()
    return directory / names.DATA


def _falling(curves, box):
    return 1 / (1 + np.exp(np.arange(box // 2) - np.linspace(0.35, 0.25, curves)[:, None] * box))
