"""The contents of latents.star and run_model.star."""

from typing import Any

import numpy as np
import pandas as pd

from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.results import names
from relion_solvar.results.records import Fit, States
from relion_solvar.results.stored import FORMAT_VERSION


def _numbered(label: str, columns: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{label}{number}": column for number, column in enumerate(columns.T, 1)}


def latent_table(fit: Fit, states: States, table: ParticleTable) -> pd.DataFrame:
    """One row for each of the input's."""
    return pd.DataFrame(
        {
            "rlnImageName": table.column("rlnImageName"),
            **_numbered("solvarLatent", fit.latents),
            **_numbered("solvarLatentSigma", np.sqrt(fit.latent_covariance.diagonal(axis1=1, axis2=2))),
            "solvarContrast": fit.contrast,
            "solvarState": states.labels + 1,
            **_numbered("solvarUmap", states.umap),
            "solvarOutlierScore": fit.outlier_score,
            "solvarOutlier": fit.outlier.astype(int),
        }
    )


def state_table(centres: np.ndarray, sizes: np.ndarray, resolution_angstrom: np.ndarray) -> pd.DataFrame:
    numbers = np.arange(1, len(centres) + 1)
    return pd.DataFrame(
        {
            "solvarState": numbers,
            "solvarMap": [names.state_map(number) for number in numbers.tolist()],
            "solvarParticles": sizes,
            "solvarResolution": resolution_angstrom,
            **_numbered("solvarLatent", centres),
        }
    )


def shell_table(fit: Fit, curves: dict[str, np.ndarray]) -> pd.DataFrame:
    """Curves of one length, beside each shell's frequency in 1/A."""
    shells = np.arange(len(next(iter(curves.values()))))
    return pd.DataFrame(
        {"rlnSpectralIndex": shells, "rlnResolution": shells / (fit.box * fit.pixel_size_angstrom), **curves}
    )


def model_tables(fit: Fit, states: States) -> dict[str, pd.DataFrame | dict[str, Any]]:
    sizes = np.bincount(states.labels[~fit.outlier], minlength=len(states.centres))
    tables: dict[str, pd.DataFrame | dict[str, Any]] = {
        "general": {
            "solvarFormatVersion": FORMAT_VERSION,
            "solvarRank": fit.rank,
            "solvarStates": len(states.centres),
            "solvarStatesAreDistinct": int(states.distinct),
            "solvarWorkingBox": len(fit.mean),
            "solvarSymmetry": fit.symmetry,
            "solvarContrastInverted": int(fit.sign < 0),
            "solvarConsensusResolution": states.consensus_resolution_angstrom,
            "rlnImageSize": fit.box,
            "rlnImagePixelSize": fit.pixel_size_angstrom,
        },
        "states": state_table(states.centres, sizes, states.resolution_angstrom),
        "fsc": shell_table(
            fit, {"solvarConsensusFsc": states.consensus_fsc, **_numbered("solvarStateFsc", states.fsc.T)}
        ),
        "noise": shell_table(fit, _numbered("solvarNoiseGroup", fit.noise_spectra.T)),
    }
    if fit.rank:
        tables["components"] = pd.DataFrame(
            {
                "solvarComponent": np.arange(1, fit.rank + 1),
                "solvarEigenvalue": fit.eigenvalues,
                "solvarNoiseEigenvalue": fit.noise_eigenvalues,
                "solvarResolution": fit.component_resolution_angstrom,
                "solvarAgreement": fit.agreement,
                "solvarEvidence": fit.evidence,
                "solvarSupported": fit.supported.astype(int),
            }
        )
        tables["component_fsc"] = shell_table(fit, _numbered("solvarComponentFsc", fit.component_fsc.T))
    return tables
