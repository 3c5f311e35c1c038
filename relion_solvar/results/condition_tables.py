"""The tables of run_model.star on conditions and on the free energy."""

import numpy as np
import pandas as pd

from relion_solvar.conditions.shapes import Conditions, Profile, Shares


def general_fields(found: Conditions | None, profile: Profile | None) -> dict[str, str]:
    """For data_general."""
    fields = {"solvarConditionsVerdict": found and found.outcome, "solvarProfileUnit": profile and profile.unit}
    return {name: value for name, value in fields.items() if value}


def condition_tables(found: Conditions | None, profile: Profile | None) -> dict[str, pd.DataFrame]:
    """Less those that would have no rows."""
    tables = {}
    if found:
        tables["conditions"] = _shares(found, found.states, "solvarState", 1)
        tables["condition_sizes"] = pd.DataFrame(
            {"solvarCondition": found.names, "solvarParticles": found.particles, "solvarMicrographs": found.micrographs}
        )
    if found and found.occupancies:
        parts = [
            _shares(found, each.shares, "solvarPart", 0)[1::2].assign(solvarPart=each.part + 1)
            for each in found.occupancies
        ]
        tables["condition_parts"] = pd.concat(parts).rename(
            columns=lambda name: name.replace("Population", "Occupancy")
        )
    if found and found.subunit_counts:
        tables["condition_subunit_counts"] = _shares(found, found.subunit_counts, "solvarSubunits", 0)
    if profile:
        tables["profile"] = _energies(profile, 0)
    if profile and found:
        each = [_energies(profile, row).assign(solvarCondition=name) for row, name in enumerate(found.names, 1)]
        tables["condition_profiles"] = pd.concat(each)
    return tables


def _shares(found: Conditions, shares: Shares, label: str, first: int) -> pd.DataFrame:
    count, kinds = shares.population.shape
    return pd.DataFrame(
        {
            "solvarCondition": np.repeat(np.array(found.names, object), kinds),
            label: np.tile(first + np.arange(kinds), count),
            "solvarPopulation": shares.population.ravel(),
            "solvarPopulationError": shares.error.ravel(),
            "solvarPValue": np.tile(shares.chance, count),
        }
    )


def _energies(profile: Profile, row: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "solvarCoordinate": profile.coordinate,
            "solvarFreeEnergy": profile.energy_kt[row],
            "solvarFreeEnergyError": profile.error_kt[row],
        }
    )
