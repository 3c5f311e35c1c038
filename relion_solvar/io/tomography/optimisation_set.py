"""The small file that ties a particle file to its tilt series."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.particles.upstream import earlier_files
from relion_solvar.io.star.files import write_tables
from relion_solvar.io.star.parser import parse_star
from relion_solvar.io.star.quoting import quoted
from relion_solvar.io.star.table import Table
from relion_solvar.io.text_columns import encode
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

    @classmethod
    def empty(cls, path: Path, project_dir: Path | None) -> "OptimisationSet":
        """For the particle file `path`, whose other files the user names directly."""
        return cls(Table(path, "", {}, np.zeros(1, np.int64)), Locator(path, project_dir))

    def naming(self, files: Mapping[str, Path]) -> "OptimisationSet":
        """With these files under their labels, in place of its own."""
        table = self.table
        for label, path in files.items():
            if not os.path.isfile(path):
                raise SolvarError(f"{path}: no such file. Check its name, which starts at the project directory.")
            table = table.with_column(label, np.array([encode(quoted(path, str(path)))]))
        return replace(self, table=table)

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


def find_set(particles: Path, project_dir: Path | None) -> tuple[OptimisationSet, list[str]]:
    """The set of a particle file, and warnings. Subset selection writes none, so the jobs before it are asked too."""
    generations = chain([[particles]], earlier_files(particles, project_dir))
    found = ([each for file in files for each in _sets_beside(file, project_dir)] for files in generations)
    choices = next(filter(None, found), [])
    if not choices:
        raise SolvarError(
            f"{particles}: holds tomographic particles, but no readable *{SUFFIX} lies beside it to name their tilt "
            f"series. Give the refinement's run_{SUFFIX}, or add --in_tomograms with the tomograms.star that it names."
        )
    if len({os.path.realpath(each.file(labels.TOMOGRAMS_FILE)) for each in choices}) > 1:
        listed = ", ".join(str(each.table.path) for each in choices[:5])
        raise SolvarError(
            f"{particles}: the optimisation sets that may belong to it ({listed}) name different tomograms files. "
            "Give the right file as --in_tomograms."
        )
    chosen = choices[-1]
    borrowed = f"No optimisation set names {particles}. Its tilt series were taken from {chosen.table.path}."
    return chosen, [] if _names(chosen, particles) else [borrowed]


def _sets_beside(file: Path, project_dir: Path | None) -> list[OptimisationSet]:
    """Those in its directory that name it, or else all that are there."""
    beside = []
    for path in sorted(file.parent.glob(f"*{SUFFIX}")):
        with suppress(SolvarError):  # a broken neighbour need not be the one that is wanted
            if found := OptimisationSet.among(parse_star(path), project_dir):
                beside.append(found)
    return [found for found in beside if _names(found, file)] or beside


def _names(candidate: OptimisationSet, particles: Path) -> bool:
    named = candidate.locator.find(candidate.name(labels.PARTICLES_FILE))
    return named is not None and particles.exists() and os.path.samefile(named, particles)
