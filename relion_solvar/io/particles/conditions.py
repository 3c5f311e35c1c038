"""Which condition of an experiment each particle is from: by its optics group, a column, or its micrograph's name."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.star.table import Table, decode, unquote
from relion_solvar.io.tomography.labels import SERIES_NAME

_GROUP_NAME = "rlnOpticsGroupName"


@dataclass(frozen=True)
class Membership:
    names: tuple[str, ...]  # of the conditions, each of which has some row
    condition: np.ndarray  # (n,) index into `names`, or -1 for a row that is in none

    def among(self, rows: np.ndarray) -> "Membership":
        """With only the (n,) bool `rows` in any condition, and only the conditions that they have."""
        inside, condition = rows & (self.condition >= 0), np.full(len(rows), -1)
        used, condition[inside] = np.unique(self.condition[inside], return_inverse=True)
        return Membership(tuple(self.names[each] for each in used), condition)

    def rows_in(self, wanted: Sequence[str]) -> np.ndarray:
        """(n,) bool"""
        for name in wanted:
            if name not in self.names:
                known = ", ".join(map(repr, self.names[:10])) + ", ..." * (len(self.names) > 10)
                raise SolvarError(f"--condition: no particle is in {name[:80]!r}. The conditions are {known}.")
        return np.isin(self.condition, [self.names.index(name) for name in wanted])


def read_conditions(table: ParticleTable, label: str | None, patterns: Sequence[tuple[str, str]]) -> Membership:
    """By the column `label`, by (name, pattern) pairs for the micrographs' names, or else by optics group."""
    if patterns:
        return _by_patterns(table.particles, patterns)
    optics, every = table.lookup.optics, np.ones(len(table), bool)
    if label is None and _GROUP_NAME not in table.lookup:
        row = table.lookup.optics_row
        return Membership(tuple(f"opticsGroup{number + 1}" for number in range(row.max() + 1)), row).among(every)
    label = (label or _GROUP_NAME).removeprefix("_")
    if label not in table.lookup:
        known = [*table.particles.columns, *(optics.columns if optics else ())]
        near = get_close_matches(label, known, 1)
        advice = f"Did you mean {near[0]}?" if near else "Give a label of that file, such as rlnOpticsGroupName."
        raise SolvarError(f"{table.particles.path}: has no column {label[:80]!r} for --by. {advice}")
    source = table.lookup.source(label)
    values, index = _distinct(source, label)
    if source is optics:
        return Membership(tuple(values), index[table.lookup.optics_row]).among(every)
    numbers = source.numbers_or_nan(label)[np.unique(index, return_index=True)[1]]
    order = np.arange(len(values)) if np.isnan(numbers).any() else np.argsort(numbers, kind="stable")
    return Membership(tuple(values[each] for each in order), np.argsort(order)[index])


def _by_patterns(rows: Table, patterns: Sequence[tuple[str, str]]) -> Membership:
    """A pattern may match any stretch of a name."""
    label = next((each for each in (SERIES_NAME, labels.MICROGRAPH_NAME) if each in rows), None)
    if label is None:
        raise SolvarError(f"{rows.path}: has no {labels.MICROGRAPH_NAME} for --micrographs. Give a column with --by.")
    micrographs, index = _distinct(rows, label)
    names = list(dict.fromkeys(name for name, _ in patterns))
    found = np.full(len(micrographs), -1)
    for name, pattern in patterns:
        matches = np.array([fnmatchcase(each, f"*{pattern}*") for each in micrographs])
        if not matches.any():
            raise SolvarError(
                f"{rows.path}: no {label} holds {pattern[:80]!r}. The first is {micrographs[0][:200]!r}. Correct "
                "--micrographs."
            )
        for other in np.flatnonzero(matches & ~np.isin(found, (-1, names.index(name))))[:1]:
            raise SolvarError(
                f"{rows.path}: {micrographs[other][:200]!r} is in both {names[found[other]]!r} and {name!r}. Give "
                "--micrographs patterns that tell them apart."
            )
        found[matches] = names.index(name)
    return Membership(tuple(names), found[index])


def _distinct(table: Table, label: str) -> tuple[list[str], np.ndarray]:
    """A column's values in the order in which they first appear, and each row's index (n,) into them."""
    index = table.codes(label)
    first = np.unique(index, return_index=True)[1]
    return [decode(unquote(value)) for value in table.raw(label)[first].tolist()], index
