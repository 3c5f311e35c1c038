"""The public Python interface. Import its names from `relion_solvar` itself."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.star.parser import parse_star
from relion_solvar.results import finished, names
from relion_solvar.runner.inprocess import run_job

if TYPE_CHECKING:
    import pandas as pd

_WHOLE_NUMBERS = ("solvarState", "solvarOutlier")


class Result:
    """A finished job, as `fit` and `open_job` return it."""

    def __init__(self, job: finished.FinishedJob) -> None:
        self._job = job
        self._directory = job.directory.absolute()

    def __repr__(self) -> str:
        return f"<Result of rank {self.rank} for {len(self._job.rows)} particles in {self._directory}>"

    @property
    def directory(self) -> Path:
        """Where the main job's files are."""
        return self._directory

    @property
    def rank(self) -> int:
        """The number of components: 0 when nothing varies."""
        return self._job.fit.rank

    @property
    def pixel_size_angstrom(self) -> float:
        """Of the maps."""
        return self._job.fit.pixel_size_angstrom

    def latents(self) -> "pd.DataFrame":
        """The table of latents.star. Its index is each particle's row in the main job's input, from 0."""
        import pandas as pd

        path, count = self._directory / names.LATENTS_STAR, len(self._job.fit.used)
        table = next((table for table in parse_star(path) if table.name == "latents"), None)
        if table is None or len(table) != count:
            raise SolvarError(
                f"{path}: has no table data_latents of {count} rows. "
                "The file was edited: Continue the main job to write it again."
            )

        def column(label: str) -> np.ndarray:
            if label in _WHOLE_NUMBERS:
                return table.integers(label)
            return table.numbers(label) if label.startswith("solvar") else table.text(label)

        rows = self._job.rows
        return pd.DataFrame({label: column(label)[rows] for label in table.columns}, index=rows)

    def states(self) -> "pd.DataFrame":
        """The main job's table of states in run_model.star, indexed by their numbers from 1."""
        from relion_solvar.results.tables import main_state_table

        return main_state_table(self._job.fit, self._job.states).set_index("solvarState")

    def map_at(self, latent: Sequence[float] | np.ndarray) -> np.ndarray:
        """The mean plus `latent[j]` times component j: (box, box, box) float32 [z, y, x], on the input's grid.

        `latent` (rank,) is in standard deviations. Coordinates left off its end are 0.
        """
        try:
            point = np.array(latent, float, ndmin=1)
        except (TypeError, ValueError) as error:
            raise SolvarError(f"A latent point holds only numbers ({error}). Give at most {self.rank}.") from None
        if point.ndim > 1:
            raise SolvarError(f"A latent point is one row of numbers, not of shape {point.shape}. Give one at a time.")
        return self._job.map_at(point)


def fit(in_parts: str | PathLike[str], o: str | PathLike[str], **options: Any) -> Result | None:
    """Run the main job in this process on the STAR file `in_parts`, writing its files into the directory `o`.

    `options` are the command's flags without their dashes, such as `rank=4, refine_poses=False`.
    A dry run has no result, and returns None.
    """
    nodes = run_job("main", {"in_parts": Path(in_parts), "o": Path(o), **options})
    return open_job(o) if nodes else None


def open_job(path: str | PathLike[str]) -> Result:
    """A finished main or select job, given its directory or its STAR file of particles."""
    return Result(finished.open_job(Path(path)))
