"""A fitted model's populations in each condition, and its free-energy profile."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from relion_solvar.checks.micrographs import micrographs
from relion_solvar.conditions.imaging import imaging_share
from relion_solvar.conditions.landscape import TERMS, Landscape, fit_landscape
from relion_solvar.conditions.sampling import VIEWS, Sample, draw_sample
from relion_solvar.conditions.shapes import Conditions, Occupancy, Outcome, Profile, Shares
from relion_solvar.conditions.weights import Pieces, fit_weights
from relion_solvar.io.particles.conditions import Membership, read_conditions
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.star.table import Table
from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.shapes import Continuum
from relion_solvar.latents.states import MOST_AXES
from relion_solvar.parts.coordinates import along, two_levels
from relion_solvar.parts.volumes import Volumes
from relion_solvar.results.records import Fit, States

MOST_IMAGING = 0.4  # of the difference between conditions' maps. A swung arm gives 0.1, a wrong pixel size 0.6 or more
LEAST_COMMON = 0.1  # share of a condition's particles that must be in states which another condition has too
MOST_OFFSET = 0.3  # sigmas by which a condition's particles may lie beside the states, beyond what chance gives
MOST_BARRIER_KT = 3.5  # Under 3% of the wells' density is left there, which strays could give: such a valley is a gap
MOST_CONDITIONS = 50  # that a plot can show
MOST_GROUPS = 12  # that the main job compares. More are those of tomograms or of beam shifts
TRAVEL_SPANS = 0.9  # share of the particles that lie between the two places whose distance is a part's travel

_MOST_PARAMETERS = 3000  # of one fit, whose time grows as their cube


def with_conditions(fit: Fit, states: States, table: ParticleTable) -> States:
    """With the profile, and with the optics groups compared if there are a few."""
    groups = read_conditions(table, None, ()).among(counted(fit, states))
    is_few = 2 <= len(groups.names) <= min(MOST_GROUPS, most_conditions(states))
    conditions, profile = compare_conditions(fit, states, table.particles, groups if is_few else None)
    return replace(states, conditions=conditions, profile=profile)


def compare_conditions(
    fit: Fit, states: States, rows: Table, membership: Membership | None
) -> tuple[Conditions | None, Profile | None]:
    """Every condition of the `membership` must have a row that `counted` marks. `rows` is the table of particles."""
    subunits, count = states.subunits, len(membership.names) if membership else 0
    has_latents = fit.supported.any() and counted(fit, states).any() and not (subunits and subunits.patterns)
    if not count and not (has_latents and _motion(states)):
        return None, None
    label, micrograph = micrographs(rows)
    condition = membership.condition if membership else np.full(len(rows), -1)
    condition = np.where(counted(fit, states), np.where(condition < 0, count, condition), -1)
    sample = draw_sample(condition, fit.euler_degrees, micrograph, min(fit.rank, MOST_AXES))
    landscape = profile = None
    if has_latents:
        particles, turn, norms = _latents(fit, sample, bool(subunits and subunits.are_states))
        known = _on_axes(states, turn, condition >= 0)
        if membership:
            landscape = fit_landscape(
                particles, sample, known.centres, known.classes, known.population, known.continua, norms
            )
        profile = _profile(landscape, particles, sample, known, norms, count)
    if not membership:
        return None, profile

    if landscape:
        shares = landscape.shares(count)
    else:
        patterns, alike = subunits and subunits.patterns, np.zeros((len(rows), len(states.centres)), np.float32)
        shares = _by_likelihood(patterns.log_likelihood if patterns else alike, sample, count)
    counts = _by_likelihood(subunits.counts.log_likelihood, sample, count) if subunits and subunits.counts else None
    imaging = _imaging_share(fit, condition, count) if fit.supported.any() else 0.0
    sizes = np.array([len(np.unique(micrograph[condition == each])) for each in range(count)])
    outcome, occupancies = _outcome(shares, landscape, imaging, sizes), _occupancies(fit, states, sample, count)
    named = sizes * (label is not None)
    found = Conditions(
        membership.names, sample.sizes[:count], named, outcome, imaging, shares, tuple(occupancies), counts
    )
    return found, None if outcome == "imaging" else profile


def most_conditions(states: States) -> int:
    """That can be compared in bounded time and memory. A motion has TERMS parameters, however many its states."""
    lines = [each.last + 1 - each.first for each in states.continua if each.path is not None]
    return min(MOST_CONDITIONS, _MOST_PARAMETERS // (len(states.centres) - sum(lines) + TERMS * len(lines)) - VIEWS)


def counted(fit: Fit, states: States) -> np.ndarray:
    """(n,) bool: one row of each particle that was not rejected."""
    return states.subunits.counted if states.subunits else fit.used & ~fit.outlier


def _latents(fit: Fit, sample: Sample, of_subunit: bool) -> tuple[Posteriors, np.ndarray, np.ndarray]:
    """The sample's latents, or the coordinates of its first subunits; the (r, d) matrix to those; their norms (d,)."""
    means, covariance, turn = fit.latents, fit.latent_covariance, np.eye(fit.rank)
    norms = np.sqrt(fit.eigenvalues) * fit.supported
    if of_subunit and (copies := fit.copies):
        turn, size = copies.from_latents, len(copies.components)
        means = copies.coordinates[:, :size][copies.particle]
        covariance = copies.covariance[:, :size, :size][copies.particle]
        norms = np.linalg.norm(copies.components.reshape(size, -1), axis=1)
    return Posteriors.of(means, covariance, np.concatenate(sample.rows), norms, MOST_AXES), turn, norms


def _on_axes(states: States, turn: np.ndarray, rows: np.ndarray) -> States:
    """With its latents times `turn` (r, d), and with the classes and populations that release 0.1.0 did not store."""
    if not len(states.population):
        sizes = np.bincount(states.labels[rows], minlength=len(states.centres))
        states = replace(states, classes=np.arange(len(sizes)) * states.distinct, population=sizes / sizes.sum())
    continua = tuple(each if each.path is None else replace(each, path=each.path @ turn) for each in states.continua)
    return replace(states, centres=states.centres @ turn, continua=continua)


def _by_likelihood(log_likelihood: np.ndarray, sample: Sample, count: int) -> Shares:
    """Of K kinds, from each row's `log_likelihood` (n, K) in each."""
    kinds = log_likelihood.shape[1]
    own = [log_likelihood[rows].astype(np.float32).clip(-50) for rows in sample.rows]
    pieces = Pieces(lambda condition, _: own[condition], np.zeros(kinds), np.eye(kinds), np.zeros((kinds, 0)))
    return fit_weights(sample, pieces).shares(np.eye(kinds), count)


def _occupancies(fit: Fit, states: States, sample: Sample, count: int) -> Iterator[Occupancy]:
    """Of each part that comes and goes. With symmetry, the parts are those of the first subunit."""
    for index, part in enumerate(states.parts):
        if part.axis is None:
            continue
        particles = along(_latents(fit, sample, states.subunits is not None)[0], part.axis[None])
        if levels := two_levels(particles, seed=0):
            own = replace(sample, rows=np.split(particles.rows, np.cumsum([len(rows) for rows in sample.rows])[:-1]))
            found = fit_landscape(particles, own, levels.means, np.arange(2), levels.weights, (), np.ones(1))
            yield Occupancy(index, found.shares(count))


def _motion(states: States) -> Continuum | None:
    """The motion that gets a profile: one line through all the states, or else the most common class's.

    A deep valley makes the verdict two classes, or leaves it open. A part that comes and goes has no such line.
    """
    lines = [each for each in states.continua if each.path is not None]
    largest = max(lines, key=lambda each: states.population[each.first : each.last + 1].sum(), default=None)
    last, line = len(states.centres) - 1, states.finding.line if states.finding else None
    if largest and (largest.first, largest.last) == (0, last):
        return largest
    comes_and_goes = any(part.kind == "comes_and_goes" for part in states.parts)
    if line is None or line.shape[1] != states.centres.shape[1] or comes_and_goes:
        return largest
    is_reversed = np.linalg.norm(line[0] - states.centres[0]) > np.linalg.norm(line[-1] - states.centres[0])
    return Continuum(0, last, 1, False, line[::-1] if is_reversed else line)


def _profile(
    landscape: Landscape | None, particles: Posteriors, sample: Sample, states: States, norms: np.ndarray, count: int
) -> Profile | None:
    """The states' `landscape`, if it has been fitted, serves where the motion is one of theirs."""
    if (wanted := _motion(states)) is None:
        return None
    is_shown = any(wanted is each for each in states.continua)
    if landscape is None or not is_shown:
        classes, continua = (states.classes, states.continua) if is_shown else (0 * states.classes, (wanted,))
        landscape = fit_landscape(particles, sample, states.centres, classes, states.population, continua, norms)
    profile = landscape.profile(next(each for each in landscape.motions if each.continuum is wanted), count)
    if not is_shown and profile.barrier[1] > MOST_BARRIER_KT:
        return None
    profile = replace(profile, is_shown=is_shown)
    travel = [part.travel_angstrom for part in states.parts if part.kind == "moves"]
    if wanted.closed or len(landscape.motions) > 1 or not travel or not travel[0]:
        return profile
    density = np.exp(-profile.energy_kt[0])
    below = (density.cumsum() - density / 2) / density.sum()
    span = np.ptp(np.interp(0.5 + np.array([-0.5, 0.5]) * TRAVEL_SPANS, below, profile.coordinate))
    return replace(profile, coordinate=profile.coordinate * travel[0] / span, unit="angstrom")


def _imaging_share(fit: Fit, condition: np.ndarray, count: int) -> float:
    """The latents' means are freed of the prior, which shrinks those of a noisier condition more."""
    means, axes = [], np.flatnonzero(fit.supported)
    for index in range(count):
        own = Posteriors(fit.latents, fit.latent_covariance, np.flatnonzero(condition == index), axes)
        own = own.sample(len(own), seed=0)
        shrinking = np.eye(len(axes)) - fit.latent_covariance[np.ix_(own.rows, axes, axes)].mean(axis=0)
        means.append(np.linalg.lstsq(shrinking, own.means.mean(axis=0), rcond=None)[0])
    volumes = Volumes.of(fit.mean, compress(fit.components, fit.supported), fit.mask, fit.box * fit.pixel_size_angstrom)
    return imaging_share(volumes, np.array(means) - np.mean(means, axis=0))


def _outcome(shares: Shares, landscape: Landscape | None, imaging: float, micrographs: np.ndarray) -> Outcome:
    population, is_displaced = shares.population, False
    if landscape:
        sizes, offsets = np.array([len(rows) for rows in landscape.weights.sample.rows]), landscape.offsets
        beyond_chance = np.linalg.norm(offsets, axis=1) - (np.sqrt(offsets.shape[1]) + 3) / np.sqrt(sizes)
        is_displaced = bool(beyond_chance[: len(population)].max() > MOST_OFFSET)
    common = np.minimum(population[:, None], population).sum(axis=2) * (1 - np.eye(len(population)))
    is_unlike = is_displaced or shares.differ and common.max(axis=1).min() < LEAST_COMMON
    if shares.differ or is_unlike:
        return "imaging" if imaging > MOST_IMAGING else "unlike" if is_unlike else "differ"
    return "same" if micrographs.min() > 1 else "untested"
