"""What stays on the host beside a GPU, piece by piece, and a project of any size on which to time it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import mrcfile
import numpy as np

from relion_solvar.io.maps import read_map, write_map
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.stacks import read_images

_PIECE_BYTES = 1 << 24
_DISTINCT_ROWS = 20_000
ROWS_PER_STACK = 200
OPTICS = """
# version 30001

data_optics

loop_
_rlnOpticsGroup #1
_rlnVoltage #2
_rlnSphericalAberration #3
_rlnAmplitudeContrast #4
_rlnImagePixelSize #5
_rlnImageSize #6
1 300 2.7 0.1 1.25 {box}
2 300 2.7 0.1 1.24 {box}

# version 30001

data_particles

loop_
"""
RANGES = {
    **dict.fromkeys(["CoordinateX", "CoordinateY"], (0, 4000)),
    **dict.fromkeys(["DefocusU", "DefocusV", "LogLikeliContribution"], (8000, 25000)),
    **dict.fromkeys(["AngleRot", "AngleTilt", "AnglePsi", "DefocusAngle", "PhaseShift", "CtfBfactor"], (0, 180)),
    **dict.fromkeys(["OriginXAngst", "OriginYAngst", "AutopickFigureOfMerit"], (-8, 8)),
    **dict.fromkeys(["CtfScalefactor", "CtfFigureOfMerit", "NormCorrection", "MaxValueProbDistribution"], (0.5, 1)),
    "CtfMaxResolution": (3, 6),
}
OTHER_LABELS = ["ClassNumber", "NrOfSignificantSamples", "RandomSubset", "ImageName", "MicrographName", "OpticsGroup"]


def write_project(directory: Path, rows: int, box: int = 64) -> Path:
    """Returns the STAR file. Its rows are like those of Refine3D, and its float16 stacks are sparse files."""
    low, high = np.array(list(RANGES.values())).T
    values = np.random.default_rng(0).uniform(low, high, (_DISTINCT_ROWS, len(RANGES)))
    starts = [
        " ".join(f"{value:12.6f}" for value in row) + f" {1:12d} {number:12d} {1 + number % 2:12d} {number:06d}@"
        for number, row in zip(cycle(range(1, ROWS_PER_STACK + 1)), values)
    ]
    mrcfile.write(directory / "template.mrcs", np.zeros((ROWS_PER_STACK, box, box), np.float16))
    template = (directory / "template.mrcs").read_bytes()
    (directory / "Extract/job012/Movies").mkdir(parents=True)
    path = directory / "particles.star"
    with open(path, "w") as file:
        file.write(OPTICS.format(box=box) + "".join(f"_rln{label}\n" for label in [*RANGES, *OTHER_LABELS]))
        for first in range(0, rows, ROWS_PER_STACK):
            movie = f"Movies/FoilHole_{first:08d}_Data_10985376_20180810_2123"
            stack = f"Extract/job012/{movie}.mrcs"
            (directory / stack).write_bytes(template[:1024])
            os.truncate(directory / stack, len(template))
            end = f"{stack} MotionCorr/job002/{movie}.mrc {1 + 2 * first // rows:12d}\n"
            own = starts[first % len(starts) :][: min(ROWS_PER_STACK, rows - first)]
            file.writelines(start + end for start in own)
    return path


@contextmanager
def timed(seconds: dict[str, float], name: str, factor: float = 1, clock=time.perf_counter) -> Iterator[None]:
    """Adds the block's time, times the `factor`, to `seconds[name]`."""
    start = clock()
    yield
    seconds[name] = seconds.get(name, 0) + factor * (clock() - start)


def read_as_stored(particles: ParticleSet) -> None:
    """One sweep's reading, on one thread."""
    box, dtype = particles.reference.box, particles.stacks[0].dtype
    buffer = np.empty((max(_PIECE_BYTES // (box**2 * dtype.itemsize), 1), box, box), dtype)
    for start in range(0, len(particles), len(buffer)):
        rows = np.arange(start, min(start + len(buffer), len(particles)))
        read_images(particles, rows, buffer[: len(rows)])


def write_and_read_maps(directory: Path, box: int) -> None:
    """The files of one state: two half-maps written and read again, and their sum written."""
    volume, path = np.ones((box,) * 3, np.float32), directory / "timed.mrc"
    for is_half in (True, True, False):
        write_map(path, volume, 1)
        if is_half:
            read_map(path)
    path.unlink()
