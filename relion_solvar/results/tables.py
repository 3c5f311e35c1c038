"""The contents of latents.star and run_model.star."""

from typing import Any

import numpy as np
import pandas as pd

from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.latents.shapes import Finding, Partition
from relion_solvar.results import names
from relion_solvar.results.condition_tables import condition_tables, general_fields
from relion_solvar.results.reasons import NUMBERS, reasons
from relion_solvar.results.records import Fit, States
from relion_solvar.results.stored import FORMAT_VERSION
from relion_solvar.results.subunit_files import subunit_tables
from relion_solvar.subunits.shapes import Subunits

NOT_MEASURED = -1.0  # STAR files have no empty cell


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
            "solvarOutlierReason": pd.Series(reasons(fit)).map(NUMBERS).to_numpy(int),
        }
    )


def state_table(
    centres: np.ndarray,
    sizes: np.ndarray,
    resolution_angstrom: np.ndarray,
    moving_resolution_angstrom: np.ndarray,
    found: Partition | States | None,
    subunits: Subunits | None = None,
) -> pd.DataFrame:
    """`found` is None for maps at points that a user chose, which have no class or population."""
    numbers = np.arange(1, len(centres) + 1)
    return pd.DataFrame(
        {
            "solvarState": numbers,
            "solvarMap": [names.state_map(number) for number in numbers.tolist()],
            **({"solvarPattern": subunits.patterns.names} if subunits and subunits.patterns else {}),
            "solvarParticles": sizes,
            **({} if found is None else _class_columns(found)),
            "solvarResolution": resolution_angstrom,
            "solvarMovingResolution": moving_resolution_angstrom,
            **_numbered("solvarLatent", centres),
        }
    )


def main_state_table(fit: Fit, states: States) -> pd.DataFrame:
    """A job of release 0.1.0 lacks the columns that came later."""
    sizes = np.bincount(states.labels[~fit.outlier], minlength=len(states.centres))
    if not len(states.population):
        table = state_table(states.centres, sizes, states.resolution_angstrom, states.resolution_angstrom, None)
        return table.drop(columns="solvarMovingResolution")
    resolutions = states.resolution_angstrom, states.moving_resolution_angstrom
    return state_table(states.centres, sizes, *resolutions, states, states.subunits)


def _class_columns(found: Partition | States) -> dict[str, np.ndarray]:
    freedom, closed = np.zeros((2, len(found.classes)), int)
    for each in found.continua:
        freedom[each.first : each.last + 1], closed[each.first : each.last + 1] = each.freedom, each.closed
    return {
        "solvarPopulation": found.population,
        "solvarPopulationError": found.population_error,
        "solvarClass": found.classes + 1,
        "solvarDegreesOfFreedom": freedom,
        "solvarClosedLoop": closed,
    }


def class_table(finding: Finding) -> pd.DataFrame:
    """The classes that were shown, whatever the number of states."""
    return pd.DataFrame(
        {
            "solvarClass": np.arange(1, finding.shown.classes + 1),
            "solvarPopulation": finding.population,
            "solvarPopulationError": finding.population_error,
        }
    )


def part_tables(states: States) -> dict[str, pd.DataFrame]:
    """data_parts and data_couplings, less one that would have no rows."""
    parts = [
        {
            "solvarPart": number,
            "solvarPartKind": each.kind,
            "solvarMask": names.part_mask(number),
            "solvarMassShare": each.mass_share,
            "solvarOccupancy": each.occupancy or NOT_MEASURED,
            "solvarOccupancyError": each.occupancy_error or NOT_MEASURED,
            "solvarTravel": each.travel_angstrom or NOT_MEASURED,
        }
        for number, each in enumerate(states.parts, 1)
    ]
    couplings = [
        {
            "solvarPart1": each.first + 1,
            "solvarPart2": each.second + 1,
            "solvarCoupling": each.strength,
            "solvarCouplingError": each.error,
        }
        for each in states.couplings
    ]
    return {name: pd.DataFrame(rows) for name, rows in (("parts", parts), ("couplings", couplings)) if rows}


def fsc_columns(whole: np.ndarray, moving: np.ndarray) -> dict[str, np.ndarray]:
    """From the curves (K, shells) of the states' maps, and of what differs in them."""
    return _numbered("solvarStateFsc", whole.T) | _numbered("solvarMovingFsc", moving.T)


def shell_table(fit: Fit, curves: dict[str, np.ndarray]) -> pd.DataFrame:
    """Curves of one length, beside each shell's frequency in 1/A."""
    shells = np.arange(len(next(iter(curves.values()))))
    return pd.DataFrame(
        {"rlnSpectralIndex": shells, "rlnResolution": shells / (fit.box * fit.pixel_size_angstrom), **curves}
    )


def model_tables(fit: Fit, states: States) -> dict[str, pd.DataFrame | dict[str, Any]]:
    finding = states.finding
    assert finding is not None, "a main job finds its states anew"
    tables: dict[str, pd.DataFrame | dict[str, Any]] = {
        "general": {
            "solvarFormatVersion": FORMAT_VERSION,
            "solvarVerdict": finding.verdict,
            "solvarRank": fit.rank,
            "solvarStates": len(states.centres),
            "solvarStatesAreDistinct": int(states.distinct),
            "solvarStatesOnRequest": int(finding.on_request),
            "solvarClasses": finding.shown.classes,
            "solvarWorkingBox": len(fit.mean),
            "solvarSymmetry": fit.symmetry,
            "solvarContrastInverted": int(fit.sign < 0),
            "solvarConsensusResolution": states.consensus_resolution_angstrom,
            "rlnImageSize": fit.box,
            "rlnImagePixelSize": fit.pixel_size_angstrom,
            **general_fields(states.conditions, states.profile),
        },
        "states": main_state_table(fit, states),
        "classes": class_table(finding),
        **part_tables(states),
        **(subunit_tables(states.subunits) if states.subunits else {}),
        **condition_tables(states.conditions, states.profile),
        "fsc": shell_table(
            fit, {"solvarConsensusFsc": states.consensus_fsc, **fsc_columns(states.fsc, states.moving_fsc)}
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
