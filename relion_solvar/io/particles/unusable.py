"""Rows that are well formed but hold nothing to fit. They get no image, and so end up flagged like a blank one."""

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.star.table import Table

_FAR_WIDTHS = 0.25  # symmetry copies keep their coordinates, and recentring moves them by less


class UnusableRows:
    """Collects them while a table is read, with a warning for each cause."""

    def __init__(self, rows: Table) -> None:
        self._rows = rows
        self.mask = np.zeros(len(rows), bool)
        self.warnings: list[str] = []

    def add(self, bad: np.ndarray, cause: str) -> None:
        """`bad` is (n,) bool, and `cause` ends a sentence about those rows."""
        if bad.any():
            self.warnings.append(
                f"{self._rows.path}: {bad.sum():,} of {len(bad):,} rows (the first is row {bad.argmax() + 1}) are left "
                f"out of the fit and flagged as outliers, because {cause}"
            )
            self.mask |= bad

    def filled(self, values: np.ndarray, name: str, fill: float | None = None) -> np.ndarray:
        """`values` (n, ...) with `fill`, by default their median, in place of each NaN, whose row is left out."""
        missing = np.isnan(values)
        if not missing.any():
            return values
        self.add(missing.reshape(len(values), -1).any(axis=1), f"their {name} is NaN or infinite.")
        return np.where(missing, np.nanmedian(values) if fill is None else fill, values)

    def add_misplaced(self, image: np.ndarray, places: np.ndarray, width: np.ndarray) -> None:
        """Rows that name one `image` (n,), but whose `places` (n, d) are far apart for its `width` (n,)."""
        _, first, image = np.unique(image, return_index=True, return_inverse=True)
        far = np.linalg.norm(places - places[first[image]], axis=1) > _FAR_WIDTHS * width
        row = far.argmax()
        self.add(
            np.isin(image, image[far]),
            f"particles that lie far apart share a stack and its images, as do rows {first[image[row]] + 1} and "
            f"{row + 1}. One of each pair has the wrong images, as when files are joined and an extraction overwrites "
            "another's stacks. Extract these particles again.",
        )

    def images(self, image: np.ndarray) -> np.ndarray:
        """`image` (n,), with a negative number of its own for each row that is left out."""
        if self.mask.all():
            raise SolvarError(f"No row can be used. {' '.join(self.warnings)}")
        return np.where(self.mask, -1 - np.arange(len(image)), image) if self.warnings else image
