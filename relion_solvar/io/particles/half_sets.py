"""Two half-sets that share no pixels."""

import numpy as np

from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.star.table import Table

_UNDECIDED = -1
_SMALLEST_SHARE = 0.25  # of the rows in one half, under which the user is warned
_ENOUGH_TO_BALANCE = 40  # rows. Fewer are lopsided by chance


def assign_halves(table: Table, stack: np.ndarray, image: np.ndarray, seed: int) -> tuple[np.ndarray, list[str]]:
    """Each row's half (n,), 0 or 1, and warnings. `stack` and `image` (n,) identify the rows' images.

    The file's own split is kept wherever it divides no image or filament.
    The result does not depend on the order of the rows.
    """
    given, warnings = _given_halves(table)
    unit, reasons = _inseparable_rows(table, stack, image)
    warnings += reasons

    half, straddling = _whole_units(unit, given, seed)
    if straddling:
        warnings.append(
            f"{straddling} images or filaments had rows in both halves, which would inflate the FSC. "
            "Each was moved to one half, and the output has the new rlnRandomSubset."
        )

    smaller = int(np.bincount(half, minlength=2).min())
    if len(half) >= _ENOUGH_TO_BALANCE and smaller < _SMALLEST_SHARE * len(half):
        warnings.append(
            f"One half-set has only {smaller} of the {len(half)} particles, and limits what can be found. "
            "Remove the rlnRandomSubset column to have them split again."
        )
    return half, warnings


def image_units(table: Table, particles: ParticleSet) -> np.ndarray:
    """(n,) numbers from 0, equal for rows that `assign_halves` keeps in one half."""
    return _inseparable_rows(table, particles.stack, particles.image)[0]


def with_pairs_joined(unit: np.ndarray, half: np.ndarray, pairs: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    """The `unit` (n,) with each of the `pairs` (m, 2) of rows in one, and the halves (n,), changed to split none."""
    unit = _connected(unit[pairs[:, 0]], unit[pairs[:, 1]], int(unit.max()) + 1)[unit]
    return unit, _whole_units(unit, half, seed)[0]


def _whole_units(unit: np.ndarray, given: np.ndarray, seed: int) -> tuple[np.ndarray, int]:
    """Halves (n,) that split no `unit` (n,), and how many units the `given` halves (n,) did split."""
    size = np.bincount(unit)
    votes = [np.bincount(unit, given == half) for half in (0, 1)]
    unit_half = np.select([votes[0] == size, votes[1] == size], [0, 1], _UNDECIDED)
    straddling = int(((votes[0] > 0) & (votes[1] > 0)).sum())
    return _complete(unit_half, size, np.random.default_rng(seed % 2**64))[unit], straddling


def _given_halves(table: Table) -> tuple[np.ndarray, list[str]]:
    split = "were split into halves at random, which is written to the output. If they were refined together, "
    split += "the halves' poses are not independent and resolutions may be optimistic."
    undecided = np.full(len(table), _UNDECIDED)
    if labels.HALF not in table:
        return undecided, [f"There is no rlnRandomSubset column, so the particles {split}"]
    subset = table.integers(labels.HALF)
    low, high = subset.min(), subset.max()
    if low == high:
        return undecided, [f"rlnRandomSubset is {low} in every row, so the particles {split}"]
    if (low, high) == (0, 1):
        return subset, ["rlnRandomSubset is 0 or 1. These were taken as halves 1 and 2, and are written so."]
    valid = (subset == 1) | (subset == 2)
    if valid.all():
        return subset - 1, []
    return np.where(valid, subset - 1, undecided), [
        f"rlnRandomSubset is neither 1 nor 2 in {(~valid).sum()} rows, so these {split}"
    ]


def _inseparable_rows(table: Table, stack: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """(n,) numbers from 0, equal for rows that must be in one half, and warnings that say why."""
    unit = picture = _pair_codes(stack, image)
    warnings = []
    if labels.ORIGINAL_NAME in table:  # subtraction gives each symmetry copy an image of its own
        named = np.char.find(table.raw(labels.ORIGINAL_NAME), b"@") >= 0  # joined files hold placeholders
        joined = _join(unit, np.where(named, table.codes(labels.ORIGINAL_NAME), len(unit) + unit))
        unit = joined if joined.max() > 0 else unit
    if unit.max() + 1 < len(unit):
        warnings.append(
            f"The {len(unit)} rows come from {unit.max() + 1} images, as after symmetry expansion. "
            "Copies of an image stay in one half."
        )
    if labels.TUBE in table and (tube := table.integers(labels.TUBE)).max() > 0:
        sources = (table.codes(label) for label in ("rlnTomoName", labels.MICROGRAPH_NAME) if label in table)
        micrograph = next(sources, stack)
        joined = _join(unit, _pair_codes(micrograph, tube))
        if joined.max() == 0 and picture.max() > 0:
            warnings.append(
                "All helical segments are from one filament, which had to be split between the halves. "
                "Segments overlap, so resolutions will be optimistic."
            )
        else:
            unit = joined
            warnings.append(
                f"The rows are helical segments of {unit.max() + 1} filaments. Each filament stays in one half. "
                "Helical symmetry is not applied."
            )
    return unit, warnings


def _pair_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    levels, level = np.unique(second, return_inverse=True)
    return np.unique(first * len(levels) + level, return_inverse=True)[1]


def _join(unit: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Merge the units (n,) whose rows share a key (n,). Merged units are numbered in the order of their lowest."""
    if np.bincount(key).max() == 1:
        return unit
    units = int(unit.max()) + 1
    return _connected(unit, units + key, units + int(key.max()) + 1)[unit].astype(np.int64)


def _connected(first: np.ndarray, second: np.ndarray, nodes: int) -> np.ndarray:
    """(nodes,) numbers from 0, equal for nodes that are joined by the links from `first` (m,) to `second` (m,)."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    links = coo_matrix((np.ones(len(first), bool), (first, second)), shape=(nodes, nodes))
    return connected_components(links, directed=False)[1]


def _complete(half: np.ndarray, size: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Share out the undecided units so that the halves have nearly equal rows, and neither is empty."""
    half = half.copy()
    order = random.permutation(np.flatnonzero(half == _UNDECIDED))
    wanted = size.sum() / 2 - size[half == 0].sum()
    half[order] = np.cumsum(size[order]) - size[order] / 2 > wanted
    if len(half) > 1 and half.min() == half.max():
        moved = order[0] if len(order) else 0
        half[moved] = 1 - half[moved]
    return half
