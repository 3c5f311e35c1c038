"""The lasso that the page saves, applied to all particles. web/lasso.js holds the same test, for those on show."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.results.records import Fit, States

FORMAT = "relion_solvar selection"
VERSION = 1
MAX_BYTES = 2**20

_REMEDY = "Draw the lasso in this job's report.html and save it again."


@dataclass(frozen=True)
class Axis:
    """A quantity that a lasso can be drawn on."""

    label: str
    values: np.ndarray  # (n,) float32, so that the page and `select` see the same numbers

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.values.tobytes())


def plot_axes(fit: Fit, states: States) -> dict[str, Axis]:
    """Every axis of the page's scatter plot, by the name that a saved selection uses."""
    columns = {f"latent{j + 1}": (f"Latent {j + 1} (s.d.)", fit.latents[:, j]) for j in range(fit.rank)}
    if fit.rank > 1:
        columns |= {f"umap{j + 1}": (f"UMAP {j + 1}", states.umap[:, j]) for j in range(2)}
    columns |= {
        "outlier_score": ("Outlier score (large is bad)", fit.outlier_score),
        "contrast": ("Contrast", fit.contrast),
        "angle_change": ("Change of angle (degrees)", fit.angle_change_degrees),
        "shift_change": ("Change of origin (A)", fit.shift_change_angstrom),
    }
    return {name: Axis(label, np.ascontiguousarray(values, "<f4")) for name, (label, values) in columns.items()}


def apply_selection(path: Path, fit: Fit, states: States) -> np.ndarray:
    """Which particles (n,) lie inside the lasso saved at `path`. Unreadable images are never inside."""
    names, checksums, polygon = _read(path)
    axes = plot_axes(fit, states)
    if any(name not in axes or axes[name].checksum != sum_ for name, sum_ in zip(names, checksums, strict=True)):
        raise SolvarError(f"{path}: drawn on the results of another job, or of an earlier run of this one. {_REMEDY}")
    return inside(axes[names[0]].values, axes[names[1]].values, polygon) & fit.used


def inside(x: np.ndarray, y: np.ndarray, polygon: np.ndarray) -> np.ndarray:
    """Which points (n,) lie inside `polygon` (m, 2), by the even-odd rule in double precision."""
    order = np.argsort(y)
    x, y = x[order].astype(float), y[order].astype(float)
    odd = np.zeros(len(x), bool)
    for (x0, y0), (x1, y1) in zip(polygon, np.roll(polygon, 1, axis=0), strict=True):
        level = slice(*np.searchsorted(y, sorted((y0, y1))))
        odd[order[level]] ^= x[level] < (x1 - x0) * (y[level] - y0) / (y1 - y0) + x0
    return odd


def _read(path: Path) -> tuple[list[str], list[int], np.ndarray]:
    """The names of the two axes, their checksums, and the polygon (m, 2)."""
    try:
        with open(path, "rb") as file:
            saved = json.loads(file.read(MAX_BYTES))
        if saved["format"] != FORMAT:
            raise ValueError("another format")
        if saved["version"] != VERSION:
            raise SolvarError(f"{path}: a selection of a version that this relion_solvar cannot read. {_REMEDY}")
        polygon = np.array(saved["polygon"], float)
        if polygon.ndim != 2 or polygon.shape[1] != 2 or len(polygon) < 3 or not np.abs(polygon).max() < 1e30:
            raise ValueError("no polygon")
        return [str(saved[axis]["name"]) for axis in "xy"], [saved[axis]["checksum"] for axis in "xy"], polygon
    except OSError as error:
        raise SolvarError(
            f"{path}: cannot be read ({error.strerror}). Copy the file that the browser saved into the project."
        ) from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise SolvarError(f"{path}: not a selection saved from the report. {_REMEDY}") from None
