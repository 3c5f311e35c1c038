"""The parts of a fitted model."""

from dataclasses import replace
from itertools import compress

import numpy as np

from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.shapes import Finding
from relion_solvar.options.main_job import Options
from relion_solvar.parts.belt import Belt, find_belt, mask_cuts_belt
from relion_solvar.parts.finding import find_parts
from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.parts.volumes import Volumes
from relion_solvar.results.records import Fit
from relion_solvar.runner.context import Job
from relion_solvar.subunits.shapes import Subunits


def parts_of(
    fit: Fit,
    mask: np.ndarray,
    chosen: np.ndarray,
    finding: Finding,
    subunits: Subunits | None,
    options: Options,
    job: Job,
) -> tuple[tuple[Part, ...], tuple[Coupling, ...]]:
    """Of the supported components, in the `chosen` (n,) rows. `mask` is that of the whole molecule.

    With `subunits`, they are the parts of copy 0.
    """
    if not fit.supported.any():
        return ((fit.diffuse,) if fit.diffuse else ()), ()
    components = list(compress(fit.components, fit.supported))
    particles = Posteriors(fit.latents, fit.latent_covariance, np.flatnonzero(chosen), np.flatnonzero(fit.supported))
    if subunits and (copies := fit.copies):
        components, finding, size = list(copies.components), subunits.finding, len(copies.components)
        own = copies.coordinates[:, :size], copies.covariance[:, :size, :size]
        particles = Posteriors(*own, copies.particle[subunits.counted], np.arange(size))
    volumes = Volumes.of(fit.mean, components, mask, fit.box * fit.pixel_size_angstrom)
    volumes = replace(volumes, shows_mass=not options.highpass)
    if options.in_mask and mask_cuts_belt(volumes):
        job.caution(
            "The mask cuts through a belt of weak density, such as a micelle. Changes of the belt outside the mask can "
            "then pass for changes of the protein. Leave out --in_mask, so that the belt is modelled and kept apart."
        )
    classes = finding.shown.classes if finding.verdict == "classes" else None
    belt = Belt(fit.diffuse, np.eye(len(particles.axes)), count=0) if fit.diffuse else find_belt(volumes)
    return find_parts(volumes, belt, particles, classes, options.seed)
