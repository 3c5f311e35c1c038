"""The parts of a fitted model."""

import numpy as np

from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.shapes import Finding
from relion_solvar.parts.belt import find_belt
from relion_solvar.parts.finding import find_parts
from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.parts.volumes import Volumes
from relion_solvar.results.records import Fit


def parts_of(
    fit: Fit, mask: np.ndarray, chosen: np.ndarray, finding: Finding, seed: int
) -> tuple[tuple[Part, ...], tuple[Coupling, ...]]:
    """Of the supported components, in the `chosen` (n,) rows. `mask` is that of the whole molecule."""
    set_aside = (fit.diffuse,) if fit.diffuse else ()
    if not fit.supported.any():
        return set_aside, ()
    volumes = Volumes.of(fit.mean, fit.components[fit.supported], mask, fit.box * fit.pixel_size_angstrom)
    particles = Posteriors(fit.latents, fit.latent_covariance, np.flatnonzero(chosen), np.flatnonzero(fit.supported))
    classes = finding.shown.classes if finding.verdict == "classes" else None
    parts, couplings = find_parts(volumes, None if set_aside else find_belt(volumes), particles, classes, seed)
    return parts + set_aside, couplings
