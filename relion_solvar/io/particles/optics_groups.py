"""The optics groups of a particle set."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io import limits
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import OpticsGroup
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.particles.optics_table import OpticsLookup
from relion_solvar.io.star.files import read_side_file
from relion_solvar.io.star.table import decode, shown, to_number, unquote

_DEFAULTS: dict[str, float | None] = {
    **dict.fromkeys(labels.MICROSCOPE),
    **dict(zip(labels.MAG_MATRIX, (1.0, 0.0, 0.0, 1.0), strict=True)),
    **dict.fromkeys(labels.BEAM_TILT + labels.CTF_FLAGS, 0.0),
}
_LARGEST_DISTORTION = 0.5  # in an element of the magnification matrix. Real ones are a few hundredths
_MTF_FILE = "rlnMtfFileName"
_DETECTOR_PIXEL = "rlnMicrographOriginalPixelSize"
_MTF_COLUMNS = ("rlnResolutionInversePixel", "rlnMtfValue")


def stated_boxes(lookup: OpticsLookup) -> np.ndarray | None:
    """(n,) the box that the STAR file gives each particle, if it does."""
    if labels.BOX not in lookup:
        return None
    table = lookup.source(labels.BOX)
    boxes = table.integers(labels.BOX)
    table.require(labels.BOX, (boxes > 1) & (boxes <= limits.MAX_BOX), f"between 2 and the limit of {limits.MAX_BOX}")
    return lookup.numbers(labels.BOX).astype(np.int64)


def read_groups(
    lookup: OpticsLookup, box: np.ndarray, locator: Locator, warn: Callable[[str], object]
) -> tuple[tuple[OpticsGroup, ...], np.ndarray]:
    """The groups in use, and each particle's index (n,) into them. `box` (n,) is each particle's.

    Particles share a group when they share a row of the optics table and every constant given outside that table.
    """
    values = {label: lookup.numbers(label, default) for label, default in _DEFAULTS.items()}
    keys = [lookup.pixel_size_angstrom, box, *values.values()]
    for label in (*labels.ZERNIKE, _MTF_FILE, labels.OPTICS_GROUP, "rlnBeamTiltClass"):
        if label in lookup.particles and lookup.source(label) is lookup.particles:
            keys.append(lookup.particles.codes(label))
    first, group = _distinct(lookup.optics_row, keys)
    if len(first) > limits.MAX_OPTICS_GROUPS:
        raise SolvarError(
            f"{lookup.particles.path}: {len(first)} optics groups are past the limit of {limits.MAX_OPTICS_GROUPS}. "
            "Give particles of one data collection the same optics."
        )

    mtfs = _mtfs(lookup, first.tolist(), locator, warn)
    groups = []
    for number, row in enumerate(first.tolist(), 1):
        voltage, cs, contrast = (float(values[label][row]) for label in labels.MICROSCOPE)
        tilt_x, tilt_y = (float(values[label][row]) for label in labels.BEAM_TILT)
        premultiplied, phase_flipped, ctf_corrected = (bool(values[label][row]) for label in labels.CTF_FLAGS)
        odd, even = (_zernike(lookup, label, row) for label in labels.ZERNIKE)
        groups.append(
            OpticsGroup(
                name=_text(lookup, "rlnOpticsGroupName", row).decode(errors="replace") or f"opticsGroup{number}",
                box=int(box[row]),
                pixel_size_angstrom=float(lookup.pixel_size_angstrom[row]),
                voltage_kv=voltage,
                cs_mm=cs,
                amplitude_contrast=contrast,
                mag_matrix=_mag_matrix(lookup, values, row),
                beam_tilt_mrad=(tilt_x, tilt_y),
                odd_zernike=odd,
                even_zernike=even,
                premultiplied=premultiplied,
                phase_flipped=phase_flipped,
                ctf_corrected=ctf_corrected,
                mtf=mtfs[number - 1],
            )
        )
    return tuple(groups), group


def _distinct(group: np.ndarray, keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Split `group` (n,) until every key (n,) is constant within each part. Returns a row of each, and the parts."""
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    for key in keys:
        if (key != key[first][group]).any():
            levels, level = np.unique(key, return_inverse=True)
            _, first, group = np.unique(group * len(levels) + level, return_index=True, return_inverse=True)
    return first, group


def _text(lookup: OpticsLookup, label: str, particle: int) -> bytes:
    return unquote(lookup.source(label).raw(label)[lookup.row(label, particle)]) if label in lookup else b""


def _error(lookup: OpticsLookup, label: str, particle: int, message: str) -> SolvarError:
    return lookup.source(label).error(lookup.row(label, particle), message)


def _mag_matrix(lookup: OpticsLookup, values: dict[str, np.ndarray], particle: int) -> np.ndarray:
    matrix = np.array([values[label][particle] for label in labels.MAG_MATRIX]).reshape(2, 2)
    distortion = np.abs(matrix - np.eye(2))
    if distortion.max() >= _LARGEST_DISTORTION:
        message = f"the magnification matrix {matrix.tolist()} is far from the identity. Correct rlnMagMat00 to 11."
        raise _error(lookup, labels.MAG_MATRIX[distortion.argmax()], particle, message)
    return matrix


def _zernike(lookup: OpticsLookup, label: str, particle: int) -> tuple[float, ...]:
    text = _text(lookup, label, particle)
    inner = re.sub(rb"^\[(.*)\]$", rb"\1", text).strip()
    terms = tuple(map(to_number, inner.split(b","))) if inner else ()
    if not np.isfinite(terms).all() or len(terms) > limits.MAX_ZERNIKE_TERMS:
        expected = f"a list of at most {limits.MAX_ZERNIKE_TERMS} numbers, such as [0.1,-2.5,0]"
        raise _error(lookup, label, particle, f"{label} is {shown(text)}, but must be {expected}. Correct it.")
    return terms


def _mtfs(
    lookup: OpticsLookup, particles: list[int], locator: Locator, warn: Callable[[str], object]
) -> list[np.ndarray | None]:
    """The MTF of one particle from each group. Only differences are modelled, so a lone file is not needed."""
    detector_pixel_angstrom, read_mtf = cache(lambda: lookup.numbers(_DETECTOR_PIXEL)), cache(_read_mtf)

    def mtf_of(particle: int) -> np.ndarray | None:
        """(2, m): frequency in 1/A, and the detector's MTF there."""
        name = decode(_text(lookup, _MTF_FILE, particle))
        if name in ("", "None"):
            return None
        path = locator.find(name)
        if path is None:
            message = f"the MTF file {name} was not found. {locator.tried(name)} Put it there, or correct {_MTF_FILE}."
            raise _error(lookup, _MTF_FILE, particle, message)
        if _DETECTOR_PIXEL not in lookup:
            message = f"an MTF file needs the detector's pixel size. Add {_DETECTOR_PIXEL}, or remove {_MTF_FILE}."
            raise _error(lookup, _MTF_FILE, particle, message)
        per_pixel, mtf = read_mtf(path)
        return np.stack([per_pixel / detector_pixel_angstrom()[particle], mtf])

    try:
        return [mtf_of(particle) for particle in particles]
    except SolvarError as error:
        if len({_text(lookup, _MTF_FILE, particle) for particle in particles} - {b"", b"None"}) > 1:
            raise
        warn(f"{error} This job goes on without it: it is the only MTF, and only PostProcess needs that.")
        return [None] * len(particles)


def _read_mtf(path: Path) -> np.ndarray:
    """(2, m): rising frequency in cycles per detector pixel, and the MTF there."""
    tables = read_side_file(path, "an MTF file").values()
    table = next((table for table in tables if all(label in table for label in _MTF_COLUMNS)), None)
    columns: list = [[] if table is None else np.ravel(table[label]).astype("S") for label in _MTF_COLUMNS]
    frequency, mtf = (np.array([to_number(text) for text in column]) for column in columns)
    if len(mtf) < 2 or not ((frequency >= 0) & (mtf > 0) & np.isfinite(frequency + mtf)).all():
        raise SolvarError(
            f"{path}: unreadable as an MTF file, which has two or more rows of {' and '.join(_MTF_COLUMNS)}, none of "
            f"them negative. Copy it again, or correct {_MTF_FILE} in the optics table."
        )
    frequency, first = np.unique(frequency, return_index=True)
    return np.stack([frequency, mtf[first]])
