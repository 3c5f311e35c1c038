"""Jobs from two conditions with known populations, made without the solver."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation
from synthetic_job import image_names, make_results
from synthetic_latents import observe

from relion_solvar.io.star.files import write_tables
from relion_solvar.latents.states import find_states
from relion_solvar.results import names, stored
from relion_solvar.runner.protocol import Exit

PER_MICROGRAPH = 100


@cache
def _template(rank):
    return make_results(count=200, rank=rank, states=2)


def results(true, variances, rng, information=1.0, euler=None, states=None):
    """A Fit and States for the `true` latents (n, r), with the maps of a swinging arm."""
    count, (fit, known) = len(true), _template(true.shape[1])
    latents, covariance = observe(true, variances, rng, 1.1, information)
    euler = Rotation.random(count, rng).as_euler("ZYZ", degrees=True) if euler is None else euler
    rows = {"used": np.ones(count, bool), "outlier": np.zeros(count, bool), "origin_angstrom": np.zeros((count, 2))}
    fit = replace(fit, latents=latents, latent_covariance=covariance, euler_degrees=euler, **rows)
    found = find_states(latents, covariance, states, 0, np.sqrt(fit.eigenvalues))
    return fit, replace(known, **vars(found), distinct=found.distinct)


def two_states(shares, count, rng, scatter=0.0, euler=None, preference=0.0):
    """`count` particles for each condition, the second a third as clear, with these `shares` in the open state.

    The log odds vary between micrographs by `scatter`, and by `preference` with the view. Also returns which are open.
    """
    condition = np.repeat(np.arange(len(shares)), count)
    odds = np.log(np.divide(shares, np.subtract(1, shares)))[condition]
    odds = odds + np.repeat(rng.normal(0, scatter, len(odds) // PER_MICROGRAPH), PER_MICROGRAPH)
    odds = odds + (preference * np.cos(2 * np.radians(euler[:, 1])) if preference else 0)
    is_open = rng.random(len(odds)) < 1 / (1 + np.exp(-odds))
    true = ((is_open - is_open.mean()) / is_open.std())[:, None]
    return *results(true, [0.12], rng, np.where(condition == 1, 1 / 3, 1), euler), is_open


def write_job(directory, fit, states, groups=("apo", "drug"), per_micrograph=PER_MICROGRAPH, **columns):
    """The optics groups have equal runs of the rows. Returns the path of run_data.star."""
    count = len(fit.used)
    group = np.arange(count) * len(groups) // count
    optics = {
        "rlnOpticsGroup": np.arange(len(groups)) + 1,
        "rlnOpticsGroupName": list(groups),
        "rlnImagePixelSize": 4.0,
    }
    rows = {
        "rlnImageName": image_names(count),
        "rlnOpticsGroup": group + 1,
        "rlnMicrographName": [f"Grid{each + 1}/mic{row // per_micrograph}.mrc" for row, each in enumerate(group)],
        "rlnAngleRot": fit.euler_degrees[:, 0],
    }
    write_tables(directory / names.DATA, {"optics": optics, "particles": rows | columns})
    stored.save(directory / names.FIT, fit)
    stored.save(directory / names.STATES, states)
    (directory / Exit.SUCCESS.marker).touch()
    return directory / names.DATA
