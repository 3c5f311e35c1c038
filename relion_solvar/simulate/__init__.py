"""Particle sets with known truth, and scores against that truth. Needs no RELION."""

from pathlib import Path
from typing import Any

from relion_solvar.simulate.settings import Group, SimulationSettings

__all__ = ["Group", "SimulationSettings", "simulate"]


def simulate(directory: Path | str, **settings: Any) -> Path:
    """Write a RELION project into `directory`, and return that. The keywords are the fields of `SimulationSettings`."""
    from relion_solvar.simulate.project import write_project

    write_project(Path(directory), SimulationSettings(**settings))
    return Path(directory)
