"""Choosing the domain, or telling the user why there is none."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from relion_solvar.checks.mask_files import load_mask
from relion_solvar.domain.finding import Domain, LinearModel, changing_regions, find_domain, search_box
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.io.particles.description import OpticsGroup, ParticleSet
from relion_solvar.io.particles.reading import Input
from relion_solvar.latents.kmeans import nearest
from relion_solvar.optics.tilts import TiltParticleSet
from relion_solvar.options.domain import DomainOptions, MotionOptions
from relion_solvar.pipeline.reopening import fitted_input
from relion_solvar.pipeline.subunits import one_subunit
from relion_solvar.results import names, stored
from relion_solvar.results.finished import FinishedJob, open_job
from relion_solvar.results.records import Fit, Halves
from relion_solvar.runner.context import Job

# Constants that shape the result
LEAST_EXPLAINED = 0.5  # of the variance where the domain goes. With less, the change is mostly something else
WELL_EXPLAINED = 0.7  # of the same. With less, the user is warned. Noise in the components takes some of the rest
MOST_IMBALANCE = 0.6  # between density that is gained and lost. With more, four fifths of the change go one way
LEAST_CONTRAST = 0.5  # of the median. Fainter images are mostly junk, whose latents would make waypoints of their own
LEAST_PARTICLES = 50  # in each half-set. Fewer give no map to place the domain by


@dataclass(frozen=True)
class Found:
    domain: Domain
    state: int  # of the main job, from 0, at which the domain's reference waypoint lies


def open_model(options: MotionOptions, job: Job) -> tuple[FinishedJob, Halves, Input]:
    """The main job, its halves and its input. Refuses at once what cannot succeed."""
    finished = open_job(options.in_parts, output=job.directory)
    halves = stored.load(finished.directory / names.HALVES, Halves)
    if not finished.fit.supported.any():
        raise SolvarError(
            f"{finished.directory} found no variability that both half-sets show, so nothing moves and there is no "
            "motion to undo. Its consensus half-maps already use all the particles."
        )
    finished.check_states("state", [options.state or 1])
    return finished, halves, fitted_input(finished.directory / names.DATA, finished.fit, halves)


def on_one_subunit(finished: FinishedJob, halves: Halves, job: Job) -> tuple[FinishedJob, Halves]:
    """With symmetry, the model of copy 0 alone. Every copy of every particle then shows the domain once."""
    fit, states = finished.fit, finished.states
    if fit.copies is None or states.subunits is None:
        return finished, halves
    job.say("   The domain is sought in one subunit, and all symmetry copies are turned onto it.")
    levels = states.subunits.centres @ fit.copies.from_latents.T
    fit, halves, axes = one_subunit(fit, halves)
    if states.subunits.finding.verdict == "classes":
        # Between two classes, the linear model blends the domain's two places, and a fit would roll it across.
        levels, records = (levels @ axes).astype(np.float32), []
        fit = replace(fit, latents=levels[states.subunits.labels[:, 0]])
        for half in halves.halves:
            records.append(replace(half, latents=levels[nearest(half.latents[:, : fit.rank], levels)]))
        halves = replace(halves, halves=(records[0], records[1]))
    return replace(finished, fit=fit, states=replace(states, centres=states.centres @ axes)), halves


def check_subtraction(options: DomainOptions, particles: ParticleSet) -> None:
    if options.subtract and isinstance(particles, TiltParticleSet):
        raise SolvarError(
            f"{options.in_parts}: --subtract writes stacks of single particles, and these are tomographic. "
            "Leave it out, and refine the domain from this job's poses."
        )


def read_choice(options: DomainOptions, finished: FinishedJob, optics: OpticsGroup, job: Job) -> torch.Tensor:
    """(b, b, b) where to look, on the box of the search."""
    box = search_box(len(finished.fit.mean))
    if options.part is not None:
        finished.check_parts("part", [options.part])
        return resample_mask(torch.from_numpy(finished.states.parts[options.part - 1].region).float(), box)
    if options.in_mask is None:
        return torch.ones((box,) * 3)
    return resample_mask(torch.from_numpy(load_mask(options.in_mask, optics, is_focus=True, job=job).values), box)


def good_rows(options: MotionOptions, finished: FinishedJob, half: np.ndarray) -> np.ndarray:
    """(n,) bool: the selected rows less the rejected ones. `half` (n,) is each row's half-set."""
    rows = np.zeros(len(half), bool)
    rows[finished.rows] = True
    rows &= ~finished.fit.outlier
    if (counts := np.bincount(half[rows], minlength=2)).min() < LEAST_PARTICLES:
        raise SolvarError(
            f"{options.in_parts}: the half-sets have {counts[0]} and {counts[1]} particles that were not rejected, and "
            f"this job needs at least {LEAST_PARTICLES} in each. Select more."
        )
    return rows


def linear_model(fit: Fit, halves: Halves, rows: np.ndarray) -> tuple[LinearModel, torch.Tensor]:
    """The supported part of the main job's model, and the latents (m, r) of the clear images among these `rows`."""
    model = LinearModel.of(fit.mean, fit.components * fit.supported[:, None, None, None], halves.mask)
    strong = rows[fit.contrast[rows] >= LEAST_CONTRAST * np.median(fit.contrast[rows])]
    return model, torch.from_numpy(fit.latents[strong]).float()


def search(
    options: DomainOptions, finished: FinishedJob, halves: Halves, rows: np.ndarray, choice: torch.Tensor, job: Job
) -> Found:
    """From the latents of these `rows`."""
    model, latents = linear_model(finished.fit, halves, rows)
    regions = changing_regions(model, latents, choice)
    if not regions:
        raise SolvarError(
            f"{options.in_mask or options.in_parts}: nothing varies in there. "
            f"See {finished.directory / 'variance.mrc'} for where the molecule does, and give a mask that touches that."
        )
    state, home = home_state(options, finished, rows)
    refused = []
    for number, region in enumerate(regions):
        domain = find_domain(model, latents, torch.from_numpy(home).float(), region, options.seed)
        job.progress((number + 1) / len(regions))
        if domain.explained >= LEAST_EXPLAINED and domain.imbalance <= MOST_IMBALANCE:
            _tell(domain, len(regions), finished.fit, job)
            return Found(domain, state)
        refused.append(domain)
    if refused[0].imbalance > MOST_IMBALANCE:
        cause = "density comes and goes there, as when a part is bound to only some particles"
    else:
        cause = (
            f"moving one part accounts for {max(refused[0].explained, 0):.0%} of its variance, and "
            f"{LEAST_EXPLAINED:.0%} is needed. Parts may come and go, or change their shape"
        )
    chosen = options.in_mask or (options.part and f"part {options.part}")
    where = f"inside {chosen}" if chosen else f"that {finished.directory} found"
    raise SolvarError(
        f"The change {where} is not a rigid motion: {cause}. So no map is made: use the maps of the states. "
        "If some other part does move as one body, give its number as --part, or --in_mask around it."
    )


def home_state(options: MotionOptions, finished: FinishedJob, rows: np.ndarray) -> tuple[int, np.ndarray]:
    """The state whose frame the maps take, from 0, and the mean latent point (r,) of its `rows`."""
    latents, labels = finished.fit.latents[rows], finished.states.labels[rows]
    means = {int(state): latents[labels == state].mean(0) for state in np.unique(labels)}
    if finished.states.subunits and finished.states.subunits.patterns:  # whose rows lie on any of their mates
        means = {state: finished.states.centres[state] for state in means}
    if options.state is None:
        middle = latents.mean(0)
        state = min(means, key=lambda state: (means[state] - middle) ** 2 @ finished.fit.eigenvalues)
    elif (state := options.state - 1) not in means:
        raise SolvarError(
            f"--state asks for number {options.state}, but {options.in_parts} has no good particle of that state. "
            f"Choose among {', '.join(str(state + 1) for state in means)}."
        )
    return state, means[state]


def _tell(domain: Domain, regions: int, fit: Fit, job: Job) -> None:
    job.say(
        f"   A part with {domain.mass_share:.0%} of the density explains {domain.explained:.0%} of the change there."
    )
    if regions > 1:
        job.say("   Something changes elsewhere too. To look at that, give --part or --in_mask.")
    if fit.rank == 1 and not fit.dropped:
        job.warn(
            "The main job was held to one component, which cannot follow a large turn. The domain and its range may "
            "come out too small. Run the main job with --rank auto."
        )
    if domain.explained < WELL_EXPLAINED:
        job.warn(
            f"A rigid motion accounts for only {domain.explained:.0%} of the variance where the domain goes. "
            "It may also bend, or be missing from some particles, or the components may be noisy."
        )
