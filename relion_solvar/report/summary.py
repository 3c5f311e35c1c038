"""What both reports show, and the verdict in plain words."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np

from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.latents.confounds import Confound, find_confounds
from relion_solvar.latents.density import Density
from relion_solvar.options.main_job import Options
from relion_solvar.report import junk
from relion_solvar.report.condition_text import condition_sentences, profile_sentences
from relion_solvar.report.fit_text import misfit_sentences, pose_sentences
from relion_solvar.report.part_text import part_sentences
from relion_solvar.report.phrases import joined, resolution
from relion_solvar.report.plots import density_on
from relion_solvar.report.scene import Scene, make_scene
from relion_solvar.report.state_text import state_verdict
from relion_solvar.results.records import Fit, States

MOST_REJECTED = 0.5  # share of the particles, above which the verdict warns
LARGEST_LIMIT = 0.5  # share of the mass. A limit of detection above it says nothing, and is not quoted
MOST_LISTED = 6

_ADVICE = {
    "defocus": "Check the CTF estimates (CtfRefine)",
    "viewing direction": "Check the poses and the symmetry; states with different preferred views do this too",
    "contrast": "Check for ice of varying thickness and for junk particles",
    "optics group": "Check the groups' pixel sizes and aberrations; groups from different samples do this too",
}


@dataclass(frozen=True)
class Summary:
    """A finished job, with what is derived from it for display."""

    fit: Fit
    states: States
    particles: ParticleSet
    image_names: np.ndarray  # (n,) text
    micrograph_names: np.ndarray | None  # (n,) text
    job_directory: str  # as the user would type it in the project directory
    warnings: tuple[str, ...]  # the job's, less its cautions
    cautions: tuple[str, ...]  # the job's warnings that bear on the verdict
    confounds: tuple[Confound, ...]
    sizes: np.ndarray  # (K,) particles in each state, less the rejected ones
    narrowed: tuple[str, ...] = ()  # what each option that narrowed the search left out of it

    @cached_property
    def scene(self) -> Scene:
        return make_scene(self.fit, self.states)

    @cached_property
    def density(self) -> Density:
        """Of the conformations on the first two latents."""
        return density_on(self.fit, 2)


@dataclass(frozen=True)
class NextCommand:
    """Something to do next, and the command that does it from the project directory."""

    purpose: str
    command: str


def summarise(
    fit: Fit,
    states: States,
    particles: ParticleSet,
    image_names: Sequence[str] | np.ndarray,
    micrograph_names: Sequence[str] | np.ndarray | None,
    job_directory: str,
    warnings: Sequence[str],
    cautions: Sequence[str] = (),
    narrowed: Sequence[str] = (),
) -> Summary:
    """Gather a job's results. The names have one entry for each row of the input."""
    rows = fit.used & ~fit.outlier
    rows = rows if rows.any() else fit.used
    confounds = find_confounds(
        fit.latents[rows],
        particles.defocus_angstrom[rows].mean(axis=1),
        fit.euler_degrees[rows],
        fit.contrast[rows],
        particles.group[rows],
    )
    if states.conditions and states.conditions.outcome != "untested":  # which says more
        confounds = [each for each in confounds if each.name != "optics group"]
    return Summary(
        fit,
        states,
        particles,
        np.asarray(image_names, object),
        None if micrograph_names is None else np.asarray(micrograph_names, object),
        job_directory,
        tuple(warning for warning in warnings if warning not in cautions),
        tuple(cautions),
        tuple(confounds),
        np.bincount(states.labels[rows], minlength=len(states.centres)),
        tuple(narrowed),
    )


def narrowing(options: Options, fit: Fit) -> list[str]:
    """What the options kept the job from finding, each with its flag."""
    finest = 2 * fit.pixel_size_angstrom * fit.box / len(fit.mean)
    left_out = [
        (options.rank == 0, "every component (--rank 0)"),
        (options.highpass, f"changes coarser than {options.highpass or 0:g} A (--highpass)"),
        (len(fit.mean) < fit.box, f"changes finer than {finest:.1f} A (--box {len(fit.mean)})"),
        (options.focus_mask, "changes outside the focus mask (--focus_mask)"),
        (options.in_mask, "changes outside the given mask (--in_mask)"),
        (options.max_dose, f"tilts after a dose of {options.max_dose or 0:g} (--max_dose)"),
        (options.max_tilts, f"all tilts but the first {options.max_tilts} (--max_tilts)"),
    ]
    return [text for applies, text in left_out if applies]


def narrowed_search(summary: Summary) -> list[str]:
    """A sentence on what a finding of no variability does not cover, if there is any such thing."""
    is_needed = bool(summary.narrowed) and not (summary.fit.supported.any() or summary.fit.misfit)
    return [f"The search left out {joined(summary.narrowed)}."] if is_needed else []


def verdict(summary: Summary) -> list[str]:
    """Short paragraphs, the answer first. Those that call for caution start with "Warning:".

    Of the job's own warnings, those that bear on the answer follow it at once.
    """
    fit, (answer, *details) = summary.fit, _variability(summary.fit)
    cautions = [f"Warning: {text}" for text in summary.cautions]
    states = state_verdict(fit, summary.states, summary.sizes)
    states += condition_sentences(summary.states.conditions) if fit.supported.any() else []
    states += profile_sentences(summary.states.profile)
    answer, parts = " ".join([answer, *narrowed_search(summary)]), " ".join(part_sentences(fit, summary.states))
    if parts and fit.supported.any():
        answer, details = parts, [answer, *details]
    elif parts:
        details = [parts, *details]
    return [answer, *cautions, *details, *states, *_cautions(summary), pose_sentences(fit), junk.sentence(fit)]


def next_steps(summary: Summary) -> list[NextCommand]:
    fit, count = summary.fit, len(summary.sizes)
    steps = []
    if count > 1 and fit.supported.any():
        number = int(summary.states.population.argmax()) + 1
        purpose = f"Take the particles of state {number}, which has the highest population"
        steps.append(NextCommand(purpose, select_state(summary, number)))
    if fit.supported.any():
        path = f"--between 1 {count}" if count > 1 else "--component 1"
        path = "" if any(each.path is not None for each in summary.states.continua) else path
        steps.append(NextCommand("Make a movie of the change", follow_up(summary, "trajectory", "trajectory", path)))
        finer = f"--states {min(2 * count, 999)}"
        steps.append(NextCommand("Make half-maps of more states", follow_up(summary, "reconstruct", "finer", finer)))
    if fit.outlier.any():
        steps.append(NextCommand("Leave out the outliers", follow_up(summary, "select", "clean", "--outliers drop")))
    return steps


def select_state(summary: Summary, number: int) -> str:
    """The command for the particles that the reports count in a state, among which are no rejected ones."""
    return follow_up(summary, "select", f"state{number:03d}", f"--state {number} --outliers drop")


def follow_up(summary: Summary, command: str, output: str, flags: str) -> str:
    """The shell command of a follow-up job that writes to a directory called `output`."""
    directory = PurePath(summary.job_directory)
    data = str(directory / "run_data.star")
    data = shlex.quote(f"./{data}" if data.startswith("-") else data)
    output = shlex.quote(f"Solvar/{directory.name}_{output}/")
    return f"relion_solvar {command} --in_parts {data} --o {output} {flags}".rstrip()


def component_table(fit: Fit) -> list[list[str]]:
    """A heading, then a row of text for each component."""
    shares = fit.eigenvalues / max(fit.eigenvalues.sum(), np.finfo(float).tiny)
    sigmas = np.sqrt(np.einsum("nii->ni", fit.latent_covariance)[fit.used].mean(axis=0))
    heading = ["Component", "Share of variance", "Resolution", "Agreement", "Evidence", "Uncertainty", "Supported"]
    return [heading] + [
        [
            str(j + 1),
            f"{shares[j]:.1%}",
            resolution(fit.component_resolution_angstrom[j], "none"),
            f"{fit.agreement[j]:.2f}",
            f"{fit.evidence[j]:.1f} s.e.",
            f"{sigmas[j]:.2f} s.d.",
            "yes" if fit.supported[j] else "no",
        ]
        for j in range(fit.rank)
    ]


def _variability(fit: Fit) -> list[str]:
    real = np.flatnonzero(fit.supported)
    if fit.misfit:
        return misfit_sentences(fit)
    if fit.diffuse and not len(real):
        return ["No variability was found in the protein: all that varies is a diffuse belt.", _sensitivity(fit)]
    if not len(real):
        return [
            "No variability was found: no component holds up in particles that it has not seen."
            if fit.rank or fit.dropped
            else "No variability is reported: the model has no components.",
            _sensitivity(fit),
        ]
    found = "1 component appears" if len(real) == 1 else f"{len(real)} components appear"
    first, bands = real[0], [each.band for each in fit.history]
    limit = fit.box * fit.pixel_size_angstrom / bands[-1] if bands else 0
    at_limit = ", the finest detail that was fitted" * bool(fit.component_resolution_angstrom[first] < 1.001 * limit)
    return [
        f"There is real variability: {found} in both half-sets, which were fitted independently.",
        f"The strongest, component {first + 1}, holds {fit.eigenvalues[first] / fit.eigenvalues.sum():.0%} of the "
        f"variance in the model. Its halves correlate at {fit.agreement[first]:.2f} and agree to "
        f"{resolution(fit.component_resolution_angstrom[first])}{at_limit}.",
    ]


def _cautions(summary: Summary) -> list[str]:
    fit, lines = summary.fit, []
    if not fit.supported.all():
        lines.append(
            f"Warning: the half-sets do not support {_listed('component', ~fit.supported)}, kept only because of "
            "--rank. Treat this as noise."
        )
    lines += [
        f"Warning: {confound.name} explains up to {confound.explained[confound.suspect].max():.0%} of the variance of "
        f"{_listed('latent', confound.suspect)}, which may therefore show the imaging and not the molecule. "
        f"{_ADVICE[confound.name]}."
        for confound in summary.confounds
        if confound.suspect.any()
    ]
    if fit.outlier[fit.used].mean() > MOST_REJECTED:
        lines.append(
            "Warning: most particles were rejected. Look at the report's pictures of them: the refinement may have "
            "failed, or they may be another molecule."
        )
    return lines


def _sensitivity(fit: Fit) -> str:
    advice, limit = "More particles or a focus mask may show it.", fit.detection_limit
    if limit is None:
        return f"A change that is small or rare can hide in the noise. {advice}"
    if limit.mass_share > LARGEST_LIMIT:
        return f"With this noise and so few particles, even a change of half the molecule could hide. {advice}"
    return (
        f"With this noise and number of particles, a piece of about {100 * limit.mass_share:.2g}% of the molecule's "
        f"mass ({limit.diameter:.0f} A across) would have been found, were it missing from half of them. A smaller or "
        f"rarer change can hide. {advice}"
    )


def _listed(noun: str, chosen: np.ndarray) -> str:
    numbers = [str(index + 1) for index in np.flatnonzero(chosen)]
    if len(numbers) > MOST_LISTED:
        numbers[MOST_LISTED - 1 :] = [f"{len(numbers) - MOST_LISTED + 1} more"]
    return f"{noun}{'s' * (len(numbers) > 1)} {joined(numbers)}"
