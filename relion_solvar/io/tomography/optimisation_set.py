"""The small file that ties a particle file to its tilt series."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.star.files import write_tables
from relion_solvar.io.star.parser import parse_star
from relion_solvar.io.star.table import Table
from relion_solvar.io.tomography import labels

SUFFIX = "optimisation_set.star"


@dataclass(frozen=True)
class OptimisationSet:
    table: Table  # of one row
    locator: Locator

    @classmethod
    def among(cls, tables: tuple[Table, ...], project_dir: Path | None) -> "OptimisationSet | None":
        """None if the tables are of another kind of file."""
        for table in tables:
            if len(table) == 1 and (labels.PARTICLES_FILE in table or labels.TOMOGRAMS_FILE in table):
                return cls(table, Locator(table.path, project_dir))
        return None

    def name(self, label: str) -> str:
        """Empty where the set names no such file."""
        return str(self.table.text(label)[0]) if label in self.table else ""

    def file(self, label: str) -> Path:
        name = self.name(label)
        if not name:
            raise SolvarError(
                f"{self.table.path}: has no {label}. Give the optimisation set of a tomographic Refine3D."
            )
        path = self.locator.find(name)
        if path is None:
            raise SolvarError(
                f"{self.table.path}: its {label}, {name}, was not found. {self.locator.tried(name)} "
                "Run the job from the RELION project directory, or correct the name."
            )
        return path

    def write(self, path: Path, particles_name: str) -> None:
        """The same set for the particle file `particles_name`, which starts at the project directory.

        Reference maps are left out, since they belong to the input's particles and poses.
        """
        names = {labels.PARTICLES_FILE: particles_name}
        for label in (labels.TOMOGRAMS_FILE, labels.TRAJECTORIES_FILE, labels.MANIFOLDS_FILE):
            if name := self.name(label):
                found = self.locator.find(name)  # RELION looks in the project directory alone
                names[label] = name if found in (None, self.locator.candidates(name)[0]) else str(found)
        write_tables(path, {"": names})


def find_beside(particles: Path, project_dir: Path | None) -> tuple[OptimisationSet, list[str]]:
    """The set in a particle file's directory that names it, else the one tomograms file that all name; and warnings."""
    beside = []
    for path in sorted(particles.parent.glob(f"*{SUFFIX}")):
        with suppress(SolvarError):  # a broken neighbour need not be the one that is wanted
            if found := OptimisationSet.among(parse_star(path), project_dir):
                beside.append(found)
    own = [found for found in beside if _names(found, particles)]
    choices = own or beside
    if not choices:
        raise SolvarError(
            f"{particles}: holds tomographic particles, but no readable *{SUFFIX} lies beside it to name their tilt "
            f"series. Give the refinement's run_{SUFFIX}, or copy it here and correct its {labels.PARTICLES_FILE}."
        )
    if len({os.path.realpath(found.file(labels.TOMOGRAMS_FILE)) for found in choices}) > 1:
        listed = ", ".join(found.table.path.name for found in choices[:5])
        raise SolvarError(
            f"{particles}: the optimisation sets beside it ({listed}) name different tomograms files. Give the right "
            f"set itself, with this file as its {labels.PARTICLES_FILE}."
        )
    chosen = choices[-1]
    borrowed = f"No optimisation set names {particles}. Its tilt series were taken from {chosen.table.path}."
    return chosen, [] if own else [borrowed]


def _names(candidate: OptimisationSet, particles: Path) -> bool:
    named = candidate.locator.find(candidate.name(labels.PARTICLES_FILE))
    return named is not None and os.path.samefile(named, particles)
