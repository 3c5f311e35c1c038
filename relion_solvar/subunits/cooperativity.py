"""The coupling of neighbours, by the likelihood of pairs of copies. docs/method.md has the model.

Noise makes labels disagree, and a shared contrast makes them agree, so labels are not used. The likelihood has the
noise that the two copies share in each image, and free corrections of it. Where copies are too noisy to tell
those from a coupling, its error grows.
"""

from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.mixture import Mixture
from relion_solvar.optics.symmetry import product_table, symmetry_operators
from relion_solvar.subunits.shapes import Copies, Neighbours

MOST_NEIGHBOURS = 3  # kinds of pair, the nearest. D2 has three
MOST_PAIRS = 60_000  # which give a coupling to under 0.01
TAILS = 10  # degrees of freedom of the noise, as Student's t. Junk that was not rejected then counts little
PRIOR_SD = (
    5.0,  # the pair's log odds ratio, and each state's log share: so wide that only the particles decide
    0.3,  # the log of the noise's variance over the stated one
    0.15,  # the noise's correlation beyond the stated one, which ice and a motion of the whole molecule cause
    0.05,  # the share of one copy's change that shows in the other's coordinate, where their regions touch
)
MODEL_ERROR = 0.015  # of a coupling, which more particles do not remove. Simulated sets are off by up to 0.02
_STEP = 1e-4  # of a parameter, for its derivative


def find_neighbours(subunit: Mixture, particles: Posteriors, copies: Copies, seed: int) -> tuple[Neighbours, ...]:
    """`subunit` has one subunit's states, the commonest first."""
    operators, site_angstrom = symmetry_operators(copies.group), copies.site_angstrom
    order, size, products = len(operators), subunit.means.shape[1], product_table(operators)
    data = particles.sample(MOST_PAIRS // order, seed).likelihood().blurred(np.kron(np.eye(order), subunit.spread))
    # Each copy is reduced to one number, which is 0 in the commonest state and averages 1 in the others.
    steps = subunit.means - subunit.means[0]
    way = subunit.weights[1:] @ steps[1:] / subunit.weights[1:].sum()
    axis = np.linalg.solve(np.median(data.noise[:, :size, :size], axis=0), way)
    axis /= axis @ way
    onto = np.kron(np.eye(order), axis)
    values, noise = data.measured @ onto.T - subunit.means[0] @ axis, onto @ data.noise @ onto.T

    distances = np.linalg.norm(operators @ site_angstrom - site_angstrom, axis=1)
    inverse = products.argmin(axis=1)  # an operator and its inverse relate the same pairs
    partners = [copy for copy in np.argsort(distances, kind="stable") if 0 < copy <= inverse[copy]][:MOST_NEIGHBOURS]
    coupling = partial(_coupling, values, noise, steps @ axis, subunit.weights)
    return tuple(Neighbours(int(copy), float(distances[copy]), *coupling(products[copy])) for copy in partners)


def _coupling(
    values: np.ndarray, noise: np.ndarray, levels: np.ndarray, shares: np.ndarray, partner: np.ndarray
) -> tuple[float, float]:
    """And its error, from n particles' `values` (n, g) with their `noise` (n, g, g), and each copy's `partner` (g,)."""
    states, is_out = len(levels), np.arange(len(levels)) > 0
    sigma = np.sqrt(noise.diagonal(axis1=1, axis2=2))
    stated = np.arctanh(noise[:, np.arange(len(partner)), partner] / sigma / sigma[:, partner] * 0.999)
    start = np.concatenate([np.zeros(len(PRIOR_SD)), levels, np.log(shares + 1e-6)])
    prior = np.concatenate([PRIOR_SD, np.ones(states), np.full(states, PRIOR_SD[0])]) ** -2.0

    def table(free: np.ndarray) -> np.ndarray:
        return softmax(free[-states:, None] + free[-states:] + free[0] * np.outer(is_out, is_out))

    def coupling(free: np.ndarray) -> np.ndarray:
        out = table(free)[1:].sum()
        return (table(free)[1:, 1:].sum() - out**2) / (out * (1 - out))

    def log_likelihood(free: np.ndarray) -> np.ndarray:
        (_, inflation, sharing, leak), own = free[: len(PRIOR_SD)], free[len(PRIOR_SD) : -states]
        expected = (own[:, None] + leak * (own - shares @ own))[..., None, None]  # [own state, partner's]
        first = (values - expected) / (sigma * np.exp(inflation / 2))
        second, shared = first.swapaxes(0, 1)[..., partner], np.tanh(stated + sharing)
        squares = first**2 + (second - shared * first) ** 2 / (1 - shared**2)
        density = np.tensordot(table(free), (1 + squares / TAILS) ** -(TAILS // 2 + 1), 2)
        return np.log(density) - inflation - np.log(1 - shared**2) / 2

    def loss(free: np.ndarray) -> float:
        return (prior @ (free - start) ** 2 / 2 - log_likelihood(free).sum()) / values.size

    best, nudges = minimize(loss, start, method="BFGS", options={"gtol": 1e-4}).x, _STEP * np.eye(len(start))
    scores, slope = (
        np.stack([each(best + nudge) - each(best - nudge) for nudge in nudges], axis=-1) / (2 * _STEP)
        for each in (log_likelihood, coupling)
    )
    # The pairs of one particle are not independent, so their scores are summed first (the sandwich estimate).
    pairs, whole = scores.reshape(-1, len(start)), scores.sum(axis=1)
    influence = np.linalg.solve(pairs.T @ pairs + np.diag(prior), slope)
    error = np.sqrt(np.square(whole @ influence).sum() + prior @ influence**2)
    return float(coupling(best)), float(np.hypot(error, MODEL_ERROR))
